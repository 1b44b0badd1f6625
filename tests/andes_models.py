"""One balanced island for droopcert and for ANDES, whose classical machine is filtered droop.

GENCLS with D = 1/m_p and M = T/m_p is frequency droop with a filter T, a fixed voltage and
instantaneous lines. Its loads are impedances.
"""

from dataclasses import replace

import numpy as np
from microgrids import feeder_of, units

from droopcert.grid.reduction import reduce

DROOP, FILTER, IMPEDANCE = 0.01, 0.02, 0.015 + 0.15j


class Island:
    """A random tree in per unit on 1 MVA, whose inverters are half loaded."""

    def __init__(self, buses, inverters, seed=0):
        rng = np.random.default_rng(seed)
        self.buses, self.rating = buses, 4.0 / inverters
        ohms = rng.uniform(0.002, 0.006, buses) * np.exp(1j * rng.uniform(0.6, 1.1, buses))
        self.lines = [(int(rng.integers(k // 2, k)), k, ohms[k]) for k in range(1, buses)]
        self.loads = rng.uniform(0.5, 1.5, buses) * 2 / buses * (1 + 0.3j)
        self.at = np.r_[0, np.sort(rng.choice(np.arange(1, buses), inverters - 1, replace=False))]
        legs = [(k, 0, None, power, 2) for k, power in enumerate(self.loads)]
        legs += [(k, 0, None, -self.loads.sum() / inverters, 0) for k in self.at[1:]]
        feeder = feeder_of(buses, self.lines, legs, grid=0)
        slack = feeder.voltage[0] * (feeder.admittance @ feeder.voltage)[0].conj() + self.loads[0]
        self.feeder = feeder_of(buses, self.lines, [*legs, (0, 0, None, -slack, 0)], grid=0)

    def network(self, *, instantaneous=False):
        """Lines take no time at a nominal frequency that is high enough. m_p ω₀ stays as it is."""
        faster = 1e6 if instantaneous else 1
        settings = {"rating": self.rating, "impedance": IMPEDANCE, "filter": FILTER}
        settings |= {"frequency_droop": DROOP / faster, "voltage_droop": 0}
        table = units(*(f"b{k}" for k in self.at), **settings)
        table = replace(table, measured_at=("source",) * len(self.at))
        return reduce(replace(self.feeder, frequency=60.0 * faster), table, islanded=True)

    def system(self, step=None, add_machine=None):
        """In ANDES, unsolved. `step` is the bus, MW and time of an impedance switched in.

        `add_machine` adds something else in place of each GENCLS.
        """
        import andes

        andes.config_logger(stream_level=50, file=False)
        system = andes.System(no_output=True, default_config=True)
        system.config.mva, volts = 1, np.abs(self.feeder.voltage)
        for k, power in enumerate(self.loads * volts**2):
            system.add("Bus", idx=k, Vn=1, v0=volts[k], a0=np.angle(self.feeder.voltage[k]))
            system.add("PQ", bus=k, Vn=1, p0=power.real, q0=power.imag)
        for one, other, z in self.lines:
            system.add("Line", bus1=one, bus2=other, r=z.real, x=z.imag, Sn=1, Vn1=1, Vn2=1)
        machine = {"D": 1 / DROOP, "M": FILTER / DROOP, "ra": IMPEDANCE.real, "xd1": IMPEDANCE.imag}
        for k in self.at.tolist():
            both = {"bus": k, "Vn": 1, "Sn": self.rating}
            share = self.loads.sum().real / len(self.at)
            system.add("PV" if k else "Slack", idx=f"g{k}", v0=volts[k], p0=share, **both)
            if add_machine:
                add_machine(system, gen=f"g{k}", fn=60, **both)
            else:
                system.add("GENCLS", gen=f"g{k}", fn=60, **both, **machine)
        if step:
            bus, power, time = step
            system.add("Shunt", idx="step", bus=bus, Vn=1, Sn=1, g=power / volts[bus] ** 2, u=0)
            system.add("Toggle", model="Shunt", dev="step", t=time)
        system.setup()
        return system


def andes_eigenvalues(system):
    """Without the zero of the island's angle."""
    assert system.PFlow.run()
    system.EIG.run()
    return system.EIG.mu[np.argsort(np.abs(system.EIG.mu))[1:]]
