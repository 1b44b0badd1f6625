"""OpenDSS's loads, generators, PV and storage: each phase's power, and its voltage law.

What is followed:

- `Load`: models 1 to 8, with `CVRwatts`, `CVRvars`, `ZIPV` and its drop-out; `Vminpu`, `Vmaxpu` and
  `Vlowpu`.
- `Generator`: models 1, 2, 4, 5 and 7; `Vminpu` and `Vmaxpu`.
- `PVSystem`, `Storage`: models 1 and 2; `Vminpu`, `Vmaxpu` and `LimitCurrent`.
- `Set LoadModel=Admittance`: all of them are impedances.

So with the default `Vminpu` of 0.95, a "constant-power" load draws less below that voltage. Models
3, 4 and 6 jump at their limits. A load that sits on a jump may have two solutions or none, in the
engine as here.

These differ from the engine. A voltage-holding generator (`model=3`) keeps its solved reactive
power, and an `IndMach012` its solved power. `Balanced=yes` is not kept: each load phase follows its
own voltage. The current of an `Isource` turns with its voltage. A ZIPV load that has wholly dropped
out in the file's solution stays out. A load on a phase that is cut, and alive only through its
neighbours, is an impedance unless its own law has a `Vlowpu`.
"""

import math

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.feeder import GROUND, Loads
from droopcert.core.voltage_law import CURRENT, IMPEDANCE, POWER, Curve, Terms, VoltageLaw
from droopcert.io.opendss.messages import Devices, LoadModel

Ranges = tuple[Terms, ...]
"""The terms up to Vlowpu, up to Vminpu, up to Vmaxpu and above."""

_IMPEDANCE: Ranges = (IMPEDANCE,) * 4


