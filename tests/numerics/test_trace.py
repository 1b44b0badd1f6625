"""Random expressions: what tracing says of them, against their direct evaluation on arrays."""

import os

import numpy as np
import pytest

from droopcert.core.voltage_law import CURRENT, IMPEDANCE, POWER, Curve, VoltageLaw
from droopcert.devices.load import LoadGroups
from droopcert.numerics import curves, operations
from droopcert.numerics.curves import Centred, Polyline
from droopcert.numerics.tape import Tape
from droopcert.numerics.trace import Variables, curve, polar, where

SEEDS = range(3000 if os.environ.get("DROOPCERT_LONG") else 240)
UNITS, CONDUCTORS = 2, 3
# Two real inputs for each unit, and a complex one for each conductor.
PLACES = np.split(np.arange(UNITS * (2 + 2 * CONDUCTORS)).reshape(-1, UNITS), [1, 2, 5])
SIZE = PLACES[-1].max() + 1


def loads(rng):
    """Constant power that turns into an impedance beyond two edges, and an exponential law."""
    low, high = rng.uniform(0.9, 0.999), rng.uniform(1.001, 1.1)
    ranges = IMPEDANCE, (0, 0, low**-2), POWER, (0, 0, high**-2)
    laws = Curve(ranges, (CURRENT,) * 4, (0, low, high)), Curve.exponential(rng.uniform(-1, 3))
    law = VoltageLaw.of(laws, np.array([0, 1, 0]), np.ones(3))
    nominal = rng.uniform(0.5, 1, (3, 1)) * np.exp(1j * rng.uniform(-1, 1, (3, 1)))
    return LoadGroups(np.array([0, 0, 1]), law, nominal, np.ones(3), np.ones(2), np.zeros(2, bool))


def mean(value):
    return (value * np.array([0.2, 0.3, 0.5])[:, None, None]).sum(axis=0, keepdims=True)


def polyline(rng, size):
    corners = size[..., :1].mean(axis=0) * np.sort(rng.uniform(0.85, 1.15, (4, 1, 1)), axis=0)
    return Polyline(*zip(corners, rng.normal(size=4), strict=True))


# Each takes a generator, two values, and the first of these at the operating point.
OPERATIONS = {
    "product": lambda rng, a, b, at: a * b.conj(),
    "sum of products": lambda rng, a, b, at: mean(a * b.conj()),
    "square": lambda rng, a, b, at: a**2,
    "polar": lambda rng, a, b, at: polar((a / at).real, b.real),
    "rotation": lambda rng, a, b, at: polar(rng.normal(), a.real),
    "reciprocal": lambda rng, a, b, at: 1 / a,
    "power": lambda rng, a, b, at: (a / at).real ** rng.uniform(-3, 4),
    "odd power": lambda rng, a, b, at: (-a / at).real ** rng.choice([-3, -1, 3]),
    "magnitude": lambda rng, a, b, at: abs(a),
    "polyline": lambda rng, a, b, at: curve(polyline(rng, np.abs(at)), a),
    "load": lambda rng, a, b, at: curve(loads(rng), mean(a / at), scaled=True),
    "choice": lambda rng, a, b, at: where(np.array([[True], [False]]), a * a, b * b),
}


