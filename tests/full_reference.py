"""The full model with a current in every branch, nonlinear, and sharing no code with the product.

It works in kV, kA and MW in the frame of the nominal frequency. A load is an admittance that lags,
down to half its voltage, and each has its own state. Where no load closes a path, a node's
voltage is the multiplier of Kirchhoff's current law. For resistors, inductors and capacitors the
phasors are exact: the waveform is the real part of the phasor times e^(jωt).
"""

from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from circuit_reference import RESTORING, Circuit
from scipy import linalg
from scipy.integrate import solve_ivp

LOAD_LAG, STEP_LAG = 0.05, 0.002
FOLLOWED = 0.1
"""The seconds for which `Reference.march` follows the ripple."""


class Outputs(NamedTuple):
    """A column for each time. Per unit on each inverter's rating."""

    time: np.ndarray
    current: np.ndarray
    """Magnitudes, a row for each conductor."""
    terminal: np.ndarray
    """Magnitudes against the source's star point, a row for each conductor."""
    power: np.ndarray
    """At the terminal, a row for each inverter."""
    frequency: np.ndarray
    """rad/s off nominal."""
    state: np.ndarray
    """The last."""


def laws_of(plant):
    """Each inverter's law in per unit, read from its table as the manual describes it."""
    table = plant.table

    def given(name, default):
        return np.where(np.isnan(getattr(table, name)), default, getattr(table, name))

    base, droops = given("rating", 1.0), ~np.isnan(table.frequency_droop)
    speed = 2 * np.pi * plant.network.frequency * table.frequency_droop
    lag = given("filter", 0.01 * droops)
    places = zip(table.measured_at, droops, strict=True)
    return SimpleNamespace(
        base=base,
        impedance=table.impedance,
        current_limit=given("current_limit", 1.0),
        damping=np.where(droops, 0, table.damping / base),
        tau=np.where(droops, 1 / speed, given("tau", 1.0) / base),
        inertia=given("inertia", 0.0),
        filter=lag,
        voltage_filter=given("voltage_filter", lag),
        voltage_droop=given("voltage_droop", np.nan_to_num(base / table.voltage_damping)),
        voltage_lag=np.nan_to_num(table.voltage_tau / table.voltage_damping),
        voltage_ki=given("voltage_ki", 0.0),
        at_terminal=np.array([at == "terminal" if at else usual for at, usual in places]),
        three_wire=table.wires == 3,
        ripple_free=table.own.get("ripple_free", 0 * base) == 1,
    )


