"""A `Site` with a current in every inductor, built from its lines, loads and rows alone.

Every node has a load, whose admittance sets its voltage. An island's frame turns with the mean of
its sources' speeds. Only the sources' set points come from droopcert, through the voltages at rest.
"""

from itertools import islice
from types import SimpleNamespace

import numpy as np
from full_reference import LOAD_LAG, STEP_LAG, _weights
from mixed_devices import OMEGA, Battery, Drive, Genset, Motor, Solar, Source, mean

GRID = 0.002 + 0.02j
_RIPPLE = 1 / 120
_STEPS = [(3, 50), *enumerate([32, 24, 28, 216, 40, 40, 50, 50, 30, 20, 20, 50])]
"""So many steps of 2^k/16 ms. The ripple rises in the first 25 ms, before the step."""


class Network:
    """The lines, the grid's impedance and the loads."""

    def __init__(self, site, v):
        lines = [*site.lines, *[(None, 0, GRID)] * (not site.islanded)]
        ends = np.array([(-1 if one is None else one, other) for one, other, _ in lines])
        self.paths = np.eye(len(v) + 1)[ends[:, 0]] - np.eye(len(v) + 1)[ends[:, 1]]
        self.turn = np.exp(-2j * np.pi / 3 * np.arange(v.shape[1]))[:, None]
        self.grid = self.paths[:, -1, None, None] * self.turn
        self.z, self.site = np.array([z for *_, z in lines])[:, None, None], site
        self.start = {"lines": self.across(v) / self.z, "loads": self.law(v)}

    def across(self, v):
        return (self.paths[:, :-1] @ v.reshape(len(v), -1)).reshape(-1, *v.shape[1:]) + self.grid

    def law(self, v):
        return abs(v) ** (self.site.exponent - 2.0)

    def admittance(self, x):
        return len(self.turn) * self.site.loads.conj()[..., None] * x.loads

    def current(self, x):
        flat = x.lines.reshape(len(x.lines), -1)
        return -(self.paths[:, :-1].T @ flat).reshape(x.loads.shape)

    def rates(self, x, v, omega):
        drop = (self.z.real + 1j * omega * self.z.imag) * x.lines
        lines = OMEGA / self.z.imag * (self.across(v) - drop)
        return {"lines": lines, "loads": (self.law(v) - x.loads) / LOAD_LAG}


