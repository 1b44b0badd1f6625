"""What is not linear in the full model: each remainder's quadratic part, and a bound on the rest.

The formulas are derived under "The remainders" in docs/small-gain.md.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.full.certificate.load_terms import LoadTerms, PowerTerms, load_terms
from droopcert.full.certificate.signals import Pair, Signals, parts
from droopcert.full.system import unit
from droopcert.numerics.expansion import Products


class Remainders:
    """The `Remainder` of a model's signals."""

    def __init__(self, signals: Signals) -> None:
        self.signals = signals
        self.loads = _LoadRemainders(load_terms(signals.model.circuit.loads))
        self.quadratic = self._quadratic()

    def beyond(self, bound: Floats) -> Floats:
        model, y, r = self.signals.model, self.signals.y, self.signals.r
        found = np.zeros((self.signals.remainders, bound.shape[1]))
        x, h = bound[y["angle"]], bound[y["magnitude"]]
        series = (1 + h) * x**3 * _over(1 - x**2)
        found[r["source"]] = np.vstack([h * x**2 / 2 + x * series / 24, series / 6])

        rest = np.abs(model.circuit.terminal)[:, None]
        along, across = (bound[part] / rest for part in parts(y["voltage"]))
        found[r["voltage"]] = model.mean @ (rest * _magnitude_beyond(along, across))
        found[r["load"]] = self.loads.beyond(*(bound[part] for part in parts(y["load"])))
        return found

    def load_use(self, bound: Floats) -> Floats:
        """How far each group's voltage moves, as a part of how far its law can be followed."""
        a, b = (bound[part] for part in parts(self.signals.y["load"]))
        return (a + b**2 / 2 + _magnitude_beyond(a, b) + 1e-6) / (self.loads.reach[:, None] + 1e-6)

    def _quadratic(self) -> Products:
        model, y, r = self.signals.model, self.signals.y, self.signals.r
        circuit, terms = model.circuit, _ProductList()
        terms.add(parts(r["source"]), -0.5, y["angle"], y["angle"])
        terms.add(parts(r["source"]), 1j, y["magnitude"], y["angle"])

        owner, share = circuit.inverter, model.mean.sum(axis=0)
        voltage, source = (np.array(parts(y[name])) for name in ("voltage", "source"))
        for name, at_terminal in ("power", model.controls.at_terminal[owner]), ("delivered", True):
            sensed = np.where(at_terminal, voltage, source[:, owner])
            turn = circuit.source * unit(circuit.current).conj()
            weight = share * np.where(at_terminal, self.signals.turn, turn)
            real, imag = parts(r[name])
            for left, first in zip(sensed, (1, 1j), strict=True):
                for right, second in zip(parts(y["current"]), (1, -1j), strict=True):
                    terms.add((real[owner], imag[owner]), weight * first * second, left, right)

        size = r["voltage"][owner]
        terms.add((size, size), share / (2 * np.abs(circuit.terminal)), voltage[1], voltage[1])

        frame = y["frame"][circuit.state_island[circuit.state_island >= 0]]
        for flux, factor in zip(parts(y["flux"]), (-1j, 1), strict=True):
            terms.add(parts(r["flux"]), factor, frame, flux)

        (a, b), slope = parts(y["load"]), self.loads.slope
        terms.add(parts(r["load"]), slope + self.loads.bend, a, a)
        terms.add(parts(r["load"]), 1j * slope, a, b)
        terms.add(parts(r["load"]), slope / 2, b, b)
        return terms.products(self.signals.remainders)


class _ProductList:
    """Products of two real signals, with complex weights."""

    def __init__(self) -> None:
        self.found: list[tuple[Ints, Ints, Ints, Floats]] = []

    def add(self, into: Pair, weight: ArrayLike, left: Ints, right: Ints) -> None:
        weights = np.broadcast_to(weight, len(left))
        self.found += [(into[0], left, right, weights.real), (into[1], left, right, weights.imag)]

    def products(self, count: int) -> Products:
        into, left, right, weight = map(np.concatenate, zip(*self.found, strict=True))
        kept = weight != 0
        pairs, place = np.unique(np.stack([left, right])[:, kept], axis=1, return_inverse=True)
        entries = weight[kept].astype(float), (into[kept], place.ravel())
        return Products(pairs[0], pairs[1], sparse.csr_array(entries, (count, pairs.shape[1])))


class _LoadRemainders:
    """The remainder (1 + u)(K(|1 + u|) − 1) − K′ a of each group, where u = a + jb."""

    def __init__(self, terms: LoadTerms) -> None:
        smooth, kinks, self.reach = terms
        k, size = smooth.exponent, np.abs(smooth.exponent)
        each = self._by_group(smooth, np.ones(len(k)))
        self.slope: Complexes = np.asarray(each @ (smooth.weight * k))
        self.bend: Complexes = np.asarray(each @ (smooth.weight * k * (k - 1) / 2))
        third = _apart(smooth.weight) * size * (size + 1) * (size + 2) / 6
        self.third = (each @ third.T).T[..., None]
        self.steepest = np.ceil(np.abs(np.r_[2, k, kinks.exponent]).max())
        self.kinks = kinks
        self.kink_slopes = [
            self._by_group(kinks, part) for part in _apart(kinks.weight * kinks.exponent)
        ]

    def beyond(self, a: Floats, b: Floats) -> Floats:
        slope, bend = _apart(self.slope)[..., None], _apart(self.bend)[..., None]
        rest = _magnitude_beyond(a, b)
        change = a + b**2 / 2 + rest
        growth = np.where(change < self.reach[:, None], _over(1 - change), np.inf)
        past = np.maximum(change[self.kinks.group] - np.abs(self.kinks.edge - 1)[:, None], 0)
        kinked = np.stack([part @ past for part in self.kink_slopes])
        second = slope * b**2 / 2 + bend * a**2
        higher = slope * rest + bend * (change - a) * (change + a)
        higher += (self.third * change**3 + kinked * growth) * growth**self.steepest
        both = second + higher
        return np.concatenate(higher + a * both + b * both[::-1])

    def _by_group(self, terms: PowerTerms, values: Floats) -> sparse.csr_array:
        place = terms.group, np.arange(len(values))
        return sparse.csr_array((values, place), shape=(len(self.reach), len(values)))


def _magnitude_beyond(a: Floats, b: Floats) -> Floats:
    """A majorant of |1 + a + jb| − 1 − a − b²/2."""
    return np.asarray(b**2 * _over(1 - a) * (a / 2 + b**2 / 8 * _over((1 - a) ** 2 - b**2)))


def _over(value: Floats) -> Floats:
    """1/value, and infinity where the series for it diverges."""
    return np.divide(1, value, out=np.full_like(value, np.inf), where=value > 0)


def _apart(value: Complexes) -> Floats:
    return np.abs(np.stack([value.real, value.imag]))
