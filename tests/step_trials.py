"""Certified steps and waveforms, tried on the unreduced nonlinear circuit."""

from dataclasses import replace

import numpy as np
from full_reference import FOLLOWED, STEP_LAG, Reference
from microgrids import microgrid
from scipy import linalg

from droopcert.core.voltage_law import CURRENT, POWER, Curve, VoltageLaw
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.evaluation import evaluate
from droopcert.full.plant import steady_state
from droopcert.grid.reduction import reduce

LIMITS = "current limit", "frequency band", "voltage band", "rating"


def varied(seed, **changes):
    """A plant and its demands. Over the seeds they have every combination of features."""
    rng = np.random.default_rng([seed, 1])
    sort = {
        "unbalanced": seed % 3 == 1,
        "islanded": seed % 4 != 3,
        "exponent": rng.choice([0.0, 0.0, 1.0, 2.0]),
        "generators": rng.random() < 0.25,
        "current_limit": rng.choice([1.0, 1.0, 1.5]),
        "loading": rng.uniform(0.3, 0.65),
        "tie": rng.random() < 0.25,
    }
    network = microgrid(seed, **sort | changes)
    if rng.random() < 0.3:
        network = with_kinks(network, rng.uniform(0.002, 0.03))
    bands = rng.choice([0.02, 0.02, 0.005]), rng.choice([0.1, 0.1, 0.2])
    return steady_state(network), Requirements(rng.choice([1.0, 1.0, 0.8]), *bands)


def detailed(seed):
    """As `varied`, with real phases, capacitors, and three-wire and single-phase sources.

    One seed in eight has over 64 load phases that are not impedances, each behind its own service.
    """
    rng = np.random.default_rng([seed, 3])
    unbalanced = rng.random() < 0.65
    sort = {
        "unbalanced": unbalanced,
        "islanded": rng.random() < 0.75,
        "single_phase": rng.random() < (0.4 if unbalanced else 0.8),
        "three_wire": rng.random() < 0.5,
        "ripple_free": 0.25,
        "banks": rng.choice([0, 1, 1, 2]),
        "series": rng.random() < 0.2,
        "buses": rng.integers(3, 6),
        "inverters": rng.integers(2, 4),
    }
    if seed % 8 == 7:
        sort |= {"services": 22 if unbalanced else 66, "exponent": rng.choice([0.0, 0.0, 1.0])}
    return varied(seed, **sort)


