"""The passive elements of a pandapower net, as its balanced power flow models them."""

from collections import Counter
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.names import folded, picked
from droopcert.io.balanced import Elements, is_ideal, pi, shunts
from droopcert.io.pandapower.net import (
    BRANCHES,
    SWITCHED,
    ElementTable,
    Net,
    are_distinct,
    empty_net,
)

_NO_RATING = 99999
"""What pandapower's converters write where there is none."""


@dataclass(frozen=True)
class Connections:
    """After the net's buses come the inner bus of each extended ward, and then the open ends."""

    elements: list[Elements]
    open_ends: list[str]
    """The buses at the ends of lines and transformers that are open at that end only."""
    beside: Ints
    """The bus that each of those would reach."""
    end_switches: tuple[tuple[int, int], ...]
    unclosable: dict[str, str]
    """For some branches, by name, why they cannot be switched in."""


def wiring(net: Net) -> Connections:
    """Every branch and shunt."""
    name = _names(net)
    switch = net["switch"]
    switch.require("et", switch.frame["et"].isin(["b", *SWITCHED]).to_numpy(), "b, l, t or t3")
    line_ends = _ends(net["line"], "from", "to")
    two_ends, three_ends = _ends(net["trafo"], "hv", "lv"), _ends(net["trafo3w"], "hv", "mv", "lv")
    two, three = transformer_matrices(net)
    lines = _lines(net["line"], name["line"], line_ends)
    transformers = Elements(name["trafo"], "transformer", True, two_ends, two)
    transformers = replace(transformers, rating=_rated_windings(net["trafo"], two_ends))
    windings = _attached(net["trafo3w"], three_ends)
    bus_switches = _bus_switches(switch, name["switch"])
    ends = _OpenEnds(net, name["switch"])
    elements = [
        ends.detach(net["line"], lines, first=0),
        ends.detach(net["trafo"], transformers, first=len(lines.names)),
        *_three_winding(net["trafo3w"], name["trafo3w"], three_ends, windings, three),
        _impedances(net["impedance"], name["impedance"]),
        bus_switches,
        _shunts(net["shunt"], name["shunt"]),
        _ward_shunts(net["ward"], name["ward"]),
        _ward_shunts(net["xward"], name["xward"]),
        _ward_impedances(net["xward"], name["xward"]),
    ]
    switches = ends.switches()
    pairs = enumerate(ends.branches, start=sum(len(group.names) for group in elements))
    end_switches = tuple((branch, switch) for switch, branch in pairs)
    partly = picked(name["trafo3w"], np.isin(windings.sum(axis=1), (1, 2)))
    unclosable = dict.fromkeys(
        partly, "only some of its windings are open. Close them in the file."
    )
    unclosable |= _unlike_joins(net, [elements[0], bus_switches])
    return Connections(
        [*elements, switches], ends.names, switches.ends[:, 0], end_switches, unclosable
    )


def _unlike_joins(net: Net, elements: list[Elements]) -> dict[str, str]:
    """The open switches between buses of unlike voltage. A closed one is refused.

    Here it would be a transformer, while `runpp` gives both buses the vn_kv of either.
    """
    causes, kv, label = {}, net["bus"]["vn_kv"], net["bus"].labels
    for group in elements:
        ideal = (group.ends < len(kv)).all(axis=1) & (group.kind == "switch")
        rows = np.flatnonzero(ideal)
        near, far = group.ends[rows, 0], group.ends[rows, -1]
        for k in np.flatnonzero(~np.isclose(kv[near], kv[far], rtol=1e-4)):
            ends = (f"{label[bus]} at {kv[bus]:g} kV" for bus in (near[k], far[k]))
            name = group.names[rows[k]]
            causes[name] = (
                f"it joins {' to '.join(ends)} with no impedance. "
                "Give both the same vn_kv, or put a transformer between them."
            )
            if np.broadcast_to(group.closed, len(group.names))[rows[k]]:
                raise InputError(f"{net.name}: {name}: {causes[name]}")
    return causes


