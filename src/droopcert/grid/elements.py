"""Which of a feeder's generators each row of an inverter table stands for."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools
from droopcert.core.errors import InputError, listed
from droopcert.core.feeder import GROUND, Feeder, Note
from droopcert.core.inverters import NEW, Inverters
from droopcert.core.nameplate import Nameplate
from droopcert.core.names import PARALLEL, folded, picked
from droopcert.devices.kinds import following_kinds, follows
from droopcert.grid.circuit import PHASES
from droopcert.grid.inheritance import inherited
from droopcert.grid.joining import Joining, join
from droopcert.grid.placement import shares
from droopcert.grid.terminals import locate

_UNKNOWN = Nameplate()


class Generators:
    """Some of a feeder's generators, and the rows that are at the nodes of each load phase."""

    def __init__(
        self, feeder: Feeder, table: Inverters, joining: Joining | None, among: Bools
    ) -> None:
        self.feeder, self.table, loads = feeder, table, feeder.loads
        joining = joining or join(feeder)
        terminals, junction = locate(feeder, joining, table), joining.junction
        self.conductors = np.bincount(terminals.row)
        rows_at: dict[int, set[int]] = defaultdict(set)
        for row, at in zip(terminals.row.tolist(), junction[terminals.node].tolist(), strict=True):
            rows_at[at].add(row)
        self.phases: dict[str, dict[int, set[int]]] = defaultdict(dict)
        own = np.flatnonzero(among)
        node, back = loads.node[own], loads.return_node[own]
        back = np.where((back != GROUND) & (feeder.node_phase[back] <= PHASES), back, node)
        for k, one, other in np.c_[own, junction[node], junction[back]].tolist():
            self.phases[loads.names[k]][k] = rows_at[one] & rows_at[other]
        self.loads = set(picked(loads.names, among & ~loads.generator))
        """Those among them that are loads."""

    def plate(self, name: str) -> Nameplate:
        return self.feeder.nameplates.get(name, _UNKNOWN)

    def beside(self, name: str) -> set[int]:
        """The rows on any phase of a generator."""
        return set().union(*self.phases[name].values())

    def is_covered(self, name: str, rows: set[int]) -> bool:
        """Is one of these rows on each of its phases?"""
        return all(rows & beside for beside in self.phases[name].values())

    def parts(self, elements: list[list[str]]) -> tuple[sparse.csr_array, Bools]:
        """Each row's part of each load phase, if it stands for these `elements`; and the load
        phases of those that the rows have moved. Rows share an element by their ratings."""
        owners: dict[str, set[int]] = defaultdict(set)
        for row, names in enumerate(elements):
            for name in self.phases.keys() & names:
                owners[name].add(row)
        pairs, moved = [], np.zeros(len(self.feeder.loads.node), dtype=bool)
        for name, rows in owners.items():
            if self.is_covered(name, rows):
                pairs += [(row, k) for k, at in self.phases[name].items() for row in rows & at]
            else:
                pairs += product(rows, self.phases[name])
                moved[list(self.phases[name])] = True
        row_of, phase = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        rating = (self.table.rating / self.conductors)[row_of]
        part = shares(phase, rating) if pairs else rating
        return sparse.csr_array((part, (row_of, phase)), (len(elements), len(moved))), moved


def own_parts(
    feeder: Feeder, table: Inverters, joining: Joining | None = None
) -> tuple[sparse.csr_array, Bools]:
    """`Generators.parts`, for what each row `stands_for` and for the generator of its dispatch."""
    pairs = zip(table.stands_for, table.unit, strict=True)
    elements = [[*names.split(PARALLEL), unit] for names, unit in pairs]
    named = {name for own in elements for name in own}
    among = np.array([name in named for name in feeder.loads.names], bool)
    return Generators(feeder, table, joining, among).parts(elements)


def with_elements(feeder: Feeder, table: Inverters) -> tuple[Inverters, tuple[Note, ...]]:
    """The table with what each row stands for and what the file says of that, and notes on both.

    A table of angle droop alone that names no `element` keeps the angle model's rule: a row takes
    over every generator at its nodes.
    """
    table, blank = table.as_typed(), ("",) * len(table.bus)
    stated = any(table.element) or bool(follows(table).any())
    if not (stated or feeder.loads.generator.any()):
        return replace(table, stands_for=blank), ()
    generators = Generators(feeder, table, None, feeder.loads.generator | _loads(feeder, table))
    apart = stated or bool(table.has_frequency_droop.any())
    elements, guessed = _identified(generators, anywhere=apart)
    parts, moved = generators.parts(elements)
    notes = [*_unreplaced(generators, elements)]
    if apart:
        stands_for = tuple(PARALLEL.join(own) or NEW for own in elements)
        table = replace(table, stands_for=stands_for, unit=blank)
        notes += _placed(generators, elements, guessed, parts @ moved > 0)
    else:
        notes += _swallowed(generators, elements)
    table, said = inherited(feeder, table, parts, generators.conductors)
    return table, (*notes, *said)


def _is_load(kind: str) -> bool:
    return kind in following_kinds() and following_kinds()[kind].is_load


def _loads(feeder: Feeder, table: Inverters) -> Bools | bool:
    """The load phases that rows of a kind of load name, by their `element` or their own name."""
    rows = zip(table.kind, table.element, table.name, strict=True)
    if not (typed := {folded(element or name) for kind, element, name in rows if _is_load(kind)}):
        return False
    return np.array([not typed.isdisjoint(_spellings(feeder, name)) for name in feeder.loads.names])


