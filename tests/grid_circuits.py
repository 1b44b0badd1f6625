"""Small feeders built by hand, and the dense algebra that the sparse code is checked against."""

from functools import cache
from itertools import pairwise

import numpy as np

from droopcert.core.case import Change
from droopcert.core.feeder import GROUND, Branches, Feeder, Loads
from droopcert.core.inverters import Inverters
from droopcert.core.voltage_law import VoltageLaw
from droopcert.grid.circuit import find_branches
from droopcert.grid.reduction import changed
from droopcert.io import bundled

LINE = 20 - 30j


def balanced(lines, loads=None, *, sources=("a",), opened=(), **more):
    """An unsolved feeder of (from, to, admittance[, kind]) lines, each named "Line.fromto"."""
    names = tuple(dict.fromkeys(bus for line in lines for bus in line[:2]))
    ends = np.array([[names.index(bus) for bus in line[:2]] for line in lines])
    labels = tuple(f"Line.{line[0]}{line[1]}" for line in lines)
    loads = loads or {}
    power = np.array(list(loads.values()), dtype=complex)
    parts = {
        "name": "small",
        "bus_names": names,
        "coordinates": np.full((len(names), 2), np.nan),
        "node_bus": np.arange(len(names)),
        "node_phase": np.zeros(len(names), dtype=np.intp),
        "voltage": np.ones(len(names), dtype=complex),
        "nominal": np.ones(len(names)),
        "branches": Branches(
            names=labels,
            kind=np.array([(*line, "line")[3] for line in lines]),
            closed=np.array([label not in opened for label in labels]),
            owner=np.repeat(np.arange(len(lines)), 4),
            row=ends[:, [0, 0, 1, 1]].ravel(),
            column=ends[:, [0, 1, 0, 1]].ravel(),
            admittance=np.outer([line[2] + 0j for line in lines], [1, -1, -1, 1]).ravel(),
        ),
        "loads": Loads(
            names=tuple(f"at {bus}" for bus in loads),
            generator=power.real < 0,
            node=np.array([names.index(bus) for bus in loads], dtype=np.intp),
            return_node=np.full(len(loads), GROUND),
            power=power,
            law=VoltageLaw.exponential(np.zeros(len(loads))),
            regulates=np.zeros(len(loads), dtype=bool),
            rating=np.where(power.real < 0, 2 * np.abs(power), np.nan),
        ),
        "source_nodes": np.array([names.index(bus) for bus in sources], dtype=np.intp),
    }
    return Feeder(**parts | more)


def chain(buses, admittance=LINE):
    return [(one, other, admittance) for one, other in pairwise(buses)]


def table(*buses, **columns):
    kinds = {"impedance": complex, "fixed": bool}
    given = {
        name: np.broadcast_to(values, len(buses)).astype(kinds.get(name, float))
        for name, values in columns.items()
    }
    places = tuple(f"table.csv, row {row + 2}" for row in range(len(buses)))
    return Inverters.at(buses, places=places, **given)


@cache
def ieee123():
    return bundled.read_feeder("ieee123")


def rated():
    """Inverters for IEEE 123 behind impedances, with one on each phase alone."""
    buses = "13", "47", "60", "76", "88.1", "90.2", "104.3"
    return table(*buses, rating=[1.2] * 4 + [0.1] * 3, impedance=0.01 + 0.1j)


def network_power(network, turn):
    """MW + j Mvar into the lines at each bus, by the couplings, with the buses turned."""
    change = network.coupling * (1 - np.exp(1j * (turn[network.ends] - turn[network.ends[::-1]])))
    power = network.power.copy()
    np.add.at(power, network.ends, change)
    return power


