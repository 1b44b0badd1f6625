"""Seeded certified results with nothing to spare, on small and awkward networks."""

import math

import numpy as np

import droopcert as dc

MOST_BUSES = 6


def awkward(rng, method, most_buses=MOST_BUSES):
    """A mesh with stiff buses, g of either sign, lossless lines and unequal ends.

    The methods that allow them also get b ≤ 0, unrelated ends and zero couplings.
    """
    buses = int(rng.integers(2, most_buses + 1))
    extra = rng.integers(0, buses, rng.integers(0, buses))
    near = np.append(np.arange(1, buses), extra)
    far = np.append(
        rng.integers(0, np.arange(1, buses)), (extra + rng.integers(1, buses, len(extra))) % buses
    )
    if rng.random() < 0.1:  # Islands, or no line at all.
        kept = rng.random(len(near)) < 0.5
        near, far = near[kept], far[kept]
    lines = len(near)
    stiff = rng.choice(buses, min(buses - 1, rng.choice([0, 0, 1, 2])), replace=False)
    b = 10 ** rng.uniform(-1, 1, lines)
    g = b * rng.uniform(-1, 3, lines) * (rng.random(lines) > 0.15)
    angle = rng.uniform(-0.4, 0.4, lines) * (rng.random() > 0.2)
    rest = {"stiff": stiff, "names": [f"bus {k}" for k in range(buses)]}
    if rng.random() < 0.3:
        return dc.Network(near, far, g, b, angle, **rest)
    sign = np.array([[1], [-1]])
    apart = rng.uniform(-4.99e-4, 4.99e-4, lines)
    coupling = (1 + sign * apart) * (g + 1j * b) * np.exp(1j * sign * angle)
    if method in ("max-norm", "lure") and rng.random() < 0.6:
        wild = rng.normal(size=(2, lines)) + 1j * rng.normal(size=(2, lines))
        kind = rng.random((2, lines))
        coupling = np.select([kind < 0.4, kind < 0.5, kind < 0.55], [wild, wild.real, 0], coupling)
    return dc.Network(near, far, coupling=coupling, **rest)


def demand(rng, network, method):
    """One of the ways to ask for a region."""
    widest = math.pi if method == "max-norm" else 2.0
    kind = rng.integers(4)
    if kind == 0:
        return {"margin": widest * rng.uniform(0.01, 1)}
    if kind == 1:
        return {"margin": widest * rng.uniform(0.01, 1, network.n_lines)}
    if kind == 2 and method != "max-norm":
        return {"alpha": 1 + np.abs(network.g / np.maximum(network.b, 0.1)) * rng.uniform(0.5, 3)}
    if method == "max-norm":
        return {"radius": min(math.pi, rng.uniform(0.01, 3.4))}
    return {"radius": 10 ** rng.uniform(-3, -0.5)}


def design(rng, network, method):
    """The least damping for a random demand, and the keywords that `check` takes for the same."""
    count = network.n_inverters
    asked = demand(rng, network, method) | {
        "method": method,
        "tau": 10 ** rng.uniform(-2, 2, count) if rng.random() < 0.7 else 1.0,
        "rate": rng.choice([0, 10 ** rng.uniform(-3, 0)]),
        "drift": rng.choice([0, rng.uniform(0, 0.2)]),
        "swing": 10 ** rng.uniform(-3, 0, count) * (rng.random() < 0.3),
    }
    limits = {"norm": rng.choice([1, 2, 2, 2, 2, 2, 2, math.inf]), "cost": rng.uniform(1, 5, count)}
    plan = dc.design(network, **asked, **limits)
    if plan.certified and rng.random() < 0.15:
        low = plan.damping * rng.choice([0, 1, 2], count)
        high = np.maximum(low, plan.damping * rng.choice([0.98, 1, math.inf], count))
        plan = dc.design(network, **asked, **limits, min_damping=low, max_damping=high)
    return plan, asked


def tight(seed, method, most_buses=MOST_BUSES):
    """A design, or what `check` finds for settings near one: most often the largest region."""
    rng = np.random.default_rng(seed)
    designer = {"diagonal": "eip", "lure": "max-norm"}.get(method, method)
    while True:
        network = awkward(rng, method, most_buses)
        result, asked = design(rng, network, designer)
        if result.certified and (method != designer or rng.random() < 0.4):
            damping = result.damping * rng.uniform(1, 2, network.n_inverters)
            damping += rng.choice([0, 0.1])
            largest = {"tau": asked["tau"], "drift": asked["drift"]}
            asked = rng.choice([asked, largest, largest | {"rate": 0}, largest | {"rate": 0}])
            result = dc.check(network, damping, **asked | {"method": method})
        if result.certified:
            return result
