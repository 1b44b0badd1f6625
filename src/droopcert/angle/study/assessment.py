"""The last pass of a study: certify given settings everywhere, and keep what a `Study` tells."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from droopcert.angle.certificates.checking import refused
from droopcert.angle.certificates.method import (
    Guarantee,
    Refusal,
    bus_names,
    leading,
    specification_of,
)
from droopcert.angle.study.batches import Batch
from droopcert.angle.study.enveloping import Part, Terms, checking, cover
from droopcert.core.arrays import Floats
from droopcert.core.network import Network
from droopcert.core.result import Result, Verdict
from droopcert.core.rounding import degrees_down
from droopcert.proof.v1.write import Scenario
from droopcert.scenarios.aggregation import DAMPING, SWING, Aggregation
from droopcert.scenarios.ranking import MARGIN, Findings, Utilisation

_FAR = 2.0
"""A refused margin counts as up to this many times its limit."""
PROVED_LINES = 2_000_000
"""The most lines, in all cases together, that are kept for a proof."""


class Assessment:
    """Each scenario's margin, each inverter's binding scenario, and the claim common to all."""

    def __init__(self, network: Network, labels: Sequence[str], terms: Terms, damping: Floats):
        self.network, self._labels, self.terms, self.damping = network, labels, terms, damping
        # A scenario with no inverter left keeps π, as `check` says of a network with no line.
        self.margins = np.full(len(labels), math.pi)
        self.largest_need = np.zeros(len(damping))
        """Each inverter's largest need in one scenario."""
        self.binding = np.full(len(damping), -1)
        self.regrouped = False
        """Some scenario adds inverters up, or parts them."""
        self.parted = np.zeros(len(damping), dtype=bool)
        """The inverters whose joined rows some scenario parts."""
        self.worst: tuple[int, Network, Aggregation] | None = None
        """The scenario with the least margin."""
        self.refused: Part | None = None
        self.cases: dict[str, Scenario] = {}
        self._lines = 0
        self._tightest: Result | None = None
        self._common: Guarantee | None = None

    def run(self, batches: Iterable[Batch]) -> Part | None:
        """The worst of the parts that are refused, if any is."""
        attempt, failed = checking(self.terms, self.damping), None
        for part in cover(map(self._measured, batches), self.terms, attempt):
            if part.result.certified:
                self._add(part)
            else:
                failed = max(failed or part, part, key=self._badness)
        return failed

    def _badness(self, part: Part) -> tuple[bool, float]:
        return part.result.verdict is Verdict.UNSTABLE, -self.margins[part.rows[0]]

    def _measured(self, batch: Batch) -> Batch:
        """Record each time step's margin and needs. The batch comes back with the worst first."""
        terms, network, aggregation = self.terms, batch.network, batch.aggregation
        spec, damping = terms.spec(network, aggregation), aggregation.total(self.damping)
        need, margins = terms.prover.batch(spec, damping, batch.coupling, terms.exact)
        self.margins[batch.rows] = margins

        most = (need.max(axis=1) / aggregation.count)[aggregation.here]
        order = np.argsort(most, kind="stable")  # Of an inverter's parts, the last counts.
        order = order[most[order] > self.largest_need[aggregation.base[order]] * (1 + 1e-9)]
        self.largest_need[aggregation.base[order]] = most[order]
        self.binding[aggregation.base[order]] = batch.rows[
            need.argmax(axis=1)[aggregation.here[order]]
        ]
        self.regrouped |= not aggregation.whole.all()
        self.parted[aggregation.base[aggregation.share[DAMPING] != 1]] = True
        order = np.argsort(margins, kind="stable")
        if self.worst is None or margins[order[0]] < self.margins[self.worst[0]]:
            self.worst = int(batch.rows[order[0]]), batch.at(int(order[0])), aggregation
        return replace(batch, rows=batch.rows[order], coupling=batch.coupling[order])

    def _guarantee(self, result: Result, aggregation: Aggregation) -> Guarantee:
        """A scenario's claim, for the inverters of the network as read."""
        assert result.need is not None
        assert result.region is not None
        here, base = aggregation.here, aggregation.base
        need, swing = np.zeros(len(self.damping)), np.full(len(self.damping), math.inf)
        np.maximum.at(need, base, (result.need / aggregation.count)[here])
        # Inverters that are added up divide their swing as they divide what is asked of them.
        asked = self.terms.swing + 1e-30
        factor = result.swing / result.radius / aggregation.total(asked, SWING)
        np.minimum.at(swing, base, factor[here] * asked[base])
        return Guarantee(
            result.radius, result.margin, result.rate, result.region.level, need, swing
        )

    def _add(self, part: Part) -> None:
        result, rows = part.result, part.rows
        self.margins[rows] = np.maximum(self.margins[rows], result.margin)
        if self._tightest is None or result.rate < self._tightest.rate:
            self._tightest = result
        own = self._guarantee(result, part.aggregation)
        self._common = (self._common or own) & own

        self._lines += result.network.n_lines + result.network.n_buses
        name = self._labels[int(rows[0])]
        if len(rows) > 1:
            name = f"{part.topology}, {len(rows):,} steps from {self._labels[int(rows.min())]}"
        if name in self.cases:
            name += f" ({len(self.cases) + 1})"
        self.cases[name] = Scenario(name, result, part.envelope)
        if self._lines > PROVED_LINES:
            self.cases.clear()

    def findings(self) -> Iterator[Findings]:
        """The scenarios whose margin is refused."""
        if self.refused is None:
            return
        reason = self.refused.result.reason
        yield Findings(self.refused.rows[:1], [Utilisation(MARGIN, _FAR, reason)])
        if not np.isnan(self.damping).any():
            required = self.terms.margin or self.terms.radius or 0.0  # A margin is at least that.
            rows = np.flatnonzero(self.margins < required * (1 - 1e-6))
            short = self.margins[rows]
            said = [f"the margin proved is only {degrees_down(one, 4):g}°" for one in short]
            use = required / np.maximum(short, required / _FAR)
            yield Findings(rows, [Utilisation(MARGIN, use, dict(enumerate(said)))])

    def result(self, failed: Part | None) -> Result:
        """On the network as read: what holds in every part, or why nothing does."""
        terms, common, self.refused = self.terms, self._common, failed
        spec = specification_of(self.network, terms.tau, None, None, None, terms.rate, terms.drift)
        if failed is not None:
            its, known = failed.result, set(self.network.names)
            refusal = Refusal(
                f'in scenario "{self._labels[int(failed.rows[0])]}", {its.reason}',
                tuple(bus for bus in its.limiting_buses if bus in known),
                its.limiting_lines,
            )
            result = refused(terms.method, spec, self.damping, refusal)
            return replace(result, verdict=its.verdict, eigenvalue=its.eigenvalue)
        if common is None or self._tightest is None:
            return refused(terms.method, spec, self.damping, Refusal(""))
        used = (common.need + terms.rate * terms.tau) / self.damping
        limiting = leading(np.where(used > 0.999 * used.max(), common.need, 0))
        return replace(
            terms.prover.join(spec, self.damping, common),
            limiting_buses=bus_names(self.network, limiting),
            limiting_lines=self._tightest.limiting_lines,
        )
