"""One specification over a stream of scenarios, by `design` and `check` on a few networks.

The time steps of a topology fold into an envelope, whose worst network stands for them all. An
envelope that is refused is halved until its parts pass or one scenario fails alone. So only a
scenario itself can ever be the cause of a refusal.

More damping never harms either certificate. So a design raises the damping by the least that each
scenario needs, and a second pass checks the result in all of them. For `max-norm` this gives each
bus its largest need. For `eip` it need not give the least norm, and `gap` bounds the excess. Where
time steps are folded, the largest margin found is that of the envelopes, and the margins by `eip`
are lower bounds.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from droopcert.angle.certificates.checking import SwingSearch, check, refused
from droopcert.angle.certificates.designing import design
from droopcert.angle.certificates.method import (
    DesignMethod,
    Refusal,
    Specification,
    load,
    specification_of,
)
from droopcert.angle.study.batches import Batch
from droopcert.core.arrays import Floats, Ints
from droopcert.core.envelope import Envelope
from droopcert.core.network import Network
from droopcert.core.result import Design, Result
from droopcert.core.settings import tabled
from droopcert.scenarios.aggregation import SWING, TAU, Aggregation


@dataclass(frozen=True, eq=False)
class Terms:
    """The specification of a study. Arrays have one value per base inverter."""

    method: str
    tau: Floats
    swing: Floats
    margin: float | None
    radius: float | None
    rate: float
    drift: float
    exact: bool
    """Take the scenarios one by one, with no envelope."""
    least_radius: float = math.inf
    """The swing must hold within this radius too. It is in proportion to the radius."""

    @property
    def prover(self) -> DesignMethod:
        return load(self.method)

    def spec(self, network: Network, aggregation: Aggregation) -> Specification:
        tau = aggregation.total(self.tau, TAU)
        return specification_of(network, tau, self.margin, self.radius, None, self.rate, self.drift)

    def options(
        self, network: Network, aggregation: Aggregation, joint: bool = False
    ) -> dict[str, Any]:
        """The arguments of `check` in one scenario, or what the `joint` claim needs of it."""
        swing, tau = aggregation.total(self.swing, SWING), aggregation.total(self.tau, TAU)
        if joint and not self.prover.SEPARABLE:
            # One rate gives every swing, also that of an inverter which is out here.
            swing = np.maximum(swing, (self.swing / self.tau).max() * tau)
        if self.least_radius < math.inf:
            radius = self.prover.radius_of(self.spec(network, aggregation))
            swing *= max(radius / self.least_radius, 1) * (1 + 1e-11)
        asked = {key: vars(self)[key] for key in ("method", "margin", "radius", "rate", "drift")}
        return asked | {"tau": tau, "swing": swing}


@dataclass(frozen=True, eq=False)
class Part:
    """The result for some scenarios of one topology. If it is not certified, for just one."""

    topology: str
    aggregation: Aggregation
    rows: Ints
    result: Result
    envelope: Envelope | None


Attempt = Callable[[Network, Aggregation], Result]


def cover(batches: Iterable[Batch], terms: Terms, attempt: Attempt) -> Iterator[Part]:
    """Parts that together hold every scenario, unless one of them is not certified."""

    def evaluate(batch: Batch, steps: Ints, envelope: Envelope | None) -> Part:
        network = batch.at(int(steps[0])) if envelope is None else envelope.worst(batch.network)
        result = attempt(network, batch.aggregation)
        return Part(batch.name, batch.aggregation, batch.rows[steps], result, envelope)

    def halved(batch: Batch, steps: Ints, envelope: Envelope | None = None) -> Iterator[Part]:
        if len(steps) == 1:
            yield evaluate(batch, steps, None)
            return
        part = evaluate(batch, steps, envelope or terms.prover.envelope(batch.coupling[steps]))
        if part.result.certified:
            yield part
            return
        for half in np.array_split(steps, 2):
            for part in halved(batch, half):
                yield part
                if not part.result.certified:
                    return

    held: tuple[Batch, Envelope, Part] | None = None
    for batch in batches:
        steps = np.arange(len(batch.rows))
        if terms.exact:
            yield from (evaluate(batch, step, None) for step in steps[:, None])
            continue
        envelope = terms.prover.envelope(batch.coupling)
        if held is not None:
            if _alike(held[0], batch):
                both = held[1] | envelope
                if (part := evaluate(batch, steps, both)).result.certified:
                    held = batch, both, replace(part, rows=np.r_[held[2].rows, part.rows])
                    continue
            yield held[2]
            held = None
        for part in halved(batch, steps, envelope):
            if len(part.rows) == len(steps) and part.result.certified:
                held = batch, envelope, part
            else:
                yield part
    if held is not None:
        yield held[2]


def _alike(one: Batch, other: Batch) -> bool:
    return (
        one.number == other.number
        and one.network.names == other.network.names
        and np.array_equal(one.network.ends, other.network.ends)
        and np.array_equal(one.network.stiff, other.network.stiff)
    )


def checking(terms: Terms, damping: Floats) -> Attempt:
    return lambda net, aggregation: check(
        net, aggregation.total(damping), **terms.options(net, aggregation)
    )


def common_radius(batches: Iterable[Batch], terms: Terms, damping: Floats) -> float | None:
    """The largest radius at which every scenario may take the swing. It remains to be checked."""
    terms = replace(terms, margin=None, radius=None)
    radius = math.pi

    def attempt(network: Network, aggregation: Aggregation) -> Result:
        nonlocal radius
        spec, own = terms.spec(network, aggregation), aggregation.total(damping)
        search = SwingSearch(terms.prover, own, terms.options(network, aggregation, True)["swing"])
        found = search.exactly(replace(spec, radius=radius), radius)
        if found is None and (found := search.widest(spec)):
            radius = min(radius, found.radius * (1 - 2e-11))  # A result's radius is rounded up.
        return found or refused(terms.method, spec, own, Refusal(""))

    return radius if all(part.result for part in cover(batches, terms, attempt)) else None


class Designer:
    """A design for many scenarios, which raises the damping by the least that each part needs.

    More damping never harms either certificate. For `max-norm` this is each bus's largest need.
    """

    def __init__(self, network: Network, terms: Terms) -> None:
        unconnected = Network(
            [], [], 1.0, 1.0, names=network.inverter_names, inverters=network.inverters
        )
        start = design(unconnected, radius=1.0, rate=0.0, swing=0.0)
        self.terms, self.cost = terms, tabled(network, "cost", 1.0)
        self.low, self.damping, self.set_by = start.damping, start.damping, start.set_by.copy()
        self.high = np.where(
            self.set_by == "fixed", self.low, tabled(network, "max_damping", np.inf)
        )

    def attempt(
        self, network: Network, aggregation: Aggregation, low: Floats | None = None
    ) -> Design:
        return design(
            network,
            cost=aggregation.total(self.cost) / aggregation.count,
            min_damping=aggregation.total(self.damping if low is None else low),
            max_damping=aggregation.total(self.high),
            **self.terms.options(network, aggregation, joint=True),
        )

    def run(self, batches: Iterator[Batch]) -> tuple[Floats, Part | None]:
        """The damping for them all; or NaN, and the part that cannot be met."""
        damping = np.full(len(self.damping), np.nan)
        for part in cover(batches, self.terms, self.attempt):
            if not part.result.certified:
                for _ in batches:  # The rest are solved all the same, to list every failure.
                    pass
                return damping * np.nan, part
            self._meet(part)
            damping = self.damping
        return damping, None

    def _meet(self, part: Part) -> None:
        """Raise the damping to a part's design. Of joined inverters, those with room share it."""
        plan, aggregation = part.result, part.aggregation
        assert isinstance(plan, Design)
        here, base, damping = aggregation.here, aggregation.base, self.damping.copy()
        for _ in range(np.bincount(here).max()):
            free = aggregation.total((damping < self.high).astype(float))
            short = np.maximum(plan.damping - aggregation.total(damping), 0)
            rise = np.divide(short, free, out=np.zeros(len(free)), where=free > 0)
            np.maximum.at(damping, base, np.minimum(damping[base] + rise[here], self.high[base]))
        raised = (damping > self.damping)[base] & ~np.isin(plan.set_by, ("minimum", "fixed"))[here]
        self.set_by[base[raised]] = plan.set_by[here[raised]]
        self.damping = damping
