"""What every benchmark shares: a clock, a memory gauge and a row of the table.

A benchmark is a function marked `@benchmark` that yields rows. Each runs in a fresh process.
"""

import math
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    """One measured figure, and the target that it must stay above or below."""

    work: str
    value: float
    unit: str
    at_least: float = -math.inf
    at_most: float = math.inf
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most


Benchmark = Callable[[], Iterator[Row]]
BENCHMARKS: dict[str, Benchmark] = {}


def benchmark(function: Benchmark) -> Benchmark:
    BENCHMARKS[function.__name__] = function
    return function


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The best wall-clock time of a few runs."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def process_seconds(*arguments: str, repeats: int = 5) -> float:
    """As `seconds`, for a whole Python process."""
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True), repeats)


def allocated_mb(work: Callable[[], object]) -> float:
    """The most that Python and NumPy hold at once during `work`, beyond what they held before."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def peak_mb() -> float:
    """The peak resident memory of this process so far."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    if (status := Path("/proc/self/status")).exists():
        # Linux's getrusage would include the parent's peak.
        return int(status.read_text(encoding="utf-8").split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
