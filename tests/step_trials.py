"""Certified steps and waveforms, tried on the unreduced nonlinear circuit."""

from dataclasses import replace

import numpy as np
from full_reference import STEP_LAG, Reference
from microgrids import microgrid
from scipy import linalg

from droopcert.core.voltage_law import CURRENT, POWER, Curve, VoltageLaw
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.plant import steady_state
from droopcert.grid.reduction import reduce


def varied(seed):
    """A plant and its demands. Over the seeds they have every combination of features."""
    rng = np.random.default_rng([seed, 1])
    network = microgrid(
        seed,
        unbalanced=seed % 3 == 1,
        islanded=seed % 4 != 3,
        exponent=rng.choice([0.0, 0.0, 1.0, 2.0]),
        generators=rng.random() < 0.25,
        current_limit=rng.choice([1.0, 1.0, 1.5]),
        loading=rng.uniform(0.3, 0.65),
        tie=rng.random() < 0.25,
    )
    if rng.random() < 0.3:
        network = with_kinks(network, rng.uniform(0.002, 0.03))
    bands = rng.choice([0.02, 0.02, 0.005]), rng.choice([0.1, 0.1, 0.2])
    return steady_state(network), Requirements(rng.choice([1.0, 1.0, 0.8]), *bands)


def with_kinks(network, width):
    """Loads of constant P and constant-current Q, which are impedances this far from rest."""
    origin = network.origin
    feeder, (low, high) = origin.feeder, (1 - width, 1 + width)
    active, reactive = (
        ((0, 0, low**-k), (0, 0, low**-k), normal, (0, 0, high**-k))
        for k, normal in ((2, POWER), (1, CURRENT))
    )
    curves = Curve(active, reactive, (0.0, low, high)), Curve.exponential(0.0)
    law = VoltageLaw(curves, feeder.loads.generator.astype(np.intp), feeder.across())
    feeder = replace(feeder, loads=replace(feeder.loads, law=law))
    return reduce(feeder, origin.table, islanded=origin.islanded)


class Evaluation:
    """A plant's unreduced circuit, on which steps are tried.

    A *use* is the most that a run takes of any limit's room at rest, so over 1 is a breach.
    """

    def __init__(self, plant, requirements):
        self.plant, self.requirements, self.reference = plant, requirements, Reference(plant)
        self.until = np.clip(8 / -np.linalg.eigvals(plant.model.A).real.max(), 0.2, 4.0)

    def uses(self, buses, sizes, waveform=None):
        """Of a step of each size in MW at its bus; and then of any `waveform`."""
        power = np.conj(self.requirements.current)
        each = [
            self.reference.step(bus, power * w)(1.0)[0] for bus, w in zip(buses, sizes, strict=True)
        ]
        steps = np.hstack(each)

        def drawn(time):
            left = np.exp(-time / STEP_LAG)
            found = steps * (1 - left), steps * left / STEP_LAG
            return (
                tuple(map(np.hstack, zip(found, waveform(time), strict=True)))
                if waveform
                else found
            )

        with np.errstate(all="ignore"):
            run = self.reference.march(self.until, drawn, len(each) + bool(waveform))
        return np.nan_to_num(self._use(run), nan=np.inf)

    def at_the_limit(self, result, factor=1.0):
        """The uses of every bus's step in both signs, and then of a hostile waveform.

        Where the quick integrator finds a use near 1, or diverges, Radau's method decides.
        """
        buses = np.tile(result.steps.buses, 2)
        sizes = factor * np.r_[result.steps.size, -result.steps.size]
        waveform = self.hostile(factor * result.load_share) if result.load_share > 0 else None
        uses, power = self.uses(buses, sizes, waveform), np.conj(self.requirements.current)
        for k in np.argsort(-uses)[: (uses > 0.995).sum()]:
            drawn = self.reference.step(buses[k], power * sizes[k]) if k < len(buses) else waveform
            run = self.reference.run(self.until, drawn)
            parts = {name: getattr(run, name).T[..., None] for name in run._fields[1:5]}
            (uses[k],) = self._use(run._replace(**parts))
            if uses[k] > 1:
                break
        return uses

    def real_step(self, result, weakest=4):
        """The least step of either sign that reaches a limit, at the buses proved weakest."""
        order = np.argsort(result.steps.size)[:weakest]
        factors = np.array([1, 1.03, 1.07, 1.12, 1.2, 1.35, 1.6, 2, 2.6, 3.5, 5, 8, 16])
        sizes = np.outer([1, -1], factors) * result.step
        buses = result.steps.buses[order]
        uses = self.uses(buses.repeat(sizes.size), np.tile(sizes.ravel(), len(buses)))
        worst = np.maximum.accumulate(uses.reshape(-1, len(factors)).max(axis=0).clip(max=10))
        return result.step * np.interp(1, np.r_[0, worst], np.r_[0, factors])

    def _use(self, run):
        laws, reference, requirements = self.reference.laws, self.reference, self.requirements
        rest = reference._solve(0.0, reference.start[:, None], None)[1]
        level, level_at_rest = reference.mean @ run.terminal, reference.mean @ rest[1]
        uses = [
            (run.current - rest[0]) / (laws.current_limit[reference.owner, None] - rest[0]),
            np.abs(run.frequency) / (requirements.frequency_band * reference.omega),
            (level - level_at_rest) / (1 + requirements.voltage_band - level_at_rest),
            (level - level_at_rest) / (1 - requirements.voltage_band - level_at_rest),
            (np.abs(run.power[-1:]) - np.abs(rest[2])) / (1 - np.abs(rest[2])),
        ]
        return np.max([use.max(axis=(0, 1)) for use in uses], axis=0)

    def hostile(self, share, width=0.002, cells=50):
        """Every load adds or drops this `share`, switching so as to drive the nearest limit.

        The worst input for a linear system is the sign of its impulse response, backwards in time.
        """
        system = SplitModel(self.plant.model, self.plant.limits(**self.requirements.bands))
        (a, _, c, _), discs = system.matrices(), system.discs(settled=False)
        currents = self.plant.load_currents()[1]
        b, d, d_rate = system.inputs(self.plant.ports.inputs(currents))
        rows = system.along[~system.limits.settled]
        lagged = np.block([[a, b], [0 * b.T, -np.eye(b.shape[1]) / STEP_LAG]])
        read, carry = np.c_[c, d - d_rate / STEP_LAG][rows], linalg.expm(lagged * width)
        kick = np.r_[0 * b, np.eye(b.shape[1]) / STEP_LAG]
        state, pulses = np.linalg.solve(lagged, carry @ kick - kick), []
        for _ in range(cells):
            pulses.append(read @ state)
            state = carry @ state
        reach = np.abs(pulses).sum(axis=(0, 2)) / (discs.radius - np.abs(discs.centre))
        worst = reach.argmax()
        side = 1 if discs.centre[worst].real >= 0 else -1
        levels = side * share * np.sign(np.array(pulses)[::-1, worst])
        starts = [np.zeros(levels.shape[1])]
        for level in levels[:-1]:
            starts.append(level + (starts[-1] - level) * np.exp(-width / STEP_LAG))
        starts, currents = np.array(starts), currents.toarray()

        def drawn(time):
            time = np.atleast_1d(time)
            cell = np.minimum((time / width).astype(int), cells - 1)
            left = (starts - levels)[cell].T * np.exp((cell * width - time) / STEP_LAG)
            return currents @ (levels[cell].T + left), currents @ -left / STEP_LAG

        return drawn
