"""What was written against releases 0.1.0 (commit c1ceac2) and 0.2.0 (48e1ba4) keeps working.

The files beside this one were made by those releases, and are never made again. The exception
is `corrections-0.2.0.json`, which has the answers of that release that were wrong, with the reason.
Each such reason has its own tests against an independent model, in `tests/full` and `tests/peers`.
"""

import csv
import json
import math
import re
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest
from answers import EXAMPLES, answers
from surface import surface

import droopcert as dc

HERE = Path(__file__).parent
SURFACES = {
    release: json.loads((HERE / f"surface-{release}.json").read_text(encoding="utf-8"))
    for release in ("0.1.0", "0.2.0")
}
ANSWERS = json.loads((HERE / "answers-0.2.0.json").read_text(encoding="utf-8"))
for line, corrected in json.loads((HERE / "corrections-0.2.0.json").read_text("utf-8")).items():
    assert corrected.pop("why")
    ANSWERS[line] |= corrected
PROVED = r"\.(steps\[\]\.kw|step_kw|load_pct)$"
"""These may grow, and may shrink by 1%."""
TOLERANCES = {
    # The first pattern that a field matches gives its relative and its absolute tolerance.
    r"\.(factor|factor_ranges?\[.*|ratio|breach_kw|limit_used_pct)$": (1e-2, 0),
    r"\.(time|settling_time|valid_until)$": (2e-2, 1e-3),
    r"\.(m(in|ax)_)?frequency_hz$": (1e-6, 1e-3),
    r"\.(peak_|min_|max_|end_|value$)": (2e-3, 1e-4),
    r"^simulate": (1e-4, 1e-4),
    r"\.(droop_margin|gap)$": (2e-3, 1e-6),
    "": (1e-6, 1e-6),
}


def broken_calls(old, new):
    """Why a call that fitted the parameters `old` may not fit `new`, or may mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind == "POSITIONAL_OR_KEYWORD" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        # None may stand for the old default, where that now depends on the model.
        elif default is not None and now[name][2] not in (default, "None"):
            yield f"{name} has another default"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is required"


def breaks(released, today):
    for part in ("functions", "results"):
        for name, old in released[part].items():
            if name not in today[part]:
                yield f"{name} is gone"
            elif old:
                yield from (f"{name}: {why}" for why in broken_calls(old, today[part][name]))
    for command, options in released["options"].items():
        now = today["options"].get(command, {})
        yield from (f"{command} {name}" for name, flag in options.items() if now.get(name) != flag)
    for line, old in released["documents"].items():
        new = today["documents"][line]
        if new["status"] != old["status"]:
            yield f"{line}: exits {new['status']}, not {old['status']}"
        yield from (f"{line}: no {field}" for field in old["fields"] if field not in new["fields"])


def test_every_name_option_status_and_field_remains():
    today = surface()
    assert [why for released in SURFACES.values() for why in breaks(released, today)] == []


def test_a_break_is_noticed():
    today = json.loads(json.dumps(SURFACES["0.1.0"]))
    del today["results"]["check.radius"], today["options"]["check"]["--margin"]
    today["functions"]["check"].insert(1, ["model", "POSITIONAL_OR_KEYWORD", "None"])
    today["documents"]["info five-bus"]["fields"].remove(".buses")
    found = list(breaks(SURFACES["0.1.0"], today))
    assert {"check.radius is gone", "check --margin", "check: damping has moved"} <= set(found)
    assert "info five-bus: no .buses" in found


def agrees(path, old, new, line):
    if not all(type(value) in (int, float) for value in (old, new)):
        return old == new
    if re.search(PROVED, path) and not line.startswith("verify"):
        return new >= 0.99 * old
    field = line.split()[0] + path
    relative, absolute = next(it for key, it in TOLERANCES.items() if re.search(key, field))
    return new == pytest.approx(old, rel=relative, abs=absolute)


def changes(line, today):
    for path, old in ANSWERS[line].items():
        new = today.get(path)
        if new is None or len(new) != len(old):
            yield f"{path} is {new}, and was {old}"
            continue
        for place, (was, now) in enumerate(zip(old, new, strict=True)):
            if not agrees(path, was, now, line):
                yield f"{path} at {place} is {now}, and was {was}"


@pytest.mark.slow
@pytest.mark.parametrize("line", ANSWERS)
def test_the_answer_is_that_of_the_release(line):
    assert list(changes(line, answers(line))) == []


@pytest.mark.parametrize(
    ("path", "factor", "noticed"),
    [(".step_kw", 1.1, False), (".step_kw", 0.98, True), (".eigenvalue.real", 1 + 1e-5, True)],
)
def test_a_changed_answer_is_noticed(path, factor, noticed):
    line, old = next(iter(ANSWERS.items()))
    assert any(changes(line, old | {path: [old[path][0] * factor]})) == noticed


def test_a_stored_design_of_frequency_droop_takes_its_step():
    net = dc.read(EXAMPLES / "village.dss", islanded=True, inverters=HERE / "settings-0.2.0.csv")
    assert net.inverters.frequency_droop == pytest.approx(0.0637)
    # It was designed for 60 kW at the edge of the frequency band, which now includes the ripple.
    assert dc.check(net, step=0.99 * 0.06).certified


@pytest.fixture
def stored_fleet(tmp_path):
    return Path(shutil.copytree(HERE / "fleet-0.1.0", tmp_path / "results"))


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_stored_fleet_has_settings_that_pass_and_a_proof_that_holds(stored_fleet):
    (row,) = summary(stored_fleet)
    assert dc.verify(stored_fleet / row["name"] / "proof.json").holds
    net = dc.read("five-bus", inverters=stored_fleet / row["name"] / "settings.csv")
    assert dc.check(net, margin=math.radians(120), rate=1.0).certified


def test_a_fleet_runs_again_in_a_stored_folder_with_the_same_answer(stored_fleet):
    (old,) = summary(stored_fleet)
    assert dc.fleet(["five-bus"], stored_fleet, margin=math.radians(120), workers=1).certified
    (new,) = summary(stored_fleet)
    assert {column: new[column] for column in old} == old


@pytest.mark.slow
def test_a_stored_fleet_of_the_full_model_opens_and_resumes(tmp_path):
    folder = Path(shutil.copytree(HERE / "fleet-0.2.0", tmp_path / "results"))
    (old,) = summary(folder)
    assert dc.verify(folder / "five-bus" / "proof.json").holds
    net = dc.read("five-bus", inverters=folder / "five-bus" / "settings.csv")
    assert dc.check(net, model="full", step=0.99e-3 * float(old["step_kw"])).certified

    found = dc.fleet(["five-bus"], folder, model="full", damping=50, tau=5, step=0.01, workers=1)
    assert found.certified
    # Another version works a result out again, as the manual says.
    assert bool(found.reused) == (version("droopcert") == "0.2.0")
    (new,) = summary(folder)
    assert float(new["step_kw"]) >= 0.99 * float(old.pop("step_kw"))
    assert float(new["damping_ratio"]) == pytest.approx(float(old.pop("damping_ratio")))
    del old["warnings"]
    assert {column: new[column] for column in old} == old
