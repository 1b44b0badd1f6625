"""Seeded random networks."""

import numpy as np

import droopcert as dc


def ordinary(rng, buses, ties=0, stiff=0, decades=1.0, angle=0.15):
    """A random tree of ordinary lines, with `ties` more lines, some of them parallel."""
    near = np.arange(1, buses)
    far = rng.integers(0, near)
    extra = rng.integers(0, buses, ties)
    near = np.append(near, extra)
    far = np.append(far, (extra + rng.integers(1, buses, ties)) % buses)
    b = 10 ** rng.uniform(-decades / 2, decades / 2, len(near))
    return dc.Network(
        near,
        far,
        g=b * rng.uniform(0.1, 2, len(near)),
        b=b,
        angle=rng.uniform(-angle, angle, len(near)),
        stiff=rng.choice(buses, stiff, replace=False),
    )


def ring():
    """The five-microgrid case, typed here apart from the bundled one."""
    z = np.array([1.2030, 1.0300, 1.4512, 1.5042, 1.4680]) + 1j * np.array(
        [1.1034, 0.7400, 1.3083, 1.3554, 1.1550]
    )
    return dc.Network([0, 0, 1, 2, 3], [1, 2, 4, 3, 4], g=(1 / z).real, b=-(1 / z).imag)


def flow_change(network, x):
    """The extra power that leaves each inverter at the deviations x, line by line."""
    full = np.zeros(network.n_buses)
    full[network.inverter_buses] = x
    power = np.zeros(network.n_buses)
    for here, there, coupling in zip(
        network.ends, network.ends[::-1], network.coupling, strict=True
    ):
        np.add.at(power, here, (coupling * (1 - np.exp(1j * (full[here] - full[there])))).real)
    return power[network.inverter_buses]
