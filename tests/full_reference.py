"""The full model with a current in every branch, nonlinear, and sharing no code with the product.

It works in kV, kA and MW in the frame of the nominal frequency. A load is an admittance that lags,
down to half its voltage, and each has its own state. Where no load closes a path, a node's
voltage is the multiplier of Kirchhoff's current law.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.integrate import solve_ivp

LOAD_LAG, STEP_LAG = 0.05, 0.002
_RESTORING = 5e3
"""The rate at which a violation of Kirchhoff's law would decay. There is none but rounding."""


class Outputs(NamedTuple):
    """A column for each time. Per unit on each inverter's rating."""

    time: np.ndarray
    current: np.ndarray
    """Magnitudes, a row for each conductor."""
    terminal: np.ndarray
    """Magnitudes, a row for each conductor."""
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
    )


class Reference:
    """A `Plant`'s unreduced feeder, with the set points that keep its sources where they are.

    `factor` scales every active-power droop gain. `opened` names branches that are out, with the
    set points as they were; `run(start=other.carried(...))` then continues a run of `other`.
    """

    def __init__(self, plant, factor=1.0, opened=()):
        feeder, network, self.laws = plant.feeder, plant.network, laws_of(plant)
        self.feeder, self.factor, self.omega = feeder, factor, 2 * np.pi * feeder.frequency
        holder, self.rest = network.origin.holder, feeder.voltage
        held = [np.flatnonzero(holder == bus) for bus in network.inverter_buses]
        self.held, count = np.concatenate(held), np.array([len(nodes) for nodes in held])
        self.owner = np.repeat(np.arange(len(held)), count)
        self.mean = (self.owner == np.arange(len(held))[:, None]) / count[:, None]
        self.volts = feeder.nominal[self.held]
        self.amps = (self.laws.base / count)[self.owner] / self.volts
        self.impedance = self.laws.impedance[self.owner]
        self.free = np.flatnonzero((holder < 0) & (self.rest != 0))
        self.columns = SimpleNamespace(**{k: v[:, None] for k, v in vars(self.laws).items()})
        self.precision = 1e-12
        self._loads()

        self._branches(())
        self.start = np.r_[np.zeros(5 * len(held)), self._real(self.steady, self.lagging)]
        self.set = np.zeros((3, len(held), 1))
        self.set = self._solve(0.0, self.start[:, None], None)[2]
        if opened:
            self._branches(opened)

    def _loads(self):
        loads, nodes = self.feeder.loads, len(self.rest)
        across = np.zeros((len(loads.node), nodes + 1))
        across[np.arange(len(across)), loads.node] = 1
        across[np.arange(len(across)), loads.return_node] -= 1
        live = across[:, :-1] @ self.rest != 0
        across, power, self.law = across[live, :-1], loads.power[live], loads.law[live]
        drop, self.generator = across @ self.rest, (loads.generator | (loads.power.real < 0))[live]
        self.nominal = self.law.nominal(power, np.abs(drop))
        self.admittance = np.where(self.generator, 0, power.conj() / np.abs(drop) ** 2)
        self.load_matrix = across.T @ (self.admittance[:, None] * across)
        lags = self.generator | ~self.law.is_impedance
        self.across, self.law, self.generator = across[lags], self.law[lags], self.generator[lags]
        self.nominal, self.admittance = self.nominal[lags], self.admittance[lags]
        # A generator's state is its current, and a load's is what its admittance has gained.
        self.lagging = np.where(self.generator, (power / drop).conj()[lags], 0)

    def _branches(self, opened):
        branches, nodes, free = self.feeder.branches, len(self.rest), self.free
        self.shunts, rows, impedances, self.names = self.load_matrix.astype(complex), [], [], []
        self.on_grid = bool(self.feeder.source_nodes.size) and "Source" not in opened
        for k in np.flatnonzero(branches.closed & ~np.isin(branches.names, opened)):
            mine = branches.owner == k
            ends, place = np.unique(
                [branches.row[mine], branches.column[mine]], return_inverse=True
            )
            y = np.zeros((len(ends), len(ends)), dtype=complex)
            np.add.at(y, tuple(place.reshape(2, -1)), branches.admittance[mine])
            scale = np.sqrt(np.abs(y.diagonal()))
            basis, strength, _ = np.linalg.svd(y / np.outer(scale, scale))
            basis = basis[:, (strength > 1e-2) & (branches.kind[k] != "shunt")]
            z = np.linalg.inv(basis.conj().T @ (y / np.outer(scale, scale)) @ basis)
            if z.size and np.linalg.eigvalsh((z - z.conj().T) / 2j)[0] > 1e-3 * np.abs(z).min():
                row = np.zeros((len(z), nodes), dtype=complex)
                row[:, ends] = basis.conj().T * scale
                y = y - row[:, ends].conj().T @ np.linalg.solve(z, row[:, ends])
                y[np.abs(y) < 1e-11 * np.outer(scale, scale)] = 0
                rows, impedances = [*rows, row], [*impedances, z]
                self.names += [branches.names[k]] * len(z)
            self.shunts[np.ix_(ends, ends)] += y
        self.paths, self.z = np.vstack(rows), linalg.block_diag(*impedances)
        self.ease = self.omega * np.linalg.inv((self.z - self.z.conj().T) / 2j)
        self.steady = np.linalg.solve(self.z, self.paths @ self.rest)
        inner = self.shunts[np.ix_(free, free)]
        self.resistance = linalg.pinv(inner, atol=1e-9)
        self.open = linalg.null_space(inner, 1e-9)
        self.binding = self.paths[:, free] @ self.open
        self.stiffness = linalg.pinv(self.binding.conj().T @ self.ease @ self.binding)

    def _real(self, *parts):
        joined = np.concatenate(parts)
        return np.concatenate([joined.real, joined.imag])

    def _parts(self, state):
        controls, rest = np.split(state, [5 * len(self.mean)])
        real, imaginary = np.split(rest, 2)
        return np.split(controls, 5), np.split(real + 1j * imaginary, [len(self.z)])

    def _solve(self, time, state, drawn):
        """The rates, the outputs and the measurements, for a column of states at each time."""
        (angle, speed, power, level, error), (current, lagging) = self._parts(state)
        laws = self.columns
        tau, damping = laws.tau / self.factor, laws.damping / self.factor
        weights = self.laws.base / self.laws.base.sum() * (not self.on_grid)
        turn, generator = np.exp(1j * (weights @ angle)), self.generator[:, None]
        step, rising = (0, 0) if drawn is None else drawn(time)
        size = self.mean @ np.abs(self.rest[self.held] / self.volts)
        volts, amps, impedance = (k[:, None] for k in (self.volts, self.amps, self.impedance))

        # Loops without a filter, and the loads' currents, are solved by iteration.
        magnitude, slip, recovery, moved = level, 0, 0 * lagging, np.inf
        voltage = np.repeat(self.rest[:, None], state.shape[1], axis=1)
        for sweep in range(200):
            before = voltage.copy()
            source = (1 + magnitude / size[:, None]) * np.exp(1j * angle)
            voltage[self.held] = self.rest[self.held, None] * source[self.owner]
            legs = lagging * np.where(generator, turn, self.across @ voltage)
            w = self.across.T @ legs + step * turn
            w_rate = (self.across.T @ (generator * recovery) + rising) * turn
            w_rate = w_rate + 1j * slip * (self.across.T @ (generator * legs) + step * turn)
            voltage[self.free] = 0
            out = self.paths.conj().T @ current + w
            voltage[self.free] = -self.resistance @ (out + self.shunts @ voltage)[self.free]
            rate = self.ease @ (self.paths @ voltage - self.z @ current)
            wrong = self.open.conj().T @ (w_rate + _RESTORING * out)[self.free]
            multiplier = -self.stiffness @ (self.binding.conj().T @ rate + wrong)
            voltage[self.free] += self.open @ multiplier
            rate += self.ease @ self.binding @ multiplier

            drop = self.across @ voltage
            across = np.maximum(np.abs(drop), 0.5 * np.abs(self.across @ self.rest)[:, None])
            asked = self.law.power(self.nominal[:, None], across).conj() / across**2
            asked = np.where(generator, asked * drop / turn, asked - self.admittance[:, None])
            recovery = (asked - lagging) / LOAD_LAG
            e, i = voltage[self.held] / volts, (out + self.shunts @ voltage)[self.held] / amps
            rise = (self.paths.conj().T @ rate)[self.held] / amps
            v = e - impedance * i - impedance.imag / self.omega * rise
            sensed = np.where(laws.at_terminal[self.owner], v, e)
            s = self.mean @ (sensed * i.conj())
            measured = np.stack([s.real, s.imag, self.mean @ np.abs(sensed)])
            p, q, u = measured - self.set
            deviation = laws.voltage_droop * q + (laws.voltage_ki > 0) * u
            seen = np.where(laws.voltage_filter > 0, error, deviation)
            static = (laws.voltage_ki == 0) & (laws.voltage_lag == 0)
            settling = self.set.any()
            magnitude = np.where(static & settling, -seen, level)
            torque = -damping * angle - np.where(laws.filter > 0, power, p)
            frequency = np.where(laws.inertia > 0, speed, torque / tau) * settling
            slip = weights @ frequency
            moved, last = np.abs(voltage - before).max() / np.abs(self.rest).max(), moved
            if moved < self.precision or (sweep > 3 and not moved < last):
                break

        def over(top, bottom, state):
            """A state that its inverter lacks just decays, far to the left of all that matters."""
            return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), -_RESTORING * state)

        drooping = over(-level - seen, laws.voltage_lag, level)
        rates = [
            frequency,
            over((torque - tau * speed) * self.omega, 2 * laws.inertia, speed),
            over(p - power, laws.filter, power),
            np.where(laws.voltage_ki > 0, -laws.voltage_ki * seen, drooping),
            over(deviation - error, laws.voltage_filter, error),
            self._real(rate, recovery),
        ]
        return np.vstack(rates), (abs(i), abs(v), self.mean @ (v * i.conj()), frequency), measured

    def rate(self, time, state, drawn=None):
        return self._solve(time, state.reshape(len(state), -1), drawn)[0].reshape(state.shape)

    def jacobian(self, time=0.0, state=None, drawn=None):
        state = (self.start if state is None else state)[:, None]
        nudge = 1e-5 * np.eye(len(state))
        return (
            self.rate(time, state + nudge, drawn) - self.rate(time, state - nudge, drawn)
        ) / 2e-5

    def eigenvalues(self):
        """Rightmost first, without the zero of an island that has no angle reference."""
        values = np.linalg.eigvals(self.jacobian())
        if not self.on_grid and not self.laws.damping.any():
            values = np.delete(values, np.abs(values).argmin())
        return values[np.lexsort((-values.imag, -values.real))]

    def step(self, bus, power):
        """For `run`: a step of this MW + j Mvar, drawn at the bus with this number."""
        nodes = (self.feeder.node_bus == bus) & (self.rest != 0)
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
            self.start if start is None else start,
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

    def march(self, until, drawn, runs):
        """As `run`, for many runs at once, by an exponential Runge-Kutta rule of second order.

        `drawn(time)` has a column for each run, and the outputs have the shape (times, rows, runs).
        Its steps grow from 1/16 ms, and are at most 0.5 ms until 0.1 s.
        """
        self.precision, size = 1e-7, len(self.start)
        jacobian, start = self.jacobian(), self.start[:, None]
        state, time, seen = start.repeat(runs, axis=1), 0.0, []
        adrift = not (self.on_grid or self.laws.damping.any())
        whole = np.eye(3 * size, k=size)
        whole[:size, :size] = jacobian
        carry, step = linalg.expm(whole / 16e3), 1 / 16e3
        for count in [32, 24, 28, 176, 40, 30, 30, 30, 10**6]:
            first, second = carry[:size, size:-size], carry[:size, -size:] / step
            for _ in range(count):
                rate, outputs, _ = self._solve(time + 1e-12, state, drawn)
                seen.append(outputs)
                if time >= until:
                    return Outputs(None, *map(np.array, zip(*seen, strict=True)), state)
                time, moved = time + step, first @ rate
                missed = self.rate(time - 1e-12, state + moved, drawn) - rate - jacobian @ moved
                state = state + moved + second @ missed
                state = self._turned_back(state) if adrift else state
            carry, step = carry @ carry, 2 * step
        raise AssertionError("the run is too long")

    def _turned_back(self, state):
        """An island with no angle reference is the same at any mean angle."""
        (angle, *controls), (current, lagging) = self._parts(state)
        mean = self.laws.base @ angle / self.laws.base.sum()
        currents = self._real(current * np.exp(-1j * mean), lagging)
        return np.vstack([angle - mean, *controls, currents])

    def carried(self, before, state):
        """A `state` of the reference `before`, just after switching to this one: flux is kept."""
        controls, (old, lagging) = before._parts(state)
        current = np.zeros(len(self.z), dtype=complex)
        current[np.isin(self.names, before.names)] = old[np.isin(before.names, self.names)]
        generated = self.across.T @ (self.generator * lagging)
        wrong = self.binding.conj().T @ current + self.open.conj().T @ generated[self.free]
        current -= self.ease @ self.binding @ self.stiffness @ wrong
        return np.r_[*controls, self._real(current, lagging)]
