"""A study's profile, setpoints and switch configurations, from their files."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from droopcert.core.case import Configurations
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder, noted
from droopcert.core.network import Network
from droopcert.core.profile import Profile, Replay, Solutions
from droopcert.grid.islands import island_profile
from droopcert.grid.scheduling import holding_dispatch
from droopcert.io import opendss, pandapower
from droopcert.io.bundled import YEAR
from droopcert.io.examples import synthetic_year
from droopcert.io.tables.profiles import (
    read_profile,
    read_setpoints,
)
from droopcert.io.tables.switches import read_configurations
from droopcert.scenarios.profiles import bus_numbers, require_solved, setpoints_of, table_profile
from droopcert.scenarios.scenarios import Scenarios, batch_width


def scenarios_of(
    network: Network,
    profile: Any,
    setpoints: Any,
    outages: bool,
    switches: Any,
    islanding: bool = False,
    generators: bool = False,
) -> Scenarios:
    """The scenarios that the arguments of `study` describe."""
    if profile is not None:
        profile = profile_of(network, profile, batch_width(network))
    if setpoints is not None:
        setpoints = setpoints_of(network, read_setpoints(setpoints, list(bus_numbers(network))))
    configurations = Configurations((), (), ())
    if switches is not None:
        if network.origin is None:
            raise InputError("a network made from arrays has no switches; read it from a file")
        configurations = read_configurations(switches, network.origin.feeder.branch_lookup)
    return Scenarios(network, profile, setpoints, outages, configurations, islanding, generators)


def profile_of(network: Network, source: Any, width: int) -> Profile:
    """`source` is a table, a pandapower net, the bundled year, or "model" for the feeder's own."""
    if network.origin is None:
        raise InputError("a network made from arrays has no loads to vary; give setpoints instead")
    feeder = network.origin.feeder
    if (island := feeder.island) is not None:
        assert island.whole is not None
        return island_profile(_scheduled(island.whole, source, width), island)
    return _scheduled(feeder, source, width)


def plain_profile(network: Network, source: Any, width: int) -> Profile:
    """Of the whole feeder with no table. As a `source`, it saves reading the profile again."""
    assert network.origin is not None
    feeder = network.origin.feeder
    feeder = (feeder.island and feeder.island.whole) or feeder
    return _profile(feeder.unscheduled or feeder, source, width)


def _scheduled(feeder: Feeder, source: Any, width: int) -> Profile:
    if feeder.unscheduled is not None and feeder.schedule is not None:
        return holding_dispatch(_profile(feeder.unscheduled, source, width), feeder.schedule)
    return _profile(feeder, source, width)


def _profile(feeder: Feeder, source: Any, width: int) -> Profile:
    if isinstance(source, Profile):
        own = source.feeder if feeder.prescribed else replace(feeder, loads=source.feeder.loads)
        return replace(source, feeder=own)
    if isinstance(source, Mapping) or (isinstance(source, str) and source.lower() == "model"):
        require_solved(feeder)
        return _own(feeder, source, width)
    if isinstance(source, str) and source.lower() == YEAR:
        return table_profile(feeder, synthetic_year())
    return table_profile(feeder, read_profile(source, feeder.bus_names))


def _own(feeder: Feeder, source: Any, width: int) -> Profile:
    if isinstance(source, str):
        if feeder.name == "pandapower net":
            raise InputError("a network does not keep the live net it came from; give profile=net")
        if opendss.is_script(Path(feeder.name)):
            return _load_shapes(feeder, Path(feeder.name), width)
        source = net_file(feeder)
    own = None if source is None else pandapower.own_profiles(source)
    if own is None:
        raise InputError(f"{feeder.name} has no profiles of its own. Give a table of them.")
    _require_same(feeder, pandapower.read_feeder(source))
    return Profile(feeder, own.labels, own.power)


def net_file(feeder: Feeder) -> Path | None:
    """The pandapower file that the feeder was read from, if any."""
    path = Path(feeder.name)
    return path if path.suffix.lower() == ".json" or pandapower.is_workbook(path) else None


def _load_shapes(feeder: Feeder, path: Path, width: int) -> Profile:
    labels: tuple[str, ...] = ()
    hours: list[float] = []
    opened: dict[str, None] = {}

    def stream() -> Iterator[Solutions]:
        count = 0
        for steps in opendss.load_shape_steps(path, batch=width):
            if not np.array_equal(feeder.source_nodes, steps.base.source_nodes):
                raise InputError(
                    f"{path}: OpenDSS solves its load shapes, and knows nothing of the stiff buses "
                    "in the bus table. Make each a Vsource, or give a profile table."
                )
            _require_same(feeder, steps.base)
            count += len(steps)
            if labels and count > len(labels):
                break
            hours[count - len(steps) : count] = steps.hour.tolist()
            opened.update(dict.fromkeys(steps.opened()))
            yield steps
        if labels and count != len(labels):
            raise InputError(f"{path}: its load shapes changed during the study. Run it again.")

    solutions = Replay(stream, lambda s: s.voltage.nbytes + s.power.nbytes + s.admittance.nbytes)
    deque(solutions, maxlen=0)  # The first pass tells the hours.
    labels = tuple(f"hour {hour:.10g}" for hour in hours)
    text = "Branches that protection or a switch control opens during the load shapes"
    return Profile(
        feeder, labels, solutions=solutions, notes=tuple(noted("warning", text, [*opened]))
    )


def _require_same(feeder: Feeder, other: Feeder) -> None:
    if len(feeder.cut_nodes) > len(other.cut_nodes):
        raise InputError(
            f"{other.name} leaves the island dead, so its own profiles give it no load. Leave the "
            "island connected in the file and use --island-at, or give a profile table."
        )
    if not (
        (feeder.bus_names, feeder.loads.names) == (other.bus_names, other.loads.names)
        and np.array_equal(feeder.branches.closed, other.branches.closed)
        and np.array_equal(feeder.node_bus, other.node_bus)
        and np.allclose(feeder.voltage, other.voltage, rtol=1e-6)
    ):
        raise InputError(f"{other.name} is not the feeder that this network was read from")
