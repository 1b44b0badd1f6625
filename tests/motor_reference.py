"""A pump at the end of a cable, fed by one droop battery, in plain SciPy. It shares no code with
droopcert: the machine is the textbook's T circuit with its two fluxes as states, every inductor has
a current, and the frame turns at the nominal frequency. Quantities are per unit on 1 MVA and 480 V.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

OMEGA = 120 * np.pi
BATTERY, CABLE = 0.015 + 0.15j, (0.02 + 0.015j) / 0.48**2
BASE, LIGHTS, DROOP, FILTER = 0.2, 0.005, 0.01, 0.01
KVA, SHAFT, LOCKED, FACTOR, INERTIA, BREAKAWAY = 0.09, 0.075 / 0.09, 6, 0.3, 1, 0.1


def machine(output=SHAFT, current=LOCKED, factor=FACTOR):
    """R_s, each side's leakage, X_m, the rotor's resistance by slip, and the rated slip.

    The manual's rule fixes the split of the resistance: referred to a circuit with no rotor
    leakage, the rotor has 60% of the locked rotor's at standstill, and 30% at rated slip.
    """
    locked = (factor + 1j * np.sqrt(1 - factor**2)) / current

    def circuit(unknown):
        stator, leakage, mutual, rated = unknown

        def rotor(slip):
            part = 0.3 + 0.3 * (slip - rated) / (1 - rated)
            return part * locked.real * (1 + leakage / mutual) ** 2

        return stator, leakage, mutual, rotor, rated

    def mismatch(unknown):
        stator, leakage, mutual, rotor, rated = circuit(unknown)
        still, running = (
            stator + 1j * leakage + 1 / (1 / (1j * mutual) + 1 / (rotor(s) / s + 1j * leakage))
            for s in (1, rated)
        )
        shaft = (running.real - stator) * (1 - rated)
        return (still - locked).real, (still - locked).imag, abs(running) - 1, shaft - output

    return circuit(fsolve(mismatch, [0.02, 0.08, 1.5, 0.015], xtol=1e-12))


def start(until, star=False):
    """The times since the contactor closed, the speed, and the battery's current and voltage."""
    stator, leakage, mutual, rotor, rated = machine()
    to_currents = np.linalg.inv(mutual + leakage * np.eye(2))
    load = SHAFT / (1 - rated) / (BREAKAWAY + (1 - BREAKAWAY) * (1 - rated) ** 2)
    far = 1 / (CABLE + 1 / LIGHTS)
    plant = 1 / (1 + BATTERY * (BASE + far))
    before = abs(plant) ** 2 * (BASE + far).real

    def rates(_, y, tap):
        source, cable, *flux = y[:4] + 1j * y[4:8]
        speed, angle, power = y[8:]
        inner, cage = to_currents @ flux
        plant, well = (source - cable) / BASE, (cable - KVA * tap * inner) / LIGHTS
        off = DROOP * (before - power)
        phasors = OMEGA * np.array(
            [
                (np.exp(1j * angle) - plant - BATTERY * source) / BATTERY.imag,
                (plant - well - CABLE * cable) / CABLE.imag,
                tap * well - stator * inner - 1j * flux[0],
                -rotor(1 + off - speed) * cage - 1j * (1 - speed) * flux[1],
            ]
        )
        torque = (np.conj(flux[0]) * inner).imag
        torque -= load * (BREAKAWAY * np.clip(100 * speed, -1, 1) + (1 - BREAKAWAY) * speed**2)
        measured = (plant * np.conj(source)).real
        slow = torque / (2 * INERTIA), OMEGA * off, (measured - power) / FILTER
        return np.r_[phasors.real, phasors.imag, slow]

    def changeover(_, y, tap):
        return y[8] - DROOP * (before - y[10]) - 0.8 if tap < 1 else 1

    changeover.terminal = True
    first = np.array([plant * (BASE + far), plant * far, 0, 0])
    time, y = np.zeros(1), np.r_[first.real, first.imag, 0, 0, before][:, None]
    for tap in (3**-0.5, 1) if star else (1,):
        options = {"args": (tap,), "events": changeover, "rtol": 1e-6, "atol": 1e-8}
        part = solve_ivp(rates, (time[-1], until), y[:, -1], "LSODA", **options)
        time, y = np.r_[time, part.t[1:]], np.c_[y, part.y[:, 1:]]
    source, cable = y[:2] + 1j * y[4:6]
    return time, y[8], abs(source), abs(source - cable) / BASE