def _names(net: Net) -> dict[str, list[str]]:
    """Each by its name if no other has it, and otherwise as in "line 5"."""
    uses = Counter(folded(name) for kind in BRANCHES for name in net[kind].given_names)
    names = {
        kind: [
            name if name and uses[folded(name)] == 1 else label
            for name, label in zip(net[kind].given_names, net[kind].labels, strict=True)
        ]
        for kind in BRANCHES
    }
    if are_distinct([name for kind in BRANCHES for name in names[kind]]):
        return names
    return {kind: net[kind].labels for kind in BRANCHES}


def _ends(table: ElementTable, *sides: str) -> Ints:
    return np.column_stack([table.buses(f"{side}_bus") for side in sides])


def _kv(net: Net, at: Ints) -> Floats:
    return net["bus"].positive("vn_kv")[at]


def _lines(line: ElementTable, names: list[str], ends: Ints) -> Elements:
    base = _kv(line.net, ends[:, 0]) ** 2
    length, parallel = line["length_km"], line.positive("parallel")
    line.require("length_km", length >= 0, "zero or more")
    impedance = (line["r_ohm_per_km"] + 1j * line["x_ohm_per_km"]) * length / parallel / base
    per_km = 1e-6 * line["g_us_per_km"] + 2e-9j * np.pi * line.net.frequency * line["c_nf_per_km"]
    half = per_km * length * parallel * base / 2
    kind = np.where(is_ideal(impedance), "switch", "line")
    current = _given(line, "max_i_ka") * _derating(line)
    rating = np.sqrt(3) * current[:, None] * _kv(line.net, ends)
    return Elements(names, kind, True, ends, pi(impedance, half, half), rating, kilometres=length)


def _given(table: ElementTable, column: str) -> Floats:
    rating = table.optional(column)
    return np.where(rating < _NO_RATING, rating, np.nan)


def _derating(table: ElementTable) -> Floats:
    return np.nan_to_num(table.optional("df"), nan=1.0) * table.positive("parallel")


def _rated_windings(table: ElementTable, ends: Ints) -> Floats:
    """Each winding's rated current, in MVA at its bus's voltage, which may not be its own."""
    if table.kind == "trafo":
        sides, mva = ["hv", "lv"], (_given(table, "sn_mva") * _derating(table))[:, None]
    else:
        sides = ["hv", "mv", "lv"]
        mva = np.column_stack([_given(table, f"sn_{side}_mva") for side in sides])
    return mva * _kv(table.net, ends) / np.column_stack([table[f"vn_{side}_kv"] for side in sides])


def _open_switches(table: ElementTable) -> Bools:
    """The rows of the switch table that are open, at an element of this table."""
    switch = table.net["switch"]
    mine: Bools = (switch.frame["et"].map(SWITCHED) == table.kind).to_numpy()
    return mine & ~switch.flag("closed")


def _attached(table: ElementTable, ends: Ints) -> Bools:
    """For each end, whether it is connected: in service, and behind no open switch."""
    switch, is_open = table.net["switch"], _open_switches(table)
    rows = switch.rows("element", table.kind, is_open)[is_open]
    here = ends[rows] == switch.buses("bus")[is_open, None]
    placed = ~is_open
    placed[is_open] = here.any(axis=1)
    switch.require("bus", placed, f"an end of its {table.kind}")
    attached = table.net["bus"].live[ends]
    if table.kind == "trafo":  # Unlike a line, it goes out of service with either bus.
        attached &= attached.all(axis=1, keepdims=True)
    attached[rows, here.argmax(axis=1)] = False
    return attached & table.live[:, None]


class _OpenEnds:
    """As in pandapower, a branch that is open at one end only runs to a bus of its own there."""

    def __init__(self, net: Net, switch_names: list[str]) -> None:
        self._net, self._switch_names = net, switch_names
        self._first_bus = len(net["bus"]) + len(net["xward"])
        self.names: list[str] = []
        self.branches: list[int] = []
        self._beside: list[int] = []
        self._switches: list[str] = []

    def detach(self, table: ElementTable, whole: Elements, first: int) -> Elements:
        """These branches, which the feeder counts from `first`, with their open ends moved."""
        attached, ends = _attached(table, whole.ends), whole.ends.copy()
        is_open = _open_switches(table)
        behind = self._net["switch"].rows("element", table.kind, is_open)
        for row in np.flatnonzero(attached.sum(axis=1) == 1).tolist():
            name, side = whole.names[row], attached[row].argmin()
            # An end is also open where its bus is out of service, and then no switch names it.
            own = [self._switch_names[k] for k in np.flatnonzero(is_open & (behind == row))]
            self._switches.append(" and ".join(own) or f"{name} (switch)")
            self._beside.append(ends[row, side])
            ends[row, side] = self._first_bus + len(self.names)
            self.names.append(f"{name} (open end)")
            self.branches.append(first + row)
        return replace(whole, closed=np.asarray(attached.any(axis=1)), ends=ends)

    def switches(self) -> Elements:
        count = len(self.names)
        ends = np.column_stack([self._beside, self._first_bus + np.arange(count)]).astype(np.intp)
        return Elements(self._switches, "switch", False, ends, pi(np.zeros(count)))