class Expression:
    """Seed k ends with operation k, after up to three others. Results may be used twice."""

    def __init__(self, seed):
        rng, names = np.random.default_rng(seed), list(OPERATIONS)
        self.seed, depth = seed, seed // len(names) % 4
        self.names = [*rng.choice(names, depth), names[seed % len(names)]]
        self.point = rng.choice([-1, 1], (SIZE, 1)) * rng.uniform(0.7, 1.3, (SIZE, 1))
        self.at = self.values(self.point, None)

    def values(self, x, at):
        pool = [x[PLACES[0]], x[PLACES[1]], x[PLACES[2]] + 1j * x[PLACES[3]]]
        for step, name in enumerate(self.names):
            rng = np.random.default_rng([self.seed, step])
            one, other = len(pool) - 1 if step else rng.integers(3), rng.integers(len(pool))
            result = OPERATIONS[name](rng, pool[one], pool[other], (at or pool)[one])
            # The next operation's argument is kept away from zero.
            pool.append(result if step == len(self.names) - 1 else result / 4 + 2 * pool[0])
        return pool

    def __call__(self, change):
        result = self.values(self.point + change, self.at)[-1] - self.at[-1]
        return np.concatenate([result.real, result.imag]).reshape(-1, change.shape[1])

    def split(self):
        tape = Tape(SIZE)
        result = self.values(Variables(self.point, tape=tape), self.at)[-1]
        shape = self.at[-1].shape[:2]
        rows = np.concatenate([result.real.record(shape), result.imag.record(shape)])
        outputs, signals, found = tape.split(rows.ravel())
        return *np.hsplit(outputs.toarray(), [SIZE]), *np.hsplit(signals.toarray(), [SIZE]), found


def faults(seed):
    """The properties that do not hold for this seed's expression."""
    f, rng = Expression(seed), np.random.default_rng([seed, 99])
    jacobian, by_remainders, signals, nested, found = f.split()
    square = abs(found.quadratic)

    def second(change):
        return by_remainders @ found.quadratic(signals @ change)

    def rest(change):
        return f(change) - jacobian @ change - second(change)

    def majorant(size):
        """Of `rest`, with each operation's bound carried into those that read its result."""
        first = bound = np.abs(signals) @ size
        for _ in range(len(f.names) * 3):
            remainders = square(bound) + found.beyond(bound)
            bound = first + np.abs(nested) @ remainders
        return np.abs(by_remainders) @ (remainders - square(first))

    wrong, change = set(), 1e-5 * rng.normal(size=(SIZE, 8))
    # A finite difference means nothing across a kink.
    change *= np.abs(found.terms.edge[found.terms.kink] - 1).min(initial=1) > 3e-4
    ahead, behind = f(change), f(-change)
    if not np.allclose((ahead - behind) / 2, jacobian @ change, rtol=1e-5, atol=1e-11):
        wrong.add("Jacobian")
    if not np.allclose((ahead + behind) / 2, second(change), rtol=1e-3, atol=3e-13):
        wrong.add("quadratic part")

    size = rng.uniform(0.2, 1, (SIZE, 400)) * np.geomspace(0.003, 0.4, 400)
    size *= rng.random(size.shape) < 0.8
    one = size * rng.choice([-1, 1], size.shape)
    other = one * (1 - 0.01 * rng.random(size.shape))
    with np.errstate(all="ignore"):
        bound = majorant(size)
        slope = (majorant(size + 1e-2 * np.abs(one - other)) - bound) / 1e-2
        bounded = np.isfinite(bound + slope)
        assert bounded[:, 0].all(), "even the smallest change has no bound"
        if (np.abs(rest(one)) > bound * (1 + 1e-9) + 1e-12)[bounded].any():
            wrong.add("majorant")
        if (np.abs(rest(one) - rest(other)) > slope * (1 + 1e-6) + 1e-12)[bounded].any():
            wrong.add("slope")
    return wrong


@pytest.mark.parametrize("seed", SEEDS)
def test_the_jacobian_the_quadratic_part_and_the_majorant_hold(seed):
    assert not faults(seed), Expression(seed).names


def times(factor):
    return lambda original: lambda *args: factor * original(*args)


def without_kinks(original):
    return lambda terms: original(terms.taken(~terms.kink))


def levelled(original):
    """Still a bound on the value, but a staircase, which bounds no slope."""
    return lambda self, bound: original(self, 2.0 ** np.ceil(np.log2(bound + 1e-300)))


def only_real(original):
    return lambda wires, *factors: original(wires, *map(np.real, factors))


