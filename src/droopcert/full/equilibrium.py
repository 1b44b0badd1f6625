"""The steady state of a circuit whose sources are not all tied to set angles.

Such a source is balanced. On the grid it delivers its dispatch. In an island every source keeps the
set points that give its dispatch at the file's operating point, and those that are not tied make up
what the grid supplied, as they would at a common change of frequency. Their set points then restore
the nominal frequency. Any tied sources stay at their set angles on average.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from droopcert.core.arrays import Bools, Complexes, Floats
from droopcert.core.inverters import Inverters
from droopcert.devices.kinds import Rows, by_row
from droopcert.full.assembly import Assembly, joined
from droopcert.full.bank import Bank, Conductors
from droopcert.full.followers import steady_currents
from droopcert.full.network.steady import Steady, quotient
from droopcert.full.network.wiring import ON_GRID, Wiring
from droopcert.numerics.prediction import Predictor
from droopcert.numerics.trace import direction, nearest_phase

_TOLERANCE = 1e-10
"""The last change of any voltage, in pu."""
_ROUNDING = 1e-7
"""The same, where rounding keeps the changes from shrinking."""
_FAR = 0.01
"""After a larger change, the slopes are found again."""
_FAINT = 0.01
"""pu. A lesser voltage, on a phase with no supply, is known only as well as this one."""
_ITERATIONS = 300


def needs_solving(wiring: Wiring, devices: Sequence[Rows]) -> bool:
    """Does the steady state differ from the angle model's operating point?"""
    grounding = wiring.grounding
    rewired = wiring.without_neutral.any() or grounding.ungrounded.any()
    rewired = rewired or (grounding.star >= 0).any()
    return bool(
        rewired
        or grounding.banks.size
        or wiring.followers.live.size
        or not by_row(devices, "tied").all()
    )


