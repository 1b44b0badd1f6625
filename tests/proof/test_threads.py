"""Proofs verify from several threads at once, though python-flint has one precision for all."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from flint import ctx

import droopcert as dc

STORED = "version1/eip.json", "version2/two-units.json", "version3/pair.json"


def test_valid_proofs_of_every_format_verify_side_by_side():
    paths = [Path(__file__).parent / name for name in STORED] * 4
    bits, interval = ctx.prec, sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            reasons = [found.reason for found in pool.map(dc.verify, paths)]
    finally:
        sys.setswitchinterval(interval)
    assert (reasons, ctx.prec) == ([""] * len(paths), bits)
