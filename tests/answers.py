"""What the commands answer on the examples, as plain data.

`python tests/answers.py FILE` writes the answers of the droopcert that is installed. That is done
once for each release, and `tests/release/test_release.py` holds every later one to them.
"""

import json
import shutil
import sys
import tempfile
from collections import defaultdict
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
from commands import run

import droopcert as dc

EXAMPLES = Path(__file__).parents[1] / "examples"
STORED_PROOF = Path(__file__).parent / "proof" / "version2" / "two-hours.json"
FILES = {
    "kick.csv": "bus,angle_deg\nfarm,1\n",
    "step.csv": "time,event,bus,power_kw\n0.1,power,cross,3\n",
    "lossy.csv": "from,to,g,b\na,b,1,0.1\n",
    "turned.csv": "bus,angle_deg\na,0\nb,170\n",
    "false.json": "{}",
    "overload.csv": "time,event,bus,power_kw\n0.05,power,cross,-400\n",
    "two-hours.csv": "time,load\n03:00,0.45\n19:00,1\n",
    "one-battery.csv": (
        "bus,rating_kva,frequency_droop_pct,voltage_droop_pct,r_pu,x_pu\nhall,400,1,5,0.02,0.12\n"
    ),
    "mixed.csv": (
        "bus,rating_kva,frequency_droop_pct,inertia_s,voltage_droop_pct,voltage_ki,measured_at,"
        "r_pu,x_pu\nhall,200,2,1,5,,source,0.015,0.15\nmill,100,2,,4,5,terminal,0.015,0.15\n"
    ),
    "steep.csv": (
        "bus,rating_kva,frequency_droop_pct,filter_ms,r_pu,x_pu\n"
        "hall,150,15,20,0.002,0.04\ncross,150,15,20,0.002,0.04\n"
    ),
}
FOUR = "village.dss --islanded --inverters village-batteries.csv"
ONE = "village.dss --islanded --inverters one-battery.csv"
MIXED = "village.dss --islanded --inverters mixed.csv"
COMMANDS = [
    "check ieee123 --islanded --inverters ieee123-microgrid --step-kw 800",
    "design ieee123 --islanded --margin 30 --method eip --rate 0",
    f"modes {FOUR}",
    f"check {FOUR} --stress",
    f"simulate {FOUR} --events village-step.csv --until 1",
    f"simulate {FOUR} --events overload.csv --until 0.5 --strict",
    f"study {FOUR} --outages --profile two-hours.csv",
    f"pareto {FOUR} --factors 5,40",
    f"check {ONE} --step-kw 500",
    f"design {ONE} --step-kw 60",
    f"simulate {ONE} --events village-step.csv --until 1",
    f"study {ONE} --step-kw 20 --profile two-hours.csv",
    "verify study-of-steps.json",
    f"check {MIXED} --step-pf 0.9",
    f"simulate {MIXED} --events village-step.csv --until 1",
    "check village.dss --inverters mixed.csv",
    "modes village.dss --islanded --inverters village-inverters.csv --damping 1 --model full",
    "check village.dss --islanded --inverters steep.csv",
]
"""Those of the README, and then each command of the full model."""
PROSE = ("reason", "failure", "covers[]", "text", "warnings[]", "names[]")
"""Fields in words. Their wording may change, so only their presence is kept."""


@contextmanager
def among_examples():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
        shutil.copy(STORED_PROOF, "study-of-steps.json")
        for name, text in FILES.items():
            Path(name).write_text(text, encoding="utf-8")
        yield


def answer(line):
    return run(f"{line} --json")


def leaves(value, path=""):
    """Each plain value of a JSON document, with its path."""
    if isinstance(value, dict):
        for key, it in value.items():
            yield from leaves(it, f"{path}.{key}")
    elif isinstance(value, list):
        for it in value:
            yield from leaves(it, f"{path}[]")
    else:
        yield path, float(f"{value:.9g}") if isinstance(value, float) else value


def by_path(document):
    """The values of a document by path, so that a list of records becomes a list for each field."""
    found = defaultdict(list)
    for path, value in leaves(document):
        found[path] += [] if path.rpartition(".")[2] in PROSE else [value]
    return dict(found)


def linear_model():
    """Its names, and its response at 5 Hz, which does not depend on the choice of states."""
    net = dc.read("village.dss", islanded=True, inverters="mixed.csv")
    linear = dc.modes(net).linear_model(["farm"])
    a, b, c, d = linear
    response = c @ np.linalg.solve(2j * np.pi * 5 * np.eye(len(a)) - a, b) + d
    # The states of the circuit and the loads are numbered, and depend on the reduction.
    states = sorted(name for name in linear.states if not name.rpartition(":")[2].isdigit())
    names = {"inputs": linear.inputs, "outputs": linear.outputs, "states": states}
    return names | {"response": {"real": response.real.tolist(), "imag": response.imag.tolist()}}


def answers(name):
    """The values of one of `COMMANDS`, or of "linear_model", by path."""
    with among_examples():
        if name == "linear_model":
            return by_path(linear_model())
        ran = answer(name)
        return by_path(ran.json | {"exit_status": int(ran.status)})


def store(path, parts):
    """Write JSON with one line for each entry of each part."""
    blocks = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(it)}" for name, it in entries.items())
        + "\n}"
        for part, entries in parts.items()
    ]
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    store(Path(sys.argv[1]), {name: answers(name) for name in (*COMMANDS, "linear_model")})
