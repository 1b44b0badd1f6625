"""The limits on one tube. Of many distant outputs, only those that come near a limit are followed.

See "Many outputs" in docs/small-gain.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.numerics.expansion import Outputs
from droopcert.numerics.modal import CHUNK
from droopcert.numerics.readings import Box, Limits, Readings
from droopcert.numerics.responses import Response, Rows
from droopcert.numerics.tube import Tube

PASSED, NO_TUBE = -1, -2
"""In place of the number of a limit that fails."""
NEAR = 0.9
"""A reading that may take this part of its room is bounded closely, and any other cheaply."""
_FEW = 100
"""So few distant outputs are all followed."""


class Distant(NamedTuple):
    """The outputs `mix` x + `held` w + `slope` w', where the *hubs* x are the loop's last."""

    mix: Floats
    size: Floats
    """|`mix`|."""
    norms: Floats
    """Their `l1_norms`, which are NaN until some input has needed them."""
    held: Floats
    slope: Floats
    metered: Bools
    """Only these may be followed in time, and have `norms` and a `slope`."""


class _Followed(NamedTuple):
    numbers: Ints
    """Of its limits, among all."""
    outputs: Outputs
    readings: Readings


class Guard:
    """Those of the `limits` that this `tube` decides. Their places count the loop's monitored
    outputs without the hubs, and then each of the `distant` ones.

    Sizes have the sign of the input, and `which` gives each one's place in the response's columns.
    """

    def __init__(
        self, response: Response, tube: Tube, limits: Limits, distant: Sequence[Distant]
    ) -> None:
        self.response, self.tube, self._limits = response, tube, limits
        fed, hubs = response.loop.remainder.signals, distant[0].mix.shape[1] if distant else 0
        first, mine = len(response.rows.held) - hubs - fed, limits.settled == tube.settled
        numbers = np.flatnonzero(mine & (limits.along < first))
        own, rows = limits.take(numbers).renumbered()
        self._followed = [self._following(numbers, own, response.rows.take(fed + rows))]
        self._hubs, self._screens = response.rows.take(slice(fed + first, None)), []
        for each in distant:
            numbers = np.flatnonzero(
                mine & (first <= limits.along) & (limits.along < first + len(each.mix))
            )
            own = limits.take(numbers)
            own = Limits._make([*(np.where(k < 0, k, k - first) for k in own[:3]), *own[3:]])
            first += len(each.mix)
            if len(numbers):
                screen = _Screen(each, numbers, own, response, self._hubs, tube.settled)
                self._screens.append(screen)
                self._follow(screen, screen.likely())
        self._hub_readings: Readings | None = None

    def linear_use(self, sign: Floats, which: Ints) -> Floats:
        uses = [each.readings.linear_use(sign, which) for each in self._followed]
        return np.asarray(np.max(uses, axis=0))

    def use(self, size: Floats, which: Ints, near: float) -> tuple[Floats, Ints]:
        """The largest part of its room that any followed limit takes, and that limit.

        Below `near` it may be overstated. With no tube it is infinite.
        """
        k, rest = self._rest(size, which)
        most, cause = np.full(len(size), np.inf), np.full(len(size), NO_TUBE)
        most[k], cause[k] = 0, PASSED
        for numbers, outputs, readings in self._followed:
            if len(numbers):
                margin = self.tube.width(outputs, rest)
                use = readings.limits.use(
                    *readings.bounds(size[k], which[k], margin, near, worst=True)
                )
                use[np.isnan(use)] = np.inf
                worse = use.max(axis=0) > most[k]
                most[k[worse]], cause[k[worse]] = (
                    use.max(axis=0)[worse],
                    numbers[use.argmax(axis=0)[worse]],
                )
        return most, cause

    def screen(self, size: Floats, which: Ints) -> bool:
        """Follow every limit that may come near at these sizes or less. Was there any?"""
        count = len(self._followed)
        if any(screen.open.any() for screen in self._screens):
            k, rest = self._rest(size, which)
            self._screened(size[k], which[k], rest)
        return len(self._followed) > count

    def clear(self, size: Floats, which: Ints) -> Bools:
        """Does each case stay well clear of every limit, with no more of them followed?"""
        found, (k, rest) = self.use(size, which, NEAR)[0] < NEAR, self._rest(size, which)
        for screen, bounds in self._cheap(size[k], which[k], rest):
            found[k] &= (screen.limits.use(*bounds)[screen.open][:, which[k]] < NEAR).all(axis=0)
        return found

    def extremes(self, size: Floats, which: Ints, kept: Bools) -> Floats:
        """The least and the most of every limit's reading over all these cases, of which some are
        known to have `kept` the limits. They are NaN unless each has a tube."""
        found, (k, rest) = np.tile(self._limits.steady, (2, 1)), self._rest(size, which)
        if len(k) < len(size):
            return found * np.nan
        for numbers, bounds in self._screened(size, which, rest):
            found[:, numbers] = bounds
        for numbers, outputs, readings in self._followed:
            least, most = readings.bounds(size, which, self.tube.width(outputs, rest), NEAR)
            low, high = readings.limits.edges()
            least[:, kept], most[:, kept] = (
                np.fmax(least[:, kept], low),
                np.fmin(most[:, kept], high),
            )
            found[:, numbers] = least.min(axis=1), most.max(axis=1)
        return found

    def _rest(self, size: Floats, which: Ints) -> tuple[Ints, Floats]:
        rest = self.tube.rest(np.abs(size), which)
        found = np.flatnonzero(np.isfinite(rest).all(axis=(0, 1)))
        return found, rest[..., found]

    def _screened(self, size: Floats, which: Ints, rest: Floats) -> list[tuple[Ints, Floats]]:
        found = []
        for screen, (least, most) in self._cheap(size, which, rest):
            ends = np.stack([least.min(axis=1), most.max(axis=1)])
            self._follow(screen, ~(screen.limits.use(*ends[..., None])[:, 0] < NEAR))
            found.append((screen.numbers, ends))
        return found

    def _cheap(self, size: Floats, which: Ints, rest: Floats) -> list[tuple["_Screen", Floats]]:
        if not (len(size) and (screens := [each for each in self._screens if each.open.any()])):
            return []
        if self._hub_readings is None:
            none = np.arange(0)
            self._hub_readings = self._following(none, self._limits.take(none), self._hubs).readings
        hubs, margin = self._hub_readings, self.tube.width(self._hubs.outputs, rest)
        return [(screen, screen.bounds(hubs, size, which, margin)) for screen in screens]

    def _follow(self, screen: "_Screen", chosen: Bools) -> None:
        if not (chosen := chosen & screen.open).any():
            return
        screen.open &= ~chosen
        (limits, rows), distant, hubs = (
            screen.limits.take(chosen).renumbered(),
            screen.distant,
            self._hubs,
        )
        mix, moving = distant.mix[rows], np.full(len(rows), not self.tube.settled)
        modal = (mix @ hubs.outputs.modal.view(float)).view(complex)
        loop, direct = self.response.loop, mix @ hubs.outputs.direct
        norms, slope = np.full((2, *direct.shape), np.inf), np.empty((len(rows), 0))
        if not self.tube.settled:
            own = np.cumsum(distant.metered)[rows] - 1
            if (new := np.isnan(distant.norms[0, own]).any(axis=1)).any():
                distant.norms[:, own[new]] = loop.l1_norms(modal[new])
            norms, slope = distant.norms[:, own], mix @ hubs.slope + distant.slope[own]
        outputs = loop.rows(modal, direct, norms, moving)
        found = Rows(outputs, mix @ hubs.held + distant.held[rows], slope)
        self._followed.append(self._following(screen.numbers[chosen], limits, found))

    def _following(self, numbers: Ints, limits: Limits, rows: Rows) -> _Followed:
        response, settled = self.response, self.tube.settled
        curves = response.settled(rows) if settled else response.curves(rows)
        readings = Readings(limits, curves, rows.outputs.metered & (not settled), response.inputs)
        return _Followed(numbers, rows.outputs, readings)


class _Screen:
    """Cheap bounds on some distant outputs, from those on the hubs."""

    def __init__(
        self,
        distant: Distant,
        numbers: Ints,
        limits: Limits,
        response: Response,
        hubs: Rows,
        settled: bool,
    ) -> None:
        self.distant, self.numbers, self.limits = distant, numbers, limits
        self.open = np.ones(len(numbers), dtype=bool)
        """The limits that are not followed."""
        self._response, self._settled = response, settled
        if settled:
            steady, self._rounding = response.steady(hubs), response.rounding(hubs)
            count = 1 + distant.held.size // CHUNK
            parts = zip(
                *(np.array_split(x, count) for x in (distant.mix, distant.held)), strict=True
            )
            self._first = np.vstack([response.gathered(mix @ steady + held) for mix, held in parts])
        else:
            self._read, rows = limits.renumbered()
            slope = distant.slope[np.cumsum(distant.metered)[rows] - 1]
            self._size, self._direct = (
                distant.size[rows],
                response.direct(distant.held[rows], slope),
            )

    def likely(self) -> Bools:
        """The limits to begin with: for each input and sign, those that h₁ reaches first."""
        limits, count = self.limits, len(self.distant.mix)
        if count <= _FEW or not self._settled:
            return np.full(len(self.open), count <= _FEW)
        fall, rise = limits.take(limits.only < 0).slopes(count)[..., None] * self._first
        rows = [np.maximum(rise, -fall).argmax(axis=0), np.maximum(fall, -rise).argmax(axis=0)]
        return np.asarray(np.isin(limits.along, rows) | np.isin(limits.across, rows))

    def bounds(self, hubs: Readings, size: Floats, which: Ints, margin: Floats) -> Floats:
        """Below and above each limit's reading: for each input, or if settled for all at once."""
        distant, response = self.distant, self._response
        down, up = np.zeros((2, len(response.columns)))
        np.minimum.at(down, which, size)
        np.maximum.at(up, which, size)
        if self._settled:
            margin = margin + np.abs(size) * self._rounding[:, which]
            margin += size**2 * hubs.curves.reach[1][:, which]
            width = distant.size @ margin.max(axis=1, keepdims=True)
            ends = self._first * (-up if response.either_sign else down), self._first * up
            low = np.minimum(*ends).min(axis=1, keepdims=True, initial=0)
            high = np.maximum(*ends).max(axis=1, keepdims=True, initial=0)
            box = Box(low, high, width, width)
            return np.stack(box.readings(self.limits, np.zeros_like(distant.metered))[:2])
        near, most = hubs.box(size, which, margin), np.zeros((len(up), 2, len(margin)))
        shown = np.maximum(-near.low, near.high) + near.width
        np.maximum.at(most, which, np.stack([shown.T, near.reach.T], axis=1))
        width, reach = (
            self._size @ most[:, k].T + self._direct[k] * np.maximum(up, -down) for k in (0, 1)
        )
        box, limits = Box(np.zeros(1), np.zeros(1), width, reach), self._read
        found = np.stack(box.readings(limits, np.ones(len(width), dtype=bool))[:2])
        return np.where(limits.applying(response.inputs), found, limits.steady[:, None])