def circuit_power(origin, turn, *, closed=None, holder=None):
    """The same by a dense solve of the node equations, in the circuit or one changed from it.

    Each load is an impedance: to its neutral if it has one that nothing holds, or else to ground.
    """
    circuit, branches, loads = origin.circuit, origin.circuit.branches, origin.circuit.loads
    voltage, size = circuit.voltage, len(circuit.voltage)
    holder = origin.holder if holder is None else holder
    live, neutral = voltage != 0, circuit.node_phase > 3

    def matrix(closed):
        dense, used = np.zeros((size, size), dtype=complex), closed[branches.owner]
        np.add.at(dense, (branches.row[used], branches.column[used]), branches.admittance[used])
        return dense

    drawn = np.zeros((size, size), dtype=complex)
    for node, back, power in zip(loads.node, loads.return_node, loads.power, strict=True):
        if back != GROUND and neutral[back] and holder[back] < 0:
            leg = np.conj(power) / abs(voltage[node] - voltage[back]) ** 2
            drawn[np.ix_([node, back], [node, back])] += leg * np.array([[1, -1], [-1, 1]])
    rest = -((matrix(branches.closed) + drawn) @ voltage)
    grounded = np.flatnonzero(live & (origin.holder < 0) & ~neutral)
    drawn[grounded, grounded] += rest[grounded] / voltage[grounded]

    lines = matrix(branches.closed if closed is None else closed)
    held, passive = holder >= 0, live & (holder < 0)
    moved = np.where(held, voltage * np.exp(1j * turn[holder]), 0)
    whole = lines + drawn
    moved[passive] = np.linalg.solve(whole[np.ix_(passive, passive)], -(whole @ moved)[passive])
    power = np.zeros(len(turn), dtype=complex)
    np.add.at(power, holder[held], (moved * (whole @ moved).conj())[held])
    return power


def note(network, words):
    (found,) = (note for note in network.origin.notes if words in note.text)
    return found


# Four wires, with the neutral grounded at the transformer alone, and a delta that floats.
FOUR_WIRE = """\
Clear
New Circuit.four bus1=head basekv=11 pu=1.0 r1=0.1 x1=0.9 r0=0.3 x0=2
New Transformer.main buses=[head low.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] xhl=4
New Reactor.earth phases=1 bus1=low.4 bus2=low.0 r=2 x=0
New Linecode.cable nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .4] xmatrix=[.75|.65 .75|.65 .65 .75|.65 .65 .65 .75]
New Line.one phases=4 bus1=low.1.2.3.4 bus2=mid.1.2.3.4 linecode=cable length=0.1 units=km
New Line.two phases=4 bus1=mid.1.2.3.4 bus2=near.1.2.3.4 linecode=cable length=0.1 units=km
New Line.three phases=4 bus1=near.1.2.3.4 bus2=end.1.2.3.4 linecode=cable length=0.1 units=km
New Load.a bus1=mid.1.4 phases=1 kv=0.23 kw={a} pf=0.95 vminpu=0.5
New Load.b bus1=mid.2.4 phases=1 kv=0.23 kw=8 pf=0.95 model=2 vminpu=0.5
New Load.c bus1=low.3.4 phases=1 kv=0.23 kw=15 pf=0.9 model=5 vminpu=0.5
New Transformer.pump buses=[head well] conns=[delta delta] kvs=[11 0.4] kvas=[100 100] xhl=4
New Load.pump bus1=well conn=delta kv=0.4 kw={a} pf=0.85 vminpu=0.5
New Generator.roof bus1=end.2.4 phases=1 kv=0.23 kw=5 pf=1 kva=6 vminpu=0.5 vmaxpu=1.5
Set voltagebases=[11 0.4]
CalcVoltageBases
"""


def after_event(network, opened=(), closed=(), islanded=False, absent=()):
    """The network with its set points held, after a change that is given by names."""
    origin = network.origin
    off, on = (tuple(find_branches(origin.circuit, names).tolist()) for names in (opened, closed))
    out = np.flatnonzero(np.isin(origin.bus_of_row, [network.find(name) for name in absent]))
    return changed(network, Change(off, on, tuple(out), islanded), held=True)