@pytest.mark.parametrize(
    ("owner", "name", "fault", "operation", "noticed"),
    [
        (curves.Power, "slope", times(1.001), "power", "Jacobian"),
        (LoadGroups, "slope", times(1.001), "load", "Jacobian"),
        (operations, "_squares", only_real, "polar", "quadratic part"),
        (operations, "_squares", only_real, "reciprocal", "quadratic part"),
        (operations.Operations, "beyond", times(0.9), "polar", "majorant"),
        (operations.Operations, "beyond", times(0.9), "power", "majorant"),
        (operations, "_magnitude_beyond", times(0.9), "magnitude", "majorant"),
        (curves, "_varying", without_kinks, "polyline", "majorant"),
        (curves, "_varying", without_kinks, "load", "majorant"),
        (operations.Operations, "beyond", levelled, "rotation", "slope"),
    ],
)
def test_a_planted_fault_is_noticed(owner, name, fault, operation, noticed, monkeypatch):
    monkeypatch.setattr(owner, name, fault(getattr(owner, name)))
    alone = range(list(OPERATIONS).index(operation), 480, 4 * len(OPERATIONS))
    assert any(noticed in faults(seed) for seed in alone)


def traced():
    tape = Tape(SIZE)
    x = Variables(np.linspace(0.5, 1.5, SIZE)[:, None], tape=tape)
    return tape, x[PLACES[0]], x[PLACES[2]] + 1j * x[PLACES[3]]


def test_a_sum_of_products_and_a_result_used_twice_have_one_remainder():
    tape, a, v = traced()
    power, unused = mean(v * v.conj()).real, polar(a, a)
    rows = [(power * k + unused.real * 0.0).record((1, UNITS)) for k in (2.0, -3.0)]
    found = tape.split(np.concatenate(rows).ravel()).operations
    assert (found.remainders, found.signals) == (UNITS, 2 * CONDUCTORS * UNITS)
    assert not len(found.polars.reads)


@pytest.mark.parametrize(
    "function",
    [
        np.exp,
        np.abs,
        float,
        lambda a: np.maximum(a, 0),
        lambda a: np.where(True, a, a),
        lambda a: np.clip(a, 0, 1),
        lambda a: max(a, 1),
        lambda a: a if a else 0,
        lambda a: a == 0,
        lambda a: 2**a,
        lambda a: a**a,
        lambda a: a[0],
        lambda a: a.sum(axis=1, keepdims=True),
        lambda a: where(a, 1, 2),
        lambda a: polar(a, 1j * a),
        lambda a: (1j * a) ** 3,
    ],
)
def test_an_operation_with_no_bound_cannot_be_traced(function):
    with pytest.raises(TypeError):
        function(traced()[1])


def test_a_polyline_may_repeat_a_point_but_not_turn_back_or_jump():
    droop = Polyline((0.9, 1.0), (1.0, 0.0), (1.0, 0.0), (1.1, -1.0))
    assert droop(np.array([0.95, 1.0, 1.2])) == pytest.approx([0.5, 0, -1])
    for last in (0.95, 0.5), (1.0, 0.5), (np.nan, 0.0):
        with pytest.raises(ValueError, match="left to right"):
            Polyline((0.9, 1.0), (1.0, 0.0), last)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_kinks_of_a_polyline_are_bounded_by_its_steepest_slope_so_far(seed, centred):
    rng = np.random.default_rng(seed)
    line = Polyline(*zip(np.sort(rng.uniform(0.6, 1.4, 5)), rng.uniform(-1, 1, 5), strict=True))
    law, tape = Centred(line) if centred else line, Tape(1)
    x = 1.0 + Variables(np.zeros((1, 1)), tape=tape)[np.zeros((1, 1), dtype=int)]
    outputs, signals, operations = tape.split(curve(law, x).record((1, 1)).ravel())
    (linear, weight), change = outputs.toarray()[0], np.linspace(0, 0.5, 501)
    bound = abs(weight) * operations.beyond(abs(signals[0, 0]) * change[None])[0]
    rests = [
        line(1 + side * change) - line(np.ones(1)) - linear * side * change for side in (1, -1)
    ]
    steepest = np.maximum.accumulate(np.abs(np.diff(rests)).max(axis=0))
    assert (np.diff(bound) >= steepest - 1e-12).all()
    assert (bound[1:] <= np.cumsum(steepest) + 2 * steepest.max() + 1e-12).all()
