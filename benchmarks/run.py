"""Print every benchmark, or those whose names contain a given word, as a Markdown table.

    python benchmarks/run.py [WORD ...]

Benchmarks on public feeders need DROOPCERT_CORPUS, and yield nothing without it.
"""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

from harness import BENCHMARKS, Row, peak_mb

for module in sorted(Path(__file__).parent.glob("bench_*.py")):
    import_module(module.stem)


def measure(name: str) -> tuple[list[Row], float]:
    return list(BENCHMARKS[name]()), peak_mb()


def target(row: Row) -> str:
    if math.isinf(row.at_least) and math.isinf(row.at_most):
        return ""
    bound = f"≥ {row.at_least:,g}" if math.isfinite(row.at_least) else f"≤ {row.at_most:,g}"
    return bound if row.met else f"{bound}, missed"


def main(words: list[str]) -> None:
    print("| Work | Measured | Target | Detail | Process peak |")
    print("| --- | --- | --- | --- | --- |")
    for name in BENCHMARKS:
        if words and not any(word in name for word in words):
            continue
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            rows, peak = process.submit(measure, name).result()
        for row in rows:
            value = f"{float(f'{row.value:.3g}'):,g} {row.unit}"
            cells = row.work, value, target(row), row.detail, f"{peak:,.0f} MB"
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    sys.stdout.reconfigure(encoding="utf-8")
    main(sys.argv[1:])