def initialize(
    steady: Steady,
    devices: Sequence[Rows],
    table: Inverters,
    nominal: Complexes,
    dispatched: Complexes,
    voltage: Complexes,
    tolerance: float = _TOLERANCE,
    predictor: Predictor | None = None,
) -> Complexes:
    """The node voltages, a column for each loading near that of `steady`; or else NaN.

    The search starts from `voltage`, and `dispatched` has the voltages at the file's operating
    point. A source whose row has a voltage set point keeps it at every loading, so its reactive
    power follows that on the grid too.
    """
    wiring, law = steady.wiring, steady.wiring.feeder.loads.law
    dispatched, voltage = wiring.centred(dispatched), wiring.centred(voltage)
    sources = _Sources(steady, devices, table, nominal, dispatched, voltage)
    source = sources.voltages()
    voltage = voltage + steady.response @ (source - sources.part_of(voltage))
    start = np.vstack([voltage, sources.unknowns])
    guess = predictor.guess(nominal) if predictor else None
    if guess is not None:
        voltage, moved = np.split(start + guess, [len(voltage)])
        sources.unknowns = moved.real
        source = sources.voltages()
    found: Complexes = np.full_like(voltage, np.nan)
    going = np.ones(voltage.shape[1], dtype=bool)
    last, pace = np.full(len(going), np.inf), np.ones(len(going))
    scale = np.fmax(np.abs(steady.drop), _FAINT * wiring.level[wiring.feeder.loads.node])
    scale = np.where(scale > 0, scale, 1.0)[:, None]
    swing = 0 * (wiring.followers.across @ voltage)
    for _ in range(_ITERATIONS):
        drop = wiring.across @ voltage
        loads = quotient(law.power(nominal, np.abs(drop)), drop).conj()
        fed = steady.fed(voltage, loads, steady_currents(wiring.followers, voltage, nominal))
        change = steady.drawing(fed)
        current = steady.gather @ (fed + steady.matrix @ change) / wiring.share[:, None]
        one = int(np.flatnonzero(going)[going.sum() // 2])
        sources.improve(current, pace * going, one if last[one] > _FAR else None)
        before, source = source, sources.voltages()
        change = pace * going * change + steady.response @ (source - before)
        voltage = voltage + change
        # Across load phases and at sources: a winding that floats may wander.
        moved = wiring.across @ change / scale
        size = np.abs(np.vstack([moved, source - before])).max(axis=0) / pace
        done = going & ((size < tolerance) | ((last <= size) & (size < _ROUNDING)))
        upright = done & sources.upright() if done.any() else done
        found[:, upright], going = voltage[:, upright], going & ~done & (size < 1e3)
        if not going.any():
            break
        # A follower that holds its voltage, or has little impedance, makes each step overshoot.
        swing, earlier = wiring.followers.across @ change, swing
        overshoots = ((swing * earlier.conj()).real.sum(axis=0) < 0) & (size > last / 2)
        last, pace = size, np.where((size > last) | overshoots, np.maximum(pace / 2, 1 / 8), pace)
    if predictor:
        predictor.learn(nominal, np.vstack([found, sources.unknowns]) - start, guess)
    return found


class _Sources:
    """Newton's method on the devices' own function, with a column for each loading.

    The unknowns are the states and voltages of the sources that move, the set points of those that
    hold their dispatch, and each island's change of frequency. All count from the dispatch.
    """

    def __init__(
        self,
        steady: Steady,
        devices: Sequence[Rows],
        table: Inverters,
        nominal: Complexes,
        dispatched: Complexes,
        voltage: Complexes,
    ) -> None:
        self._steady, self._wiring = steady, (wiring := steady.wiring)
        self._axis = direction(steady.voltage[wiring.node, None])
        free, base = ~by_row(devices, "tied"), by_row(devices, "base")
        on_grid, regulated = wiring.island == ON_GRID, ~np.isnan(table.set_voltage)
        member = wiring.island[:, None] == np.unique(wiring.island[free & ~on_grid])
        moves, self._holds = free | member.any(axis=1), free & on_grid & ~regulated
        self._rise = member & free[:, None]
        self._gauge = (member & (~free[:, None] | ~(member.T @ ~free))).T * base / base.sum()

        now = self.part_of(voltage)
        self._at = at = self._dispatch(nominal, dispatched, free, moves, now)
        banks = [Bank.of(each, at, np.full(len(free), ON_GRID)) for each in devices]
        for (rows, device), bank in zip(devices, banks, strict=True):
            asked, name = table.set_voltage[rows, None], device.set_points[1]
            reactive = np.nan_to_num(table.reactive_power[rows, None]) / device.base
            wanted = device.voltage_set_point(asked, reactive, bank.terminal)
            bank.values[name] = np.where(np.isnan(asked), bank.values[name], wanted)
        self._assembly = assembly = Assembly(banks, len(now), 0, 0)
        self._quantities = ("power",) * bool(self._holds.any())
        self._power = (wiring.mean @ (at.voltage * at.current.conj()))[self._holds]

        self._sources = assembly.source[:, moves[wiring.inverter]].ravel()
        self._states = np.flatnonzero(moves[assembly.owner[: assembly.state_count]])
        held = [assembly.set_point(k)[self._holds] for k in range(2)]
        self._unknown = np.concatenate([self._states, self._sources, *held])
        self._x = np.zeros((assembly.size, now.shape[1]))
        self._speed = np.zeros((len(self._gauge), now.shape[1]))
        ratio = wiring.mean @ (now / at.source)
        self._x[assembly.angles] = np.angle(ratio) * moves[:, None]
        self._place(self._x, assembly.source, at.source * (ratio[wiring.inverter] - 1))

    @property
    def unknowns(self) -> Floats:
        return np.vstack([self._x[self._unknown], self._speed])

    @unknowns.setter
    def unknowns(self, values: Floats) -> None:
        self._x[self._unknown], self._speed = np.split(values, [len(self._unknown)])

    def part_of(self, voltage: Complexes) -> Complexes:
        """The conductors' part of these node voltages, in the units of `Steady`."""
        node = self._wiring.node
        return np.asarray(voltage[node] / self._wiring.level[node, None] / self._axis)

    def voltages(self) -> Complexes:
        return np.asarray(self._at.source + joined(self._x, self._assembly.source))

    def upright(self) -> Bools:
        """The loadings at which no source's voltage opposes its own angle."""
        ratio = self._wiring.mean @ (self.voltages() / self._at.source)
        return np.asarray(((ratio * np.exp(-1j * self._x[self._assembly.angles])).real > 0).all(0))

    def improve(self, current: Complexes, pace: Floats, column: int | None) -> None:
        """Take a step, with the loads as admittances. The slopes of one `column` serve for all."""
        assembly, x = self._assembly, self._x
        self._connect(x, current - self._at.current)
        outputs = assembly.outputs(x, self._quantities)
        for places in assembly.rows(self._quantities).values():
            outputs[places[:, self._holds]] -= np.stack([self._power.real, self._power.imag])
        if column is not None:
            self._factors = linalg.lu_factor(self._slopes(column), check_finite=False)
        residual = self._residual(x, self._speed, outputs)
        self.unknowns -= pace * linalg.lu_solve(self._factors, residual, check_finite=False)

    def _residual(self, x: Floats, speed: Floats, outputs: Floats) -> Floats:
        assembly = self._assembly
        outputs[assembly.angles] -= self._rise @ speed
        powers = assembly.rows(self._quantities).values()
        return np.concatenate(
            [
                outputs[self._states],
                outputs[self._sources] - x[self._sources],
                *(outputs[places[:, self._holds].ravel()] for places in powers),
                self._gauge @ x[assembly.angles],
            ]
        )

    def _slopes(self, column: int) -> Floats:
        assembly, count = self._assembly, len(self._unknown)
        if self._x.shape[1] > 1:
            assembly = Assembly([b.column(column) for b in assembly.banks], len(self._axis), 0, 0)
        same = np.eye(count + len(self._speed))
        x = np.zeros((assembly.size, len(same)))
        x[self._unknown] = same[:count]
        current = self._steady.coupling @ joined(x, assembly.source)
        self._connect(x, current / self._wiring.share[:, None])
        outputs = assembly.jacobian(self._x[:, [column]], self._quantities) @ x
        # A trace of damping, for two integrators that hold one bus with no droop between them.
        return self._residual(x, same[count:], outputs) - 1e-9 * same

    def _connect(self, x: Floats, current: Complexes) -> None:
        """Complete x with the terminals, for this change of the conductors' currents."""
        assembly, drop = self._assembly, self._wiring.impedance[:, None] * current
        self._place(x, assembly.current, current)
        self._place(x, assembly.voltage, joined(x, assembly.source) - drop)

    @staticmethod
    def _place(x: Floats, places: np.ndarray, values: Complexes) -> None:
        x[places[0]], x[places[1]] = values.real, values.imag

    def _dispatch(
        self, nominal: Complexes, voltage: Complexes, free: Bools, moves: Bools, now: Complexes
    ) -> Conductors:
        """The conductors at the file's operating point. One that does not move is as it is `now`.

        A `free` source is made balanced, with the same power at the same terminal voltages.
        """
        steady, wiring, axis = self._steady, self._wiring, self._axis
        drop, impedance = wiring.across @ voltage, wiring.impedance[:, None]
        loads = quotient(wiring.feeder.loads.law.power(nominal, np.abs(drop)), drop).conj()
        source = self.part_of(voltage)
        fed = steady.fed(voltage, loads, steady_currents(wiring.followers, voltage, nominal))
        current = (wiring.delivered(voltage, fed) / source).conj()
        terminal = (source - impedance * current) * axis
        first = terminal[np.searchsorted(wiring.inverter, wiring.inverter)]
        phase = nearest_phase(terminal / first)
        weight = terminal.conj()
        mean = (wiring.mean @ (weight * source * axis)) / (wiring.mean @ (weight * phase))
        shape = np.where(free[wiring.inverter, None], mean[wiring.inverter] * phase / axis, source)
        current = current + quotient(shape - source, impedance)
        shape = np.where(moves[wiring.inverter, None], shape, now)
        return Conductors(wiring.inverter, axis, shape, current, shape - impedance * current)
