"""Certified steps and waveforms, tried on the unreduced nonlinear circuit."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from circuit_meters import TESTED, Meters, settle
from full_reference import FOLLOWED, STEP_LAG, Reference
from microgrids import microgrid
from scipy import linalg

from droopcert.core.criteria import Criteria, is_minimum
from droopcert.core.feeder import Ratings
from droopcert.core.voltage_law import CURRENT, POWER, Curve, VoltageLaw
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.evaluation import evaluate
from droopcert.full.network import load_groups
from droopcert.full.plant import steady_state
from droopcert.grid.reduction import reduce

LIMITS = *TESTED, "current limit", "frequency band", "voltage band", "rating"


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


def with_criteria(seed):
    """A `detailed` plant with rated lines, and criteria that it meets at rest.

    The seeds give each key in turn little room, and a few others some. Lines are loaded to as much
    as 99.8% wherever they are. Some loads are impedances beyond 0.95 and 1.05 pu, as in OpenDSS.
    Many loads may have to share few states, as on a large feeder.
    """
    rng, (plant, requirements) = np.random.default_rng([seed, 4]), detailed(seed)
    key, origin = TESTED[seed % len(TESTED)], plant.network.origin
    if rng.random() < 0.3:
        plant = steady_state(with_kinks(plant.network, 0.05, about_nominal=True))
        origin = plant.network.origin
    reference = Reference(plant, capacitors=True)
    meters, rest = Meters(reference, plant.table), reference.at_rest
    columns, names = [], plant.feeder.branches.names
    for k, name in enumerate(origin.feeder.branches.names):
        if name.startswith("Line") and (most := meters.currents(names.index(name)).max()) > 1e-4:
            normal = most * (1 + 10 ** rng.uniform(*(-2.7, 1) if key == "loading_pct" else (0, 2)))
            emergency = normal * rng.choice([1, 1, 1.2])
            columns += [(k, node, normal, emergency) for node in origin.feeder.nodes_of(k)]
    feeder = replace(origin.feeder, ratings=Ratings.of(*zip(*columns, strict=True)))
    with patch.object(load_groups, "MOST_GROUPS", rng.choice([6, 16, 64])):
        plant = steady_state(reduce(feeder, origin.table, islanded=origin.islanded))

    readings, limits = meters.settled(rest), {"loading_pct": 100.0}
    for name in TESTED:
        values = readings[name.replace("transient", "settled")]
        if name not in limits and values.size and (name == key or rng.random() < 0.4):
            room = 10 ** rng.uniform(-1.5 if name == key else -0.3, 0)
            room *= 2 if name.endswith("pct") else 0.5 if name == "phase_current_pu" else 0.08
            limits[name] = values.min() - room if is_minimum(name) else values.max() + room
    bands = (requirements.frequency_band, requirements.voltage_band)
    bands = bands if rng.random() < 0.2 else (np.nan, np.nan)
    return plant, Requirements(requirements.power_factor, *bands, criteria=Criteria(**limits))


def places(plant, seed):
    """The main buses, the long services and one more. Some steps are on one phase of three."""
    rng, buses = np.random.default_rng([seed, 5]), plant.steps()[0]
    buses = np.r_[buses[:7], rng.permutation(buses[7:])[:1]]
    phases = rng.integers(1, 4, len(buses)) * (rng.random(len(buses)) < 0.4)
    return buses, phases * (plant.feeder.node_phase.max() == 3)


def trial(seed, factor=1.0, drawn=detailed):
    """The most that a `drawn` microgrid's certificate uses of a limit, and a line to print.

    The use is NaN if nothing is certified, and infinite if a mode of the circuit grows. To be
    quick, it certifies a few `places`, and tries each direction at the two weakest of them and two
    more. One seed in three also has a hostile waveform.
    """
    plant, requirements = drawn(seed)
    (buses, phases), waveforms = places(plant, seed), (seed + seed // len(TESTED)) % 3 == 0
    at = tuple(zip(buses.tolist(), phases.tolist(), strict=True))
    found = evaluate(plant, replace(requirements, at=at), waveforms=waveforms)
    if found.reason:
        return np.nan, f"not certified: {found.reason}"
    circuit, order = Evaluation(plant, requirements), np.argsort(found.steps.size)
    # Floquet's multipliers would take seconds with many services, so there the runs must do.
    reference = circuit.reference
    growth = reference.growth(8) if len(reference.start) < 150 else reference.eigenvalues()[0].real
    if growth > 1e-3 and (growth := reference.growth()) > 1e-3:
        return np.inf, f"certified, but a mode grows at {growth:.3g}/s"
    tried = np.r_[order[:2], np.random.default_rng(seed).permutation(order[2:])[:2]]
    up, down = (factor * side.size[tried] for side in (found.steps.up, found.steps.down))
    uses = circuit.by_limit(buses[tried], up, factor * found.share.size, down, phases[tried])
    limit, run = np.unravel_index(uses.argmax(), uses.shape)
    steps = zip(
        np.tile(np.array(found.steps.names(plant.feeder))[tried], 2), np.r_[up, -down], strict=True
    )
    runs = [*(f"{1000 * size:+.1f} kW at {bus}" for bus, size in steps), "a hostile waveform"]
    return uses.max(), f"{uses.max():.4f} of the {LIMITS[limit]}, with {runs[run]}"


def with_kinks(network, width, about_nominal=False):
    """Loads of constant P and constant-current Q, which are impedances this far from rest."""
    origin = network.origin
    feeder, (low, high) = origin.feeder, (1 - width, 1 + width)
    active, reactive = (
        ((0, 0, low**-k), (0, 0, low**-k), normal, (0, 0, high**-k))
        for k, normal in ((2, POWER), (1, CURRENT))
    )
    curves = Curve(active, reactive, (0.0, low, high)), Curve.exponential(0.0)
    nominal = feeder.nominal[feeder.loads.node] * np.sqrt(1 + 2 * (feeder.loads.return_node >= 0))
    base = nominal if about_nominal else feeder.across()
    law = VoltageLaw(curves, feeder.loads.generator.astype(np.intp), base)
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
        self.meters = requirements.criteria and Meters(self.reference, plant.table)
        if self.meters:
            self.rest = self.meters.settled(self.reference.at_rest)

    def uses(self, buses, sizes, waveform=None):
        """Of a step of each size in MW at its bus; and then of any `waveform`."""
        return self._tried(buses, 0 * np.array(buses), sizes, waveform)[1].max(axis=(0, 1))

    def at_the_limit(self, result, factor=1.0):
        """The uses of every bus's step in both signs, and then of a hostile waveform."""
        steps, share = result.steps, factor * result.load_share
        up, down = factor * steps.up.size, factor * steps.down.size
        return self.by_limit(steps.buses, up, share, down, steps.phase).max(axis=0)

    def by_limit(self, buses, up, share, down=None, phases=0):
        """The same with a row for each of the `LIMITS`, for these steps and the loads' `share`.

        Where the quick run finds a use near 1, or diverges, a thorough one decides.
        """
        buses, phases = np.tile(buses, 2), np.tile(phases + 0 * buses, 2)
        sizes = np.r_[up, -(up if down is None else down)]
        waveform = self.hostile(share) if share > 0 else None
        time, quick = self._tried(buses, phases, sizes, waveform)
        uses = quick.max(axis=0)
        moving = np.delete(uses, np.s_[3 : len(TESTED)], axis=0).max(axis=0)
        for k in np.argsort(-moving)[: (moving > 0.995).sum()]:
            # The quick run is trusted for what comes late and slowly.
            late = time > (min(self.until / 2, 0.5) if np.isfinite(uses[:, k]).all() else np.inf)
            one = [each[k : k + 1] for each in (buses, phases, sizes)]
            one.append(waveform if k == len(buses) else None)
            first = self._tried(*one, until=time[~late][-1], like=k)[1][..., 0]
            first[:, -1] *= not late.any()
            uses[:, k] = np.r_[first, quick[late, :, k]].max(axis=0)
            if quick[late, :, k].max(initial=0) > 1:  # It overstates a ripple that fills a limit.
                uses[:, k] = self._tried(*one, until=self.until, like=k)[1][..., 0].max(axis=0)
            if uses[:, k].max() > 1:
                break
        return uses

    def _tried(self, buses, phases, sizes, waveform, until=None, like=0):
        """The times, and the uses in the shape (times, limits, runs). With `until`, it is thorough,
        and begins at the point of the ripple at which the run numbered `like` does."""
        reference, power = self.reference, np.conj(self.requirements.current)
        each = zip(buses, power * np.array(sizes), phases, strict=True)
        each = [reference.step(*step)(1.0)[0] for step in each]
        steps = np.hstack([np.zeros((len(reference.rest), 0)), *each])

        def drawn(time):
            left = np.exp(-time / STEP_LAG)
            found = steps * (1 - left), steps * (left / STEP_LAG)
            if waveform:
                return [
                    np.concatenate(pair, axis=1) for pair in zip(found, waveform(time), strict=True)
                ]
            return found

        levels, at = [], np.r_[buses, [-1] * bool(waveform)]
        watch = self.meters and (lambda terminal: levels.append(self.meters.voltages(terminal)))
        with np.errstate(all="ignore"):
            runs = like + np.arange(len(at))
            run = reference.march(until or self.until, drawn, runs, bool(until), watch)
            uses = self._of_criteria(run, np.array(levels), at, drawn(1e3)[0]) | self._uses(run)
            faded = reference.ripples and not until
            uses = np.stack([self._worst(run, uses.get(name), faded) for name in LIMITS], axis=1)
        return run.time, np.nan_to_num(uses, nan=np.inf, posinf=np.inf)

    def real_steps(self, buses, sizes, factors=(1, 1.03, 1.07, 1.12, 1.2, 1.35, 1.6, 2, 3, 5, 16)):
        """The least step of either sign that reaches a limit at each bus, from these guesses."""
        tried = np.outer(sizes, np.outer([1, -1], factors))
        uses = self.uses(buses.repeat(tried.shape[1]), tried.ravel()).reshape(len(buses), 2, -1)
        worst = np.maximum.accumulate(uses.max(axis=1).clip(max=10), axis=1)
        return sizes * [np.interp(1, np.r_[0, each], np.r_[0, factors]) for each in worst]

    def real_step(self, result, weakest=4):
        """The least of those, at the buses proved weakest."""
        buses = result.steps.buses[np.argsort(result.steps.size)[:weakest]]
        return self.real_steps(buses, np.full(len(buses), result.step)).min()

    def _uses(self, run):
        """By limit, in the shape (times, elements, runs). A settled one has no times."""
        reference, requirements, rest = self.reference, self.requirements, self.reference.at_rest
        room = reference.laws.current_limit[reference.owner, None] - rest.current
        power = np.abs(run.power[run.time > run.time[-1] - np.pi / reference.omega].mean(axis=0))
        uses = {
            "current limit": (run.current - rest.current) / room,
            "rating": (power - np.abs(rest.power)) / (1 - np.abs(rest.power)),
        }
        if (band := requirements.frequency_band) > 0:
            frequency = run.frequency / (band * reference.omega)
            uses["frequency band"] = np.hstack([frequency, -frequency])
        if (band := requirements.voltage_band) > 0:
            before = reference.mean @ rest.terminal
            moved = reference.metered(run.time, reference.mean @ run.terminal, before) - before
            uses["voltage band"] = np.hstack([moved / (1 + k * band - before) for k in (1, -1)])
        return uses

    def _of_criteria(self, run, levels, buses, currents):
        """The same for the criteria, but for an element that fails one at rest."""
        if not self.meters:
            return {}
        reference, limits, uses = self.reference, self.requirements.criteria.limits, {}
        read = self.meters.settled(settle(reference, run.state, currents))
        before = self.rest["settled_min_pu"]
        read["transient_min_pu"] = reference.metered(run.time, levels, before)
        read["transient_max_pu"] = read["transient_min_pu"]
        for key in limits.keys() & read:
            rest = self.rest[key.replace("transient", "settled")]
            counts = (rest > limits[key]) == is_minimum(key)
            if key.endswith(("min_pu", "max_pu")):
                counts = counts & self.meters.counts(len(rest), buses)
            uses[key] = np.where(counts, (read[key] - rest) / (limits[key] - rest), 0)
        if (key := "transient_frequency_pct") in limits:
            frequency = 100 * run.frequency / (limits[key] * reference.omega)
            uses[key] = np.hstack([frequency, -frequency])
        return uses

    def _worst(self, run, use, faded):
        """Over the elements, at each time."""
        found = np.zeros((len(run.time), run.state.shape[1]))
        if use is None or use.ndim == 2:
            found[-1] = 0 if use is None else use.max(axis=0, initial=0)
            return found
        if faded:  # The ripple's last height above the trend is added to all that follows it.
            last = (run.time > 0.75 * FOLLOWED) & (run.time <= FOLLOWED)
            trend = np.vander(run.time[last], 4)
            height = np.tensordot(np.eye(len(trend)) - trend @ np.linalg.pinv(trend), use[last], 1)
            use[run.time > FOLLOWED + np.pi / self.reference.omega] += height.max(axis=0)
        return use.max(axis=1)

    def hostile(self, share, width=0.002, cells=50):
        """Every load adds or drops this `share`, switching so as to drive the nearest limit. Then
        it stays in the pattern that is worst for the nearest of the settled limits.

        The worst input for a linear system is the sign of its impulse response, backwards in time.
        """
        system = SplitModel(self.plant, self.requirements)
        (a, _, c, _), limits = system.matrices(), system.tests.limits
        currents, rows = self.plant.load_currents()[1], system.operations.signals + limits.along
        b, d, d_rate = system.inputs(currents)
        lagged = np.block([[a, b], [0 * b.T, -np.eye(b.shape[1]) / STEP_LAG]])
        read, carry = np.c_[c, d - d_rate / STEP_LAG][rows], linalg.expm(lagged * width)
        kick = np.r_[0 * b, np.eye(b.shape[1]) / STEP_LAG]
        state, pulses = np.linalg.solve(lagged, carry @ kick - kick), [0]
        kept = np.exp(-width * self.reference.omega / np.pi) * system.tests.metered[limits.along]
        for _ in range(cells):
            pulses.append(kept[:, None] * pulses[-1] + (1 - kept[:, None]) * (read @ state))
            state = carry @ state
        above, below = limits.high - limits.steady, limits.steady - limits.low
        room, levels = np.minimum(above, below), []
        final = (d - c @ np.linalg.solve(a, b))[rows]
        for gains, settled in (np.array(pulses[:0:-1]), False), (final[None], True):
            worst = (np.abs(gains).sum(axis=(0, 2)) / room * (limits.settled == settled)).argmax()
            levels += list(np.sign((below - above)[worst] or 1) * share * np.sign(gains[:, worst]))
        levels.insert(cells, levels[cells - 1])
        starts = [np.zeros(b.shape[1])]
        for level in levels[:-1]:
            starts.append(level + (starts[-1] - level) * np.exp(-width / STEP_LAG))
        levels, starts, currents = np.array(levels), np.array(starts), currents.toarray()

        def drawn(time):
            time = np.atleast_1d(time)
            cell = np.minimum((time / width).astype(int), len(levels) - 1)
            left = (starts - levels)[cell].T * np.exp((cell * width - time) / STEP_LAG)
            return currents @ (levels[cell].T + left), currents @ -left / STEP_LAG

        return drawn
