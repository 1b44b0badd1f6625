"""The theorem of docs/small-gain.md, and every limit, tested on one case of a proof.

Every bound that enters a test is a sum of products of numbers that are not negative, a few stages
deep. `_SAFE` is more than their rounding can add up to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.proof.v3.balls import TINY, UNIT, Ball, Undecided, ball
from droopcert.proof.v3.document import StepCase, StepClaim
from droopcert.proof.v3.limits import limits_to_test
from droopcert.proof.v3.operations import Operations
from droopcert.proof.v3.responses import LAG_RATE, EnclosedGrid, EnclosedModes, LinearBalls, peak

_SAFE = 1 + 1e-7
_ROUNDS = 300


class Curves(NamedTuple):
    """W h₁ and W² h₂, of shape (outputs, inputs, times); W e₁ + W² e₂; and W² ε."""

    first: Floats
    second: Floats
    error: Floats
    missed: Floats

    def reach(self, signals: int) -> tuple[Floats, Floats]:
        """W H₁, and the rest of Y(0)."""
        first, second = (np.abs(curve[:signals]).max(axis=2) for curve in self[:2])
        return first, second + self.error[:signals]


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
    if claim.step_kw > case.buses["step_kw"].min() or claim.load_pct > case.load_pct:
        raise Undecided("the claim is larger than the sizes that the file was written for")


class _CaseTest:
    def __init__(self, case: StepCase, claim: StepClaim) -> None:
        self.case, self.claim, self.limits = case, claim, limits_to_test(claim, case)
        self.operations = Operations(case)
        self.system = LinearBalls(**{name: ball(part) for name, part in case.system.items()})
        self.modes = modes = EnclosedModes(self.system)
        self.norms = EnclosedGrid(modes, case.witness["norm_cells"])
        self.gain = self.norms.l1_norms(modes.inputs) + self.system.d.size
        self.final_gain = modes.final(modes.inputs, self.system.d)
        self.drive = modes.left @ self.system.b_w
        self.jump = self.system.d_v * LAG_RATE

    def steps(self) -> None:
        modes, buses, signals = self.modes, self.case.buses, self.case.signals
        grid = EnclosedGrid(modes, self.case.witness["step_cells"])
        values, gaps = grid.response(0, 1, -1)
        count, constant = len(buses["name"]), Ball(np.ones_like(grid.fading.mid))
        for part in grid.parts(count, self.case.longest):
            at = np.arange(count)[part]
            kw = np.maximum(buses["step_kw"][at], self.claim.step_kw)
            size = kw / 1000 * _SAFE
            drive, held = self.drive[:, at] * size, self.system.d_w[:, at] * size
            fading = self.jump[:, at] * size - held
            first, error = grid.superposed(
                peak, values, drive, (constant, held), (grid.fading, fading)
            )
            fed = first[..., :signals]
            squares = self.operations.quadratic(fed.reshape(-1, signals).T.copy()).T
            rounding = self.operations.rounding(peak(np.abs(fed)).T).T
            remainders = Ball(squares.reshape(*fed.shape[:2], -1), rounding)
            second, more = grid.response_to(remainders, self.system.d)

            error = error + more + modes.leaked(drive) + TINY * fading.size
            last = error + modes.outputs.size @ (gaps[-1][:, None] * drive.size)
            error += modes.outputs.size @ (peak(gaps)[:, None] * drive.size)
            error += fading.size * grid.fading_gaps.max()
            rises = peak(np.abs(np.diff(fed, axis=0))).T
            missed = self.operations.products(rises, rises) / 4
            one, two = first.T, second.T
            self._test(
                Curves(one, two, error, missed),
                Curves(one[..., -1:], two[..., -1:], last, 0 * missed),
                [
                    f"a step of {w:.6g} kW at bus {b}"
                    for w, b in zip(kw, buses["name"][at], strict=True)
                ],
            )

    def waveforms(self) -> None:
        loads, size = slice(len(self.case.buses["name"]), None), self.claim.load_pct / 100 * _SAFE
        drive, held, jump = (part[:, loads] for part in (self.drive, self.system.d_w, self.jump))
        flat, missed = np.zeros((len(self.gain), 1, 1)), np.zeros((self.gain.shape[1], 1))
        moving, settled = (
            Curves(flat, flat, size * gain.sum(axis=1, keepdims=True), missed)
            for gain in (
                self.norms.l1_norms(drive, held - jump) + jump.size,
                self.modes.final(drive, held),
            )
        )
        self._test(moving, settled, [f"{self.claim.load_pct:.6g}% of every load"])

    def _test(self, moving: Curves, settled: Curves, names: Sequence[str]) -> None:
        """Find ρ for the signals alone. The monitored outputs then take one product each."""
        signals = self.case.signals
        margin, reach = np.zeros_like(moving.error[:signals]), moving.reach(signals)
        for _ in range(_ROUNDS):
            residual = self._residual(*reach, moving.missed, margin)
            bound = self.gain[:signals] @ residual + TINY
            holds, finite = (bound < margin).all(axis=0), np.isfinite(residual).all(axis=0)
            if holds.all() or not finite.all():
                break
            margin = np.where(holds, margin, 1.005 * bound + 1e-10)
        if not (holds & finite).all():
            k = np.argmax(2 * ~finite + ~holds)
            raise Undecided(f"no tube with f(ρ) < ρ is found for {names[int(k)]}")
        final = width = self.gain @ residual + TINY
        reach = settled.reach(signals)
        for _ in range(4):
            residual = self._residual(*reach, settled.missed, final[:signals])
            final = np.minimum(final, self.final_gain @ residual + TINY)
        for curves, tube, once_settled in (moving, width, False), (settled, final, True):
            rows = np.flatnonzero(self.limits["settled"] == once_settled)
            self._limits(curves._replace(error=curves.error + tube), rows, names)

    def _residual(self, first: Floats, rest: Floats, missed: Floats, margin: Floats) -> Floats:
        """φ(Y) − W² φ₂(H₁) + W² ε, without the subtraction."""
        rest, products = rest + margin, self.operations.products
        bound = (first + rest) * _SAFE
        found = products(rest, bound) + products(first, rest) + self.operations.beyond(bound)
        return (found + missed) * _SAFE + TINY

    def _limits(self, curves: Curves, rows: Ints, names: Sequence[str]) -> None:
        limits = {name: column[rows] for name, column in self.limits.items()}
        low, high = limits["low"][:, None], limits["high"][:, None]
        least, most = _extremes(curves, limits["along"], limits["across"], ball(limits["steady"]))
        if ((low < least) & (most < high)).all():
            return
        excess = np.maximum(low - least, most - high) / np.maximum(np.abs(most), np.abs(least))
        k, j = np.unravel_index(np.argmax(excess), excess.shape)
        value, edge = (most, high) if low[k, 0] < least[k, j] else (least, low)
        unit = f" {limits['unit'][k]}".rstrip()
        raise Undecided(
            f"{names[int(j)]} may take {limits['element'][k]} to {value[k, j]:.6g}{unit}, beyond "
            f"the {edge[k, 0]:.6g}{unit} of its {limits['limit'][k]}"
        )


def _extremes(curves: Curves, along: Ints, across: Ints, steady: Ball) -> tuple[Floats, Floats]:
    """Bounds below and above each real quantity, or above each complex one's size, by input.

    From −W to W, the parabola s h₁ + s² h₂ lies in the triangle of the three `corners`.
    """

    def corners(rows: Ints, centre: Ball) -> tuple[Floats, Floats]:
        """The corners at each time, and how far from them the truth may be."""
        first, second, mid = curves.first[rows], curves.second[rows], centre.mid[:, None, None]
        sizes = np.abs(first).max(axis=2) + np.abs(second).max(axis=2) + np.abs(mid[..., 0])
        error = (curves.error[rows] + centre.radius[:, None] + 16 * UNIT * sizes) * _SAFE
        return mid + np.stack([second + first, second - first, -second]), error

    real, error = corners(along, steady.real)
    least, most = real.min(axis=(0, 3)) - error, real.max(axis=(0, 3)) + error
    disc = across >= 0
    imag, spread = corners(across[disc], steady.imag[disc])
    sides = np.abs(real[:, disc]) + error[disc, :, None], np.abs(imag) + spread[..., None]
    least[disc], most[disc] = 0, np.sqrt((sides[0] ** 2 + sides[1] ** 2).max(axis=(0, 3))) * _SAFE
    return least, most