class Reference:
    """A `Plant`'s unreduced feeder, with the set points that keep its sources where they are.

    `factor` scales every active-power droop gain. `opened` names branches that are out, with the
    set points as they were; `run(start=other.carried(...))` then continues a run of `other`.

    With `capacitors`, banks and series capacitors have states. With `ripple`, a source that has
    real phases and is not `ripple_free` measures v conj(i) + v i e^(2jωt). The last factor is the
    *carrier*, and a carrier of 0 gives the averaged model.
    """

    def __init__(self, plant, factor=1.0, opened=(), *, capacitors=False, ripple=False):
        feeder, network, self.laws = plant.feeder, plant.network, laws_of(plant)
        self.feeder, self.factor, self.omega = feeder, factor, 2 * np.pi * feeder.frequency
        holder, self.rest = network.origin.holder, feeder.voltage
        held = [np.flatnonzero(holder == bus) for bus in network.inverter_buses]
        self.held, count = np.concatenate(held), np.array([len(nodes) for nodes in held])
        self.owner = np.repeat(np.arange(len(held)), count)
        self.mean = (self.owner == np.arange(len(held))[:, None]) / count[:, None]
        volts = feeder.nominal[self.held]
        self.emf = (self.rest[self.held] / volts)[:, None]
        self.size = self.mean @ np.abs(self.emf)
        rippling = ripple & (feeder.node_phase[self.held] > 0) & ~self.laws.ripple_free[self.owner]
        self.rippling, self.ripples = self.mean * rippling, rippling.any()
        self.at_terminal = self.laws.at_terminal[self.owner, None]
        sources = SimpleNamespace(
            nodes=self.held,
            volts=volts,
            amps=(self.laws.base / count)[self.owner] / volts,
            impedance=self.laws.impedance[self.owner],
            star=(self.laws.three_wire[:, None] * self.mean)[self.owner],
        )
        free = np.flatnonzero((holder < 0) & (self.rest != 0))
        self._loads()

        def connect(opened):
            self.circuit = Circuit(feeder, sources, free, self.loads, opened, capacitors)
            self.on_grid = bool(feeder.source_nodes.size) and "Source" not in opened
            self.adrift = not (self.on_grid or self.laws.damping.any())
            self.weights = self.laws.base / self.laws.base.sum() * (not self.on_grid)

        connect(())
        self.start = np.r_[np.zeros(5 * len(held)), self._real(self.circuit.steady, self.lagging)]
        self.set, self._control = 0, {}
        self.set = self._solve(0.0, self.start[:, None], None, 0, self._guess(1))[2]
        if opened:
            connect(opened)

    def _loads(self):
        loads, nodes = self.feeder.loads, len(self.rest)
        across = np.zeros((len(loads.node), nodes + 1), dtype=complex)
        across[np.arange(len(across)), loads.node] = 1
        across[np.arange(len(across)), loads.return_node] -= 1
        live = across[:, :-1] @ self.rest != 0
        across, power, law = across[live, :-1], loads.power[live], loads.law[live]
        drop, generator = across @ self.rest, (loads.generator | (loads.power.real < 0))[live]
        admittance = np.where(generator, 0, power.conj() / np.abs(drop) ** 2)
        lags = generator | ~law.is_impedance
        self.loads = SimpleNamespace(
            matrix=across.T @ (admittance[:, None] * across),
            across=across[lags],
            law=law[lags],
            generator=generator[lags, None],
            nominal=law.nominal(power, np.abs(drop))[lags, None],
            admittance=admittance[lags, None],
            lowest=0.5 * np.abs(drop)[lags, None],
        )
        # A generator's state is its current, and a load's is what its admittance has gained.
        self.lagging = np.where(generator, (power / drop).conj(), 0)[lags]

    def _real(self, *parts):
        joined = np.concatenate(parts)
        return np.concatenate([joined.real, joined.imag])

    def _parts(self, state):
        """The controls' states, the circuit's and the loads'."""
        first, stored = 5 * len(self.mean), len(self.circuit.steady)
        middle = first + stored + len(self.lagging)
        phasors = state[first:middle] + 1j * state[middle:]
        return state[:first], phasors[:stored], phasors[stored:]

    @property
    def control(self):
        """The matrix from the controls' states and the changes in measured p, q and voltage, to
        those states' rates and the change in each source's magnitude."""
        if self.factor in self._control:
            return self._control[self.factor]
        laws = SimpleNamespace(**{k: v[:, None] for k, v in vars(self.laws).items()})
        angle, speed, power, level, error, p, q, u = np.split(np.eye(8 * len(self.mean)), 8)

        def over(top, bottom, state):
            """A state that its inverter lacks just decays, far to the left of all that matters."""
            return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), -RESTORING * state)

        tau, damping = laws.tau / self.factor, laws.damping / self.factor
        deviation = laws.voltage_droop * q + (laws.voltage_ki > 0) * u
        seen = np.where(laws.voltage_filter > 0, error, deviation)
        torque = -damping * angle - np.where(laws.filter > 0, power, p)
        drooping = over(-level - seen, laws.voltage_lag, level)
        rows = [
            np.where(laws.inertia > 0, speed, torque / tau),
            over((torque - tau * speed) * self.omega, 2 * laws.inertia, speed),
            over(p - power, laws.filter, power),
            np.where(laws.voltage_ki > 0, -laws.voltage_ki * seen, drooping),
            over(deviation - error, laws.voltage_filter, error),
            np.where((laws.voltage_ki == 0) & (laws.voltage_lag == 0), -seen, level),
        ]
        return self._control.setdefault(self.factor, np.vstack(rows))

    def _guess(self, sweeps, precision=1e-13):
        """Where `_solve` starts to iterate, and where it leaves its answer."""
        return SimpleNamespace(sweeps=sweeps, precision=precision, change=0, recovery=0, legs=0)

    def _solve(self, time, state, drawn, carrier=None, guess=None):
        """The rates, the outputs and the measurements, for a column of states at each time."""
        (controls, stored, lagging), n = self._parts(state), len(self.mean)
        loads, circuit, guess = self.loads, self.circuit, guess or self._guess(200)
        carrier = np.exp(2j * self.omega * time) if carrier is None else carrier
        step, rising = (0, 0) if drawn is None else drawn(time)
        turn, phase = np.exp(1j * (self.weights @ controls[:n])), np.exp(1j * controls[:n])
        generated, gained = loads.generator * lagging, ~loads.generator * lagging
        w = (loads.across.T @ generated + step) * turn
        known, by_change = self.control[:, : 5 * n] @ controls, self.control[:, 5 * n :]
        rates, moved = known + by_change @ (guess.change + np.zeros((3 * n, 1))), np.inf

        # Loops without a filter are solved by iteration.
        for sweep in range(guess.sweeps):
            emf = self.emf * ((1 + rates[-n:] / self.size) * phase)[self.owner]
            w_rate = (loads.across.T @ (loads.generator * guess.recovery) + rising) * turn
            w_rate += 1j * (self.weights @ rates[:n]) * w
            drop, rate, e, v, i = circuit.solve(emf, stored, w, w_rate, gained, guess)
            across = np.maximum(np.abs(drop), loads.lowest)
            asked = loads.law.power(loads.nominal, across).conj() / across**2
            asked = np.where(loads.generator, asked * drop / turn, asked - loads.admittance)
            sensed, before = np.where(self.at_terminal, v, e), (guess.change, guess.recovery)
            s = self.mean @ (sensed * i.conj())
            if self.ripples:
                s += self.rippling @ (sensed * i) * carrier
            measured = np.concatenate([s.real, s.imag, self.mean @ np.abs(sensed)])
            guess.change, guess.recovery = measured - self.set, (asked - lagging) / LOAD_LAG
            rates = known + by_change @ guess.change
            if guess.sweeps > 1:
                changes = guess.change - before[0], (guess.recovery - before[1]) * LOAD_LAG
                moved, last = np.abs(np.concatenate(changes)).max(), moved
                if moved < guess.precision or (sweep > 3 and not moved < last):
                    break
        rate = np.concatenate([rates[:-n], self._real(rate, guess.recovery)])
        return rate, (abs(i), abs(v), self.mean @ (v * i.conj()), rates[:n]), measured

    def rate(self, time, state, drawn=None, carrier=None):
        columns = state.reshape(len(state), -1)
        return self._solve(time, columns, drawn, carrier)[0].reshape(state.shape)

    def jacobian(self, time=0.0, state=None, drawn=None, carrier=None):
        state = (self.start if state is None else state)[:, None]
        nudge = 1e-7 * np.eye(len(state))
        ahead, behind = (self.rate(time, state + k * nudge, drawn, carrier) for k in (1, -1))
        return (ahead - behind) / 2e-7

    @cached_property
    def at_rest(self):
        """The averaged model's outputs."""
        return Outputs(0.0, *self._solve(0.0, self.start[:, None], None, 0)[1], self.start)

    def eigenvalues(self):
        """Of the averaged model. Rightmost first, and without the zero of an island that has no
        angle reference."""
        values = np.linalg.eigvals(self.jacobian(carrier=0))
        if self.adrift:
            values = np.delete(values, np.abs(values).argmin())
        return values[np.lexsort((-values.imag, -values.real))]

    def orbit(self, count=16):
        """The steady state at `count` even times in a period of the ripple, by harmonic balance."""
        states = self.start[:, None].repeat(count, axis=1)
        if not self.ripples:
            return states
        jacobian, size = self.jacobian(carrier=0), len(states)
        time, harmonics = np.arange(count) / count * np.pi / self.omega, min(count // 2, 4)
        shifted = [jacobian - 2j * k * self.omega * np.eye(size) for k in range(harmonics)]
        if self.adrift:  # The ripple's own power makes the island turn, very slowly.
            turning = self._turning(states[:, :1])
            shifted[0] = np.block([[jacobian, turning], [turning.T, 0]])
        factors = [linalg.lu_factor(each) for each in shifted]
        for _ in range(50):
            rate, now = np.fft.rfft(self.rate(time, states)), np.fft.rfft(states)
            wrong = rate - 2j * self.omega * np.arange(rate.shape[1]) * now
            wrong = np.pad(wrong, ((0, 1), (0, 0)))
            parts = (linalg.lu_solve(lu, wrong[: len(lu[1]), k]) for k, lu in enumerate(factors))
            change = np.transpose([part[:size] for part in parts])
            states = states - np.fft.irfft(change, count)
            if np.abs(change).max() < 1e-7 * count:
                return states
        raise AssertionError("the ripple has no steady state")

    def multipliers(self, pieces=48):
        """Floquet's, over one period of the ripple and about the `orbit`. Largest first, and
        without the 1 of an island that has no angle reference."""
        width, whole = np.pi / self.omega / pieces, np.eye(len(self.start))
        for k, state in enumerate(self.orbit(pieces).T):
            whole = linalg.expm(width * self.jacobian(k * width, state)) @ whole
        values = np.linalg.eigvals(whole)
        if self.adrift:
            values = np.delete(values, np.abs(values - 1).argmin())
        return values[np.argsort(-np.abs(values))]

    def growth(self, pieces=48):
        """The rate of the fastest-growing mode, per second. It is negative if all decay."""
        if not self.ripples:
            return self.eigenvalues()[0].real
        return np.log(np.abs(self.multipliers(pieces)[0])) * self.omega / np.pi

    def metered(self, time, level, rest):
        """What a meter reads of magnitudes that were at `rest`: it lags by half a cycle.

        `level` and the answer have the times on their first axis, and a last axis of runs.
        """
        read, lags = [rest + 0 * level[0]], np.diff(time) * self.omega / np.pi
        for before, after, lag in zip(level, level[1:], lags, strict=False):
            slope = (after - before) / lag
            read.append(after - slope + (read[-1] - before + slope) * np.exp(-lag))
        return np.array(read)

    def step(self, bus, power, phase=0):
        """For `run`: a step of this MW + j Mvar at the bus with this number, or at one `phase`."""
        nodes = (self.feeder.node_bus == bus) & (self.rest != 0)
        nodes &= (phase == 0) | (self.feeder.node_phase == phase)
        current = np.zeros((len(nodes), 1), dtype=complex)
        current[nodes, 0] = (power / nodes.sum() / self.rest[nodes]).conj()

        def drawn(time):
            left = np.exp(-np.atleast_1d(time) / STEP_LAG)
            return current * (1 - left), current * left / STEP_LAG

        return drawn

    def run(self, until, drawn=None, start=None, samples=2000, tolerance=1e-6):
        """The outputs from time 0. `drawn(times)` gives the currents drawn at the nodes and their
        rates, each of shape (nodes, times), before they are turned with an island's mean angle."""
        time = np.unique(
            np.r_[np.linspace(0, min(until, 0.1), samples), np.linspace(0, until, samples)]
        )
        found = solve_ivp(
            self.rate,
            (0, until),
            self.orbit()[:, 0] if start is None else start,
            "Radau",
            time,
            args=(drawn,),
            jac=self.jacobian,
            rtol=tolerance,
            atol=tolerance,
        )
        assert found.success, found.message
        assert np.isfinite(found.y).all()
        return Outputs(time, *self._solve(time, found.y, drawn)[1], found.y[:, -1])

    def march(self, until, drawn, runs, thorough=False, watch=None):
        """As `run`, for many runs at once, by an exponential Runge-Kutta rule of second order.

        `drawn(time)` has a column for each run, and the outputs have the shape (times, rows, runs).
        The `runs` are numbers, which say at what point of the ripple each begins. The steps
        grow from 1/16 ms, and are at most 0.5 ms until `FOLLOWED`. Then the ripple fades in one
        period, and the steps grow further. If `thorough`, it never fades and they stay at 1/4 ms.
        `watch` is called with the terminals' voltages, as the circuit is solved for each time.
        """
        jacobian, points = self.jacobian(carrier=0), 7 * np.asarray(runs) % 16
        state, clock = self.orbit()[:, points], np.pi * points / 16
        filtered = (self.laws.voltage_filter + self.laws.voltage_lag + self.laws.voltage_ki).all()
        guess = self._guess(1 if filtered and not thorough else 200, 1e-7)

        # An island that is adrift is the same at any mean angle, but for the ripple's clock. Its
        # states are kept in its own frame, where they settle.
        to_slip = np.pad(self.adrift * self.weights, (0, len(state) - len(self.mean)))
        jacobian -= self._turning(self.start[:, None]) * (to_slip @ jacobian)

        def solve(time, state, clock):
            left = 1 if thorough else min(max(1 - (time - FOLLOWED) * self.omega / np.pi, 0), 1)
            carrier = left * np.exp(2j * (self.omega * time + clock)) if self.ripples else 0
            rate, outputs, _ = self._solve(time, state, drawn, carrier, guess)
            slip = to_slip @ rate
            return rate - slip * self._turning(state) if self.adrift else rate, slip, outputs

        counts = [32, 24, 28, 196, 40, 30, 30, 30, 30, 10**6] if not thorough else [64, 128, 10**6]
        time, seen = 0.0, []
        for count, (step, first, second) in zip(counts, _weights(jacobian, 1 / 16e3), strict=False):
            for _ in range(count):
                rate, slip, outputs = solve(time + 1e-12, state, clock)
                seen.append((time, *outputs))
                if watch:
                    watch(outputs[1])
                if time >= until:
                    return Outputs(*map(np.array, zip(*seen, strict=True)), state)
                time, moved = time + step, first @ rate
                later, next_slip, _ = solve(time - 1e-12, state + moved, clock + step * slip)
                state = state + moved + second @ (later - rate - jacobian @ moved)
                clock = clock + step * (slip + next_slip) / 2
        raise AssertionError("the run is too long")

    def _turning(self, state):
        """The states' rates if every angle and the circuit turn together at 1 rad/s."""
        n, stored, rate = len(self.mean), len(self.circuit.steady), np.zeros(state.shape)
        real = slice(5 * n, 5 * n + stored)
        imaginary = slice(real.stop + len(self.lagging), 2 * stored + len(self.lagging) + 5 * n)
        rate[:n], rate[real], rate[imaginary] = 1, -state[imaginary], state[real]
        return rate

    def carried(self, before, state, drawn=0):
        """A `state` of the reference `before`, just after switching to this one, with these
        currents `drawn` at the nodes."""
        controls, stored, lagging = before._parts(state)
        generated = self.loads.across.T @ (self.loads.generator[:, 0] * lagging)
        stored = self.circuit.carried(before.circuit, stored, generated + drawn)
        return np.r_[controls, self._real(stored, lagging)]


def _weights(a, least):
    """For h doubling from the `least`: h, ∫ e^(a (h − t)) dt and ∫ e^(a (h − t)) t/h dt."""
    step = least / 2 ** max(np.ceil(np.log2(8 * least * np.linalg.norm(a, 1))), 0)
    one, second = np.eye(len(a)), 0 * a
    for order in range(8, 1, -1):
        second = (one + step * a @ second) / order
    first = one + step * a @ second
    grown = step * a @ first
    while True:
        if step >= least:
            yield step, step * first, step * second
        second = (2 * second + grown @ second + first) / 4
        step, first, grown = 2 * step, first + grown @ first / 2, 2 * grown + grown @ grown
