"""The signals of the certificate: the model's own, and those that only the limits read."""

from functools import cached_property

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.full.network import circuit
from droopcert.full.system import Model, unit
from droopcert.numerics.expansion import InputColumns

Pair = tuple[Ints, Ints]


class Signals:
    """`y` and `r` give the places of each named block: of a complex one, both parts in turn.

    Beside the model's signals there are each terminal's mean voltage magnitude ("level"), the
    power "delivered" there with its remainder, and "zero".
    """

    def __init__(self, model: Model) -> None:
        self.model, n = model, len(model.circuit.island)
        self.y = {name: np.arange(model.y.size)[model.y[name]] for name in model.y}
        self.r = {name: np.arange(model.r.size)[model.r[name]] for name in model.r}
        more = np.split(model.y.size + np.arange(3 * n + 1), [n, 3 * n])
        self.y |= dict(zip(("level", "delivered", "zero"), more, strict=True))
        self.r["delivered"] = model.r.size + np.arange(2 * n)
        self.remainders = model.r.size + 2 * n

    @cached_property
    def level(self) -> Floats:
        """At rest."""
        return np.asarray(self.model.mean @ np.abs(self.model.circuit.terminal))

    @cached_property
    def delivered(self) -> Complexes:
        """At rest."""
        rest = self.model.circuit
        return np.asarray(self.model.mean @ (rest.terminal * rest.current.conj()))

    @cached_property
    def turn(self) -> Complexes:
        """The direction of each conductor's power at rest."""
        rest = self.model.circuit
        return unit(rest.terminal) * unit(rest.current).conj()

    def matrices(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B_r, C and D_r."""
        model, added = self.model, ((0, 0), (0, len(self.r["delivered"])))
        direct = np.pad(self._extended(model.Dr), added)
        direct[self.y["level"], self.r["voltage"]] += 1
        direct[self.y["delivered"], self.r["delivered"]] += 1
        return model.A, np.pad(model.Br, added), self._extended(model.C), direct

    def inputs(self, drawn: circuit.Inputs) -> InputColumns:
        """With the states shifted along w, so that w' no longer drives them."""
        b, b_rate, d, d_rate = self.model.driven(drawn)
        b, d = b + self.model.A @ b_rate, d + self.model.C @ b_rate
        return InputColumns(b, self._extended(d), self._extended(d_rate))

    def _extended(self, y: Floats) -> Floats:
        model, rest = self.model, self.model.circuit
        i, v = model.y.read(y, "current"), model.y.read(y, "voltage")
        change = v * np.abs(rest.current)[:, None] + np.abs(rest.terminal)[:, None] * i.conj()
        power = model.mean @ sparse.diags_array(self.turn) @ change
        return np.vstack([y, model.mean @ v.real, power.real, power.imag, np.zeros_like(y[:1])])


def parts(places: Ints) -> Pair:
    """The places of a complex block's real parts, and of its imaginary parts."""
    return places[: len(places) // 2], places[len(places) // 2 :]
