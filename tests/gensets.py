"""Sites with gensets, and a machine's waveforms by a model that shares nothing with the package."""

from dataclasses import replace

import numpy as np
from microgrids import OMEGA, feeder_of, microgrid
from scipy.integrate import solve_ivp

from droopcert.core.inverters import Inverters
from droopcert.grid.reduction import reduce

R, X, H = 0.015, 0.16, 0.8
DATA = {
    "xd_pu": 2.4, "xq_pu": 1.3, "xd_transient_pu": 0.26, "leakage_pu": 0.08,
    "td0_transient_s": 2.5, "td0_subtransient_s": 0.035, "tq0_subtransient_s": 0.08,
    "gov_k": 8, "gov_t1": 0.01, "gov_t2": 0.02, "gov_t3": 0.2, "gov_t4": 0.25, "gov_t5": 0.009,
    "gov_t6": 0.0384, "gov_td": 0.024, "gov_max": 1.0, "gov_min": -0.1,
    "avr_k": 120, "avr_ta": 1, "avr_tb": 5, "avr_te": 0.06, "avr_max": 6, "avr_min": 0,
}  # fmt: skip


def gensets(*buses, data=(), **changes):
    """A table of sets of 1 MVA, with `DATA` and any other `data`."""
    ones = np.ones(len(buses))
    settings = {"rating": 1.0, "impedance": R + 1j * X, "inertia": H, "frequency_droop": 0.03}
    settings |= {"current_limit": 3.0}
    settings = {name: ones * value for name, value in (settings | changes).items()}
    own = {name: ones * value for name, value in (DATA | dict(data)).items()}
    return Inverters.at(buses, kind=("genset",) * len(buses), own=own, **settings)


def camp(before, more, table, exponent=2):
    """One set with these MW + j Mvar on each phase, and a line "Line.0-1" that closes on `more`."""
    phases = len(before)
    legs = [(0, p, None, power, exponent) for p, power in enumerate(before)]
    legs += [(0, p, None, -sum(before) / phases, 0) for p in range(phases)]
    legs += [(1, p, None, power, 2) for p, power in enumerate(more) if power]
    feeder = feeder_of(
        2, [(0, 1, 1e-6 + 1e-6j)], legs, phases=phases, opened=["Line.0-1"], grid=1e-6j
    )
    return reduce(feeder, table, islanded=True)


