"""Proved steps on mixed sites, tried on `mixed_reference`."""

from dataclasses import replace

import numpy as np
from mixed_devices import Genset, Motor, Solar, Source
from mixed_reference import Reference
from mixed_sites import mixed_site
from solar import CURVES, FIXED

from droopcert.core.criteria import PRESETS, Criteria
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.evaluation import evaluate

SOURCES = (
    ["battery"],
    ["genset"],
    ["battery"],
    ["genset", "battery"],
    ["battery"] * 2,
    ["genset"] * 2,
)
ANSI = Requirements(1.0, np.nan, np.nan, criteria=PRESETS["ansi"])


class Trials:
    """A *use* is the most that a run takes of a limit's room at rest, so over 1 is a breach."""

    def __init__(self, site, plant):
        voltage = (plant.feeder.voltage / plant.feeder.nominal)[: site.loads.size]
        self.reference = reference = Reference(site, voltage.reshape(site.loads.shape))
        self.rest = reference.solve(reference.start)[2:]
        assert abs(self.rest[0] - reference.voltage).max() < 1e-4, "the steady states differ"

    def uses(self, requirements, buses, phases, sizes):
        """By limit, for each step. A run that has no stable steady state uses infinitely much."""
        reference, power = self.reference, np.conj(requirements.current) * np.array(sizes)
        steps = np.dstack(
            [reference.step(*each) for each in zip(buses, phases, power, strict=True)]
        )
        with np.errstate(all="ignore"):
            time, *moving, state = reference.march(steps)
            for k, drawn in enumerate(np.dsplit(steps, len(sizes))):
                if np.isfinite(state[:, k]).all():
                    state[:, [k]] = last = reference.settled(state[:, [k]], drawn)
                    if np.isfinite(last).all() and reference.growth(last, drawn) > 0:
                        state[:, k] = np.nan
            found, settled = {}, reference.solve(state, steps)[2:]
            limits = (self._limits(requirements, *each) for each in (self.rest, settled))
            during = self._limits(requirements, *moving, time)
            for (name, rest, low, high, always), last, each in zip(*limits, during, strict=True):
                read = [last[1], *each[1]] if always else [last[1]]
                moved = np.reshape(read, (len(read), -1, len(sizes))) - (
                    rest := rest.reshape(-1, 1)
                )
                use = np.maximum(moved / (high - rest), moved / (low - rest)).max(axis=(0, 1))
                use[((rest <= low) | (rest >= high)).any() | np.isnan(use)] = np.inf
                found[name] = np.maximum(found.get(name, 0), use)
        return found

    def real_step(self, requirements, bus, size, factors=(1, 1.04, 1.11, 1.25, 1.6, 2.2, 3.2, 6)):
        """The least step of either sign that reaches a limit, from a `size` that does not."""
        sizes = size * np.outer([1, -1], factors).ravel()
        uses = self.uses(requirements, [bus] * len(sizes), [0] * len(sizes), sizes)
        worst = np.reshape([*uses.values()], (-1, len(factors))).max(axis=0).clip(max=10)
        return size * np.interp(1, np.r_[0, np.maximum.accumulate(worst)], np.r_[0, factors])

    def _limits(self, requirements, v, read, time=None):
        """Each one's name, reading and ends, and whether it holds at all times or once settled."""
        criteria = requirements.criteria.limits if requirements.criteria else {}
        levels = abs(v) if time is None else _metered(time, abs(v))
        turn = np.exp(2j * np.pi / 3 * np.arange(v.shape[-2]))

        def end(key, missing=np.inf):
            return criteria.get(key, missing) / (100 if key.endswith("pct") else 1)

        for when, always in ("transient", True), ("settled", False):
            yield f"{when} voltage", levels, end(f"{when}_min_pu", 0), end(f"{when}_max_pu"), always
        unbalance = abs((turn.conj() @ v) / (turn @ v)) * (len(turn) == 3)
        yield "unbalance", unbalance, -np.inf, end("unbalance_pct"), False
        for device, own in zip(self.reference.devices, read, strict=True):
            level, p = levels[(..., *device.at, slice(None))], device.p
            if isinstance(device, Source):
                band = np.fmin(requirements.frequency_band, end("transient_frequency_pct"))
                yield "frequency", own["frequency"], -band, band, True
                band = end("settled_frequency_pct")
                yield "settled frequency", own["frequency"], -band, band, False
                band = np.fmin(requirements.voltage_band, 1)
                yield "voltage band", level.mean(axis=-2), 1 - band, 1 + band, True
                yield "current", own["current"], -np.inf, vars(p).get("current_limit_pu", 3), True
                yield "settled current", own["current"], -np.inf, end("phase_current_pu"), False
                yield "rating", abs(own["power"]), -np.inf, 1, False
            if isinstance(device, Genset):
                yield "throttle", own["throttle"], p.gov_min, p.gov_max, True
                yield "field", own["field"], p.avr_min, p.avr_max, True
                yield "engine", own["power"].real, -0.04, 0.8, False
            if isinstance(device, Solar):
                yield "PV voltage", level, 0.88, 1.1, True
                yield "PV frequency", own["PLL"], -1.2, 1.2, True
                yield "PV current", own["PV current"], -np.inf, 1.2, True
            if isinstance(device, Motor):
                yield "stall", own["slip"], -np.inf, device.pull_out, False


