"""Seeded microgrids for the full model, and the two-unit example of its documentation."""

from dataclasses import replace

import numpy as np

from droopcert.core.feeder import GROUND, Branches, Feeder, Loads
from droopcert.core.inverters import Inverters
from droopcert.core.voltage_law import VoltageLaw
from droopcert.grid.powerflow import solve
from droopcert.grid.reduction import reduce

KINDS = ("frequency", "regulated", "inertia", "angle")
"""Frequency droop with static Q-V droop, with the voltage integrator, and with inertia; and the
paper's angle and voltage droop."""
OMEGA = 2 * np.pi * 60
DELTA = np.eye(3) - 1 / 3
"""The admittance matrix of a delta that draws what a wye of 1 does from balanced voltages."""


def feeder_of(
    buses, lines, legs, *, phases=1, shunts=(), opened=(), grid=0.002 + 0.02j, balanced=True
):
    """A solved feeder in per unit on 1 MVA. Bus k is "bk", and the grid feeds b0 through `grid`.

    A line is (from, to, impedance or its matrix), named "Line.from-to". A leg is (bus, phase,
    return phase or None, power at 1 pu, exponent), phases from 0. A shunt is (bus, admittance or
    its matrix). A line of negative reactance is a series capacitor, and a line to `None` is a
    grounding transformer. One phase stands for a `balanced` three, or else is a real single phase.
    """
    nominal, own = 1 / np.sqrt(phases), np.arange(phases)
    blocks = []
    for one, other, z in [*lines, *([(buses, 0, grid)] if grid else [])]:
        if other is None:
            y = np.full((phases, phases), 1 / phases / z)
            blocks.append((f"Transformer.{one}", "transformer", one * phases + own, y))
            continue
        y = np.linalg.inv(z if np.ndim(z) else z * np.eye(phases))
        name, kind = ("Source", "source") if one == buses else (f"Line.{one}-{other}", "line")
        if np.max(np.imag(z)) < 0:
            name = f"Capacitor.{one}-{other}"
        nodes = np.r_[one * phases + own, other * phases + own]
        blocks.append((name, kind, nodes, np.kron([[1, -1], [-1, 1]], y)))
    for k, y in shunts:
        matrix = y if np.ndim(y) else y * np.eye(phases)
        blocks.append((f"Shunt.{k}", "shunt", k * phases + own, matrix))
    names, kinds, nodes, matrices = zip(*blocks, strict=True)
    bus, phase, back, power, exponent = zip(*legs, strict=True) if legs else [()] * 5
    total, power = buses + bool(grid), np.array(power, dtype=complex)
    returns = [GROUND if p is None else k * phases + p for k, p in zip(bus, back, strict=True)]
    flat = Feeder(
        name="microgrid",
        bus_names=(*(f"b{k}" for k in range(buses)), "grid")[:total],
        coordinates=np.full((total, 2), np.nan),
        node_bus=np.repeat(np.arange(total), phases),
        node_phase=np.tile(own + (phases > 1 or not balanced), total),
        voltage=np.tile(nominal * np.exp(-2j * np.pi * own / 3), total),
        nominal=np.full(total * phases, nominal),
        branches=Branches(
            names=names,
            kind=np.array(kinds),
            closed=np.array([name not in opened for name in names]),
            owner=np.repeat(np.arange(len(names)), [m.size for m in matrices]),
            row=np.concatenate([np.repeat(ends, len(ends)) for ends in nodes]),
            column=np.concatenate([np.tile(ends, len(ends)) for ends in nodes]),
            admittance=np.concatenate([m.ravel() for m in matrices]).astype(complex),
        ),
        loads=Loads(
            names=tuple(f"Load.{k}" for k in range(len(power))),
            generator=power.real < 0,
            node=np.array(bus, dtype=np.intp) * phases + np.array(phase, dtype=np.intp),
            return_node=np.array(returns, dtype=np.intp),
            power=power,
            law=VoltageLaw.exponential(np.array(exponent, dtype=float)),
            regulates=np.zeros(len(power), dtype=bool),
            rating=np.full(len(power), np.nan),
        ),
        source_nodes=(buses if grid else 0) * phases + own,
    )
    return solve(flat)


