"""Whole commands, from the start of the process to its end."""

import os
from pathlib import Path

from harness import Row, benchmark, process_seconds

BARE = """
import sys
import opendssdirect as dss
dss.Text.Command(f'compile "{sys.argv[1]}"')
dss.Text.Command("set maxiterations=100")
dss.Solution.Solve()
assert dss.Solution.Converged()
"""


def beside(work, ours, theirs, target):
    ours, theirs = process_seconds("-m", "droopcert", *ours), process_seconds("-c", *theirs)
    return Row(
        work, ours / theirs, "×", at_most=target, detail=f"{ours:.3g} s beside {theirs:.3g} s"
    )


@benchmark
def command_help():
    work = "`droopcert --help`, beside importing `scipy.sparse`"
    yield beside(work, ["--help"], ["import scipy.sparse"], 1)


@benchmark
def command_design():
    if corpus := os.environ.get("DROOPCERT_CORPUS"):
        master = str(Path(corpus, "feeders/ieee8500/Master.dss").resolve())
        work = "`droopcert design` on IEEE 8500, beside a bare OpenDSS solve"
        yield beside(work, ["design", master, "--islanded", "--margin", "60"], [BARE, master], 3)
