"""All that a program can rely on, as plain data: names, parameters, fields, options and JSON.

`python tests/surface.py FILE` writes it for the droopcert that is installed, less what the other
surfaces in that folder have already. That is done once for each release, and
`tests/release/test_release.py` holds every later one to it.
"""

import dataclasses
import enum
import inspect
import json
import os
import sys
from pathlib import Path

import typer
from answers import among_examples, answer, store

import droopcert as dc
from droopcert.cli import app

VILLAGE = "village.dss --inverters village-inverters.csv"
COMMANDS = [
    f"info {VILLAGE}",
    "info five-bus",
    "info nowhere.dss",
    f"design {VILLAGE} --islanded --radius 2 --tau auto --out settings.csv --proof proof.json",
    "design five-bus --margin 30 --method eip --rate 0",
    "design five-bus --margin 170 --max-damping 0.001",
    "design five-bus",
    "check village.dss --islanded --inverters settings.csv --modes --imbalance-kw 5",
    "check five-bus --damping 1 --stress --voltage-damping 1 --voltage-tau 1",
    "check lossy.csv --damping 0.01 --radius 60",
    "check lossy.csv --buses turned.csv --damping 0.01",
    f"check {VILLAGE} --damping 0.3 --tau 1e-5 --strict",
    "verify proof.json",
    "verify false.json",
    f"simulate {VILLAGE} --damping 1 --tau 0.1 --start kick.csv --until 2",
    f"simulate {VILLAGE} --damping 1 --tau 0.1 --events step.csv --until 2 --voltage-droop",
    "pareto five-bus --margins 10,60",
    f"study {VILLAGE} --islanded --radius 2 --profile day.csv --outages --proof study.json",
    "study five-bus --damping 0.01 --margin 120 --outages",
    "verify study.json",
    "study five-bus lossy.csv --margin 30 --workers 1",
]
INTERNAL = {
    "plant": {"controls", "feeder", "load_currents", "model", "nominal", "ports", "steps"},
    "standing": {
        *("by_topology", "columns", "forget", "is_outage", "labels", "lost_load", "margins"),
        *("measured", "names", "note", "note_failures", "note_loading", "note_passage"),
        *("ranked", "steps", "unsimulated"),
    },
    "requirements": {"bands", "current"},
    "full_study": {"cases"},
    "*": {"examination", "grids", "measured"},
}
"""The members that docs/python.md calls internal, by the field that holds them."""


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def functions():
    found = {name: getattr(dc, name) for name in dc.__all__ if name != "paper"}
    found |= {f"paper.{name}": getattr(dc.paper, name) for name in dc.paper.__all__}
    return {
        name: parameters(it) if inspect.isfunction(it) or it is dc.Network else []
        for name, it in found.items()
    }


def _members(path, value, found):
    """The public attributes of a result, and of the results within it."""
    if isinstance(value, tuple) and value and not hasattr(value, "_fields"):
        value = value[0]
    if isinstance(value, enum.Enum):
        found.update({f"{path}={member.value}": [] for member in type(value)})
        return
    if not type(value).__module__.startswith("droopcert"):
        return
    internal = INTERNAL["*"] | INTERNAL.get(path.rpartition(".")[2], set())
    names = [name for name in dir(value) if not name.startswith("_") and name not in internal]
    if path.endswith(".origin"):
        names = ["notes"]  # The rest is private.
    for name in names:
        member = getattr(value, name)
        found[f"{path}.{name}"] = parameters(member) if inspect.ismethod(member) else []
        if name == "columns" and inspect.ismethod(member):
            found.update({f"{path}[{column}]": [] for column in member()})
        elif path.startswith("full_") and _pinned_elsewhere(path, name):
            continue
        elif dataclasses.is_dataclass(member) or isinstance(member, tuple | enum.Enum):
            _members(f"{path}.{name}", member, found)


def _pinned_elsewhere(path, name):
    """Whether this member of a result of the full model is of a kind that is listed already."""
    if name == "plant":
        return path != "full_check"
    return name in ("network", "table", "inverters", "modes", "run", "notes")


def full_results():
    net = dc.read("village.dss", inverters="one-battery.csv", islanded=True)
    five, settings = dc.read("five-bus"), {"damping": 50, "tau": 5, "model": "full"}
    result, study = dc.check(net), dc.study(five, outages=True, **settings)
    run = dc.simulate(net, events=[(0.01, "power", "farm", -0.4)], until=0.1)
    return {
        "full_check": result,
        "full_design": dc.design(five, step=0.01, model="full"),
        "full_modes": result.modes,
        "full_linear_model": result.modes.linear_model(["farm"]),
        "full_stress": dc.stress(dc.check(five, **settings)),
        "full_simulate": run,
        "full_pareto": dc.pareto(five, factors=[1.0], model="full"),
        "full_study": study,
        "full_transient": next(iter(study.standing.passages.values())),
        "full_verify": dc.verify("study-of-steps.json"),
    }


def results():
    net = dc.read("village.dss", inverters="village-inverters.csv", islanded=True)
    five = dc.read("five-bus")
    plan = dc.design(net, radius=0.03, tau=0.1)
    dc.write_proof("plan.json", plan)
    examples = {
        "read": net,
        "check": dc.check(five, 1.0, method="eip"),
        "design": plan,
        "validity": dc.validity(plan),
        "simulate": dc.simulate(net, plan.damping, 0.1, start=0.01, until=1, voltage_droop=True),
        "modes": dc.modes(five, 1.0),
        "stress": dc.stress(dc.check(five, 0.1)),
        "pareto": dc.pareto(five, [0.5]),
        "study": dc.study(net, radius=0.03, outages=True),
        "fleet": dc.fleet(["five-bus"], "fleet", margin=0.5, workers=1),
        "verify": dc.verify("plan.json"),
    }
    found = {}
    for name, value in (examples | full_results()).items():
        _members(name, value, found)
    return found


def options():
    """For each command, whether each of its options is a flag."""
    return {
        name: {
            spelling: bool(getattr(p, "is_flag", False))
            for p in command.params
            for spelling in (*p.opts, *p.secondary_opts)
            if spelling.startswith("-")
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def fields(value, path=""):
    """The path to every value of a JSON document, with its type unless it is null."""
    if isinstance(value, dict):
        return {path} | {f for key, it in value.items() for f in fields(it, f"{path}.{key}")}
    if isinstance(value, list):
        return {path} | {f for it in value for f in fields(it, f"{path}[]")}
    kind = {bool: "boolean", str: "text", int: "number", float: "number"}.get(type(value))
    return {path} | ({f"{path}: {kind}"} if kind else set())


def documents():
    ran = {line: answer(line) for line in COMMANDS}
    return {
        line: {"status": int(it.status), "fields": sorted(fields(it.json))}
        for line, it in ran.items()
    }


def surface():
    with among_examples():
        return {
            "functions": functions(),
            "results": results(),
            "options": options(),
            "documents": documents(),
        }


def without(found, earlier):
    """The entries of a surface that an earlier one lacks, or has in another form."""
    found = {
        part: {name: it for name, it in entries.items() if earlier[part].get(name) != it}
        for part, entries in found.items()
    }
    for line, document in found["documents"].items():
        known = earlier["documents"].get(line, {"fields": []})["fields"]
        document["fields"] = [field for field in document["fields"] if field not in known]
    return found


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    target, found = Path(sys.argv[1]), surface()
    for other in set(target.parent.glob("surface-*.json")) - {target}:
        found = without(found, json.loads(other.read_text(encoding="utf-8")))
    store(target, found)
