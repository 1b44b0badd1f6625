"""An assessment as a report for a client: the tests first, then the figures and the assumptions."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from droopcert.assessment.result import Assessment
from droopcert.assessment.rows import Row, Tested
from droopcert.core.criteria import KEYS
from droopcert.core.errors import counted, listed
from droopcert.core.inverters import Inverters, stacked
from droopcert.core.nameplate import GRID_FORMING
from droopcert.core.names import picked
from droopcert.io.bundled import INVERTER_TABLES
from droopcert.io.files import PathLike, hashed
from droopcert.report import assessment, criteria
from droopcert.report.feeder import named
from droopcert.report.html import render
from droopcert.report.page import Page, Picture, Section, number, sentence

INPUTS = {
    "feeder": "Feeder",
    "inverters": "Devices",
    "buses": "Bus table",
    "profile": "Profile",
    "criteria": "Criteria",
}
_FIRST_FILES = 4
"""Of the feeder's files, those that stand on the first page. The appendix has any others."""
_NAMES, _BLOCKS = 6, 8
_SUPPLIED = re.compile(r"Not given|No [^,.]+ is given")
_EVIDENCE = (
    "A proved result holds for every case that it covers, in the model. A simulated one holds for "
    "the cases that were run. The appendix says which those were, and has every criterion."
)


class Figure(NamedTuple):
    picture: Picture
    caption: str


def write_client_report(
    path: PathLike,
    found: Assessment,
    given: Mapping[str, str | None],
    command: str,
    sizing: Page | None = None,
) -> None:
    """`given` has what the user named for each of the `INPUTS`. `sizing` is that of `size`."""
    site, feeder = found.site, found.site.origin.feeder
    assert site.requirements.criteria is not None
    given = {**given, "criteria": site.requirements.criteria.name}
    at = feeder.island.at if feeder.island else ()
    behind = f"the island behind {listed(at, len(at), 4)}" if at else "as one island"
    inputs, more = _inputs(found, given)
    render(
        path,
        "client.html",
        subject=f"{_title(Path(feeder.name))}, {behind}",
        today=date.today(),
        found=found,
        summary=assessment.summary(found).removesuffix(" --profile would test every hour."),
        inputs=inputs,
        more_inputs=more,
        tests=_tests(found),
        sizing=sizing,
        remedies=assessment.remedies(found, True),
        island=_island(found),
        devices=_devices(found),
        profile=_profile(found),
        transients=[_transient(found, each) for each in found.tests if each.run is not None],
        notes=_notes(found),
        lacking=assessment.lacking(found),
        blocks=_blocks(found),
        details=[(each, _details(each)) for each in found.tests],
        command=command,
    )


def _title(path: Path) -> str:
    """Nearly every OpenDSS model is a Master.dss, and is known by its folder."""
    return path.resolve().parent.name if path.stem.lower() == "master" else path.name


def notebook_view(found: Assessment) -> str:
    """The verdict, the table of tests and what would help."""
    from pandas import DataFrame

    tests, remedies = _tests(found), assessment.remedies(found, False)
    table = DataFrame([*tests.rows], columns=[*tests.header]).fillna("")
    after = [f"{test}: {text}" for test, text in remedies.rows] + [assessment.lacking(found)]
    head, foot = (
        f'<p style="white-space: pre-line">{escape(text)}</p>'
        for text in (repr(found), "\n".join(after))
    )
    return f"{head}{table.to_html(index=False)}{foot}"


def _inputs(found: Assessment, given: Mapping[str, str | None]) -> tuple[Section, Section]:
    """Those for the first page, and the feeder's other files."""
    rows, hashes = [], found.site.origin.feeder.hashes
    own = sorted(hashes, key=lambda each: not each[0].lower().endswith(".dss"))  # Shapes go last.
    for key, role in INPUTS.items():
        if (name := given.get(key)) is None:
            continue
        if key == "feeder" and own:
            rows += [(role * (not k), *each) for k, each in enumerate(own[:_FIRST_FILES])]
        elif key == "profile" and name.lower() == "model":
            rows.append((role, "the feeder's own", ""))
        elif key == "inverters" and name.lower() in INVERTER_TABLES:
            rows.append((role, name, hashed([os.fspath(INVERTER_TABLES[name.lower()])])[0][1]))
        elif (name in found.files or Path(name).suffix) and (digests := hashed([name])):
            rows.append((role, *digests[0]))
        else:
            rows.append((role, name, "built in"))
    rest = own[_FIRST_FILES:]
    more = f"The appendix has {counted(len(rest), 'more file')} of the feeder." * bool(rest)
    header = "input", "name", "SHA-256"
    first = Section("Inputs", rows, header, more, text=(0, 1, 2))
    return first, Section("The feeder's other files", rest, header[1:], text=(0, 1))


def _cells(row: Row) -> tuple[str, ...]:
    where = assessment.place(row, True)
    result = "passed" if row.passes else "failed"
    return result, assessment.words(row), *assessment.figures(row), row.evidence, where


_HEADER = "result", "criterion", "worst", "limit", "evidence", "where and when"


