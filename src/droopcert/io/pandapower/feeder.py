"""From the tables of a pandapower net to a solved feeder."""

from dataclasses import dataclass, replace

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import UNREAD, Feeder, Loads, Note, Source, noted
from droopcert.core.names import picked
from droopcert.io import balanced
from droopcert.io.balanced import Numbers
from droopcert.io.pandapower import usage
from droopcert.io.pandapower.branches import wiring
from droopcert.io.pandapower.nameplates import nameplates
from droopcert.io.pandapower.net import LOADS, ElementTable, Net, are_distinct, explained

# Options that change what `runpp` gives and are not followed here, with their defaults.
_NOT_FOLLOWED = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "neglect_open_switch_branches": False,
    "tdpf": False,
    "trafo3w_losses": "hv",
}
_USUAL_RX = 0.1
"""A grid's R/X where the file gives none, as in IEC 60909."""


def unsolved(net: Net) -> tuple[Feeder, Floats, Floats]:
    """The circuit, with the magnitudes and angles that are held. This drops bad, idle rows."""
    with explained(net.name):
        return net.without_bad_idle_rows(lambda: _assembled(net))


def _assembled(net: Net) -> tuple[Feeder, Floats, Floats]:
    inner = net["xward"].labels
    names, notes = _bus_names(net)
    wired, loads = wiring(net), [group.loads for group in groups(net)]
    places, kv = net.coordinates(), net["bus"]["vn_kv"]
    notes += _notes(net, wired.open_ends) + _dropped(net)
    feeder = replace(
        balanced.feeder(net.name, names + inner + wired.open_ends, wired.elements, loads),
        coordinates=np.vstack([places, np.full((len(inner), 2), np.nan), places[wired.beside]]),
        frequency=net.frequency,
        files=net.files,
        nameplates=nameplates(net),
        unmodelled=usage.objections(net),
        end_switches=wired.end_switches,
        amperes=balanced.amperes(np.r_[kv, kv[net["xward"].buses("bus")], kv[wired.beside]]),
    )
    magnitude, angle = held_voltages(net, junction := balanced.junctions(feeder))
    if np.isnan(angle).all():
        raise InputError(f"{net.name}: no ext_grid or slack gen is in service. Add one.")
    unclosable = balanced.leading_to(feeder, np.flatnonzero(~net["bus"].live))
    unclosable |= {feeder.branches.names.index(name): why for name, why in wired.unclosable.items()}
    notes += _unlike_ends(net)
    sources = _sources(net, junction)
    feeder = replace(feeder, unclosable=unclosable, notes=tuple(notes), sources=sources)
    return feeder, magnitude, angle


def _sources(net: Net, junction: Ints) -> tuple[Source, ...]:
    """Where only one of a grid's two short-circuit powers is given, it stands for both."""
    grid, gen = net["ext_grid"], net["gen"]
    powers = [grid.optional(f"s_sc_{end}_mva") for end in ("min", "max")]
    ratios = [grid.optional(f"rx_{end}") for end in ("min", "max")]
    for end, ratio in zip(("min", "max"), ratios, strict=True):
        grid.require(f"rx_{end}", ~(ratio < 0) | ~grid.live, "zero or more")

    def admittance(own: int) -> Numbers:
        power, other = (balanced.known_rating(powers[k]) for k in (own, 1 - own))
        ratio = np.where(np.isnan(ratios[own]), ratios[1 - own], ratios[own])
        turn = np.exp(-1j * np.arctan2(1, np.nan_to_num(ratio, nan=_USUAL_RX)))
        return np.asarray(np.where(np.isnan(power), other, power) * turn)

    at, weakest, strongest = grid.buses("bus"), admittance(0), admittance(1)
    slack, node = np.flatnonzero(gen.live & gen.flag("slack")), gen.buses("bus")
    stiff = junction[np.r_[at[grid.live & np.isnan(weakest)], node[slack]]]
    weakest[np.isin(junction[at], stiff)] = np.nan
    return (
        *(
            Source(grid.labels[k], int(at[k]), complex(weakest[k]), complex(strongest[k]))
            for k in np.flatnonzero(grid.live)
        ),
        *(Source(gen.labels[k], int(node[k]), generator=True) for k in slack),
    )


