"""The devices of `mixed_reference`, from the manual and the textbooks. They share no code with
droopcert, and each machine has other states than it has there.

Each is made from its row, its terminal's voltages at rest and, for a source, its current at rest.
Its `start` has its states. `current` is what it delivers, per unit on its rating, and `rates`
also gives its readings. Arrays have a row for each phase and a column for each run. The frame
turns at `omega` pu, and the `carrier` is e^(2jωt), or 0 for the averaged model.
"""

from types import SimpleNamespace

import numpy as np
from motor_reference import machine
from numpy.polynomial import Polynomial
from scipy import optimize, signal

OMEGA = 120 * np.pi


def mean(values):
    return values.sum(axis=0) / len(values)


class Device:
    def __init__(self, row, v):
        self.p = SimpleNamespace(**row)
        self.turn = np.exp(-2j * np.pi / 3 * np.arange(len(v)))[:, None]

    def current(self, x):
        return x.i

    def sequences(self, values):
        return mean(values / self.turn), mean(values * self.turn) * (len(values) == 3)


class Source(Device):
    """Each phase is a voltage behind R + jX."""

    def __init__(self, row, v, i):
        super().__init__(row, v)
        self.z, self.power = row["r_pu"] + 1j * row["x_pu"], mean(v * i.conj())
        self.emf, self.level = self.sequences(v + self.z * i)[0], mean(abs(v))

    def stator(self, x, emf, v, omega):
        drop = (self.z.real + 1j * omega * self.z.imag) * x.i
        return OMEGA / self.z.imag * (emf * self.turn - v - drop)


class Battery(Source):
    def __init__(self, row, v, i):
        super().__init__(row, v, i)
        self.start = {"i": i, "angle": 0.0, "power": self.power}

    def speed(self, x):
        return 1 - self.p.frequency_droop_pct / 100 * (x.power - self.power).real

    def rates(self, x, v, omega, carrier):
        size = abs(self.emf) - self.p.voltage_droop_pct / 100 * (x.power - self.power).imag
        measured = mean(v * (x.i.conj() + carrier * x.i))
        return {
            "i": self.stator(x, size * np.exp(1j * (x.angle + np.angle(self.emf))), v, omega),
            "angle": OMEGA * (self.speed(x) - omega),
            "power": (measured - x.power) * 1000 / self.p.filter_ms,
        }, {}


class Genset(Source):
    """The rotor's three windings have their fluxes as states, as in Kundur's chapter 4. The
    engine's delay is a Padé approximant of order 3, and no limiter acts."""

    def __init__(self, row, v, i):
        super().__init__(row, v, i)
        p, x = self.p, row["x_pu"]
        transient, self.inner = p.xd_transient_pu - p.leakage_pu, x - p.leakage_pu
        xad, xaq = p.xd_pu - p.leakage_pu, p.xq_pu - p.leakage_pu
        pairs = (transient, xad), (self.inner, transient), (self.inner, xaq)
        self.leakage = np.array([[1 / (1 / less - 1 / more)] for less, more in pairs])
        times = np.c_[[p.td0_transient_s, p.td0_subtransient_s, p.tq0_subtransient_s]]
        self.losses, self.xad = (self.leakage + np.c_[[xad, transient, xaq]]) / times, xad

        current = self.sequences(i)[0]
        self.d_axis = np.exp(1j * np.angle(self.emf + 1j * (p.xq_pu - x) * current)) / 1j
        self.torque, current = (self.emf * current.conj()).real, current / self.d_axis
        mutual = self.emf / self.d_axis / 1j - self.inner * current
        self.field = mutual.real + xad * current.real
        flux = np.array(
            [mutual.real + self.leakage[0] * self.field / xad, mutual.real, mutual.imag]
        )

        s = Polynomial([0, 30])
        leads = p.gov_k * (1 + p.gov_t3 * s) * (1 + p.gov_t4 * s)
        lags = s * (1 + p.gov_t1 * s * (1 + p.gov_t2 * s)) * (1 + p.gov_t5 * s) * (1 + p.gov_t6 * s)
        early, late = (Polynomial([120, 60, 12, 1])(k * p.gov_td * s) for k in (-1, 1))
        above = [(leads * each).coef[::-1] for each in (late, early)]
        below = (lags + p.frequency_droop_pct / 100 * leads) * late
        self.governor = signal.tf2ss(above, below.coef[::-1])[:3]
        self.start = {"i": i, "angle": 0.0, "speed": 1.0, "flux": flux, "field": self.field}
        self.start |= {"lagged": 0.0, "governor": np.zeros((below.degree(), 1))}

    def speed(self, x):
        return x.speed[0]

    def rates(self, x, v, omega, carrier):
        p, (a, b, c), axis = self.p, self.governor, self.d_axis * np.exp(1j * x.angle[0])
        forward, backward = self.sequences(x.i)
        current = (forward + np.conj(backward * carrier)) / axis

        def subtransient(flux):
            field, d_damper, q_damper = self.inner * flux / self.leakage
            return field + d_damper + 1j * q_damper

        mutual = (linked := subtransient(x.flux)) - self.inner * current
        flux = self.losses * ([mutual.real, mutual.real, mutual.imag] - x.flux) / self.leakage
        flux[0] += self.losses[0] * x.field[0] / self.xad
        emf = axis * (1j * x.speed * linked + subtransient(flux) / OMEGA)
        throttle, torque = self.torque + c @ x.governor
        reactive = (mean(v * (x.i.conj() + carrier * x.i)) - self.power).imag
        error = p.avr_k * (self.level - mean(abs(v)) - p.voltage_droop_pct / 100 * reactive)
        lagging = (error - x.lagged) / p.avr_tb
        return {
            "i": self.stator(x, emf, v, omega),
            "angle": OMEGA * (x.speed - omega),
            "speed": (torque - (linked.conj() * current).imag) / (2 * p.inertia_s),
            "flux": flux,
            "field": (self.field + x.lagged + p.avr_ta * lagging - x.field) / p.avr_te,
            "lagged": lagging,
            "governor": 30 * (a @ x.governor + b * (1 - x.speed)),
        }, {"throttle": throttle, "field": x.field}