def _tests(found: Assessment) -> Section:
    rows: list[tuple[str, ...]] = []
    for each in found.tests:
        name = sentence(each.test).removesuffix(".")
        if not each.applies:
            rows.append((name, "n/a", each.how))
        for k, row in enumerate(assessment.shown_rows(each)):
            rows.append((name * (not k), *_cells(row)))
    note = "Each test shows its main figures, or the worst of those that fail. "
    untested = criteria.unrated(found.site.origin.circuit)
    return Section(
        "Tests", rows, ("test", *_HEADER), f"{note}{_EVIDENCE}\n{untested}", text=(0, 1, 2, 5, 6)
    )


def _details(tested: Tested) -> Section:
    """Every criterion, and all else that fails. A footnote names the devices' limits that hold."""
    rows, held, notes = [], [], []
    for row in tested.rows:
        if row.passes and row.name not in (*KEYS, "current limit", "step_kw", "hours"):
            held.append(row.name)
        else:
            rows.append(_cells(row))
        if row.note:
            notes.append(sentence(f"{assessment.words(row)}: {row.note}"))
    notes += [f"Also tested and passed: {', '.join(held)}."] * bool(held)
    return Section("", rows, _HEADER, "\n".join(notes), text=(0, 1, 4, 5))


def _island(found: Assessment) -> Figure:
    load, profile = 1000 * found.site.demand.load, found.site.profile
    said = f"The island has {number(np.nanmax(load), 3)} kW of load"
    said += f" at most, and {number(np.nanmin(load), 3)} kW at least" * bool(profile)
    origin = found.site.origin
    loads, rows = origin.circuit.loads, origin.feeder.followers
    if others := set(picked(loads.names, loads.generator)) - set(rows.names if rows else ()):
        said += f". The feeder's file also gives it {counted(len(others), 'generator')}"
    return Figure(Picture("The island", found, {"kind": "island"}), f"{said}.")


def _devices(found: Assessment) -> Section:
    origin = found.site.origin
    table: Inverters | None = found.network.inverters
    assert table is not None
    if followers := origin.feeder.followers:
        live = np.unique(followers.row[origin.feeder.voltage[followers.node] != 0])
        table = stacked(table, followers.table.take(live))
    sizes = [1000 * table.rating, 1000 * table.max_power, 1000 * table.energy]
    sizes += 100 * table.frequency_droop, 100 * table.voltage_droop
    rows = [
        (
            table.name[k] or "–",
            table.bus[k],
            table.kind[k] or GRID_FORMING,
            *(number(own[k]) for own in sizes),
        )
        for k in range(len(table.bus))
    ]
    header = "device", "bus", "kind", "kVA", "kW", "kWh", "P-f droop (%)", "Q-V droop (%)"
    return Section("", rows, header, text=(0, 1, 2))


def _profile(found: Assessment) -> Figure:
    when = found.site.at(found.site.hours_of({"most load": found.site.demand.load}))
    picture = Picture("Voltage profile", found, {"kind": "profile"})
    return Figure(picture, f"The island in steady state, {when}.")


def _transient(found: Assessment, tested: Tested) -> Figure:
    assert tested.run is not None
    title = sentence(tested.test).removesuffix(".") + f": {tested.when}" * bool(tested.when)
    said, customers = [], tested.run.traces.customers
    if customers is not None and np.isfinite(customers.lowest).any():
        said.append(
            f"The lowest voltage is at {customers.lowest_at[np.nanargmin(customers.lowest)]}."
        )
    if failed := [assessment.words(row) for row in tested.rows if not row.passes]:
        said.append(f"This test fails on: {', '.join(dict.fromkeys(failed))}.")
    picture = Picture(title, found, {"kind": "transient", "test": tested.test})
    return Figure(picture, " ".join(said))


def _blocks(found: Assessment) -> Section:
    """Those whose inrush is the worst."""
    every, blocks = assessment.inrush(found), found.blocks
    order = sorted(
        (k for k, it in enumerate(blocks) if it.ratio > 0), key=lambda k: -blocks[k].ratio
    )
    said = "The ratio is a guide to inrush: a block's transformers over the running sources."
    if not order:
        said = "No block of the island has a transformer that changes the voltage."
    elif len(order) > _BLOCKS:
        said += f" These are the {_BLOCKS} largest of {len(order):,}. --json has all."
    return replace(every, rows=[every.rows[k] for k in order[:_BLOCKS]], footnote=said)


def _notes(found: Assessment) -> dict[str, list[str]]:
    """By their headings."""
    headings = ("Warnings", "Values that were supplied", "Other assumptions", "What was read")
    lists: dict[str, list[str]] = {heading: [] for heading in headings}
    for note in dict.fromkeys(found.site.origin.notes + found.notes):
        names = named(note, _NAMES)
        if note.topic == "assumed" and _SUPPLIED.match(note.text):
            heading = headings[1]
        else:
            heading = {"warning": headings[0], "assumed": headings[2]}.get(note.topic, headings[3])
        lists[heading].append(f"{note.text.removesuffix('.')} ({names})." if names else note.text)
    return lists