def _unlike_ends(net: Net) -> list[Note]:
    line, kv = net["line"], net["bus"]["vn_kv"]
    unlike = ~np.isclose(kv[line.buses("from_bus")], kv[line.buses("to_bus")], rtol=0.01)
    text = "Lines between buses of unlike vn_kv, which act as transformers as in runpp"
    return noted("warning", text, picked(line.labels, unlike & line.live))


def _dropped(net: Net) -> list[Note]:
    off, on = ([row for row, state in net.dropped.items() if state is on] for on in (False, True))
    return [
        *noted("left out", "Rows that take no part and cannot be read, or switched in", off),
        *noted("warning", UNREAD, on),
        *usage.warnings(net),
    ]


def _bus_names(net: Net) -> tuple[list[str], list[Note]]:
    names, indices = net["bus"].given_names, [str(index) for index in net["bus"].frame.index]
    if not all(names) or not are_distinct(names + net["xward"].labels):
        text = "A pandapower net. Buses go by index, since not all have a name of their own."
        return indices, [Note("read", text)]
    taken = set(indices)
    misleading = [
        name for name, own in zip(names, indices, strict=True) if name != own and name in taken
    ]
    return names, [
        Note("read", "A pandapower net. Buses go by name."),
        *noted("warning", "Bus names that are another bus's index, and count as names", misleading),
    ]


def _notes(net: Net, open_ends: list[str]) -> list[Note]:
    def live(*kinds: str) -> list[str]:
        return [label for kind in kinds for label in picked(net[kind].labels, net[kind].live)]

    tables = [net[kind] for kind in ("ext_grid", *LOADS)]
    idle = [label for table in tables for label in picked(table.labels, ~table.live)]
    stranded = [
        label
        for table in tables[1:]
        for label in picked(table.labels, table.flag("in_service") & ~table.live)
    ]
    grid, load = net["ext_grid"], net["load"]
    powers = grid.optional("s_sc_min_mva"), grid.optional("s_sc_max_mva")
    with_impedance = picked(grid.labels, grid.live & (np.fmax(*powers) > 0))
    shares = [load[f"const_{part}_{axis}_percent"] for part in "iz" for axis in "pq"]
    dependent = picked(load.labels, load.live & np.any(shares, axis=0))
    options = [key for key, usual in _NOT_FOLLOWED.items() if net.options.get(key, usual) != usual]
    unbalanced = live("asymmetric_load", "asymmetric_sgen")
    return [
        *noted("read", "Loads that depend on voltage, each by its own shares", dependent),
        *noted("read", "Extended wards, each with an inner bus of that name", live("xward")),
        *noted(
            "read",
            "Open ends of lines and transformers, each a bus of its own as in runpp, and an "
            "inverter too where every bus is one",
            open_ends,
        ),
        *noted("left out", "Loads, generators and grids out of service", idle),
        *noted(
            "warning", "Loads and generators left out, as their bus is out of service", stranded
        ),
        *noted(
            "assumed",
            "Grids with an s_sc, which only the full model uses",
            with_impedance,
        ),
        *noted("assumed", "DC lines, as a set power and voltage at each end", live("dcline")),
        *noted("warning", "Asymmetric elements, spread evenly over the phases", unbalanced),
        *noted("warning", "Options in user_pf_options that are not followed", options),
    ]


@dataclass(frozen=True)
class Group:
    """Load phases from one table, with the `rows` that they come from."""

    table: ElementTable
    rows: Ints
    loads: Loads


def groups(net: Net) -> list[Group]:
    """Every load phase, in the order of the feeder's `Loads`."""
    found = _loads(net["load"])
    for kind, sign in (("sgen", -1), ("storage", 1)):
        found.append(_group(net[kind], sign * _power(net[kind]), generator=True))
    gen = net["gen"]
    power = -gen["p_mw"] * gen["scaling"]
    found.append(_group(gen, power, keep=~gen.flag("slack"), generator=True, regulates=True))
    for kind, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        power = np.sum([_power(net[kind], f"_{phase}") for phase in "abc"], axis=0)
        found.append(_group(net[kind], sign * power, generator=sign < 0))
    for ward in (net["ward"], net["xward"]):
        found.append(_group(ward, ward["ps_mw"] + 1j * ward["qs_mvar"]))
    inner = _group(net["xward"], np.zeros(len(net["xward"])), at=_inner(net), regulates=True)
    return [*found, inner, _motors(net["motor"]), *_dc_lines(net["dcline"])]