def _metered(time, level):
    """Through a lag of half a cycle."""
    read = [level[0]]
    for before, after, lag in zip(level, level[1:], 120 * np.diff(time), strict=False):
        slope = (after - before) / lag
        read.append(after - slope + (read[-1] - before + slope) * np.exp(-lag))
    return np.array(read)


def drawn(seed):
    """A site and its demands: the bands, `ansi`, or one criterion with little room."""
    rng = np.random.default_rng([seed, 7])
    sources, controls = SOURCES[rng.integers(len(SOURCES))], [FIXED, CURVES][rng.integers(2)]
    site = mixed_site(seed, controls, sources, rng.random() < 0.75, rng.choice(["direct", "vfd"]))
    tighter = {
        "transient_min_pu": rng.uniform(0.93, 0.95),
        "transient_max_pu": rng.uniform(1.03, 1.05),
        "settled_min_pu": rng.uniform(0.95, 0.98),
        "settled_frequency_pct": rng.uniform(0.1, 0.5),
        "transient_frequency_pct": rng.uniform(0.2, 1),
        "unbalance_pct": rng.uniform(1, 2),
    }
    key = rng.choice([*tighter])
    criteria = Criteria(**{key: tighter[key]})
    demands = Requirements(), ANSI, replace(ANSI, criteria=criteria)
    return site, replace(demands[rng.integers(3)], power_factor=rng.choice([1.0, 1.0, 0.8]))


def trial(seed, factor=1.0):
    """The most that a `drawn` site's proved steps use of a limit, or NaN, and a line to print.

    Each bus is tried in both directions. On an unbalanced site, some steps are on one phase.
    """
    site, requirements = drawn(seed)
    plant, rng = site.plant(), np.random.default_rng([seed, 8])
    phases = rng.integers(1, 4, 4) * (rng.random(4) < 0.4) * (site.loads.shape[1] == 3)
    found = evaluate(plant, replace(requirements, at=tuple(enumerate(phases.tolist()))))
    if found.reason:
        return np.nan, f"not certified: {found.reason}"
    steps, places = found.steps, found.steps.names(plant.feeder) * 2
    sizes = factor * np.r_[steps.up.size, -steps.down.size]
    uses = Trials(site, plant).uses(requirements, [*steps.buses] * 2, [*steps.phase] * 2, sizes)
    use, limit, k = max((use[use.argmax()], name, use.argmax()) for name, use in uses.items())
    return use, f"{use:.4f} of the {limit}, with {1000 * sizes[k]:+.1f} kW at {places[k]}"
