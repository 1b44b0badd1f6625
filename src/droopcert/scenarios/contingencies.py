"""The topologies of a study: each switch configuration, and within it each single outage.

Each scenario is the feeder as you would edit it by hand, solved and reduced again. Five rules cover
it.

- Loads keep their own dependence on voltage, and every bus without an inverter is solved for. Taps
  and capacitors stay as read, except in the intact feeder under its own OpenDSS load shapes. A
  source's own shape holds in every scenario.
- A part that is cut from the grid runs as an island, as with `islanded`, from the voltage that it
  had at the cut. What entered there is the `lost_supply`. With no inverter the part is dark, and
  its load is the `lost_load`.
- An inverter that is out takes its generation with it, as lost supply: its own generator under
  `der`, and otherwise its share by rating of those on its nodes.
- An inverter is a row of the table. Switching makes no new one. Rows that a switch joins add their
  damping and τ, and go out one at a time. Where a switch parts them, each stays at the bus that it
  names.
- Angles that were given stay, whether by a bus table, by setpoints or as arrays. They are the
  inverters' set angles.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from droopcert.core.case import Case, Change, Configuration
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.scenarios.aggregation import Rows

_LINES = ("line", "switch", "transformer", "coupling")
ISLAND = "grid out (island)"


class NamedChange(NamedTuple):
    name: str
    change: Change
    before: int | None = None
    """For an outage, the number of the topology in which it happens."""


def rows_of(network: Network, case: Case) -> Rows:
    """The rows of the case that a network was made of."""
    assert case.inverters is not None
    table, count = case.inverters, Counter(case.inverters.bus)
    if len(count) < len(table.bus):
        numbered = enumerate(table.bus, len(table.bus) + 1)
        table = replace(table, bus=tuple(f"{b} #{k}" if count[b] > 1 else b for k, b in numbered))
    buses = network.inverter_buses if network.origin is None else network.origin.bus_of_row
    return Rows(table, np.searchsorted(network.inverter_buses, buses))


def contingencies(
    network: Network,
    case: Case,
    configurations: tuple[Configuration, ...],
    outages: bool,
    islanding: bool = False,
    generators: bool = False,
) -> list[NamedChange]:
    """The feeder as read and then each configuration, intact and with each outage.

    With `islanding`, as in the full model, the outages include the grid and each generating row
    that does not form it. With `generators` too, they include the feeder's other generators.
    """
    branches, (table, owner) = case.feeder.branches, rows_of(network, case)
    intact = Change(islanded=network.origin is not None and network.origin.islanded)
    found: list[NamedChange] = []
    for one in (None, *configurations):
        change, closed, within = intact, branches.closed.copy(), ""
        if one is not None:
            off, on = (tuple(one.branches[state].tolist()) for state in (~one.closed, one.closed))
            change, within = replace(intact, opened=off, closed=on), f"{one.name}, "
            closed[one.branches] = one.closed
        before = len(found)
        found.append(NamedChange("intact" if one is None else one.name, change))
        if not outages:
            continue
        outage = replace(intact, after=change)
        named = [
            (f"{branches.names[k]} out", replace(outage, opened=(k,)))
            for k in np.flatnonzero(closed & np.isin(branches.kind, _LINES)).tolist()
        ]
        # Rows that are joined into one inverter go out one at a time.
        joined = np.bincount(owner)[owner] > 1
        for k in np.argsort(owner, kind="stable").tolist():
            name = table.bus[k] if joined[k] else network.inverter_name(owner[k])
            named.append((f"inverter {name} out", replace(outage, out=(k,))))
        for own, name in (
            generators_of(network, of_the_file=generators).items() if islanding else ()
        ):
            named.append((f"{name} out", replace(outage, scaled=tuple((it, 0.0) for it in own))))
        if islanding and len(network.stiff) and not intact.islanded:
            named.append((ISLAND, replace(outage, islanded=True)))
        found += (NamedChange(within + name, change, before) for name, change in named)
    return found


def generators_of(network: Network, *, of_the_file: bool) -> dict[tuple[str, ...], str]:
    """The elements of the feeder that go out together, and what to call them.

    They are those of each row that forms no grid, and any `of_the_file` for which no row stands.
    """
    if network.origin is None:
        return {}
    loads, followers = network.origin.circuit.loads, network.origin.feeder.followers
    names, found = dict.fromkeys(picked(loads.names, loads.generator)), dict[tuple[str, ...], str]()
    for row, label in enumerate(followers.table.labels) if followers else ():
        assert followers is not None
        own = tuple(dict.fromkeys(picked(followers.names, followers.parts[[row]].toarray()[0] > 0)))
        if names.keys() & own:
            found[own] = f"{found[own]} and {label}" if own in found else f"generator {label}"
    taken = {name for own in found for name in own}
    return found | {(name,): name for name in names if of_the_file and name not in taken}