def held_voltages(net: Net, junction: Ints) -> tuple[Floats, Floats]:
    """The magnitude that is held at each bus, and the angle at each source. NaN elsewhere.

    Buses of one `junction` are joined by closed switches.
    """
    grid, gen, dc = net["ext_grid"], net["gen"], net["dcline"]
    magnitude, angle = np.full((2, len(junction)), np.nan)
    degrees, at_junction = grid["va_degree"], np.zeros(len(junction))
    at_junction[junction[grid.buses("bus")[grid.live]]] = degrees[grid.live]
    slack = gen.buses("bus")[gen.live & gen.flag("slack")]
    angle[slack] = at_junction[junction[slack]]
    angle[grid.buses("bus")[grid.live]] = degrees[grid.live]
    _require_one_value(grid, "va_degree", angle[grid.buses("bus")])
    holders = [
        (dc, "vm_from_pu", dc.buses("from_bus")),
        (dc, "vm_to_pu", dc.buses("to_bus")),
        (net["xward"], "vm_pu", _inner(net)),
        (gen, "vm_pu", gen.buses("bus")),
        (grid, "vm_pu", grid.buses("bus")),
    ]
    for table, column, at in holders:
        magnitude[at[table.live]] = table.positive(column)[table.live]
    for table, column, at in holders:
        _require_one_value(table, column, magnitude[at])
    return magnitude, np.radians(angle)


def _require_one_value(table: ElementTable, column: str, held: Floats) -> None:
    same = np.isclose(table[column], held) | ~table.live
    table.require(column, same, "the same as that of the others that hold its bus")


def _inner(net: Net) -> Ints:
    return len(net["bus"]) + np.arange(len(net["xward"]))


def _power(table: ElementTable, phase: str = "") -> Numbers:
    return (table[f"p{phase}_mw"] + 1j * table[f"q{phase}_mvar"]) * table["scaling"]


def _group(
    table: ElementTable,
    power: Numbers,
    *,
    at: Ints | None = None,
    keep: Bools | bool = True,
    generator: bool = False,
    regulates: bool = False,
    exponent: int = 0,
) -> Group:
    kept = table.live & keep
    loads = Loads.of(
        table.labels,
        table.buses("bus") if at is None else at,
        power,
        generator=generator,
        regulates=regulates,
        exponent=exponent,
        rating=balanced.known_rating(table.optional("sn_mva")) if generator else np.nan,
    )
    return Group(table, np.flatnonzero(kept), loads.take(kept))


def _loads(load: ElementTable) -> list[Group]:
    """A load phase for each part of a load: constant power, current and impedance."""
    # Shares of P and of Q, as the real and imaginary parts.
    current, impedance = (
        (load[f"const_{part}_p_percent"] + 1j * load[f"const_{part}_q_percent"]) / 100
        for part in "iz"
    )
    if not load.net.options.get("voltage_depend_loads", True):
        current = impedance = np.zeros_like(current)
    rest = 1 + 1j - current - impedance
    for axis, share in (("p", rest.real), ("q", rest.imag)):
        what = f"at most 100 together with const_i_{axis}_percent"
        load.require(f"const_z_{axis}_percent", (share > -1e-9) | ~load.live, what)
    power = _power(load)
    found = []
    for exponent, share in enumerate((rest, current, impedance)):
        part = power.real * share.real + 1j * power.imag * share.imag
        found.append(_group(load, part, keep=share != 0, exponent=exponent))
    return found


def _motors(motor: ElementTable) -> Group:
    shaft = motor["pn_mech_mw"] * motor["loading_percent"] * motor["scaling"]
    power, factor = shaft / motor.positive("efficiency_percent"), motor.positive("cos_phi")
    motor.require("cos_phi", (factor <= 1) | ~motor.live, "at most 1")
    return _group(motor, power + 1j * np.abs(power) * np.tan(np.arccos(factor)))


def _dc_lines(line: ElementTable) -> list[Group]:
    """A set power at each end, where a converter holds the voltage."""
    sent = np.abs(line["p_mw"])
    delivered = sent * (1 - line["loss_percent"] / 100) - line["loss_mw"]
    forward = line["p_mw"] > 0
    return [
        _group(line, np.where(sends, sent, -delivered), at=line.buses(end), regulates=True)
        for end, sends in (("from_bus", forward), ("to_bus", ~forward))
    ]