class LoadPhases:
    """In wye each runs from a phase to the neutral, and in delta from a phase to the next."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        nodes = np.frombuffer(devices.nodes, np.int32).astype(np.intp) - 1
        phases = np.array(devices.phases, dtype=np.intp)
        conductors = np.array(devices.conductors, dtype=np.intp)
        device = np.repeat(np.arange(len(phases)), phases)
        load_phase = np.arange(len(device)) - (np.cumsum(phases) - phases)[device]
        first, width = (np.cumsum(conductors) - conductors)[device], conductors[device]
        connection = np.array(devices.connection, dtype=str)[device]
        delta = connection == "delta"
        back = nodes[first + np.where(delta, (load_phase + 1) % width, width - 1)]
        # An induction machine in wye has no neutral conductor.
        back[~delta & (width == phases[device])] = GROUND
        self._node, self._back = nodes[first + load_phase], back
        number = {model: k for k, model in enumerate(dict.fromkeys(devices.model))}
        model = np.array([number[each] for each in devices.model], dtype=np.intp)[device]
        base = np.array(devices.base_kv, dtype=float)[device]
        self._law = VoltageLaw.of(map(curve_of, number), model, base)

        # In wye each carries its terminal's current; in delta, those of all terminals up to it.
        terms = np.where(delta, load_phase + 1, 1)
        row = np.repeat(np.arange(len(device)), terms)
        column = (first + load_phase)[row] - (np.arange(len(row)) - (np.cumsum(terms) - terms)[row])
        self._sum = sparse.csr_array((np.ones(len(row)), (row, column)), (len(device), len(nodes)))
        rings = np.flatnonzero(delta & (width == phases[device]) & (load_phase == 0))
        self._rings = [
            rings[width[rings] == size, None] + np.arange(size) for size in np.unique(width[rings])
        ]
        self._kept = self._node != self._back
        self.device = device[self._kept]
        least = np.array([each.vminpu * (each.kind == "Load") for each in number])
        self.least_kv = (least[model] * base)[self._kept]
        """The voltage across each load phase of a load at its Vminpu."""

    def power(self, voltage: Complexes, current: Complexes) -> Complexes:
        """MW + j Mvar at each time step, from kV (ground's last) and kA."""
        across = voltage[:, self._node] - voltage[:, self._back]
        flow = np.asarray(self._sum @ current.T).T.conj()
        for ring in self._rings:
            flow[:, ring] = self._with_circling(ring, across[:, ring], flow[:, ring])
        return np.asarray((across * flow)[:, self._kept])

    def _with_circling(self, ring: Ints, across: Complexes, flow: Complexes) -> Complexes:
        """The conjugate currents of closed deltas, given them but for what circles each.

        Terminals do not show that current. The load phases have one nominal power P + jQ, so
        conj(I_k) = (P f_k + jQ g_k) / V_k by their law. Fit P and Q, and the rest follows.
        """
        factors = self._law[ring.ravel()].factors(np.abs(across).reshape(len(across), -1).T)
        f, g = (each.T.reshape(across.shape) for each in factors)
        inverse = np.divide(1, across, out=np.zeros_like(across), where=across != 0)
        units = f * inverse, 1j * g * inverse
        p, q = (unit - unit.mean(axis=2, keepdims=True) for unit in units)
        pp, pq, qq, pi, qi = (
            (one.conj() * other).real.sum(axis=2, keepdims=True)
            for one, other in ((p, p), (p, q), (q, q), (p, flow), (q, flow))
        )
        pp, qq = np.maximum(pp, 1e-150), np.maximum(qq, 1e-150)  # A ring may draw nothing.
        determinant = np.maximum(pp * qq - pq**2, 1e-300)
        fitted = ((pi * qq - qi * pq) * units[0] + (qi * pp - pi * pq) * units[1]) / determinant
        circling = (fitted - flow).mean(axis=2, keepdims=True)
        # What is left of a load phase that has dropped out is less than the rounding of the others.
        return np.asarray(np.where(np.abs(f) + np.abs(g) < 1e-6, fitted, flow + circling))

    def at_base(self, loads: Loads, nominal: Floats, phase: Ints) -> Complexes:
        """MW + j Mvar that each of these `loads` would draw with its nodes at 1 pu."""
        devices, law = self._devices, loads.law
        stated = (np.array(devices.stated, dtype=complex) / devices.phases)[self.device] / 1000
        base = nominal[loads.node]
        # Between two phases it is √3 times the base, or twice that on a split-phase service.
        between = np.where(law.base > 1.87 * base, 2, math.sqrt(3))
        base *= np.where(
            (loads.return_node != GROUND) & (phase[loads.return_node] <= 3), between, 1
        )
        return law.power(stated, np.where(base > 0, base, law.base))

    def loads(self, power: Complexes) -> Loads:
        devices, device = self._devices, self.device
        node, back = self._node[self._kept], self._back[self._kept]
        return Loads(
            names=tuple(devices.names[k] for k in device.tolist()),
            generator=np.array(devices.generator, dtype=bool)[device],
            node=np.where(node == GROUND, back, node),
            return_node=np.where(node == GROUND, GROUND, back),
            power=power,
            law=self._law[self._kept],
            regulates=np.zeros(len(device), dtype=bool),
            rating=(np.array(devices.kva, dtype=float) / devices.phases)[device] / 1000,
        )


def curve_of(model: LoadModel) -> Curve:
    """The power of each phase of an element against its voltage.

    It follows what the engine computes, also where its manual says otherwise. In particular a load
    is not constant-impedance as soon as it is below Vminpu: its current falls linearly to that of
    its nominal impedance, which it reaches at Vlowpu.
    """
    if model.kind in ("Isource", "VCCS"):
        return Curve.exponential(1.0)
    if model.number == 2:
        return Curve.exponential(2.0)
    if model.kind == "Load":
        return _load(model)
    if model.kind == "IndMach012" or (model.kind == "Generator" and model.number in (3, 6)):
        return Curve.exponential(0.0)
    return _generator(model)


def _load(model: LoadModel) -> Curve:
    low, least, most = edges = model.vlowpu, model.vminpu, model.vmaxpu

    def ramp(current: float) -> Terms:
        """From the current of the nominal impedance at Vlowpu to this one at Vminpu."""
        slope = (current - low) / (least - low) if least > low else 0.0
        return 0.0, low * (1 - slope), slope

    above = _meeting(most)
    power = IMPEDANCE, ramp(1 / least if least else 0.0), POWER, above
    current = IMPEDANCE, ramp(1.0), CURRENT, _meeting(math.sqrt(most))
    match model.number:
        case 1:
            return Curve(power, power, edges)
        case 3:
            return Curve(power, (*power[:2], IMPEDANCE, above), edges)
        case 4:
            return Curve(power, power, edges, (model.cvrwatts, model.cvrvars))
        case 5:
            return Curve(current, current, edges)
        case 6 | 7:
            reactive = IMPEDANCE, IMPEDANCE, POWER if model.number == 6 else IMPEDANCE, IMPEDANCE
            return Curve((IMPEDANCE, _meeting(least), POWER, above), reactive, edges)
        case 8:
            parts, shares = (_IMPEDANCE, current, power), model.zipv
            dropout = shares[6] if shares[6] > 0 else -math.inf
            return Curve(
                _mixed(parts, shares[:3]), _mixed(parts, shares[3:6]), edges, (0, 0), dropout
            )
    return Curve.exponential(2.0)


def _generator(model: LoadModel) -> Curve:
    """Also of PV and storage."""
    least, most = model.vminpu, model.vmaxpu
    limit = (0.0, 1 / least if least else 0.0, 0.0)
    if model.kind == "Generator" and model.number == 7:
        # At its current limit, the engine reverses the reactive power.
        reverse = (0.0, -limit[1], 0.0)
        edges = 0.0, least, math.inf
        return Curve((limit, limit, POWER, POWER), (reverse, reverse, POWER, POWER), edges)
    if model.kind == "PVSystem" and model.limitcurrent:
        ranges = limit, limit, POWER, POWER
        return Curve(ranges, ranges, (0.0, least * math.sqrt(3 if model.across else 1), math.inf))
    # Beyond its limits, the engine takes a single load phase between phases for a third of a delta.
    part = 1 / 3 if model.across else 1.0
    below, fixed, above = (_meeting(u, part) for u in (least, 1.0, most))
    if model.limitcurrent and least:
        ranges = below, limit if model.across else POWER, above, limit
        return Curve(ranges, ranges, (least, most, most**2 / least / math.sqrt(part)))
    active = reactive = below, below, POWER, above
    if model.kind == "Generator" and model.number in (4, 5):
        reactive = fixed, fixed, POWER if model.number == 4 else fixed, fixed
    return Curve(active, reactive, (0.0, least, most))


def _meeting(voltage: float, power: float = 1.0) -> Terms:
    """The impedance that draws this power at this voltage."""
    return 0.0, 0.0, power / (voltage or 1.0) ** 2


def _mixed(parts: tuple[Ranges, ...], shares: tuple[float, ...]) -> Ranges:
    """The parts in these shares. Up to Vlowpu it is the nominal impedance, whatever their sum."""

    def mix(k: int) -> Terms:
        a, b, c = (
            sum(share * part[k][term] for part, share in zip(parts, shares, strict=True))
            for term in range(3)
        )
        return a, b, c

    return IMPEDANCE, mix(1), mix(2), mix(3)
