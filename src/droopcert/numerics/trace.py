"""Arithmetic that carries its derivatives, so that one function also yields its own linear model.

A function that is written with the operators of `Traced` and with `polar`, `curve` and `where` runs
on NumPy arrays as well. Anything else raises `TypeError` on a traced value, so no nonlinear term
can be left out. With a `Tape`, each nonlinear operation is recorded, and the part of its result
that is not linear becomes one more variable.

Values have three axes: the conductors of a unit or just one, the units, and the operating points.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Floats, Ints
from droopcert.numerics.curves import Curve, Power
from droopcert.numerics.tape import Tape

Value: TypeAlias = Any
"""A NumPy array, or a `Traced` one."""


class Entries(NamedTuple):
    """The entries of a sparse Jacobian. `slope` has a column for each operating point."""

    row: Ints
    column: Ints
    slope: Floats


class Traced:
    """A value, and along a first axis its slope by each of the variables that its unit reads."""

    __array_ufunc__ = None
    __slots__ = ("slope", "value", "variables")

    def __init__(self, value: NDArray[Any], slope: NDArray[Any], variables: "Variables") -> None:
        self.value, self.slope, self.variables = value, slope, variables

    def __array__(self, *args: Any, **kwargs: Any) -> NDArray[Any]:
        raise TypeError("a traced value takes arithmetic, abs, polar, curve and where, and no more")

    def __bool__(self) -> bool:
        raise TypeError("equations may not branch on a traced value; use a curve")

    def __eq__(self, other: object) -> bool:
        return bool(self)

    __hash__ = None  # type: ignore[assignment]

    @property
    def real(self) -> "Traced":
        return Traced(self.value.real, self.slope.real, self.variables)

    @property
    def imag(self) -> "Traced":
        return Traced(self.value.imag, self.slope.imag, self.variables)

    def conj(self) -> "Traced":
        return Traced(self.value.conj(), self.slope.conj(), self.variables)

    def sum(self, axis: int, keepdims: bool) -> "Traced":
        """Over the conductors, which is the only axis along which values may mix."""
        if axis or not keepdims:
            raise TypeError("a traced value is summed with axis=0 and keepdims=True")
        slope = self.slope * (len(self.value) // self.slope.shape[1])
        return Traced(self.value.sum(0, keepdims=True), slope.sum(1, keepdims=True), self.variables)

    def __neg__(self) -> "Traced":
        return Traced(-self.value, -self.slope, self.variables)

    def __add__(self, other: Value) -> "Traced":
        if isinstance(other, Traced):
            return Traced(self.value + other.value, _sum(self.slope, other.slope), self.variables)
        return Traced(self.value + other, self.slope, self.variables)

    def __sub__(self, other: Value) -> "Traced":
        return self + -other  # type: ignore[no-any-return]

    def __rsub__(self, other: Value) -> "Traced":
        return -self + other  # type: ignore[no-any-return]

    def __mul__(self, other: Value) -> "Traced":
        if not isinstance(other, Traced):
            return Traced(self.value * other, self.slope * other, self.variables)
        slope = _sum(self.slope * other.value, other.slope * self.value)
        result = Traced(self.value * other.value, slope, self.variables)
        if (tape := self.variables.tape) is None:
            return result
        result, into = result._with_remainder(1.0)
        for one, left in self._resolved(into.shape[1:]):
            for another, right in other._resolved(into.shape[1:]):
                tape.product(into, left, right, one * another)
        return result

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Value) -> "Traced":
        return self * (1 / other)  # type: ignore[no-any-return]

    def __rtruediv__(self, other: Value) -> "Traced":
        if np.iscomplexobj(self.value):
            return curve(Power(-2.0), self, scaled=True).conj() * other  # type: ignore[no-any-return]
        return self**-1 * other  # type: ignore[no-any-return]

    def __pow__(self, exponent: float) -> "Traced":
        if exponent == 2:
            return self * self
        if np.iscomplexobj(self.value) or (exponent % 1 and (self.value < 0).any()):
            raise TypeError("only a square may be of a complex value, and a root of a positive one")
        return curve(Power(exponent), self) * np.sign(self.value) ** exponent  # type: ignore[no-any-return]

    def __abs__(self) -> "Traced":
        return curve(Power(1.0), self)  # type: ignore[no-any-return]

    def entries(self, rows: Ints) -> Entries:
        """The slopes of a real value, whose elements are these `rows`. Row -1 is left out."""
        columns = self.variables.columns[: len(self.slope), None]
        wanted = (self.slope != 0).any(axis=3) & (columns >= 0) & (rows >= 0)
        variable, slot, unit = np.nonzero(wanted)
        slope = np.broadcast_to(self.slope, (*wanted.shape, self.value.shape[2]))
        return Entries(rows[slot, unit], columns[variable, 0, unit], slope[variable, slot, unit])

    def record(self, shape: tuple[int, ...]) -> Ints:
        """Write the linear form of each element of a real value on the tape, and give its place."""
        assert self.variables.tape is not None
        rows = self.variables.tape.new_forms(shape)
        self.variables.tape.write(*self.entries(rows))
        return rows

    def _resolved(self, shape: tuple[int, ...]) -> Iterator[tuple[NDArray[Any], Ints]]:
        """The axes along the value and across it, each with the forms of the change on it."""
        if not np.iscomplexobj(self.value):
            yield np.ones(shape), self.record(shape)
            return
        axis = direction(self.value)
        change = self * axis.conj()
        yield axis[..., 0], change.real.record(shape)
        yield 1j * axis[..., 0], change.imag.record(shape)

    def _with_remainder(self, factor: Value) -> tuple["Traced", Ints]:
        """The value plus `factor` times a new variable, and the places of that one's two parts."""
        variables, into = self.variables, np.full((2, *self.value.shape[:2]), -1)
        assert variables.tape is not None
        slope = self.slope
        for part, axis in enumerate((1, 1j)[: 1 + np.iscomplexobj(self.value)]):
            into[part] = variables.tape.new_results(into.shape[1:])
            slope = _sum(slope, variables.seed(into[part]) * (axis * factor))
        return Traced(self.value, slope, variables), into


