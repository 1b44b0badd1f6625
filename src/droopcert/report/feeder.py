"""What was read, joined, left out and assumed."""

from typing import Any, NamedTuple

import numpy as np

from droopcert.angle.certificates.max_norm import free_margin
from droopcert.core.caveats import warnings_of
from droopcert.core.errors import InputError, counted, listed
from droopcert.core.feeder import Note
from droopcert.core.models import model_of
from droopcert.core.network import Network
from droopcert.core.origin import Origin
from droopcert.core.rounding import degrees_down
from droopcert.grid.joining import join
from droopcert.grid.notes import voltage_range
from droopcert.report.page import Page, Section, angle, number, records

_TOPICS = ("warning", "read", "joined", "left out", "assumed")
_SHOWN = 5


class Operated(NamedTuple):
    """A network at the operating point of the model that its inverter table calls for."""

    network: Network
    voltages: tuple[float, float]
    """The lowest and the highest in pu, or NaN."""
    notes: tuple[Note, ...] = ()
    """Beyond those of its origin."""
    full: bool = False

    @classmethod
    def of(cls, network: Network) -> "Operated":
        origin = _origin(network)
        if model_of(network, None) == "angle":
            return cls(network, voltage_range(origin.circuit, join(origin.feeder).phase))
        from droopcert.full.notes import own_phases
        from droopcert.full.plant import steady_state

        try:
            plant = steady_state(network)
        except InputError as error:
            text = f"The full model has no operating point: {error}"
            return cls(network, (np.nan, np.nan), (Note("warning", text),), full=True)
        return cls(network, voltage_range(plant.feeder, own_phases(plant)), plant.notes, full=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self)


def subject(network: Network) -> str:
    origin = _origin(network)
    grid = "grid-connected" if len(network.stiff) else "islanded"
    if (island := origin.feeder.island) and island.at:
        grid += f" at {listed(island.at, len(island.at), 3)}"
    return f"{origin.feeder.name}, {grid}, {counted(network.n_inverters, 'inverter')}"


def notes_section(notes: tuple[Note, ...], names: int) -> Section:
    """Every note, each with up to this many of its `names`."""
    rows = [
        (note.topic, f"{note.text} {named(note, names)}".strip())
        for note in sorted(notes, key=lambda note: _TOPICS.index(note.topic))
    ]
    return Section("What was read and assumed", rows)


def named(note: Note, most: int) -> str:
    """Its names. One such as "pv has pll_kp 50" is cut short if the text has those values."""
    each = (name.partition(" has ") for name in note.names)
    names = [head if tail in note.text else head + has + tail for head, has, tail in each]
    return listed(names, len(names), most)


def assumptions(network: Network, *, full: bool, more: tuple[Note, ...] = ()) -> Section:
    """For a page on something else: in `full`, or else just what was assumed."""
    notes = _origin(network).notes + more
    if full:
        return notes_section(notes, 100)
    wanted = [n.text for n in notes if n.topic == "assumed" or "settings add up" in n.text]
    return Section("Notes (`info` has them all)", [("assumed", " ".join(wanted))])


def notes_document(network: Network, more: tuple[Note, ...] = ()) -> list[dict[str, Any]]:
    return [vars(note) for note in _origin(network).notes + more]


def page(operated: Operated, full: bool) -> Page:
    origin = _origin(network := operated.network)
    source, (low, high) = origin.source_power, operated.voltages
    lost = ", before islanding" if origin.islanded and source else ""
    unknown = "not known" if operated.full else "no base is known"
    facts = [
        ("Source", f"{number(source.real)} MW and {number(source.imag)} Mvar{lost}"),
        ("Voltages", f"{low:.4f} to {high:.4f} pu" if np.isfinite(low) else unknown),
    ]
    if count := int(origin.feeder.unrated.sum()):
        unrated = counted(count, "line or transformer has", "lines and transformers have")
        facts.append(("Ratings", f"{unrated} none, so that no loading is tested there"))
    if not operated.full:
        free = angle(free_margin(network))
        facts.append(("Free margin", f"{free}: below it any positive damping is stable"))
    lines = [
        (name, number(ratio), number(g), number(b), number(degrees, 3))
        for name, ratio, g, b, degrees in zip(*_resistive(network).values(), strict=True)
    ]
    header = ("line", "R/X", "g (MW/rad)", "b (MW/rad)", "set angle (°)")
    buses = f"{counted(network.n_buses, 'bus', 'buses')} ({len(network.stiff):,} stiff)"
    buses = "Reduced to its sources, it has " * operated.full + buses
    parts = [
        Section("", facts),
        Section("Most resistive lines", [] if operated.full else lines, header),
        notes_section(origin.notes + operated.notes, 100 if full else _SHOWN),
    ]
    return Page("", subject(network), f"{buses} and {counted(network.n_lines, 'line')}.", parts)


def document(operated: Operated) -> dict[str, Any]:
    origin = _origin(network := operated.network)
    low, high = operated.voltages
    return {
        "feeder": origin.feeder.name,
        "buses": network.n_buses,
        "lines": network.n_lines,
        "inverter_buses": network.inverter_names,
        "stiff_buses": [network.names[bus] for bus in network.stiff],
        "source_mw": origin.source_power.real,
        "source_mvar": origin.source_power.imag,
        "min_voltage_pu": low,
        "max_voltage_pu": high,
        "unrated_branches": int(origin.feeder.unrated.sum()),
        "free_margin_deg": degrees_down(free_margin(network)),
        "end_mismatch": float(network.mismatch.max(initial=0)),
        "most_resistive": records(_resistive(network)),
        "notes": notes_document(network, operated.notes),
    }


def _origin(network: Network) -> Origin:
    assert network.origin is not None, "pages are made of networks that were read"
    return network.origin


def _resistive(network: Network) -> dict[str, list[Any]]:
    worst = np.argsort(np.arctan2(network.b, np.abs(network.g)), kind="stable")[:_SHOWN]
    g, b = network.g[worst], network.b[worst]
    with np.errstate(all="ignore"):
        ratio = g / b
    return {
        "line": [network.line_name(line) for line in worst.tolist()],
        "r_over_x": ratio.tolist(),
        "g": g.tolist(),
        "b": b.tolist(),
        "angle_deg": np.degrees(network.angle[worst]).tolist(),
    }
