"""The theorem of docs/small-gain.md, and every limit, tested on each case of a proof.

Every bound that enters a test is a sum of products of numbers that are not negative, a few stages
deep. `_SAFE` is more than their rounding can add up to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import acb, arb, ctx

from droopcert.core.arrays import Complexes, Floats
from droopcert.proof.v1.inequalities import FalseClaim
from droopcert.proof.v2.balls import TINY, UNIT, Ball, Undecided
from droopcert.proof.v2.document import StepCase, StepClaim, StepProof
from droopcert.proof.v2.equations import CaseEquations
from droopcert.proof.v2.majorants import Majorants
from droopcert.proof.v2.responses import LAG_RATE, EnclosedGrid, EnclosedModes

_SAFE = 1 + 1e-7
_ROUNDS = 300


class Curves(NamedTuple):
    """W h₁ and W² h₂, of shape (signals, inputs, times); W e₁ + W² e₂; and W² ε."""

    first: Floats
    second: Floats
    error: Floats
    missed: Floats

    def reach(self) -> tuple[Floats, Floats]:
        """W H₁, and the rest of Y(0)."""
        return np.abs(self.first).max(axis=2), np.abs(self.second).max(axis=2) + self.error


def prove_steps(proof: StepProof) -> None:
    """Raises `FalseClaim` at the first inequality that is false or undecided."""
    for case in proof.cases:
        place = f"In case {case.name}" if len(proof.cases) > 1 else "In the proof"
        try:
            with np.errstate(all="ignore"):
                test = _CaseTest(case, proof.claim)
                test.steps()
                test.waveforms()
        except (Undecided, np.linalg.LinAlgError) as failure:
            raise FalseClaim(f"{place}, {failure}") from None


class _CaseTest:
    def __init__(self, case: StepCase, claim: StepClaim) -> None:
        self.case, self.claim = case, claim
        with ctx.workprec(256):
            factor = arb(claim.step_pf)
            current = complex(acb(1, -(1 - factor**2).sqrt() / factor))
        self.equations = CaseEquations(case, Ball(current, 4 * UNIT * abs(current)))
        self.majorants, self.system = Majorants(self.equations), self.equations.linear
        self.modes = modes = EnclosedModes(self.system)
        self.norms = EnclosedGrid(modes, case.witness["norm_cells"])
        self.gain = self.norms.l1_norms(modes.inputs) + self.system.d.size
        self.final_gain = modes.final(modes.inputs, self.system.d)
        self.drive = modes.left @ self.system.b_w
        self.jump = self.system.d_rate * LAG_RATE

    def steps(self) -> None:
        modes, buses, direct = self.modes, self.case.buses, self.system.d
        grid = EnclosedGrid(modes, self.case.witness["step_cells"])
        values, gaps = grid.response(0, 1, -1)
        leaked, count = modes.leaked(modes.inputs), len(buses["name"])
        for part in grid.parts(count):
            at = np.arange(count)[part]
            kw = np.maximum(buses["step_kw"][at], self.claim.step_kw)
            size = kw / 1000 * _SAFE
            drive, held = self.drive[:, at] * size, self.system.d_w[:, at] * size
            fading = self.jump[:, at] * size - held
            first = (
                grid.signals(values[:, None] * drive.T) + held.T + grid.fading[:, None] * fading.T
            )
            # From here on the midpoints are the curves, and the radii are among their errors.
            flat = self.majorants.quadratic(first.mid.reshape(-1, len(held.mid)))
            times = len(first.mid), len(at), -1
            states, bows = grid.forced((flat @ modes.inputs.T).reshape(*times))
            second = grid.signals(states) + (flat @ direct.T).real.reshape(*times)

            error = (first.radius.max(axis=0) + second.radius.max(axis=0)).T + modes.leaked(drive)
            error += modes.outputs.size @ bows.T + leaked @ flat.size.reshape(times).max(axis=0).T
            last = (
                error + modes.outputs.size @ (gaps[-1][:, None] * drive.size) + TINY * fading.size
            )
            error += modes.outputs.size @ (gaps.max(axis=0)[:, None] * drive.size)
            error += fading.size * (grid.fading_gaps.max() + TINY)
            rises = np.abs(np.diff(first.mid, axis=0)).max(axis=0).T
            missed = self.majorants.products(rises, rises) / 4
            one, two = first.mid.T, second.mid.T
            self._test(
                Curves(one, two, error, missed),
                Curves(one[..., -1:], two[..., -1:], last, 0 * missed),
                [
                    f"a step of {w:.6g} kW at bus {b}"
                    for w, b in zip(kw, buses["name"][at], strict=True)
                ],
            )

    def waveforms(self) -> None:
        load_phases, size = (
            slice(len(self.case.buses["name"]), None),
            self.claim.load_pct / 100 * _SAFE,
        )
        drive, held, jump = (
            self.drive[:, load_phases],
            self.system.d_w[:, load_phases],
            self.jump[:, load_phases],
        )
        if not size:
            return
        if not drive.mid.shape[1]:
            raise Undecided("load_pct is claimed, but the file holds no load to test it on")
        flat, missed = np.zeros((len(held.mid), 1, 1)), np.zeros((self.equations.remainders, 1))
        moving, settled = (
            Curves(flat, flat, size * gain.sum(axis=1, keepdims=True), missed)
            for gain in (
                self.norms.l1_norms(drive, held - jump) + jump.size,
                self.modes.final(drive, held),
            )
        )
        self._test(moving, settled, [f"{self.claim.load_pct:.6g}% of every load"])

    def _test(self, moving: Curves, settled: Curves, names: Sequence[str]) -> None:
        margin, reach = np.zeros_like(moving.error), moving.reach()
        for _ in range(_ROUNDS):
            bound = self.gain @ self._residual(*reach, moving.missed, margin) * _SAFE + TINY
            holds = (bound < margin).all(axis=0)
            if holds.all() or not np.isfinite(bound).all():
                break
            margin = np.where(holds, margin, 1.005 * bound + 1e-10)
        if not holds.all():
            k = np.argmax(~holds * (2 - np.isfinite(bound).all(axis=0)))
            raise Undecided(f"no tube with f(ρ) < ρ is found for {names[int(k)]}")
        final, reach = margin, settled.reach()
        for _ in range(3):
            bound = self.final_gain @ self._residual(*reach, settled.missed, final) * _SAFE + TINY
            final = np.minimum(final, bound)
        self._limits(
            moving._replace(error=moving.error + margin),
            settled._replace(error=settled.error + final),
            names,
        )

    def _residual(self, first: Floats, rest: Floats, missed: Floats, margin: Floats) -> Floats:
        """φ(Y) − W² φ₂(H₁) + W² ε, without the subtraction."""
        rest, products = rest + margin, self.majorants.products
        bound = (first + rest) * _SAFE
        return products(rest, bound) + products(first, rest) + self.majorants.beyond(bound) + missed

    def _limits(self, moving: Curves, settled: Curves, names: Sequence[str]) -> None:
        laws, rest, y, claim = (
            self.case.inverters,
            self.case.conductors,
            self.equations.y,
            self.claim,
        )
        each, mean = np.arange(len(laws["name"])), self.equations.mean
        zero, nominal = y["zero"].repeat(len(each)), Ball(np.zeros(len(each)))
        most = np.where(laws["rated"], laws["current_limit"], np.inf)[rest["inverter"]]
        swing = claim.frequency_band_pct / 100 * self.case.omega
        level = mean @ abs(Ball(rest["terminal"])) - 1.0
        power = mean @ (Ball(rest["terminal"]) * rest["current"].conj())
        for limit, owner, curves, places, centre, radius in (
            (
                "current limit",
                rest["inverter"],
                moving,
                y["current"],
                abs(Ball(rest["current"])),
                most,
            ),
            ("frequency band", each, moving, (y["speed"], zero), nominal, swing),
            ("voltage band", each, moving, (y["level"], zero), level, claim.voltage_band_pct / 100),
            ("rating", each, settled, y["delivered"], power, np.where(laws["rated"], 1, np.inf)),
        ):
            use = _farthest(curves, places[0], places[1], centre) / np.reshape(radius, (-1, 1))
            if not (use * _SAFE < 1).all():
                k, j = np.unravel_index(np.argmax(use), use.shape)
                raise Undecided(
                    f"{names[int(j)]} may take inverter {laws['name'][owner[k]]} to "
                    f"{100 * use[k, j]:.5g}% of its {limit}"
                )


def _farthest(curves: Curves, along: np.ndarray, across: np.ndarray, centre: Ball) -> Floats:
    """The farthest from zero that centre + y[along] + j y[across] goes, for each input."""
    first, second = (part[along] + 1j * part[across] for part in curves[:2])
    corners: Complexes = np.stack([second + first, second - first, -second])
    slack = 8 * UNIT * (np.abs(first) + np.abs(second)) + centre.radius[:, None, None]
    corners += centre.mid[:, None, None]
    real = np.abs(corners.real) + curves.error[along][..., None] + slack
    imag = np.abs(corners.imag) + curves.error[across][..., None] + slack
    return np.asarray(np.hypot(real, imag).max(axis=(0, 3)))