def _three_winding(
    table: ElementTable, names: list[str], ends: Ints, attached: Bools, star: Complexes
) -> list[Elements]:
    """Eliminate the star point, and each end that is open: no current enters at those."""
    groups, rating = [], _rated_windings(table, ends)
    for pattern in np.unique(attached, axis=0):
        rows = (attached == pattern).all(axis=1)
        kept = np.flatnonzero(pattern | ~pattern.any())
        gone = np.setdiff1d(np.arange(4), kept)
        y = star[rows]
        inner = np.linalg.solve(y[:, gone[:, None], gone], y[:, gone[:, None], kept])
        matrix = y[:, kept[:, None], kept] - y[:, kept[:, None], gone] @ inner
        kind = "transformer" if len(kept) > 1 else "shunt"
        at, rated = ends[rows][:, kept], rating[rows][:, kept]
        groups.append(Elements(picked(names, rows), kind, bool(pattern.any()), at, matrix, rated))
    return groups


def _impedances(table: ElementTable, names: list[str]) -> Elements:
    """Each direction has an impedance of its own."""
    ends, rating = _ends(table, "from", "to"), table.positive("sn_mva")
    forth, back = (table[f"r{way}_pu"] + 1j * table[f"x{way}_pu"] for way in ("ft", "tf"))
    first, second = (table[f"g{end}_pu"] + 1j * table[f"b{end}_pu"] for end in "ft")
    matrix = pi(forth / rating, first * rating)
    matrix[:, 1] = pi(back / rating, 0, second * rating)[:, 1]
    closed = table.live & table.net["bus"].live[ends].all(axis=1)
    return Elements(names, np.where(is_ideal(forth), "switch", "line"), closed, ends, matrix)


def _bus_switches(switch: ElementTable, names: list[str]) -> Elements:
    """One with an impedance is a line, with pandapower's R/X of 2, and joins no buses."""
    net, between = switch.net, (switch.frame["et"] == "b").to_numpy()
    ends = np.column_stack([switch.buses("bus"), switch.rows("element", "bus", between)])[between]
    ohms = np.fmax(switch.optional("z_ohm"), 0)[between]
    direction = np.exp(1j * np.arctan2(1, float(net.options.get("switch_rx_ratio", 2))))
    return Elements(
        picked(names, between),
        np.where(ohms > 0, "line", "switch"),
        switch.flag("closed")[between] & net["bus"].live[ends].all(axis=1),
        ends,
        pi(ohms * direction / _kv(net, ends[:, 0]) ** 2),
    )


def _shunts(shunt: ElementTable, names: list[str]) -> Elements:
    at, rated = shunt.buses("bus"), shunt.optional("vn_kv")
    shunt.require("vn_kv", ~(rated <= 0), "above zero")
    power = (shunt["p_mw"] + 1j * shunt["q_mvar"]) * shunt["step"]
    for row in np.flatnonzero(shunt.optional("step_dependency_table") == 1):
        steps = shunt.net.current["shunt_characteristic_table"]
        key = shunt.optional("id_characteristic_table")[row], shunt["step"][row]
        found = steps[(steps["id_characteristic"] == key[0]) & (steps["step"] == key[1])]
        known = (np.arange(len(shunt)) != row) | (len(found) == 1)
        shunt.require("step", known, "in shunt_characteristic_table")
        power[row] = complex(found["p_mw"].item(), found["q_mvar"].item())
    ratio = np.where(np.isnan(rated), 1, _kv(shunt.net, at) / rated)
    return shunts(names, at, power.conj() * ratio**2, shunt.live)


