"""The theorem of docs/small-gain.md, tested on one case of a proof.

Every bound that enters a test is a sum of products of numbers that are not negative, a few stages
deep. `SAFE` is more than their rounding can add up to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.proof.v3.balls import TINY, Ball, Undecided, ball
from droopcert.proof.v3.document import StepCase, StepClaim
from droopcert.proof.v3.extremes import SAFE, Tube, require_within_limits
from droopcert.proof.v3.limits import limits_to_test
from droopcert.proof.v3.operations import Operations
from droopcert.proof.v3.responses import (
    LAG_RATE,
    EnclosedGrid,
    EnclosedModes,
    LinearBalls,
    Meter,
    peak,
)

_ROUNDS = 300
_EARLY = 0.006
"""Seconds: about where the first stage ends. Any time would do."""


class Curves(NamedTuple):
    """For an input of some size, by order: h₁ and h₂, and what they miss the linear responses by.

    The shapes are (2, times, inputs, outputs) and (2, inputs, outputs).
    """

    samples: Floats
    errors: Floats

    def times(self, factor: Floats) -> "Curves":
        """For this multiple of each input."""
        powers = np.stack([factor, factor**2])[..., None]
        return Curves(self.samples * powers[:, None], self.errors * np.abs(powers))

    def reach(self, stages: Sequence[slice], signals: int) -> tuple[Floats, Floats]:
        """W H₁ and the rest of Y(0), in the shape (signals, stages, inputs)."""
        sizes = np.abs(self.samples[..., :signals])
        first, second = np.stack([sizes[:, stage].max(axis=1) for stage in stages], axis=2)
        return first.T, (second + self.errors[..., :signals].sum(axis=0)[:, None]).T


def prove_case(claim: StepClaim, case: StepCase) -> None:
    """Raises `Undecided` at the first part of the claim that is false or has no evidence."""
    if claim.step_pf != case.step_pf:
        raise Undecided(f"the evidence is for a power factor of {case.step_pf:g}, and no other")
    if claim.load_pct and case.sizes["inputs"] == len(case.buses["name"]):
        raise Undecided("load_pct is claimed, but the file holds no load to test it on")
    test = _CaseTest(case, claim)
    test.steps()
    if claim.load_pct:
        test.waveforms()
    # The file's own sizes have allowances that no inequality here repeats.
    least = min(case.buses[side].min() for side in ("up_kw", "down_kw"))
    if claim.step_kw > least or claim.load_pct > case.load_pct:
        raise Undecided("the claim is larger than the sizes that the file was written for")


class _CaseTest:
    def __init__(self, case: StepCase, claim: StepClaim) -> None:
        self.case, self.claim, self.limits = case, claim, limits_to_test(claim, case)
        self.operations = Operations(case)
        self.system = LinearBalls(**{name: ball(part) for name, part in case.system.items()})
        self.modes = modes = EnclosedModes(self.system)
        self.norms = EnclosedGrid(modes, case.witness["norm_cells"])
        self.grid = EnclosedGrid(modes, case.witness["step_cells"])
        self.early = self.grid.reaching(_EARLY)
        whole, self.brief_gain = self.norms.gains(self.grid.cells[: self.early].sum() * SAFE)
        self.gain, self.early_gain = (k + self.system.d.size for k in (whole, self.brief_gain))
        self.final_gain = modes.final(modes.inputs, self.system.d)
        self.drive = modes.left @ self.system.b_w
        self.jump = self.system.d_v * LAG_RATE
        read = [self.limits[name][self.limits["metered"]] for name in ("along", "across")]
        self.metered = np.setdiff1d(np.concatenate(read), -1)

    def steps(self) -> None:
        modes, grid, buses, signals = self.modes, self.grid, self.case.buses, self.case.signals
        values, gaps = grid.response(0, 1, -1)
        count, constant = len(buses["name"]), Ball(np.ones_like(grid.fading.mid))
        meter = Meter(2 * self.case.frequency_hz, grid.cells)
        for part in grid.parts(count, self.case.longest):
            at = np.arange(count)[part]
            drive, held = self.drive[:, at], self.system.d_w[:, at]
            fading = self.jump[:, at] - held
            terms = values, drive, (constant, held), (grid.fading, fading)
            first, error = grid.superposed(*terms), grid.error(peak, *terms)
            fed = first[..., :signals]
            squares = self.operations.quadratic(fed.reshape(-1, signals).T.copy()).T
            rounding = self.operations.rounding(peak(np.abs(fed)).T).T
            remainders = Ball(squares.reshape(*fed.shape[:2], -1), rounding)
            second, more = grid.response_to(remainders, self.system.d)

            error = error + modes.leaked(drive) + TINY * fading.size
            last = error + modes.outputs.size @ (gaps[-1][:, None] * drive.size)
            error += modes.outputs.size @ (peak(gaps)[:, None] * drive.size)
            error += fading.size * grid.fading_gaps.max()
            moving = Curves(np.stack([first, second]), np.stack([error.T, more.T]))
            settled = Curves(moving.samples[:, -1:], np.stack([last.T, more.T]))
            shown = Curves(*(each[..., self.metered] for each in moving))
            for samples, errors in zip(*shown, strict=True):
                read, apart = meter.read(samples)
                samples[:], errors[:] = read.mid, errors + peak(apart) + peak(read.radius)
            rises = np.abs(np.diff(fed, axis=0))
            stages = rises[: self.early], rises[self.early :]
            strides = [each.max(axis=0, initial=0).T for each in stages]
            missed = np.stack([self.operations.products(k, k) / 4 for k in strides], axis=1)
            for sign, side in (1, "up_kw"), (-1, "down_kw"):
                kw = sign * np.maximum(buses[side][at], self.claim.step_kw)
                size, where = kw / 1000 * SAFE, zip(kw, buses["name"][at], strict=True)
                self._test(
                    [curves.times(size) for curves in (moving, shown, settled)],
                    missed * size**2,
                    at,
                    [f"a step of {w:.6g} kW at bus {b}" for w, b in where],
                )

    def waveforms(self) -> None:
        loads, size = slice(len(self.case.buses["name"]), None), self.claim.load_pct / 100 * SAFE
        drive, held, jump = (part[:, loads] for part in (self.drive, self.system.d_w, self.jump))
        meter = Meter(2 * self.case.frequency_hz, self.norms.cells)
        raw, read = self.norms.waveform_gains(drive, held, jump, meter)
        gains = raw, read[self.metered], self.modes.final(drive, held).sum(axis=1)
        errors = (np.stack([size * gain, 0 * gain])[:, None] for gain in gains)
        curves = [Curves(np.zeros_like(each[:, None]), each) for each in errors]
        name = f"{self.claim.load_pct:.6g}% of every load"
        self._test(curves, np.zeros((self.gain.shape[1], 1, 1)), np.array([-1]), [name])

    def _test(self, curves: list[Curves], missed: Floats, at: Ints, names: Sequence[str]) -> None:
        """Find ρ for the signals alone. The monitored outputs then take one product each."""
        (moving, shown, settled), signals = curves, self.case.signals
        both = slice(self.early + 1), slice(self.early, None)
        reach = moving.reach(both if missed.shape[1] == 2 else [slice(None)], signals)
        margin = np.zeros_like(reach[0])
        for _ in range(_ROUNDS):
            residual = self._residual(*reach, missed, margin)
            bound = self._through(slice(signals), residual)
            holds, finite = (
                (bound < margin).all(axis=(0, 1)),
                np.isfinite(residual).all(axis=(0, 1)),
            )
            if holds.all() or not finite.all():
                break
            margin = np.where(holds, margin, 1.005 * bound + 1e-10)
        if not (holds & finite).all():
            k = np.argmax(2 * ~finite + ~holds)
            raise Undecided(f"no tube with f(ρ) < ρ is found for {names[int(k)]}")
        widths = self._through(slice(None), residual)
        width, final = widths.max(axis=1).T, widths[:, -1]
        reach = settled.reach([slice(None)], signals)
        for _ in range(30):
            residual = self._residual(*reach, 0 * missed[:, :1], final[:signals, None])
            final, last = np.minimum(final, self.final_gain @ residual[:, 0] + TINY), final
            if (final >= 0.99 * last).all():
                break

        plain = Tube(moving.samples, moving.errors.sum(axis=0) + width)
        through = Tube(shown.samples, shown.errors.sum(axis=0) + width[:, self.metered])
        at_last = Tube(settled.samples, settled.errors.sum(axis=0) + final.T)
        require_within_limits(self.limits, (plain, through, at_last), self.metered, at, names)

    def _through(self, rows: slice, residual: Floats) -> Floats:
        """The most that r makes of these rows of y, in each stage."""
        early, late, brief = residual[:, 0], residual[:, -1], self.brief_gain[rows]
        found = [self.gain[rows] @ late + brief @ np.maximum(early - late, 0)]
        if residual.shape[1] == 2:
            found.insert(0, self.early_gain[rows] @ early)
        return np.stack(found, axis=1) * SAFE + TINY

    def _residual(self, first: Floats, rest: Floats, missed: Floats, margin: Floats) -> Floats:
        """φ(Y) − W² φ₂(H₁) + W² ε, without the subtraction."""
        first, rest = (each.reshape(len(each), -1) for each in (first, rest + margin))
        bound, products = (first + rest) * SAFE, self.operations.products
        found = products(rest, bound) + products(first, rest) + self.operations.beyond(bound)
        return (found.reshape(missed.shape) + missed) * SAFE + TINY
