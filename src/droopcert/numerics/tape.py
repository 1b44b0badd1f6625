"""The record of a traced function, and its reduction to the fewest signals and remainders."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.numerics.curves import Power, PowerTerms
from droopcert.numerics.operations import Operations, ProductTerms, Wires

_ROUNDING = 1e-13
"""Two vectors are parallel if each entry says so to this part of itself."""


class Split(NamedTuple):
    """A function, as matrices on its variables followed by its remainders r = R(signals)."""

    outputs: sparse.csr_array
    signals: sparse.csr_array
    operations: Operations


class Tape:
    """Linear forms in some `variables` and in the results of the nonlinear operations so far."""

    def __init__(self, variables: int) -> None:
        self._variables, self._width, self._height = variables, variables, 0
        none, two = np.empty(0, dtype=np.intp), np.empty((0, 2), dtype=np.intp)
        self._entries: list[tuple[Any, ...]] = [(none, none, none)]
        self._products: list[tuple[Any, ...]] = [(none, none, none, none)]
        self._polars: list[tuple[Any, ...]] = [(two, two)]
        self._curves: list[tuple[Any, ...]] = [(two, two, none > 0)]
        self._terms = [Power(1.0).terms(np.empty(0))]

    def new_forms(self, shape: tuple[int, ...]) -> Ints:
        first, self._height = self._height, self._height + int(np.prod(shape))
        return np.arange(first, self._height).reshape(shape)

    def new_results(self, shape: tuple[int, ...]) -> Ints:
        first, self._width = self._width, self._width + int(np.prod(shape))
        return np.arange(first, self._width).reshape(shape)

    def write(self, form: Ints, column: Ints, slope: Floats) -> None:
        (slopes,) = slope.T  # A tape is of one operating point.
        self._entries.append((form, column, slopes))

    def product(self, into: Ints, left: Ints, right: Ints, weight: NDArray[Any]) -> None:
        """Add `weight` times two forms to the results `into`: real part, then imaginary or -1."""
        for result, part in zip(into, (weight.real, weight.imag), strict=True):
            kept = (result >= 0) & (np.abs(part) > _ROUNDING)
            self._products.append((result[kept], left[kept], right[kept], (part * kept)[kept]))

    def polar(self, into: Ints, stretch: Ints, angle: Ints) -> None:
        self._polars.append((np.c_[stretch.ravel(), angle.ravel()], into.reshape(2, -1).T))

    def curve(self, into: Ints, along: Ints, across: Ints, terms: PowerTerms, scaled: bool) -> None:
        before = sum(len(each.reach) for each in self._terms)
        self._terms.append(terms._replace(curve=before + terms.curve))
        reads = np.c_[along.ravel(), across.ravel()]
        self._curves.append((reads, into.reshape(2, -1).T, np.full(len(reads), scaled)))

    def split(self, outputs: Ints) -> Split:
        """The forms `outputs`, with only the operations that they depend on.

        Forms that are multiples of each other become one signal. Results that act only through one
        sum, such as the power of an inverter's three phases, become one remainder.
        """
        form, column, slope = _joined(self._entries)
        forms = sparse.csr_array((slope, (form, column)), (self._height, self._width))
        forms = _cleaned(forms, abs(forms[:, : self._variables]))
        varies = np.diff(forms.indptr) > 0
        products = ProductTerms(*_joined(self._products))
        products = _taken(products, varies[products.left] & varies[products.right])
        polars, (*curves, scaled) = _joined(self._polars), _joined(self._curves)

        # Each pair is a result, and a form that its operation reads.
        pairs = [(products.into, products.left), (products.into, products.right)]
        for reads, into in polars, curves:
            pairs += [(into[:, j], reads[:, k]) for j, k in np.ndindex(2, 2)]
        live, read = self._needed(forms, outputs, *_joined(pairs))
        signal, scale, kept = _parallel(forms, read)
        wanted = forms[np.r_[outputs, kept]]
        columns = sparse.csr_array(wanted.T)
        remainder, weight, first = _parallel(columns, live)
        wanted = wanted[:, np.r_[: self._variables, first]]

        def wired(reads: Ints, into: Ints) -> tuple[Wires, Bools]:
            wires = Wires(signal[reads], scale[reads], remainder[into], weight[into])
            used = np.asarray(wires.weights.any(axis=1) & wires.scales.any(axis=1))
            return _taken(wires, used), used

        into, left, right, factor = _taken(products, live[products.into])
        factor = factor * weight[into] * scale[left] * scale[right]
        (curves_used, used), terms = wired(*curves), PowerTerms(*_joined(self._terms))
        terms = terms.taken(used[terms.curve])
        operations = Operations(
            signals=len(kept),
            remainders=len(first),
            products=ProductTerms(remainder[into], signal[left], signal[right], factor),
            polars=wired(*polars)[0],
            curves=curves_used,
            scaled=scaled[used],
            terms=terms._replace(curve=(np.cumsum(used) - 1)[terms.curve], reach=terms.reach[used]),
        )
        return Split(wanted[: len(outputs)], wanted[len(outputs) :], operations)

    def _needed(
        self, forms: sparse.csr_array, outputs: Ints, result: Ints, argument: Ints
    ) -> tuple[Bools, Bools]:
        """The results that reach the outputs, and the forms that their operations read."""
        live, read = np.zeros(self._width + 1, dtype=bool), np.zeros(self._height, dtype=bool)
        new = outputs
        while len(new):
            live[forms[new].indices] = True
            live[: self._variables] = False
            new = np.unique(argument[live[result] & ~read[argument]])
            read[new] = True
        return live[:-1], read


def _parallel(rows: sparse.csr_array, wanted: Bools) -> tuple[Ints, Floats, Ints]:
    """Each `wanted` row as a multiple of one of a few: which one, the factor, and those few.

    Any other row has the factor 0, and so has the index -1.
    """
    place, factor = np.zeros(len(wanted) + 1, dtype=np.intp), np.zeros(len(wanted) + 1)
    kept: list[int] = []
    alike: dict[bytes, list[tuple[int, Floats]]] = {}
    rows.sort_indices()
    for row in np.flatnonzero(wanted & (np.diff(rows.indptr) > 0)).tolist():
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        values, others = rows.data[span], alike.setdefault(rows.indices[span].tobytes(), [])
        for number, other in others:
            ratio = values @ other / (other @ other)
            if (np.abs(values - ratio * other) <= _ROUNDING * np.abs(values)).all():
                place[row], factor[row] = number, ratio
                break
        else:
            place[row], factor[row] = len(kept), 1.0
            others.append((len(kept), values))
            kept.append(row)
    return place, factor, np.array(kept, dtype=np.intp)


def _cleaned(forms: sparse.csr_array, sizes: sparse.csr_array) -> sparse.csr_array:
    """Without the entries that only rounding keeps from being zero."""
    largest = np.repeat(sizes.max(axis=1).toarray().ravel(), np.diff(forms.indptr))
    forms.data[np.abs(forms.data) <= np.finfo(float).eps * 4 * largest] = 0
    forms.eliminate_zeros()
    return forms


def _joined(tables: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [np.concatenate(column) for column in zip(*tables, strict=True)]


def _taken(table: Any, rows: Bools) -> Any:
    return table._make(column[rows] for column in table)