def _ward_shunts(ward: ElementTable, names: list[str]) -> Elements:
    return shunts(names, ward.buses("bus"), ward["pz_mw"] - 1j * ward["qz_mvar"], ward.live)


def _ward_impedances(ward: ElementTable, names: list[str]) -> Elements:
    at = ward.buses("bus")
    ends = np.column_stack([at, len(ward.net["bus"]) + np.arange(len(ward))])
    matrix = pi((ward["r_ohm"] + 1j * ward["x_ohm"]) / _kv(ward.net, at) ** 2)
    return Elements([f"{name} (impedance)" for name in names], "line", ward.live, ends, matrix)


def transformer_matrices(net: Net) -> tuple[Complexes, Complexes]:
    """Each two-winding one over (hv, lv), and each three-winding one over (hv, mv, lv, star).

    pandapower itself works out the taps, of which it has many kinds.
    """
    two, three = net["trafo"], net["trafo3w"]
    _check(two, ["sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel"], ["shift_degree"], [""])
    sides = ["_hv", "_mv", "_lv"]
    rated = [column for side in sides for column in (f"sn{side}_mva", f"vn{side}_kv")]
    _check(three, rated, ["shift_mv_degree", "shift_lv_degree"], sides)

    windings = _windings(net) if len(two) + len(three) else np.empty((0, 2, 2), np.complex128)
    star = np.zeros((len(three), 4, 4), dtype=np.complex128)
    by_side = windings[len(two) :].reshape(3, len(three), 2, 2)
    for ends, winding in zip(np.array([[0, 3], [3, 1], [3, 2]]), by_side, strict=True):
        star[:, ends[:, None], ends] += winding
    for table, matrix in ((two, windings[: len(two)]), (three, star)):
        table.require("tap_pos", np.isfinite(matrix.sum(axis=(1, 2))), "a tap that it has")
    return windings[: len(two)], star


def _check(table: ElementTable, positive: list[str], finite: list[str], sides: list[str]) -> None:
    for column in positive:
        table.frame[column] = table.positive(column)
    for column in (*finite, "pfe_kw", "i0_percent"):
        table.frame[column] = table[column]
    for side in sides:
        # The equivalent of a three-winding transformer, entered as three, may be negative.
        total, real = table[f"vk{side}_percent"], table[f"vkr{side}_percent"]
        table.require(f"vk{side}_percent", np.abs(total) >= np.abs(real), "at least its real part")
        table.require(f"vk{side}_percent", total != 0, "other than zero")
    splines = table.optional("tap_dependent_impedance") == 1
    table.require("tap_dependent_impedance", ~splines, "False: use a tap_dependency_table")


def _windings(net: Net) -> Complexes:
    """The π sections of the two-winding transformers, then of all hv, mv and lv windings."""
    bare = empty_net()
    bare["bus"] = net["bus"].frame.assign(in_service=True, vn_kv=net["bus"].positive("vn_kv"))
    for kind in ("trafo", "trafo3w"):
        if len(net[kind]):
            frame = net[kind].frame.assign(in_service=True, df=1.0)
            frame = frame.drop(columns="tap_dependent_impedance", errors="ignore")
            # pandapower sizes an array by the largest index, so the buses are numbered anew.
            ends = [column for column in ("hv_bus", "mv_bus", "lv_bus") if column in frame]
            bare[kind] = frame.assign(**{end: net[kind].buses(end) for end in ends})
    bare["bus"] = bare["bus"].reset_index(drop=True)
    if "trafo_characteristic_table" in net.current:
        bare["trafo_characteristic_table"] = net.current["trafo_characteristic_table"]
    net.pandapower.create_ext_grid(bare, 0)
    model = net.options.get("trafo_model", "t")
    to_ppc = import_module("pandapower.converter.pypower.to_ppc").to_ppc
    to_ppc(bare, trafo_model=model, init="flat", mode="pf", check_connectivity=False)
    # That call has set the options, but its result lacks the columns of the iron losses.
    branch = import_module("pandapower.pd2ppc")._pd2ppc(bare)[0]["branch"]
    vectors = import_module("pandapower.pypower.makeYbus").branch_vectors
    second, first, forth, back = vectors(branch, len(branch))
    return np.array([[first, forth], [back, second]]).transpose(2, 0, 1)