def microgrid(
    seed,
    *,
    unbalanced=False,
    islanded=True,
    kinds=KINDS,
    exponent=2.0,
    measured_at=None,
    generators=False,
    buses=None,
    inverters=None,
    current_limit=1.0,
    loading=0.45,
    tie=False,
    single_phase=False,
    three_wire=False,
    ripple_free=0.0,
    banks=0,
    series=False,
    services=0,
):
    """A radial network of 4 to 7 buses and 2 to 4 inverters with usual settings, mostly stable.

    Loads follow the voltage to this `exponent`, and take this part of the ratings. Each inverter is
    of one of these `kinds`, and measures at its "terminal", its "source" or, by default, either.
    `tie` adds a closed line from the last bus to b0.

    `single_phase` puts the last inverter of an `unbalanced` network on one phase, and makes any
    other network a real single-phase one. With `three_wire`, some three-phase inverters have no
    neutral, and an island in which none has one gets a grounding transformer. `ripple_free` is
    the chance that an inverter is so. There are this many capacitor `banks`, in wye or delta, and
    a capacitor in `series` with the last inverter's line. Half of the load moves to this many
    `services`, each a bus of its own, of which the first two are long and heavily loaded.
    """
    rng, extra = np.random.default_rng(seed), np.random.default_rng([seed, 2])
    buses = buses or int(rng.integers(4, 8))
    count, phases = inverters or int(rng.integers(2, 5)), 3 if unbalanced else 1
    rating = rng.uniform(0.5, 1.5, count)

    def impedance():
        z = rng.uniform(0.01, 0.04) * np.exp(1j * rng.uniform(0.5, 1.2)) * min(1, 3 / count)
        mutual = np.triu(rng.uniform(0.2, 0.45, (phases, phases)), 1)
        return z * np.eye(phases) + (0.5 * z.real + 1j * z.imag) * (mutual + mutual.T)

    lines = [(int(rng.integers(k // 2, k)), k, impedance()) for k in range(1, buses)]
    lines += [(buses - 1, 0, impedance())] * tie
    weights = rng.uniform(0.3, 1, (buses, phases)) * (rng.random((buses, 1)) < 0.75)
    weights[-1] += 0.3
    weights *= loading * rating.sum() / weights.sum()
    legs, load = [], weights.sum()
    weights /= 2 if services else 1
    for (bus, phase), weight in np.ndenumerate(weights):
        back = (phase + 1) % 3 if unbalanced and bus % 3 == 1 else None
        legs += [(bus, phase, back, weight * (1 + 1j * rng.uniform(0, 0.4)), exponent)] * bool(
            weight
        )
    at = np.sort(rng.choice(buses, count, replace=False))
    lone = int(extra.integers(3)) if single_phase and unbalanced else None
    if lone is not None:
        rating[-1] /= 3
    for bus, mva in zip(at, rating, strict=True):
        dispatch = loading * mva * (rng.uniform(0.6, 1) + 1j * rng.uniform(0, 0.3))
        on = [lone] if bus == at[-1] and lone is not None else range(phases)
        legs += [(bus, phase, None, -dispatch / len(on), 0) for phase in on]
    if generators:
        legs += [(bus, bus % phases, None, -0.05, 0) for bus in range(buses) if bus not in at]

    kind = rng.choice(kinds, count)
    angle, droop = kind == "angle", rng.uniform(0.005, 0.03, count)
    reactance, voltage_droop = rng.uniform(0.1, 0.2, count), rng.uniform(0.03, 0.06, count)
    tau = rating / (droop * OMEGA)
    places = rng.choice(["terminal", "source"], count).tolist()
    table = Inverters.at(
        (*(f"b{bus}" for bus in at[:-1]), f"b{at[-1]}" + ("" if lone is None else f".{lone + 1}")),
        rating=rating,
        impedance=reactance * (1 / rng.uniform(4, 10, count) + 1j),
        frequency_droop=np.where(angle, np.nan, droop),
        voltage_droop=np.where(angle, np.nan, voltage_droop),
        filter=np.where(angle, np.nan, rng.uniform(0.01, 0.05, count)),
        inertia=np.where(kind == "inertia", rng.uniform(0.2, 1, count), np.nan),
        voltage_ki=np.where(kind == "regulated", rng.uniform(3, 8, count), np.nan),
        damping=np.where(angle, tau * rng.uniform(10, 40, count), np.nan),
        tau=np.where(angle, tau, np.nan),
        voltage_damping=np.where(angle, rating / voltage_droop, np.nan),
        voltage_tau=np.where(angle, 0.05 * rating / voltage_droop, np.nan),
        measured_at=tuple(measured_at or place for place in places),
        current_limit=np.full(count, current_limit),
    )
    if ripple_free:
        table = replace(table, own={"ripple_free": 1.0 * (extra.random(count) < ripple_free)})
    shunts = [
        (bus, 1j * load * extra.uniform(0.05, 0.4) * (DELTA if delta and unbalanced else 1))
        for bus, delta in zip(extra.permutation(buses), extra.random(banks) < 0.5, strict=False)
    ]
    more_lines, more_legs = _services(extra, buses, services, phases, load / 2, exponent)
    total = buses + services + series
    if series:
        one, other, z = lines[at[-1] - 1]
        capacitor = -1j * extra.uniform(0.2, 0.7) * z[0, 0].imag
        lines[at[-1] - 1], more_lines = (
            (one, total - 1, z),
            [*more_lines, (total - 1, other, capacitor)],
        )
    if three_wire and unbalanced:
        whole = np.arange(count) < count - (lone is not None)
        three = whole & ((extra.random(count) < 0.5) | (np.arange(count) == 0))
        table = replace(table, wires=np.where(three, 3.0, np.nan))
        lines += [(at[0], None, extra.uniform(0.03, 0.1) * (0.3 + 1j))] * bool(
            islanded and three[whole].all()
        )
    circuit = total, lines + more_lines, legs + more_legs
    feeder = feeder_of(*circuit, phases=phases, shunts=shunts, balanced=not single_phase)
    return reduce(feeder, table, islanded=islanded)


def _services(rng, buses, count, phases, load, exponent):
    """Lines and legs. A long service drops 4% to 12% of the voltage, the others 0.3% at most."""
    long, lines, legs = np.arange(count) < 2, [], []
    weights = rng.uniform(0.5, 1.5, (count, phases)) * np.where(long, count / 5, 1)[:, None]
    sags = np.where(long, rng.uniform(0.04, 0.12, count), rng.uniform(5e-4, 3e-3, count))
    for bus, (weight, sag) in enumerate(zip(weights, sags, strict=True), buses):
        power = load * weight / weights.sum() * (1 + 1j * rng.uniform(0, 0.4))
        z = sag / phases / np.abs(power).max() * np.exp(1j * rng.uniform(0.1, 0.6))
        lines.append((int(rng.integers(buses)), bus, z))
        legs += [(bus, phase, None, each, exponent) for phase, each in enumerate(power)]
    return lines, legs


def two_units(droop=0.02, **changes):
    """Two regulated units of 1 MVA on one short line, with impedance loads of 0.6 and 0.3."""
    line = [(0, 1, 0.002 + 0.003j)]
    legs = [(0, 0, None, 0.6, 2), (1, 0, None, 0.3, 2), (1, 0, None, -0.45, 0)]
    feeder = feeder_of(2, line, legs, grid=0)
    supply = feeder.voltage[0] * (feeder.admittance @ feeder.voltage)[0].conj() + 0.6
    feeder = feeder_of(2, line, [*legs, (0, 0, None, -supply, 0)], grid=0)
    settings = {"rating": 1.0, "impedance": 0.002 + 0.05j, "frequency_droop": droop}
    settings |= {"voltage_droop": 0.05, "voltage_ki": 5.86, "filter": 0.01} | changes
    columns = {name: np.full(2, value) for name, value in settings.items()}
    return reduce(feeder, Inverters.at(("b0", "b1"), **columns), islanded=True)


def seeded(seed, **changes):
    """Any sort of microgrid: unbalanced, on the grid, meshed, with generators, constant power."""
    sort = {"unbalanced": seed % 2, "islanded": seed % 3 > 0, "exponent": [2, 0][seed // 2 % 2]}
    return microgrid(seed, **sort | {"generators": seed % 5 == 0, "tie": seed % 7 < 2} | changes)


def units(*buses, **changes):
    """A table of usual frequency-droop units of 1 MVA."""
    settings = {"rating": 1.0, "impedance": 0.02 + 0.15j, "frequency_droop": 0.01}
    settings |= {"voltage_droop": 0.05, "filter": 0.02} | changes
    return Inverters.at(buses, **{k: np.ones(len(buses)) * v for k, v in settings.items()})