def mixed(seed, count=1, **changes):
    """A seeded microgrid whose first `count` sources are gensets, each with data of its own."""
    rng = np.random.default_rng([seed, 4])
    sort = {"unbalanced": seed % 2, "islanded": seed % 4 != 3, "exponent": [2, 0][seed // 2 % 2]}
    sort |= {"kinds": ("frequency", "regulated", "inertia"), "inverters": 2, "buses": 4}
    network = microgrid(seed, **sort | changes)
    table = network.origin.table
    is_set = np.arange(len(table.bus)) < count

    def drawn(others, low, high):
        return np.where(is_set, rng.uniform(low, high, len(is_set)), others)

    own = {
        name: drawn(np.nan, 0.8 * value, 1.2 * value) for name, value in DATA.items() if value > 0
    }
    table = replace(
        table,
        kind=tuple("genset" * each for each in is_set.tolist()),
        frequency_droop=drawn(table.frequency_droop, 0.02, 0.05),
        inertia=drawn(table.inertia, 0.5, 1.5),
        current_limit=np.where(is_set, 3.0, table.current_limit),
        own=own,
    )
    return reduce(network.origin.feeder, table, islanded=network.origin.change.islanded)


def waveforms(before, after, until, droop=0.03, **changes):
    """Times, Hz, and each phase's current and voltage, after a step between resistive loads.

    The windings are coupled inductances on Park's axes, with the equivalent circuit of Kundur's
    chapter 4. The delay is a chain of lags, and the limits are hard. Loads are in MW a phase.
    """
    p = DATA | changes
    xl, xd1 = p["leakage_pu"], p["xd_transient_pu"]
    xad, xaq = p["xd_pu"] - xl, p["xq_pu"] - xl
    xf, x1d = 1 / (1 / (xd1 - xl) - 1 / xad), 1 / (1 / (X - xl) - 1 / (xd1 - xl))
    x1q = 1 / (1 / (X - xl) - 1 / xaq)
    rf = (xad + xf) / OMEGA / p["td0_transient_s"]
    r1d = (x1d + xd1 - xl) / OMEGA / p["td0_subtransient_s"]
    r1q = (x1q + xaq) / OMEGA / p["tq0_subtransient_s"]
    # The windings d, field, damper, q, damper and zero, each with its current flowing in.
    inductance = np.diag([xl, xf, x1d, xl, x1q, X])
    inductance[:3, :3] += xad
    inductance[3:5, 3:5] += xaq
    inverse, resistance = np.linalg.inv(inductance), np.array([R, rf, r1d, R, r1q, R])
    ohms, stages = 1 / (3 * np.array(after)), 40

    load = sum(before)
    angle = np.angle(1 + (R + 1j * p["xq_pu"]) * load)
    i_d, i_q = load * np.sin(angle), load * np.cos(angle)
    field, torque = np.cos(angle) + R * i_q + p["xd_pu"] * i_d, load + R * load**2

    def phases(y):
        i, theta = inverse @ y[:6], y[6] - 2 * np.pi * np.arange(3)[:, None] / 3
        current = -(i[0] * np.cos(theta) - i[3] * np.sin(theta) + i[5])
        return i, theta, current, ohms[:, None] * current

    def held(state, rate, low, high):
        return 0.0 if (state >= high and rate > 0) or (state <= low and rate < 0) else rate

    def rates(_, y):
        speed, box, box_rate, first, second, throttle, lagged, efd, *engine = y[7:]
        throttle = min(max(throttle, p["gov_min"]), p["gov_max"])
        efd = min(max(efd, p["avr_min"]), p["avr_max"])
        i, theta, _, v = (each[..., 0] for each in phases(y[:, None]))
        v_d, v_q = 2 / 3 * v @ np.cos(theta), -2 / 3 * v @ np.sin(theta)
        applied = [v_d + speed * y[3], efd * rf / xad, 0, v_q - speed * y[0], 0, v.mean()]
        error = 1 - speed - droop * (throttle - torque) - box - p["gov_t1"] * box_rate
        closing = (first - second) / p["gov_t6"]
        asked = p["avr_k"] * (1 - np.hypot(v_d, v_q)) + field
        lagging = (asked - lagged) / p["avr_tb"]
        forcing = (lagged + p["avr_ta"] * lagging - efd) / p["avr_te"]
        return np.r_[
            OMEGA * (applied - resistance * i),
            OMEGA * speed,
            (engine[-1] + y[0] * i[3] - y[3] * i[0]) / (2 * H),
            box_rate,
            error / p["gov_t1"] / p["gov_t2"],
            (p["gov_k"] * (box + p["gov_t3"] * box_rate) - first) / p["gov_t5"],
            closing,
            held(throttle, second + p["gov_t4"] * closing, p["gov_min"], p["gov_max"]),
            lagging,
            held(efd, forcing, p["avr_min"], p["avr_max"]),
            -np.diff([throttle, *engine]) * stages / p["gov_td"],
        ]

    flux = inductance @ [-i_d, field / xad, 0, -i_q, 0, 0]
    start = np.r_[flux, 0, 1, 0, 0, 0, 0, torque, field, field, [torque] * stages]
    time = np.arange(0, until, 1e-3)
    y = solve_ivp(rates, (0, until), start, t_eval=time, rtol=2e-5, atol=1e-6).y
    return time, 60 * y[7], *phases(y)[2:]
