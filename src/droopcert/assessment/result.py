"""What `assess` answers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from droopcert.assessment.black_start import Block, blocks_of
from droopcert.assessment.energy import assumed
from droopcert.assessment.load_step import proved
from droopcert.assessment.rows import Row, Tested
from droopcert.assessment.site import Site
from droopcert.core.errors import InputError
from droopcert.core.feeder import Note
from droopcert.core.network import Network
from droopcert.core.view import Viewable
from droopcert.full.certificate.result import FullResult, unrated_warning
from droopcert.full.plant import Plant

LACKS = ("protection", "faults", "harmonics", "transformer inrush")
NOT_APPLICABLE = "does not apply"


@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Viewable):
    """The tests of an islanding study. As a condition, it is true if it passes.

    Attributes
    ----------
    tests : tuple of Tested
        Each with its rows, how it was made or why it does not apply, and its worst simulation.
    unstable : bool
        A mode grows at some hour.
    lacks : tuple of str
        What a signed study needs, and this one does not have.

    Examples
    --------
    >>> import droopcert as dc
    >>> net = dc.read("ieee123", island_at="Sw4", inverters="ieee123-microgrid")
    >>> dc.assess(net, tests=["stability"]).verdict
    'passed'
    """

    site: Site
    tests: tuple[Tested, ...]
    unstable: bool

    lacks = LACKS

    def __repr__(self) -> str:
        failed = ", ".join(each.test for each in self.tests if not each.passes)
        return f"<assessment, {self.verdict}{f': {failed}' if failed else ''}>"

    def __bool__(self) -> bool:
        return self.passes

    @property
    def rows(self) -> tuple[Row, ...]:
        """Those of every test that applies."""
        return tuple(row for each in self.tests for row in each.rows)

    @property
    def passes(self) -> bool:
        """Does some test apply, and every row pass?"""
        return bool(self.rows) and all(row.passes for row in self.rows)

    @property
    def verdict(self) -> str:
        """One of "passed", "failed" and "unstable"."""
        return "unstable" if self.unstable else "passed" if self.passes else "failed"

    @property
    def network(self) -> Network:
        return self.site.network

    @cached_property
    def plant(self) -> Plant:
        """At the hour of most load. Raises `InputError` if the island has no steady state then."""
        return self.site.plant(self.site.peak)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The parts between switches, in the order of the black start."""
        return blocks_of(self.site)

    @property
    def checks(self) -> dict[str, FullResult]:
        """The result of `check` at each hour of the load step, which has the step of every bus."""
        return {when: result for each in self.tests for when, result in each.checks}

    @cached_property
    def proved(self) -> dict[str, FullResult]:
        """Those of the `checks` that a proof file can hold."""
        return {
            when: one for when, result in self.checks.items() if (one := proved(result)) is not None
        }

    @property
    def no_proof(self) -> str:
        """Why there is no proof file, if there is none."""
        return "" if self.proved else "no load step is proved within all the criteria"

    @property
    def files(self) -> tuple[str, ...]:
        """Every file that was read."""
        profile = self.site.profile
        return self.site.origin.feeder.files + (profile.files if profile else ())

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """What was assumed or left out, beyond the network's own notes."""
        notes = [*(self.site.profile.notes if self.site.profile else ()), *assumed(self.site)]
        try:
            plant = self.plant
        except InputError:
            return tuple(notes)
        return (*plant.monitors.notes, *plant.notes, *unrated_warning(plant.table), *notes)

    def columns(self) -> dict[str, list[Any]]:
        """The rows, and one for each test that does not apply."""
        blank = dict.fromkeys((*Row._fields, "help"))
        records = [
            record
            for each in self.tests
            for record in [row._asdict() | {"help": row.help} for row in each.rows]
            or [blank | {"test": each.test, "name": NOT_APPLICABLE, "note": each.how}]
        ]
        return {name: [record[name] for record in records] for name in blank}
