"""The largest size of each input, in each direction, whose tubes stay within every limit."""

from collections.abc import Sequence

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.numerics.guard import NO_TUBE, PASSED, Distant, Guard
from droopcert.numerics.readings import FULL, Limits
from droopcert.numerics.responses import Response, StepResponse
from droopcert.numerics.tube import Tube

_PRECISION = 1e-3
"""Of the search, relatively."""
_ROUNDS, _SECANTS = 80, 8
_MANY, _GROUPS = 1000, (2, 6, 14, 30)
"""With so many distant outputs in time, the inputs are split into groups at these places."""
_quietly = np.errstate(over="ignore", invalid="ignore", divide="ignore")


class Largest:
    """Sizes are not negative, and have a row for each direction: up, and then down.

    Waveforms have only the one row. `limits` and `distant` are as `Guard` takes them.
    """

    @_quietly
    def __init__(
        self,
        response: Response,
        limits: Limits,
        most: Floats,
        distant: Sequence[Distant] = (),
        wanted: float = 0.0,
    ) -> None:
        """Each input is tried up to the `most`. Other methods may be asked for a `wanted` size."""
        self._limits, self._distant, loop = limits, distant, response.loop
        self._sign = np.array([[1.0]] if response.either_sign else [[1.0], [-1.0]])
        self.size: Floats = np.tile(most, (len(self._sign), 1))
        self.cause: Ints = np.full(self.size.shape, PASSED)
        """What fails beyond it: a limit's number, `NO_TUBE`, or `PASSED` for nothing."""
        tube = Tube(loop, response.settled_signals(), settled=True)
        settled = Guard(response, tube, limits, distant)
        self._guards: list[tuple[Guard, Bools]] = [(settled, np.ones(len(most), dtype=bool))]
        # The other tube ends sooner, so the end of this one is not sought yet.
        self._narrow(settled, np.ones_like(self.size, dtype=bool), hasty=True)
        lost, hard = self.cause == NO_TUBE, response.columns
        if isinstance(response, StepResponse):
            hard = self._without_second_order(response, ~lost.any(axis=0), wanted)
            response = response.refined(hard) if len(hard) else response
        self._tube, self._hard = Tube(loop, response.signals()), hard
        if len(hard):
            self._tube.extend(self.size[:, hard].max(axis=0))
            ended = self._tube.known < self.size[:, hard]
            self.size[:, hard] = np.minimum(self.size[:, hard], self._tube.known)
            self.cause[:, hard] = np.where(ended, NO_TUBE, self.cause[:, hard])
            # Larger steps come near many more limits, so steps of like size are followed together.
            order = hard[np.argsort(-self._tube.known, kind="stable")]
            many = sum(each.metered.sum() for each in distant) > _MANY
            for group in np.split(order, [k for k in _GROUPS if many and k < len(order)]):
                some = (
                    response.taken(np.sort(group))
                    if isinstance(response, StepResponse)
                    else response
                )
                guard = Guard(some, self._tube.taken(np.isin(hard, group)), limits, distant)
                self._guards.append((guard, mine := np.isin(np.arange(len(most)), group)))
                self._narrow(guard, np.broadcast_to(mine, self.size.shape))
        self._narrow(settled, lost)

    @_quietly
    def passes(self, size: Floats) -> Bools:
        """Do these other sizes pass too? Those of zero are not tried."""
        found = np.ones(size.shape, dtype=bool)
        for guard, mine in self._guards:
            if (cases := (size > 0) & mine).any():
                signed, which = self._cases(guard, size, cases)
                guard.screen(signed, which)
                found[cases] &= guard.use(signed, which, FULL)[0] < FULL
        return found

    @_quietly
    def extremes(self, size: Floats, passing: Bools | bool = False) -> tuple[Floats, Floats]:
        """The least and the most of each limit's reading, over all inputs at these sizes.

        Those that use less than `NEAR` of their room are wider. With no tube they are NaN. Some
        sizes beyond the largest may be known to be `passing`.
        """
        found, kept = [], (size <= self.size) | passing
        for guard, mine in self._guards:
            cases = np.broadcast_to(mine, size.shape)
            found.append(guard.extremes(*self._cases(guard, size, cases), kept[cases]))
        return np.min(found, axis=0)[0], np.max(found, axis=0)[1]

    def reach(self) -> Floats:
        """Y of each input where its tube ends, and zero for some whose tube goes on."""
        reach = self._tube.reach()
        found = np.zeros((len(reach), self.size.shape[1]))
        found[:, self._hard] = reach[:, : len(self._hard)]
        return found

    def _without_second_order(self, response: StepResponse, easy: Bools, wanted: float) -> Ints:
        """Prove the steps that need no h₂ to stay clear of the limits, and return the others."""
        needed = np.maximum(self.size, wanted)
        if easy.any():
            tube = Tube(response.loop, response.taken(np.flatnonzero(easy)).signals())
            tube.extend(needed[:, easy].max(axis=0), search=False)
            easy[easy] = found = tube.known > 0
        if easy.any():
            some = response.taken(np.flatnonzero(easy))
            guard = Guard(some, tube.taken(found), self._limits, self._distant)
            cases = self._cases(guard, needed, np.broadcast_to(easy, needed.shape))
            easy[easy] = guard.clear(*cases).reshape(2, -1).all(axis=0)
            if easy.any():
                self._guards.append((guard, easy))
        return np.flatnonzero(~easy)

    def _cases(self, guard: Guard, size: Floats, cases: Bools) -> tuple[Floats, Ints]:
        """The signed sizes of some cases, and their inputs' places in this guard."""
        return (self._sign * size)[cases], np.searchsorted(
            guard.response.columns, np.nonzero(cases)[1]
        )

    def _narrow(self, guard: Guard, cases: Bools, *, hasty: bool = False) -> None:
        """Lower the sizes of some cases until they pass this guard.

        A `hasty` search starts from the linear response, and may leave a size that has no tube.
        """
        if not (cases := cases & (self.size > 0)).any():
            return
        signed, which = self._cases(guard, self.size, cases)
        sign, size, cause = np.sign(signed), np.abs(signed), self.cause[cases]
        start = np.fmin(size, 1 / guard.linear_use(sign, which)) if hasty else size
        hasty &= not self._distant
        size, cause = _search(guard, sign, which, start, size, cause, hasty)
        if guard.screen(sign * size, which):
            size, cause = _search(guard, sign, which, size, size, cause, hasty)
        self.size[cases], self.cause[cases] = size, cause