class Reference:
    """The `voltage` at rest is per unit, by bus and phase. Sources must be last among the rows."""

    def __init__(self, site, voltage):
        self.site, self.voltage = site, voltage[..., None]
        self.network, self.devices = Network(site, self.voltage), []
        rest = SimpleNamespace(**self.network.start)
        needed = self.network.admittance(rest) * self.voltage - self.network.current(rest)
        for row in site.rows:
            bus, _, phase = row["bus"][1:].partition(".")
            at = int(bus), slice(int(phase) - 1, int(phase)) if phase else slice(None)
            v, kind = self.voltage[at], row.get("kind")
            base = row["rating_kva"] / 1000 * voltage.shape[1] / len(v)
            if kind in (None, "genset"):
                device = (Genset if kind else Battery)(row, v, needed[at] / base)
            else:
                driven = row.get("starter") == "vfd"
                device = (Drive if driven else Motor if kind == "motor" else Solar)(row, v)
            device.at, device.base = at, base
            needed[at] -= base * device.current(SimpleNamespace(**device.start))
            self.devices.append(device)
        self.sources = [each for each in self.devices if isinstance(each, Source)]
        self._parts = [self.network, *self.devices]
        starts = [{k: np.atleast_2d(v) for k, v in part.start.items()} for part in self._parts]
        self._layout, first = [], 0
        for k, start in enumerate(starts):
            for name, value in start.items():
                span = slice(first, first := first + value.size)
                self._layout.append((k, name, span, value.shape[:-1], np.iscomplexobj(value)))
        self._complex = np.concatenate([[c] * (s.stop - s.start) for *_, s, _, c in self._layout])
        self.start = self.settled(self._packed(starts, 1), 0 * self.voltage)

    def _packed(self, parts, runs):
        flat = np.concatenate([parts[k][name].reshape(-1, runs) for k, name, *_ in self._layout])
        return np.concatenate([flat.real, flat.imag[self._complex]])

    def solve(self, state, drawn=0, carrier=0):
        """The rates, the frame's speed, the nodes' voltages, and each device's readings."""
        flat, x = state[: len(self._complex)] + 0j, [SimpleNamespace() for _ in self._parts]
        flat.imag[self._complex] = state[len(flat) :]
        for k, name, span, shape, is_complex in self._layout:
            setattr(x[k], name, (flat if is_complex else state)[span].reshape(*shape, -1))
        own, states = x[0], dict(zip(self.devices, x[1:], strict=True))
        into = self.network.current(own) - drawn
        for device, each in states.items():
            into[device.at] += device.base * device.current(each)
        v, omega = into / self.network.admittance(own), 1.0
        speeds = {each: each.speed(states[each]).ravel() for each in self.sources}
        if self.site.islanded:
            omega = sum(k.base * speed for k, speed in speeds.items()) / sum(k.base for k in speeds)
        rates, read = [self.network.rates(own, v, omega)], []
        for device, each in states.items():
            rate, readings = device.rates(each, v[device.at], omega, carrier * (v.shape[1] == 3))
            if device in speeds:
                power = mean(v[device.at] * each.i.conj())
                readings |= {
                    "current": abs(each.i),
                    "frequency": speeds[device] - 1,
                    "power": power,
                }
            rates.append(rate)
            read.append(readings)
        return self._packed(rates, state.shape[1]), omega, v, read

    def jacobian(self, state, drawn=0):
        nudge = 1e-7 * np.eye(len(state))
        return (self.solve(state + nudge, drawn)[0] - self.solve(state - nudge, drawn)[0]) / 2e-7

    def growth(self, state, drawn=0):
        """Of the averaged model's fastest-growing mode, but for an island's free angle."""
        values = np.linalg.eigvals(self.jacobian(state, drawn))
        return values[np.argsort(abs(values))[int(self.site.islanded) :]].real.max()

    def settled(self, state, drawn):
        """The averaged model's steady state near one `state`, or NaN. The shift keeps an angle."""
        for _ in range(4):
            inverse = np.linalg.inv(1e-3 * np.eye(len(state)) - self.jacobian(state, drawn))
            for _ in range(8):
                state = state + (change := inverse @ self.solve(state, drawn)[0])
                if abs(change).max() < 1e-8:
                    return state
        return state * np.nan

    def step(self, bus, phase, power):
        """The currents that draw this MW + j Mvar at rest, on one `phase`, or on all for 0."""
        drawn, at = 0 * self.voltage, (bus, slice(phase - 1, phase) if phase else slice(None))
        drawn[at] = np.conj(power / self.voltage[at]) * (3 if phase else 1)
        return drawn

    def march(self, steps):
        """The times since some `steps`, the voltages and readings then, and the last state.

        It is an exponential Runge-Kutta rule of second order, for 10 s. The ripple is followed
        for 0.1 s, from another point in each run.
        """
        jacobian, runs = self.jacobian(self.start), steps.shape[-1]
        weights = list(islice(_weights(jacobian, 1 / 16e3), len(_STEPS)))
        state, clock, time, seen = self.start.repeat(runs, 1), 1.4 * np.arange(runs), -0.025, []

        def solve(time, state, clock):
            height = np.clip(min(time + 0.025, 0.1 + 2 * _RIPPLE - time) / (2 * _RIPPLE), 0, 1)
            drawn = steps * -np.expm1(-max(time, 0) / STEP_LAG)
            return self.solve(state, drawn, height * np.exp(2j * clock))

        for level, count in _STEPS:
            step, first, second = weights[level]
            for _ in range(count):
                rate, omega, *outputs = solve(time, state, clock)
                seen.append((time, *outputs))
                time, clock, moved = time + step, clock + step * OMEGA * omega, first @ rate
                later = solve(time, state + moved, clock)[0]
                state = state + moved + second @ (later - rate - jacobian @ moved)
        times, voltages, read = zip(*seen, strict=True)
        read = [
            {k: np.array([at[k] for at in own]) for k in own[0]} for own in zip(*read, strict=True)
        ]
        return np.array(times), np.array(voltages), read, state