class Variables:
    """Stands for the array `values`, and gives its rows as traced values, for one kind of unit.

    Each index has the shape (conductors, units), and -1 in it reads a constant. Arithmetic is
    quicker where `count` says beforehand how many rows of indices will be read.
    """

    def __init__(self, values: Floats, count: int = 0, tape: Tape | None = None) -> None:
        self._values, self._count, self.tape = values, count, tape
        self.columns: Ints = np.empty((0, 0), dtype=np.intp)
        """The place of each variable, for each unit."""

    def __getitem__(self, index: Ints) -> Traced:
        return Traced(self._values[index], self.seed(index), self)

    def seed(self, index: Ints) -> Floats:
        """The slopes of new variables, which have these places."""
        first = len(self.columns)
        self.columns = np.concatenate([self.columns, index]) if first else index
        return np.eye(max(self._count, len(self.columns)), len(index), -first)[..., None, None]


def polar(magnitude: Value, angle: Value) -> Value:
    """`magnitude` e^(j `angle`), for two real values. A traced magnitude must not be zero."""
    if not isinstance(angle, Traced):
        return magnitude * np.exp(1j * angle)
    if not isinstance(magnitude, Traced):
        return polar(angle * 0.0 + 1.0, angle) * magnitude
    if np.iscomplexobj(magnitude.value) or np.iscomplexobj(angle.value):
        raise TypeError("polar takes two real values")
    value, stretch = polar(magnitude.value, angle.value), _relative(magnitude)
    result = Traced(value, _sum(stretch.slope, 1j * angle.slope) * value, angle.variables)
    if (tape := angle.variables.tape) is None:
        return result
    result, into = result._with_remainder(value)
    tape.polar(into, stretch.record(into.shape[1:]), angle.record(into.shape[1:]))
    return result


def curve(law: Curve, x: Value, *, scaled: bool = False) -> Value:
    """`law` of the magnitude of x, times x itself if `scaled`. A traced x must not be zero."""
    if not isinstance(x, Traced):
        return law(np.abs(x)) * x if scaled else law(np.abs(x))
    size, change, factor = np.abs(x.value), _relative(x), x.value if scaled else 1.0
    value, slope = law(size), change.slope.real * (law.slope(size) * size)
    slope = slope + change.slope * value if scaled else slope
    result = Traced(value * factor, slope * factor, x.variables)
    if (tape := x.variables.tape) is None:
        return result
    result, into = result._with_remainder(factor)
    along, across = change.real.record(into.shape[1:]), change.imag.record(into.shape[1:])
    tape.curve(into, along, across, law.terms(np.broadcast_to(size, value.shape)), scaled)
    return result


def where(condition: NDArray[np.bool_], one: Value, other: Value) -> Value:
    """One value or the other, by a `condition` on the parameters."""
    if isinstance(condition, Traced):
        raise TypeError("the condition of `where` may not be traced; use a curve")
    if not isinstance(one, Traced) and not isinstance(other, Traced):
        return np.where(condition, one, other)
    if condition.all():
        return one
    return one * (1.0 * condition) + other * (1.0 * ~condition) if condition.any() else other


def direction(values: NDArray[Any]) -> NDArray[np.complex128]:
    """Each value over its magnitude. The direction of zero is 1."""
    return np.exp(1j * np.angle(np.where(values == 0, 1, values)))


def nearest_phase(values: NDArray[Any]) -> NDArray[np.complex128]:
    """The nearest direction that is a multiple of 60°, as the phases of a bus are apart."""
    sector = np.pi / 3
    return np.asarray(np.exp(1j * sector * np.round(np.angle(values) / sector)))


def _relative(x: Traced) -> Traced:
    if not x.value.all():
        raise ZeroDivisionError("a magnitude, a power or a curve has no expansion about zero")
    return x / x.value


def _sum(one: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
    """Of two slopes. One that is older knows fewer variables."""
    if len(one) < len(other):
        one, other = other, one
    if missing := len(one) - len(other):
        other = np.concatenate([other, np.zeros((missing, *other.shape[1:]))])
    return np.asarray(one + other)