def _spellings(feeder: Feeder, name: str) -> set[str]:
    full, own = folded(name), feeder.nameplates.get(name, _UNKNOWN).name
    return {full, full.partition(".")[2], own and folded(own)} - {""}


def _identified(generators: Generators, *, anywhere: bool) -> tuple[list[list[str]], set[int]]:
    """Each row's elements, and the rows whose elements are only a guess."""
    table = generators.table
    elements = [[name] if name else [] for name in _named(generators, anywhere=anywhere)]
    waiting = {row for row, own in enumerate(elements) if not (own or table.element[row])}
    waiting -= {row for row in waiting if _is_load(table.kind[row])}
    following = set(np.flatnonzero(follows(table)).tolist())
    taken = {name for own in elements for name in own} | generators.loads
    free = {name: None for name in generators.phases if name not in taken}

    def give(rows: set[int], *, storage: bool) -> set[int]:
        served: set[int] = set()
        for name in list(free):
            if generators.plate(name).is_storage == storage and generators.is_covered(name, rows):
                del free[name]
                for row in rows & generators.beside(name):
                    elements[row].append(name)
                    served.add(row)
        waiting.difference_update(served)
        return served

    give(waiting - following, storage=True)
    give(waiting & following, storage=False)
    give(waiting & following, storage=True)
    return elements, give(waiting - following, storage=False)


def _named(generators: Generators, *, anywhere: bool) -> Iterator[str]:
    """The generator that each row names, by its `element` or by its own name, or else ""."""
    table, feeder = generators.table, generators.feeder
    called: dict[str, list[str]] = defaultdict(list)
    for name in generators.phases:
        for spelt in _spellings(feeder, name):
            called[spelt].append(name)
    claimed = {name for typed in set(table.element) for name in called.get(folded(typed), ())}
    for row, typed in enumerate(table.element):
        if not typed and table.unit[row] in generators.phases:
            yield table.unit[row]
            continue
        found = called.get(folded(typed or table.name[row]), [])
        found = [name for name in found if typed or name not in claimed]
        found = [name for name in found if _is_load(table.kind[row]) == (name in generators.loads)]
        here = [name for name in found if generators.is_covered(name, {row})]
        found = (here or found * anywhere) * (folded(typed) != NEW)
        stores = [name for name in found if generators.plate(name).is_storage]
        if not typed and table.kind[row] not in following_kinds():
            found = stores or found
        place = table.places[row].removesuffix(", column bus")
        if len(found) > 1 and anywhere:
            raise InputError(
                f"{place}: {typed or table.name[row]!r} could be {listed(found, len(found))}. "
                "Give the full name of one in the column element."
            )
        if not found and folded(typed) not in ("", NEW):
            what = "load or motor" if _is_load(table.kind[row]) else "storage, PV or generator"
            known = [name for name in generators.phases if name not in generators.loads]
            others = f", but it has {listed(known, len(known))}" * bool(known)
            raise InputError(
                f"{place}: {feeder.name} has no {what} {typed!r} in service"
                f"{others * (not _is_load(table.kind[row]))}. Correct the column element, "
                f"or write {NEW} there."
            )
        yield found[0] if len(found) == 1 else ""


def _unreplaced(generators: Generators, elements: list[list[str]]) -> Iterator[Note]:
    feeder, replaced = generators.feeder, {name for own in elements for name in own}
    live = set(picked(feeder.loads.names, feeder.voltage[feeder.loads.node] != 0)) - replaced
    if names := [n for n in generators.phases if n in live and generators.plate(n).forms_grid]:
        text = (
            "The file has a grid-forming unit that no row stands for, and its output would count "
            "as fixed generation. Give it a row, or name it in a row's column element."
        )
        yield Note("warning", text, tuple(names), overturns=True)


def _placed(
    generators: Generators, elements: list[list[str]], guessed: set[int], moved: Bools
) -> Iterator[Note]:
    def pairs(rows: list[int]) -> tuple[str, ...]:
        labels = generators.table.labels
        return tuple(f"{labels[row]} for {PARALLEL.join(elements[row])}" for row in rows)

    if guessed:
        text = (
            "A row names no element and has no storage at its bus, so it replaces the generators "
            f"there. To keep them as generation, write {NEW} in its column element."
        )
        yield Note("warning", text, pairs(sorted(guessed)))
    if moved.any():
        text = (
            "A row is not where the file has its element, so the element is moved there, with its "
            f"present output. To keep both, write {NEW} in the row's column element."
        )
        yield Note("warning", text, pairs(np.flatnonzero(moved).tolist()))


def _swallowed(generators: Generators, elements: list[list[str]]) -> Iterator[Note]:
    replaced = {name for own in elements for name in own}
    loads = generators.feeder.loads
    replaced |= generators.phases.keys() - set(picked(loads.names, loads.power != 0))
    rated = set(np.flatnonzero(generators.table.rating > 0).tolist())
    others = (name for name in generators.phases if name not in replaced)
    if names := [name for name in others if rated & generators.beside(name)]:
        text = (
            "A row of angle droop also delivers the output of other generators at its bus, which "
            "can hide its true loading. To keep them apart, name its own in the column element."
        )
        yield Note("warning", text, tuple(names), overturns=True)