def trial(seed, factor=1.0):
    """The most that a `detailed` microgrid's certificate uses of a limit, and a line to print.

    The use is NaN if nothing is certified, and infinite if a mode of the circuit grows. To be
    quick, it certifies the main buses and the long services, and tries the two weakest of them
    and two more. One seed in three also has a hostile waveform.
    """
    plant, requirements = detailed(seed)
    found = evaluate(plant, requirements, buses=plant.steps()[0][:7], waveforms=seed % 3 == 0)
    if found.reason:
        return np.nan, f"not certified: {found.reason}"
    circuit, order = Evaluation(plant, requirements), np.argsort(found.steps.size)
    # Floquet's multipliers would take seconds with many services, so there the runs must do.
    reference = circuit.reference
    growth = reference.growth(8) if len(reference.start) < 150 else reference.eigenvalues()[0].real
    if growth > 1e-3 and (growth := reference.growth()) > 1e-3:
        return np.inf, f"certified, but a mode grows at {growth:.3g}/s"
    tried = np.r_[order[:2], np.random.default_rng(seed).permutation(order[2:])[:2]]
    buses, sizes = found.steps.buses[tried], factor * found.steps.size[tried]
    uses = circuit.by_limit(buses, sizes, factor * found.share.size)
    limit, run = np.unravel_index(uses.argmax(), uses.shape)
    steps = zip(np.tile(buses, 2), np.r_[sizes, -sizes], strict=True)
    runs = [*(f"{1000 * size:+.1f} kW at b{bus}" for bus, size in steps), "a hostile waveform"]
    return uses.max(), f"{uses.max():.4f} of the {LIMITS[limit]}, with {runs[run]}"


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
    The circuit has its capacitors' states and its ripple, and a meter reads its voltages.
    """

    def __init__(self, plant, requirements):
        self.plant, self.requirements = plant, requirements
        self.reference = Reference(plant, capacitors=True, ripple=True)
        self.until = np.clip(8 / -np.linalg.eigvals(plant.model.A).real.max(), 0.2, 4.0)

    def uses(self, buses, sizes, waveform=None):
        """Of a step of each size in MW at its bus; and then of any `waveform`."""
        return self._tried(buses, sizes, waveform)[1].max(axis=(0, 1))

    def at_the_limit(self, result, factor=1.0):
        """The uses of every bus's step in both signs, and then of a hostile waveform."""
        buses, sizes = result.steps.buses, result.steps.size
        return self.by_limit(buses, factor * sizes, factor * result.load_share).max(axis=0)

    def by_limit(self, buses, sizes, share):
        """The same with a row for each of the `LIMITS`, for these steps and the loads' `share`.

        Where the quick run finds a use near 1, or diverges, a thorough one decides.
        """
        buses, sizes = np.tile(buses, 2), np.r_[sizes, -sizes]
        waveform = self.hostile(share) if share > 0 else None
        time, quick = self._tried(buses, sizes, waveform)
        uses = quick.max(axis=0)
        for k in np.argsort(-uses.max(axis=0))[: (uses.max(axis=0) > 0.995).sum()]:
            # The quick run is trusted for what comes late and slowly.
            late = time > (min(self.until / 2, 0.5) if np.isfinite(uses[:, k]).all() else np.inf)
            one = buses[k : k + 1], sizes[k : k + 1], waveform if k == len(buses) else None
            first = self._tried(*one, until=time[~late][-1], like=k)[1][..., 0]
            first[:, -1] *= not late.any()
            uses[:, k] = np.r_[first, quick[late, :, k]].max(axis=0)
            if quick[late, :, k].max(initial=0) > 1:  # It overstates a ripple that fills a limit.
                uses[:, k] = self._tried(*one, until=self.until, like=k)[1][..., 0].max(axis=0)
            if uses[:, k].max() > 1:
                break
        return uses

    def _tried(self, buses, sizes, waveform, until=None, like=0):
        """The times, and the uses in the shape (times, limits, runs). With `until`, it is thorough,
        and begins at the point of the ripple at which the run numbered `like` does."""
        reference, power = self.reference, np.conj(self.requirements.current)
        each = [reference.step(bus, power * w)(1.0)[0] for bus, w in zip(buses, sizes, strict=True)]
        steps = np.hstack([np.zeros((len(reference.rest), 0)), *each])

        def drawn(time):
            left = np.exp(-time / STEP_LAG)
            found = steps * (1 - left), steps * (left / STEP_LAG)
            if waveform:
                return [
                    np.concatenate(pair, axis=1) for pair in zip(found, waveform(time), strict=True)
                ]
            return found

        with np.errstate(all="ignore"):
            runs = like + np.arange(len(each) + bool(waveform))
            run = reference.march(until or self.until, drawn, runs, thorough=bool(until))
            uses = self._uses(run, faded=reference.ripples and not until)
        return run.time, np.nan_to_num(uses, nan=np.inf, posinf=np.inf)

    def real_step(self, result, weakest=4):
        """The least step of either sign that reaches a limit, at the buses proved weakest."""
        order = np.argsort(result.steps.size)[:weakest]
        factors = np.array([1, 1.03, 1.07, 1.12, 1.2, 1.35, 1.6, 2, 2.6, 3.5, 5, 8, 16])
        sizes = np.outer([1, -1], factors) * result.step
        buses = result.steps.buses[order]
        uses = self.uses(buses.repeat(sizes.size), np.tile(sizes.ravel(), len(buses)))
        worst = np.maximum.accumulate(uses.reshape(-1, len(factors)).max(axis=0).clip(max=10))
        return result.step * np.interp(1, np.r_[0, worst], np.r_[0, factors])

    def _uses(self, run, faded):
        reference, requirements, rest = self.reference, self.requirements, self.reference.at_rest
        level = reference.metered(run.time, run.terminal)
        level_at_rest = reference.mean @ rest.terminal
        room = reference.laws.current_limit[reference.owner, None] - rest.current
        frequency = run.frequency / (requirements.frequency_band * reference.omega)
        edges = 1 + requirements.voltage_band, 1 - requirements.voltage_band
        uses = [
            (run.current - rest.current) / room,
            np.hstack([frequency, -frequency]),
            np.hstack([(level - level_at_rest) / (edge - level_at_rest) for edge in edges]),
        ]
        last = (run.time > 0.75 * FOLLOWED) & (run.time <= FOLLOWED)
        for use in uses if faded else ():
            # The ripple's last height above the trend is added to all that follows it.
            trend = np.vander(run.time[last], 4)
            height = np.tensordot(np.eye(len(trend)) - trend @ np.linalg.pinv(trend), use[last], 1)
            use[run.time > FOLLOWED + np.pi / reference.omega] += height.max(axis=0)
        uses = [use.max(axis=1) for use in uses]
        power = np.abs(run.power[run.time > run.time[-1] - np.pi / reference.omega].mean(axis=0))
        settled = np.zeros_like(uses[0])
        settled[-1] = ((power - np.abs(rest.power)) / (1 - np.abs(rest.power))).max(axis=0)
        return np.stack([*uses, settled], axis=1)

    def hostile(self, share, width=0.002, cells=50):
        """Every load adds or drops this `share`, switching so as to drive the nearest limit.

        The worst input for a linear system is the sign of its impulse response, backwards in time.
        """
        system = SplitModel(self.plant, replace(self.requirements, criteria=None))
        (a, _, c, _), limits = system.matrices(), system.tests.limits
        currents, limits = self.plant.load_currents()[1], limits.take(~limits.settled)
        b, d, d_rate = system.inputs(currents)
        rows = system.operations.signals + limits.along
        lagged = np.block([[a, b], [0 * b.T, -np.eye(b.shape[1]) / STEP_LAG]])
        read, carry = np.c_[c, d - d_rate / STEP_LAG][rows], linalg.expm(lagged * width)
        kick = np.r_[0 * b, np.eye(b.shape[1]) / STEP_LAG]
        state, pulses = np.linalg.solve(lagged, carry @ kick - kick), []
        for _ in range(cells):
            pulses.append(read @ state)
            state = carry @ state
        above, below = limits.high - limits.steady, limits.steady - limits.low
        worst = (np.abs(pulses).sum(axis=(0, 2)) / np.minimum(above, below)).argmax()
        side = 1 if above[worst] <= below[worst] else -1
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
