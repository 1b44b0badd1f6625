"""Every limit of a case, tested on a tube. See "The limits" in docs/small-gain.md."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.proof.fields import Table
from droopcert.proof.v3.balls import UNIT, Ball, Undecided, ball

SAFE = 1 + 1e-7


class Tube(NamedTuple):
    """The outputs are within `width` of s h₁ + s² h₂, for each s from 0 to 1.

    The shapes are (2, times, inputs, outputs) and (inputs, outputs).
    """

    samples: Floats
    width: Floats

    def corners(self, rows: Ints, centre: Ball) -> tuple[Floats, Floats]:
        """Those of the triangle that holds that parabola, at every time; and how far from them the
        truth may be. A row of -1 is zero."""
        some = rows >= 0
        first, second = np.zeros((2, *self.samples.shape[1:3], len(rows)))
        width = np.zeros(first.shape[1:])
        first[..., some], second[..., some] = self.samples[..., rows[some]]
        width[:, some] = self.width[:, rows[some]]
        sizes = np.abs(first).max(axis=0) + np.abs(second).max(axis=0) + np.abs(centre.mid)
        error = (width + centre.radius + 16 * UNIT * sizes) * SAFE
        return centre.mid + np.concatenate([0 * first[:1], first / 2, first + second]), error


def require_within_limits(
    limits: Table, tubes: tuple[Tube, Tube, Tube], metered: Ints, at: Ints, names: Sequence[str]
) -> None:
    """The `tubes` are of all outputs, of those that are `metered` as read, and of the settled ones.

    The inputs are the steps `at` these places among the buses, or else -1.
    """
    plain, shown, settled = tubes
    applies = (limits["only"] < 0) | (limits["only"] == at[:, None])
    kinds = np.where(limits["settled"], 2, limits["metered"] * 1)
    for kind in range(3):
        rows = np.flatnonzero((kinds == kind) & applies.any(axis=0))
        own = {name: column[rows] for name, column in limits.items()}
        if kind == 1:
            least, most = _metered(plain, shown, metered, own)
        else:
            least, most = _extremes(settled if kind else plain, own)
        low, high = own["low"], own["high"]
        fails = ~(((low < least) | np.isinf(low)) & ((most < high) | np.isinf(high)))
        if not (fails := fails & applies[:, rows]).any():
            continue
        excess = np.fmax(low - least, most - high) / np.maximum(np.abs(most), np.abs(least))
        j, k = np.unravel_index(np.argmax(np.where(fails, excess, -np.inf)), excess.shape)
        value, edge = (most, high) if low[k] < least[j, k] else (least, low)
        unit = f" {own['unit'][k]}".rstrip()
        raise Undecided(
            f"{names[int(j)]} may take {own['element'][k]} to {value[j, k]:.6g}{unit}, beyond "
            f"the {edge[k]:.6g}{unit} of its {own['limit'][k]}"
        )


def _extremes(tube: Tube, limits: Table) -> tuple[Floats, Floats]:
    """Bounds below and above each real quantity or each complex one's size, by input."""
    steady, disc = ball(limits["steady"]), limits["across"] >= 0
    real, error = tube.corners(limits["along"], steady.real)
    least, most = real.min(axis=0) - error, real.max(axis=0) + error
    real, error = real[..., disc], error[:, disc]
    imag, spread = tube.corners(limits["across"][disc], steady.imag[disc])
    base, loose = tube.corners(limits["base"][disc], Ball(np.ones(disc.sum())))
    far = np.sqrt((np.abs(real) + error) ** 2 + (np.abs(imag) + spread) ** 2) * SAFE
    most[:, disc] = np.where(base > loose, far / (base - loose), np.inf).max(axis=0)
    # A magnitude is at least its part along any direction.
    length = np.hypot(real[-1], imag[-1]) * SAFE
    cos, sin = real[-1] / length, imag[-1] / length
    turned = (cos * real + sin * imag).min(axis=0) - np.abs(cos) * error - np.abs(sin) * spread
    least[:, disc] = np.fmax(least[:, disc], turned - 16 * UNIT * far.max(axis=0))
    return least, most


def _metered(plain: Tube, shown: Tube, metered: Ints, limits: Table) -> tuple[Floats, Floats]:
    """The same through a meter, which reads a mean of past magnitudes.

    That is at least the magnitude of their mean, and |a + jb| is at most a + b²/2a.
    """
    steady, disc = ball(limits["steady"]), limits["across"] >= 0
    places = {
        name: np.where(limits[name] < 0, -1, np.searchsorted(metered, limits[name]))
        for name in ("along", "across")
    }
    least, _ = _extremes(shown, limits | places)
    real, error = shown.corners(places["along"], steady.real)
    most = real.max(axis=0) + error
    real, error = plain.corners(limits["along"][disc], steady.real[disc])
    imag, spread = plain.corners(limits["across"][disc], steady.imag[disc])
    floor, aside = real.min(axis=0) - error, np.abs(imag).max(axis=0) + spread
    most[:, disc] += np.where(floor > 0, aside**2 / (2 * floor) * SAFE, np.inf)
    return least, most
