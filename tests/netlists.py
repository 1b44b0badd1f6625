"""Small circuits, each both as a network and as real waveforms in ngspice.

The netlist has a resistor, an inductor or a capacitor for each one in the circuit, and a source
multiplies its voltage by its current as a real one does. A twin of the circuit, a quarter of a
cycle behind, stands for an ideal quadrature generator. Amplitudes equal the phasors' magnitudes.
"""

import subprocess
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from microgrids import DELTA, OMEGA, feeder_of

from droopcert.core.inverters import Inverters
from droopcert.full.plant import steady_state
from droopcert.grid.reduction import reduce

GRID = 0.001 + 0.01j
TWINS = {"a": 1, "b": -1j}


@dataclass
class Case:
    """In per unit, as for `feeder_of`. Its sources have frequency droop and Q-V droop."""

    phases: int
    lines: list
    loads: list
    """(bus, phase, power at 1 pu) of resistors to ground."""
    table: Inverters
    banks: tuple = ()
    """(bus, susceptance, whether it is in delta)."""
    islanded: bool = True

    @cached_property
    def network(self):
        buses = 1 + max(max(line[:2]) for line in self.lines)
        legs = [(bus, phase, None, power, 2) for bus, phase, power in self.loads]
        shunts = [(bus, 1j * b * (DELTA if delta else 1)) for bus, b, delta in self.banks]
        rest = {"phases": self.phases, "shunts": shunts, "grid": GRID, "balanced": False}
        feeder = feeder_of(buses, self.lines, legs, **rest)
        return reduce(feeder, self.table, islanded=self.islanded)

    @cached_property
    def plant(self):
        return steady_state(self.network)

    def waveforms(self, folder, bus, step, until):
        """After a step of this many MW: the times, and a row of each conductor's current and of
        each source's frequency in rad/s off nominal. Only the first instant is the product's."""
        lines, reads, rest = ["case"], [], self.plant.feeder.voltage
        for twin, turn in TWINS.items():
            lines += self._passive(twin, turn * rest)
            weights = self.table.rating / self.table.rating.sum() * self.islanded
            mean = "+".join(f"{weight}*V(x{k})" for k, weight in enumerate(weights))
            for node in bus * self.phases + np.arange(self.phases):
                size = f"{step / self.phases / abs(rest[node])}*(1-exp(-time/0.002))"
                angle = f"{OMEGA}*time+{mean}+({np.angle(turn * rest[node])})"
                lines.append(f"Bstep{twin}{node} {twin}{node} 0 I={size}*cos({angle})")
        for k in range(len(self.table.bus)):
            lines += self._source(k, reads)
        reads += [f"v(f{k})" for k in range(len(self.table.bus))]
        lines += [
            ".options reltol=1e-5 abstol=1e-6 vntol=1e-5 chgtol=1e-8 rshunt=1e5",
            ".control",
            f"tran 20u {until} 0 20u uic",
        ]
        lines += [f"wrdata out.txt {' '.join(reads)}", "quit", ".endc", ".end"]
        (folder / "case.cir").write_text("\n".join(lines), encoding="ascii")
        subprocess.run(["ngspice", "-b", "case.cir"], cwd=folder, check=True, capture_output=True)
        found, time = np.loadtxt(folder / "out.txt"), np.arange(1e-4, until, 5e-5)
        assert found[-1, 0] == until
        rows = np.array([np.interp(time, found[:, 0], row) for row in found[:, 1::2].T])
        return time, *np.split(rows, [-len(self.table.bus)])

    def _passive(self, twin, rest):
        phases, grid = self.phases, self.network.origin.feeder.source_nodes
        supply = [] if self.islanded else [(grid[0] // phases, 0, GRID)]
        for node in grid if supply else ():
            wave = f"{abs(rest[node])}*cos({OMEGA}*time+({np.angle(rest[node])}))"
            yield f"Bgrid{twin}{node} {twin}{node} 0 V={wave}"
        for one, other, z in [*self.lines, *supply]:
            for a, b in np.add.outer(np.arange(phases), [one * phases, other * phases]):
                yield from _branch(f"{twin}{a}", f"{twin}{b}", z, rest[a] - rest[b])
        for bus, phase, power in self.loads:
            node = f"{twin}{bus * phases + phase}"
            yield f"Rload{node} {node} 0 {1 / phases / power}"
        for bus, susceptance, delta in self.banks:
            nodes = bus * phases + np.arange(phases)
            for a, b in zip(nodes, np.roll(nodes, 1), strict=True):
                other, z = (f"{twin}{b}", -3j) if delta else ("0", -1j)
                yield from _branch(f"{twin}{a}", other, z / susceptance, rest[a] - delta * rest[b])

    def _source(self, k, reads):
        table, rest = self.table, self.plant.feeder.voltage
        owner, terminals = self.network.origin.terminals
        bus = self.network.inverter_buses[k]
        inner, terminals = (
            np.flatnonzero(self.network.origin.holder == bus),
            terminals[owner == bus],
        )
        volts = 1 / np.sqrt(self.phases)
        amps = table.rating[k] / len(inner) / volts
        z, three = table.impedance[k] * volts / amps, table.wires[k] == 3
        drop = rest[inner] - rest[terminals]
        drop -= three * drop.mean()
        emf = rest[inner] - three * rest[inner].mean()
        power = (emf - drop) @ (drop / z).conj() / table.rating[k]
        p, q = [], []
        for node, e, across in zip(terminals, emf, drop, strict=True):
            v, i = {}, {}
            for twin, turn in TWINS.items():
                name, star = f"{twin}{k}_{node}", f"star{twin}{k}" if three else "0"
                size = f"{abs(e)}*(1-{table.voltage_droop[k] * volts / abs(emf).mean()}*V(q{k}))"
                wave = f"{size}*cos({OMEGA}*time+V(x{k})+({np.angle(e * turn)}))"
                yield from (f"Be{name} s{name} {star} V={wave}", f"V{name} s{name} e{name} 0")
                yield from _branch(f"e{name}", f"{twin}{node}", z, across * turn)
                v[twin], i[twin] = f"(V({twin}{node})-V({star}))", f"I(V{name})"
            free = table.own["ripple_free"][k]
            p.append(f"{v['a']}*{i['a']}+" + "{}*{}".format(*(x["ab"[int(free)]] for x in (v, i))))
            q.append(f"{v['b']}*{i['a']}" + (f"-{v['a']}*{i['b']}" if free else "*2"))
            yield f"Bj{k}_{node} j{k}_{node} 0 V=sqrt({i['a']}*{i['a']}+{i['b']}*{i['b']})/{amps}"
            reads.append(f"v(j{k}_{node})")
        for name, terms, held in (("p", p, power.real), ("q", q, power.imag)):
            measured = f"({'+'.join(terms)})/{table.rating[k]}-({held})"
            yield from state(f"{name}{k}", f"({measured}-V({name}{k}))/{table.filter[k]}")
        yield f"Bf{k} f{k} 0 V=-{table.frequency_droop[k] * OMEGA}*V(p{k})"
        yield from state(f"x{k}", f"V(f{k})")


def _branch(one, other, z, drop):
    name = f"{one}_{other}"
    if z.imag < 0:
        return [f"C{name} {one} {other} {-1 / z.imag / OMEGA} ic={drop.real}"]
    inductor = f"L{name} m{name} {other} {z.imag / OMEGA} ic={(drop / z).real}"
    return [f"R{name} {one} m{name} {z.real}", inductor]


def state(name, rate):
    """A capacitor of 1 F integrates its current."""
    return [f"C{name} {name} 0 1 ic=0", f"B{name} 0 {name} I={rate}"]


def growth(time, signal):
    """The rate of its last half's oscillation, from the peaks of its change over half a cycle."""
    change = np.abs(signal - np.interp(time - np.pi / OMEGA, time, signal))
    late = np.flatnonzero(time > time[-1] / 2)[:-1]
    peaks = late[(change[late] > change[late - 1]) & (change[late] > change[late + 1])]
    return np.polyfit(time[peaks], np.log(change[peaks]), 1)[0]
