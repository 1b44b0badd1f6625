"""The remainders of a case: Q in balls, and φ₂ and φ₃. See "The remainders" in docs/small-gain.md.

Bounds are sums and products of numbers that are not negative. The few differences are taken only
where they are at least 0.1, or of numbers that were first rounded to the safe side. So each bound
is within 10⁻⁸ of its exact value, relatively.
"""

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.proof.v2.balls import UP, Ball, Number, ball, joined
from droopcert.proof.v2.equations import CaseEquations


class Majorants:
    def __init__(self, equations: CaseEquations) -> None:
        self.equations, case, y, r = equations, equations.case, equations.y, equations.r
        self._terms: list[tuple[Ints, Ints, Ball]] = []
        self._add(r["source"], -0.5, y["angle"], y["angle"])
        self._add(r["source"], 1j, y["magnitude"], y["angle"])

        rest, owner = case.conductors, case.conductors["inverter"]
        share = equations.mean[owner, np.arange(len(owner))]
        by_voltage = share * equations.of_current.conj() * equations.of_terminal
        by_source = share * equations.of_current.conj() * rest["source"]
        terminal = case.inverters["at_terminal"][owner]
        for name, weight, sensed in (
            ("delivered", by_voltage, y["voltage"]),
            ("power", by_voltage * terminal, y["voltage"]),
            ("power", by_source * ~terminal, y["source"][:, owner]),
        ):
            for j, k in np.ndindex(2, 2):
                turn = (1, 1j)[j] * (1, -1j)[k]
                self._add(r[name][:, owner], weight * turn, sensed[j], y["current"][k])
        across = y["voltage"][1]
        self._add(
            r["level"][None, owner], share * 0.5 / abs(Ball(rest["terminal"])), across, across
        )

        frame = y["frame"][case.fluxes["island"][equations.turning]]
        self._add(r["flux"], -1j, frame, y["flux"][0])
        self._add(r["flux"], 1.0, frame, y["flux"][1])
        (a, b), slope = y["load"], equations.slope
        self._add(r["load"], slope + equations.bend, a, a)
        self._add(r["load"], slope * 1j, a, b)
        self._add(r["load"], slope * 0.5, b, b)

        left, right, weights = zip(*self._terms, strict=True)
        self.left, self.right = np.concatenate(left), np.concatenate(right)
        self.weights = joined(weights)
        self._sizes = self.weights.size.T

    def quadratic(self, y: Floats) -> Ball:
        """Q of each row."""
        return (Ball(y[:, self.left]) * y[:, self.right]) @ self.weights

    def products(self, one: Floats, other: Floats) -> Floats:
        """The bilinear form of each pair of columns, which is φ₂ where they are equal."""
        return np.asarray(self._sizes @ (one[self.left] * other[self.right]))

    def beyond(self, bound: Floats) -> Floats:
        """φ₃ of each column."""
        equations, y, r = self.equations, self.equations.y, self.equations.r
        found = np.zeros((equations.remainders, bound.shape[1]))
        x, h = bound[y["angle"]], bound[y["magnitude"]]
        series = (1 + h) * x**3 * _over(1 - x**2)
        found[r["source"]] = h * x**2 / 2 + x * series / 24, series / 6
        rest = np.abs(equations.case.conductors["terminal"])[:, None]
        found[r["level"]] = equations.mean.size @ (rest * _magnitude(*bound[y["voltage"]] / rest))
        found[r["load"]] = self._loads(*bound[y["load"]])
        return found

    def _loads(self, a: Floats, b: Floats) -> Floats:
        equations, terms = self.equations, self.equations.case.load_terms
        k, kink = np.abs(terms["exponent"])[:, None], terms["kink"][:, None]
        rest = _magnitude(a, b)
        excess = b**2 / 2 + rest
        change = (a + excess) * UP
        within = change < equations.case.load_groups["reach"][:, None]
        growth = np.where(within, _over(1 - change), np.inf)
        own, faster = change[terms["group"]], growth[terms["group"]]
        past = np.maximum(own - np.abs(terms["edge"] - 1)[:, None], 0)
        each = k * np.where(kink, past * faster, (k + 1) * (k + 2) / 6 * own**3)
        tails = equations.in_group @ (_apart(Ball(terms["weight"])) * each)
        slope, bend = _apart(equations.slope), _apart(equations.bend)
        higher = slope * rest + bend * excess * (change + a)
        higher += tails * growth ** np.ceil(k.max(initial=2))
        both = higher + slope * b**2 / 2 + bend * a**2
        return np.asarray(higher + a * both + b * both[::-1])

    def _add(self, into: Ints, weight: Number, left: Ints, right: Ints) -> None:
        """Terms weight y[left] y[right], for the real and imaginary parts at the places `into`."""
        weight, places = ball(weight) * np.ones(len(left)), np.arange(self.equations.remainders)
        rows = weight.real[:, None] * (into[0][:, None] == places)
        if len(into) > 1:
            rows += weight.imag[:, None] * (into[1][:, None] == places)
        self._terms.append((left, right, rows))


def _magnitude(a: Floats, b: Floats) -> Floats:
    """N, the majorant of |1 + a + jb| − 1 − a − b²/2."""
    return np.asarray(b**2 * _over(1 - a) * (a / 2 + b**2 / 8 * _over((1 - a) ** 2 - b**2)))


def _over(value: Floats) -> Floats:
    return np.where(value > 0.1, 1 / value, np.inf)


def _apart(value: Ball) -> Floats:
    return np.stack([value.real.size, value.imag.size])[..., None]