def _search(
    guard: Guard, sign: Floats, which: Ints, trial: Floats, most: Floats, cause: Ints, hasty: bool
) -> tuple[Floats, Ints]:
    """By secants on the logarithms of the size and of the worst limit's use, within a bracket."""
    low, high, cause, left = np.zeros(len(most)), most.copy(), cause.copy(), np.arange(len(most))
    before, failed = np.full((2, len(most)), np.nan), np.zeros(len(most), dtype=bool)
    for count in range(_ROUNDS):
        use, worst = guard.use(sign[left] * trial, which[left], 0.98)
        passed, now = use < FULL, np.log([trial, use])
        power = (now[1] - before[1]) / (now[0] - before[0])
        aim = trial * use ** (-1 / np.clip(np.where(np.isfinite(power), power, 1), 0.1, 10))
        close = passed & (aim < trial * (1 + _PRECISION)) & (trial < most[left])
        kept = passed | (hasty & (worst == NO_TUBE))
        low[left[kept]], high[left[~passed]], failed[left[~passed]] = (
            trial[kept],
            trial[~passed],
            True,
        )
        cause[left[close | ~passed]] = worst[close | ~passed]
        bottom, top, aim = low[left], high[left], aim * (1 - _PRECISION / 2)
        middle = np.where(bottom > 0, np.sqrt(bottom * top), top / 2)
        inside = (bottom < aim) & (aim < top) & (count < _SECANTS)
        aim = np.where(
            failed[left],
            np.where(inside, aim, middle),
            np.minimum(np.clip(aim, trial * (1 + _PRECISION * 2 ** (count - 4)), 4 * trial), top),
        )
        going = ~close & (top - bottom > _PRECISION * top * failed[left])
        if not going.any():
            break
        left, trial, before = left[going], aim[going], now[:, going]
    return low, cause
