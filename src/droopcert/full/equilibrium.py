"""Where a circuit with frequency-droop inverters comes to rest.

Such a source is balanced. On the grid it delivers its dispatch. In an island every inverter keeps
the set points that give its dispatch at the file's operating point, and the frequency-droop units
make up what the grid supplied, in proportion to 1/m_p. That restores the nominal frequency, and
leaves any angle-droop units at their set angles on average.
"""

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats
from droopcert.core.controls import Controls
from droopcert.core.inverters import Inverters
from droopcert.full.network.steady import Steady, quotient
from droopcert.full.network.wiring import ON_GRID

_TOLERANCE = 1e-10
"""The last step of any voltage, in pu."""
_ROUNDING = 1e-7
"""The same, where rounding keeps the steps from shrinking."""
_STEPS = 300
_SECTOR = np.pi / 3
"""The phases of a balanced source are multiples of this apart."""


def initialize(
    steady: Steady,
    controls: Controls,
    table: Inverters,
    nominal: Complexes,
    dispatched: Complexes,
    voltage: Complexes,
    tolerance: float = _TOLERANCE,
) -> Complexes:
    """The node voltages at rest, a column for each loading near that of `steady`; or else NaN.

    The search starts from `voltage`, and `dispatched` has the voltages at the file's operating
    point. An inverter whose row has a voltage set point keeps it at every loading, so its reactive
    power follows that on the grid too.
    """
    wiring, law = steady.wiring, steady.wiring.feeder.loads.law
    droop = _Droop(steady, controls, table, nominal, dispatched, voltage)
    unknown, source = droop.start, droop.source(droop.start)
    voltage = voltage + steady.response @ (source - droop.sources(voltage))
    found: Complexes = np.full_like(voltage, np.nan)
    going = np.ones(voltage.shape[1], dtype=bool)
    last, pace = np.full(len(going), np.inf), np.ones(len(going))
    for _ in range(_STEPS):
        drop = wiring.across @ voltage
        fed = steady.fed(voltage, quotient(law.power(nominal, np.abs(drop)), drop).conj())
        change = steady.drawing(fed)
        current = steady.gather @ (fed + steady.matrix @ change) / wiring.share[:, None]
        before, unknown = source, unknown + pace * going * droop.step(unknown, current, going)
        source = droop.source(unknown)
        change = pace * going * change + steady.response @ (source - before)
        voltage = voltage + change
        # Across load phases and at sources: a winding that floats may wander.
        moved = quotient(wiring.across @ change, steady.drop[:, None])
        size = np.abs(np.vstack([moved, source - before])).max(axis=0) / pace
        done = going & ((size < tolerance) | ((last <= size) & (size < _ROUNDING)))
        upright = done & (droop.magnitudes(unknown) > 0).all(axis=0)
        found[:, upright], going = voltage[:, upright], going & ~done & (size < 1e3)
        if not going.any():
            break
        last, pace = size, np.where(size > last, np.maximum(pace / 2, 1 / 8), pace)
    return found


