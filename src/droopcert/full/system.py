"""The full model: the inverters' controls on their reduced circuit, written once.

    z' = A z + Br r + Bw w + Bdw w' + Bs s
    y  = C z + Dr r + Dw w + Ddw w' + Ds s
    r  = remainder(y)

All are real changes from rest: the states z, the currents w drawn at nodes, the set points s, and
the signals y that the few nonlinear terms r depend on. Nothing is dropped, so the same arrays give
the eigenvalues, the simulation and the certificate.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats
from droopcert.core.controls import Controls
from droopcert.full.layout import StateLayout
from droopcert.full.network.circuit import Circuit, Inputs
from droopcert.full.network.recovery import LAG
from droopcert.grid.circuit import summing

_COLUMNS = 512
"""Matrices are built this many columns at a time, to bound the memory."""


class Model:
    """A `circuit` with these `controls`. Its matrices are dense, and made when first asked for.

    An island of frequency-droop units has no angle reference. Its angles are then counted from its
    first inverter's, which removes the zero eigenvalue, unless they are to be `absolute`.
    """

    def __init__(self, circuit: Circuit, controls: Controls, *, absolute: bool = False) -> None:
        self.circuit, self.controls, self.absolute = circuit, controls, absolute
        n, m, groups = len(circuit.island), len(circuit.inverter), len(circuit.loads.power)
        count = np.bincount(circuit.inverter)
        self.mean = sparse.diags_array(1 / count) @ summing(circuit.inverter, n)
        """The matrix that averages over each inverter's conductors."""
        self.magnitude: Floats = self.mean @ circuit.source
        """E of each inverter at rest."""
        self.member = circuit.island[:, None] == np.arange(circuit.islands)
        weights = self.member.T * controls.base
        self.frame: Floats = weights / weights.sum(axis=1, keepdims=True)
        """The matrix from the inverters' angles to each island's mean."""
        self.adrift = ~(self.member.T @ (controls.damping != 0))
        """The islands that have no angle reference."""

        self._reference = np.zeros((n, n))
        for members in self.member.T[self.adrift & (not absolute)]:
            self._reference[members, members.argmax()] = 1
        lags = np.r_[controls.filter, controls.voltage_filter, controls.voltage_lag]
        self.load_lag = LAG * (0.996 if (np.abs(lags / LAG - 1) < 0.002).any() else 1)
        """Seconds. Two equal lags in cascade have too few eigenvectors, so the loads' gives way."""
        regulates = controls.voltage_ki > 0
        self.has = {
            "angle": self._reference.diagonal() == 0,
            "speed": controls.inertia > 0,
            "filter": controls.filter > 0,
            "magnitude": regulates | (controls.voltage_lag > 0),
            "voltage_filter": (controls.voltage_filter > 0)
            & (regulates | (controls.voltage_droop != 0)),
        }
        """The inverters that have each kind of state."""
        self._turns = circuit.state_island >= 0
        fluxes = int(self._turns.sum())
        states = {name: int(mask.sum()) for name, mask in self.has.items()}
        self.z = StateLayout(states | {"flux": len(circuit.a), "load": groups}, ("flux", "load"))
        """The angle x, its rate where there is inertia, filtered p, E, filtered m_q q + v, f, σ."""
        self.y = StateLayout(
            {"angle": n, "magnitude": n, "frequency": n, "source": n, "current": m, "voltage": m}
            | {"power": n, "frame": circuit.islands, "flux": fluxes, "load": groups},
            ("source", "current", "voltage", "power", "flux", "load"),
        )
        """The angle x against the island's mean; h = ΔE/E; x'; (1 + h) e^(jx) − 1; each
        conductor's current and terminal voltage, along their own values at rest; the measured
        p + jq; Ω; f in islands; and u."""
        self.r = StateLayout(
            {"source": n, "power": n, "voltage": n, "flux": fluxes, "load": groups},
            ("source", "power", "flux", "load"),
        )
        self.s = StateLayout({"power": n, "voltage": n})
        """What is added to the right of each angle's equation, and to each voltage set point."""
        # Algebraic loops are cut at these signals, and closed by solving for them.
        self._cut = StateLayout(
            {"magnitude": n, "frame": circuit.islands, "load": groups}, ("load",)
        )
        self._along = unit(circuit.current)[:, None], unit(circuit.terminal)[:, None]

    def scaled(self, factor: ArrayLike) -> "Model":
        """The model with each active-power droop gain times `factor`, at the same rest point."""
        old, by = self.controls, np.asarray(factor)
        controls = replace(old, damping=old.damping / by, tau=old.tau / by)
        return Model(self.circuit, controls, absolute=self.absolute)

    @cached_property
    def A(self) -> Floats:
        return np.hstack([rate for rate, _ in self._columns("z", self.z.size)])

    @cached_property
    def C(self) -> Floats:
        return np.hstack([y for _, y in self._columns("z", self.z.size)])

    @property
    def Br(self) -> Floats:
        return self._by_remainders[0]

    @property
    def Dr(self) -> Floats:
        return self._by_remainders[1]

    def driven(self, inputs: Inputs) -> tuple[Floats, Floats, Floats, Floats]:
        """Bw, Bdw, Dw and Ddw, with a column for the real amplitude of each input."""
        columns = inputs.b.shape[1]
        b, d = self.linear(columns, drawn=(inputs.b, inputs.d))
        b_rate, d_rate = self.linear(columns, drawn=(0, inputs.d_rate))
        return b, b_rate, d, d_rate

    def remainder(self, y: Floats) -> Floats:
        """r, for a vector y or for each column of a matrix."""
        if y.ndim == 1:
            return self.remainder(y[:, None])[:, 0]
        circuit, (of_current, of_voltage) = self.circuit, self._along
        x, h, source, i, v, _, frame, flux, load = (
            self.y.read(y, name) for name in self.y if name != "frequency"
        )
        i, rest = (i * of_current).conj(), np.abs(circuit.terminal)[:, None]
        power = np.where(
            self.controls.at_terminal[:, None],
            self.mean @ (v * of_voltage * i),
            source * (self.mean @ (circuit.source[:, None] * i)),
        )
        return self.r.join(
            source=(1 + h) * np.expm1(1j * x) - 1j * x,
            power=power,
            voltage=self.mean @ (np.abs(rest + v) - rest - v.real),
            flux=-1j * frame[circuit.state_island[self._turns]] * flux,
            load=circuit.loads.remainder(load),
        )

    def linear(self, columns: int, **given: Any) -> tuple[Floats, Floats]:
        """z' and y for some of `z`, `r`, `s` and `drawn`, which have this many columns."""
        rate, y, cut = self._equations(columns, **given)
        by_rate, by_y, closing = self._loops
        cut = closing @ cut
        return rate + by_rate @ cut, y + by_y @ cut

    @cached_property
    def _by_remainders(self) -> tuple[Floats, ...]:
        return tuple(map(np.hstack, zip(*self._columns("r", self.r.size), strict=True)))

    def _columns(self, name: str, size: int) -> Iterator[tuple[Floats, Floats]]:
        for first in range(0, max(size, 1), _COLUMNS):
            width = min(_COLUMNS, size - first)
            yield self.linear(width, **{name: np.eye(size, width, -first)})

    @cached_property
    def _loops(self) -> tuple[Floats, Floats, Floats]:
        same = np.eye(self._cut.size)
        rate, y, cut = self._equations(len(same), cut=same)
        return rate, y, np.asarray(np.linalg.inv(same - cut), float)

    def _equations(
        self, columns: int, drawn: tuple[Any, Any] = (0, 0), **given: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """z', y, and what comes back to where the loops are cut. `drawn` is what w adds to the
        circuit's two equations."""
        layouts = {"z": self.z, "r": self.r, "s": self.s, "cut": self._cut}
        z, r, s, cut = (
            {name: layout.read(vector, name) for name in layout}
            for key, layout in layouts.items()
            for vector in [given[key] if key in given else np.zeros((layout.size, columns))]
        )
        for name, mask in self.has.items():
            z[name], held = np.zeros((len(mask), columns)), z[name]
            z[name][mask] = held
        circuit, (of_current, of_voltage) = self.circuit, self._along
        m, terminal = len(circuit.inverter), self.controls.at_terminal[:, None]

        angle = z["angle"] - self.member @ (self.frame @ z["angle"])
        source = cut["magnitude"] + 1j * angle + r["source"]
        e = circuit.source[:, None] * source[circuit.inverter]
        inputs = np.vstack([e, z["load"], cut["load"], cut["frame"]])
        flow = circuit.a @ z["flux"] + circuit.b @ inputs + drawn[0]
        flow[self._turns] += r["flux"]
        i, v, u = np.split(circuit.c @ z["flux"] + circuit.d @ inputs + drawn[1], [m, 2 * m])

        at = terminal[circuit.inverter]
        sensed = np.where(at, circuit.terminal[:, None], circuit.source[:, None])
        power = sensed * i.conj() + np.where(at, v, e) * circuit.current.conj()[:, None]
        power = self.mean @ power + r["power"]
        i, v = i / of_current, v / of_voltage
        magnitude = self.magnitude[:, None] * cut["magnitude"]
        voltage = np.where(terminal, self.mean @ v.real + r["voltage"], magnitude)

        rates = _angle_block(self.controls, circuit.omega, z, power.real, s["power"])
        wanted, more = _magnitude_block(self.controls, z, power.imag, voltage, s["voltage"])
        frequency = rates["angle"]
        rates |= more | {"angle": frequency - self._reference @ frequency}
        along, whole = circuit.loads.gains
        recovery = along[:, None] * u.real + whole[:, None] * u + r["load"] - z["load"]
        recovery /= self.load_lag
        rates = {name: rate[self.has[name]] for name, rate in rates.items()}
        y = self.y.join(
            angle=angle,
            magnitude=cut["magnitude"],
            frequency=frequency,
            source=source,
            current=i,
            voltage=v,
            power=power,
            frame=cut["frame"],
            flux=z["flux"][self._turns],
            load=u,
        )
        back = self._cut.join(
            magnitude=wanted / self.magnitude[:, None], frame=self.frame @ frequency, load=recovery
        )
        return self.z.join(**rates, flux=flow, load=recovery), y, back


def _angle_block(
    controls: Controls, omega: float, z: dict[str, Floats], power: Floats, order: Floats
) -> dict[str, Floats]:
    """(2H/ω₀) x'' + τ x' + d x = −p, with p after its filter."""
    power, filtering = _lag(controls.filter, z["filter"], power)
    tau = controls.tau[:, None]
    steady = (order - power - controls.damping[:, None] * z["angle"]) / tau
    speed, speeding = _lag(2 * controls.inertia / omega / controls.tau, z["speed"], steady)
    return {"angle": speed, "speed": speeding, "filter": filtering}


def _magnitude_block(
    controls: Controls, z: dict[str, Floats], power: Floats, voltage: Floats, order: Floats
) -> tuple[Floats, dict[str, Floats]]:
    """E, and the rates: T_v E' = −E − m_q q, or E' = −k_i (m_q q + v), each after its filter."""
    gain = controls.voltage_ki[:, None]
    error = controls.voltage_droop[:, None] * power + (gain > 0) * voltage
    error, filtering = _lag(controls.voltage_filter, z["voltage_filter"], error)
    drooped, drooping = _lag(controls.voltage_lag, z["magnitude"], order - error)
    rate = np.where(gain > 0, gain * (order - error), drooping)
    magnitude = np.where(gain > 0, z["magnitude"], drooped)
    return magnitude, {"magnitude": rate, "voltage_filter": filtering}


def _lag(time: Floats, state: Floats, signal: Floats) -> tuple[Floats, Floats]:
    """The output of a first-order lag, and its rate. One of no `time` passes its signal."""
    lags = time[:, None] > 0
    return np.where(lags, state, signal), (signal - state) / np.where(lags, time[:, None], np.inf)


def unit(values: Complexes) -> NDArray[np.complex128]:
    """The direction of each value. That of zero is 1."""
    return np.exp(1j * np.angle(np.where(values == 0, 1, values)))