class Solar(Device):
    """At fixed power, or with the three curves of IEEE 1547 for category B."""

    def __init__(self, row, v):
        super().__init__(row, v)
        self.dispatch, self.curves = row["p_kw"] / row["rating_kva"], "volt_var" in row
        level, voltage = mean(abs(v)), self.sequences(v)[0]
        asked = self.asked(level, 0 * level)
        self.start = {"i": np.conj(self.power(asked) / voltage), "angle": np.angle(voltage)}
        self.start |= {"slip": 0.0, "level": level, "asked": asked}

    def asked(self, level, hertz):
        """By the frequency-watt, the volt-watt and the volt-var curve."""
        active = self.dispatch - np.clip((hertz - 0.036) / 3, 0, self.dispatch) * self.curves
        reactive = np.interp(level, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44]) * self.curves
        ceiling = np.interp(level, [1.06, 1.1], [1, 0.2 if self.curves else 1])
        return np.vstack([active, ceiling, reactive])

    def power(self, asked):
        return np.minimum(asked[:2].min(axis=0), np.sqrt(1 - asked[2] ** 2)) + 1j * asked[2]

    def current(self, x):
        return x.i * self.turn

    def rates(self, x, v, omega, carrier):
        voltage, hertz = self.sequences(v)[0], x.slip / (2 * np.pi)
        error = (voltage * np.exp(-1j * x.angle)).imag
        turning = 50 * error + x.slip - OMEGA * (omega - 1)
        wanted = self.power(x.asked).conj() * np.exp(1j * x.angle) / abs(voltage)
        return {
            "i": (wanted - x.i) / 0.005 + 1j * turning * x.i,
            "angle": turning,
            "slip": 900 * error,
            "level": 60 * (mean(abs(v)) - x.level),
            "asked": (self.asked(x.level, hertz) - x.asked) * [[0.46], [0.23], [0.46]],
        }, {"PLL": hertz, "PV current": abs(x.i)}


class Motor(Device):
    """The T circuit for each sequence, with its fluxes as states. Its torque has the ripple."""

    def __init__(self, row, v):
        super().__init__(row, v)
        fitted = machine(0.8, row["locked_rotor_pu"], row["locked_rotor_pf"])
        self.stator, leakage, mutual, self.rotor, _ = fitted
        self.to_currents = np.linalg.inv(mutual + leakage * np.eye(2))

        def steady(slip, voltage):
            """The fluxes, the torque and the power."""
            losses = np.diag([self.stator, self.rotor(slip)]) @ self.to_currents
            flux = np.linalg.solve(losses + 1j * np.diag([1, slip]), [voltage, 0])
            i = self.to_currents[0] @ flux
            return flux, (flux[0].conj() * i).imag, (voltage * i.conj()).real

        def slip_at(excess):
            return optimize.brentq(excess, 0, 0.04, xtol=1e-14)

        slip = slip_at(lambda s: steady(s, 1)[2] + row["p_kw"] / row["rating_kva"])
        size = steady(slip, 1)[1] / (0.1 + 0.9 * (1 - slip) ** 2)
        self.load = lambda speed: size * (0.1 + 0.9 * speed**2)
        forward, backward = (each.item() for each in self.sequences(v))
        slip = slip_at(lambda s: steady(s, forward)[1] - self.load(1 - s))
        self.start = {"forward": steady(slip, forward)[0][:, None], "speed": 1 - slip}
        self.start |= {"backward": steady(1, backward)[0][:, None]}
        slips = np.geomspace(slip, 1, 40)
        self.pull_out = slips[(np.diff([steady(s, 1)[1] for s in slips]) < 0).argmax() or -1]

    def current(self, x):
        own = self.to_currents[0]
        return -(own @ x.forward) * self.turn - (own @ x.backward) / self.turn

    def rates(self, x, v, omega, carrier):
        found, slips = {}, {"forward": omega - x.speed[0], "backward": omega + x.speed[0]}
        # The manual's rule: the negative sequence meets the locked rotor's impedance.
        rotors = self.rotor(slips["forward"]), self.rotor(1) * slips["backward"]
        for name, voltage, rotor in zip(slips, self.sequences(v), rotors, strict=True):
            flux = getattr(x, name)
            i, cage = self.to_currents @ flux
            stator = voltage - self.stator * i - 1j * omega * flux[0]
            found[name] = OMEGA * np.array([stator, -rotor * cage - 1j * slips[name] * flux[1]])
        (one, other), pull = (x.forward, x.backward), self.to_currents[0, 1]
        mixed = (one[0] * other[1] - other[0] * one[1]) * carrier
        torque = pull * (one[0].conj() * one[1] - other[0].conj() * other[1] - mixed).imag
        found["speed"] = (torque - self.load(x.speed)) / (2 * self.p.inertia_s)
        return found, {"slip": slips["forward"]}


class Drive(Device):
    def __init__(self, row, v):
        super().__init__(row, v)
        self.power = row["p_kw"] / row["rating_kva"]
        self.start = {"i": self.power / self.sequences(v)[0].conj()}

    def current(self, x):
        return x.i * self.turn

    def rates(self, x, v, omega, carrier):
        return {"i": (self.power / self.sequences(v)[0].conj() - x.i) / 0.02}, {}
