"""The time to verify a proof file, which must grow linearly with its lines."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import Row, benchmark, seconds

import droopcert as dc

SMALL, LARGE = 10_000, 100_000


def feeder(lines):
    rng = np.random.default_rng(0)
    near = np.arange(1, lines + 1)
    b = 10 ** rng.uniform(0, 2, lines)
    g, angle = b * rng.uniform(0.1, 3, lines), rng.uniform(-0.05, 0.05, lines)
    return dc.Network(near, rng.integers(0, near), g, b, angle)


def verified(path):
    checked = dc.verify(path)
    assert checked.holds, checked.reason


@benchmark
def verify():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.json")
        for method in ("max-norm", "eip"):
            each = {}
            for lines in (SMALL, LARGE):
                dc.write_proof(path, dc.design(feeder(lines), np.radians(60), method))
                each[lines] = seconds(partial(verified, path), repeats=3) / lines
            yield Row(
                f"verify, {method}: time per line at {LARGE:,} lines over that at {SMALL:,}",
                each[LARGE] / each[SMALL],
                "×",
                at_most=1.5,
                detail=f"{1e6 * each[LARGE]:.0f} µs and {path.stat().st_size / LARGE:.0f} B a line",
            )