class _Droop:
    """The inverters' equations at rest. The unknowns are each angle from its set angle, each
    magnitude over its set value, and for each island the rise of the frequency-droop set points.
    They have a column for each loading."""

    def __init__(
        self,
        steady: Steady,
        controls: Controls,
        table: Inverters,
        nominal: Complexes,
        dispatched: Complexes,
        voltage: Complexes,
    ) -> None:
        wiring, droops = steady.wiring, controls.frequency_droop
        self._steady, self._wiring, self._controls = steady, wiring, controls
        self._axis = np.exp(1j * np.angle(steady.voltage[wiring.node, None]))
        on_grid, regulated = wiring.island == ON_GRID, ~np.isnan(table.set_voltage)
        member = wiring.island[:, None] == np.unique(wiring.island[droops & ~on_grid])
        self._moves = droops | member.any(axis=1)
        self._dispatches = on_grid & ~regulated
        self._terminal = controls.at_terminal | self._dispatches
        self._impedance = (wiring.impedance * self._terminal[wiring.inverter])[:, None]
        self._rise = member * np.where(droops, controls.tau / controls.tau.max(), 0)[:, None]
        anchors = member & (~droops[:, None] | ~(member.T @ ~droops))
        self._gauge = anchors.T * controls.base / controls.base.sum()

        drop = wiring.across @ dispatched
        load_phases = quotient(wiring.feeder.loads.law.power(nominal, np.abs(drop)), drop).conj()
        source = self.sources(dispatched)
        current = (
            wiring.delivered(dispatched, steady.fed(dispatched, load_phases)) / source
        ).conj()
        balanced = self._balanced(source, current)
        self._shape = np.where(droops[wiring.inverter, None], balanced, source)
        current = current + quotient(self._shape - source, wiring.impedance[:, None])
        power, level = self._measured(self._shape, current)
        # The dispatch has the kvar that fit a voltage set point at the file's own loads alone.
        delivered = wiring.mean @ (
            (self._shape - wiring.impedance[:, None] * current) * current.conj()
        )
        shift = delivered.imag - (np.nan_to_num(table.reactive_power) / controls.base)[:, None]
        asked = table.set_voltage[:, None] - controls.voltage_droop[:, None] * shift
        self._set = power, np.where(regulated[:, None], asked, level)

        now = self.sources(voltage)
        self._shape = np.where(self._moves[wiring.inverter, None], self._shape, now)
        ratio = wiring.mean @ (now / self._shape)
        rises = np.zeros((member.shape[1], voltage.shape[1]))
        self.start = np.vstack([np.angle(ratio), np.abs(ratio), rises])

    def sources(self, voltage: Complexes) -> Complexes:
        """The conductors' part of these node voltages, in the units of `Steady`."""
        node = self._wiring.node
        return np.asarray(voltage[node] / self._wiring.level[node, None] / self._axis)

    def magnitudes(self, unknown: Floats) -> Floats:
        return unknown[len(self._moves) : 2 * len(self._moves)]

    def source(self, unknown: Floats) -> Complexes:
        turn = self.magnitudes(unknown) * np.exp(1j * unknown[: len(self._moves)])
        return np.asarray(self._shape * turn[self._wiring.inverter])

    def step(self, unknown: Floats, current: Complexes, going: Bools) -> Floats:
        """Newton's step, with the loads as admittances and the slopes of one column for all."""
        controls, n, source = self._controls, len(self._moves), self.source(unknown)
        gain = np.where(self._dispatches, 1.0, controls.voltage_droop)[:, None]
        damping = np.where(self._moves, controls.damping, 0.0)[:, None]
        power, level = np.subtract(self._measured(source, current), self._set)
        residual = np.vstack(
            [
                power.real + damping * unknown[:n] - self._rise @ unknown[2 * n :],
                gain * power.imag + ~self._dispatches[:, None] * level.real,
                self._gauge @ unknown[:n],
            ]
        )
        one = np.flatnonzero(going)[going.sum() // 2, None]
        by_power, by_level = self._slopes(unknown[:, one], source[:, one], current[:, one])
        jacobian = np.zeros((len(unknown), len(unknown)))
        jacobian[:n] = np.hstack([by_power.real + damping * np.eye(n, 2 * n), -self._rise])
        jacobian[n : 2 * n, : 2 * n] = gain * by_power.imag + ~self._dispatches[:, None] * by_level
        jacobian[2 * n :, :n] = self._gauge
        used = np.r_[self._moves, self._moves, np.ones(len(self._gauge), dtype=bool)]
        step, system = np.zeros_like(unknown), jacobian[np.ix_(used, used)]
        # A trace of damping, for two integrators that hold one bus with no droop between them.
        system += 1e-9 * np.eye(len(system))
        step[used] = -np.linalg.solve(system, residual[used])
        return step

    def _slopes(
        self, unknown: Floats, source: Complexes, current: Complexes
    ) -> tuple[Complexes, Floats]:
        """Of what `_measured` gives, by the angles and the magnitudes."""
        wiring = self._wiring
        own = wiring.inverter[:, None] == np.arange(len(self._moves))
        by_source = np.hstack([1j * own, own / self.magnitudes(unknown).T]) * source
        by_current = self._steady.coupling @ by_source / wiring.share[:, None]
        sensed = source - self._impedance * current
        by_sensed = by_source - self._impedance * by_current
        by_power = wiring.mean @ (sensed * by_current.conj() + by_sensed * current.conj())
        level = np.where(self._integrates, sensed, source)
        by_level = np.where(self._integrates, by_sensed, by_source)
        return by_power, wiring.mean @ (by_level * level.conj() / np.abs(level)).real

    @property
    def _integrates(self) -> Bools:
        """The conductors whose inverter holds its terminal's voltage."""
        controls = self._controls
        holds = (controls.voltage_ki > 0) & controls.at_terminal
        return np.asarray(holds[self._wiring.inverter, None])

    def _measured(self, source: Complexes, current: Complexes) -> tuple[Complexes, Floats]:
        """Each inverter's power, and the magnitude that its voltage droop acts on."""
        sensed, mean = source - self._impedance * current, self._wiring.mean
        level = np.abs(np.where(self._integrates, sensed, source))
        return mean @ (sensed * current.conj()), mean @ level

    def _balanced(self, source: Complexes, current: Complexes) -> Complexes:
        """The balanced sources that deliver the same power at the same terminal voltages."""
        wiring, axis = self._wiring, self._axis
        terminal = (source - wiring.impedance[:, None] * current) * axis
        first = terminal[np.searchsorted(wiring.inverter, wiring.inverter)]
        phase = np.exp(1j * _SECTOR * np.round(np.angle(terminal / first) / _SECTOR))
        weight = terminal.conj()
        mean = (wiring.mean @ (weight * source * axis)) / (wiring.mean @ (weight * phase))
        return np.asarray(mean[wiring.inverter] * phase / axis)
