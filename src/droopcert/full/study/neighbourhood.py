"""A proof that the modes at many rest points lie as those at one, with no eigenproblem for each.

Take the full model at a *centre*. At another rest point the same circuit has other load
admittances, sources and currents, so its linear model is the centre's with a static feedback,

    z' = A z + B p,    q = C z + D p,    p = Δ q,

where each entry of Δ is the difference of two values at rest. If an eigenvalue s of that loop is
none of A's, then Δ (D + C (s − A)⁻¹ B) has the eigenvalue 1. On some curves in the plane, the sizes
of D + C (s − A)⁻¹ B are at most G. So if G |Δ| v < v for some v > 0, no eigenvalue meets those
curves as Δ grows from zero, and each stays on its side. See docs/small-gain.md.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.modes import Stability
from droopcert.full.modes import Spectrum
from droopcert.full.network.recovery import LAG
from droopcert.full.network.reduction import FASTEST, PHYSICAL
from droopcert.full.study.operating_points import SteadyStates
from droopcert.full.system import Model, unit

SLACK = 0.2
"""The bound on the damping ratio is below the centre's by this part of it."""
KEPT = 0.9
"""The most that G |Δ| may gain. The rest is in hand for the circuit's reduction."""
MOST_LOAD_PHASES = 600
"""The centre's model has a state for each load phase."""
_CLUSTER = 0.15
"""The modes within this part of the loads' own rate are too alike to have eigenvectors."""
_ITERATIONS = 12
_BLOCK = 200
_OUTPUTS = ("source", "current", "voltage", "frame", "load")


class _Feedback(NamedTuple):
    """Entries of |Δ|: each one's input, its output, and its size at each rest point."""

    into: Ints
    read: Ints
    size: Floats


class Neighbourhood:
    """The rest points that are proved to be like the one in this `column`, which has `spectrum`.

    Like it, each is stable or not, and has the `demanded` damping ratio or not. Its least damping
    ratio is at least `bound`.
    """

    def __init__(
        self, rests: SteadyStates, column: int, spectrum: Spectrum, demanded: float
    ) -> None:
        ratio = spectrum.damping_ratio
        self.bound = max(ratio - SLACK * abs(ratio), demanded if ratio >= demanded else -1.0)
        self._centre, self._gain = rests.take(np.array([column])), None
        self._load_phases = np.flatnonzero(self._centre.power[:, 0])
        if spectrum.stability is Stability.UNDECIDED or len(self._load_phases) > MOST_LOAD_PHASES:
            return
        self._model = model = rests.model(column, apart=True)
        sizes = [len(model.y.read(np.zeros(model.y.size), name)) for name in _OUTPUTS]
        self._read = dict(
            zip(_OUTPUTS, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False)
        )
        self._gain = _gain(model, spectrum, {0.0, demanded, self.bound} - {-1.0})

    def members(self, rests: SteadyStates, among: Ints) -> Ints:
        """Those of these columns that are proved alike. The nearest are tried, while any pass."""
        if self._gain is None:
            return among[:0]
        among = among[
            np.count_nonzero(np.delete(rests.power, self._load_phases, 0), axis=0)[among] == 0
        ]
        distance = np.abs(rests.power[:, among] - self._centre.power).sum(axis=0)
        among, found = among[np.argsort(distance, kind="stable")], [among[:0]]
        for block in np.split(among, range(_BLOCK, len(among), _BLOCK)):
            found.append(block[self._contracts(rests.take(block))])
            if not len(found[-1]):
                break
        return np.concatenate(found)

    def _contracts(self, rests: SteadyStates) -> Bools:
        assert self._gain is not None
        into, read, size = map(np.concatenate, zip(*self._feedback(rests), strict=True))
        gain, vector = self._gain[:, into], np.ones((len(self._gain), size.shape[1]))
        found = np.zeros(size.shape[1], dtype=bool)
        for _ in range(_ITERATIONS):
            image = gain @ (size * vector[read])
            found |= (image < KEPT * vector).all(axis=0)
            if found.all():
                break
            vector = image + 0.3 * vector
            vector = vector / vector.max(axis=0) + 1e-12
        return found

    def _feedback(self, rests: SteadyStates) -> Iterator[_Feedback]:
        """A complex α q + β conj(q) has the size |α| + |β|."""
        centre, model, read, load_phases = self._centre, self._model, self._read, self._load_phases
        wiring, circuit = rests.plant.ports.wiring, model.circuit
        owner, into = circuit.inverter, _inputs(model)
        # An island may be turned as a whole. The grid is the last, and is not.
        agree = model.frame @ (model.mean @ (rests.source * centre.source.conj()))
        turn = np.vstack([unit(agree).conj(), np.ones(agree.shape[1])])
        axis = turn[circuit.island[owner]] / unit(centre.source)
        e, i, v = rests.source * axis, rests.current * axis, rests.terminal * axis
        e0, i0, v0 = np.stack([circuit.source + 0j, circuit.current, circuit.terminal])[..., None]
        # The model counts a change of magnitude against the magnitude at rest.
        scale = (model.magnitude[:, None] / (model.mean @ np.abs(e)))[owner]

        def of_source(now: Complexes, was: Complexes) -> Floats:
            return np.asarray(np.abs(now * (scale + 1) / 2 - was) + np.abs(now * (scale - 1) / 2))

        at, part = model.controls.at_terminal[owner, None], 1 / np.bincount(owner)[owner, None]
        power, source = into["power"][owner], read["source"][owner]
        yield _Feedback(into["source"], source, of_source(e, e0))
        yield _Feedback(power, read["current"], part * np.abs(np.where(at, v - v0, e - e0)))
        yield _Feedback(power, read["voltage"], part * at * np.abs(i - i0))
        yield _Feedback(power, source, part * ~at * of_source(e * i.conj(), e0 * i0.conj()))
        yield _Feedback(into["voltage"][owner], read["voltage"], part * np.abs(unit(v) - unit(v0)))

        home = wiring.node_island[wiring.feeder.loads.node[load_phases]]
        drop = rests.drop[load_phases] * turn[home] / centre.drop[load_phases]
        now, was = (_load_gains(each, load_phases) for each in (rests, centre))
        admittance, along, whole = now / centre.power[load_phases].conj() / np.abs(drop) ** 2
        admittance0, along0, whole0 = was / centre.power[load_phases].conj()
        alpha = along / 2 + whole - (along0 / 2 + whole0)
        beta = along / 2 * drop / drop.conj() - along0 / 2
        yield _Feedback(into["drawn"], read["load"], np.abs(admittance - admittance0))
        yield _Feedback(into["load"], read["load"], np.abs(alpha) + np.abs(beta))

        drawn = (admittance - admittance0 + whole) * drop - whole0
        driven = circuit.b[:, : len(e) + len(load_phases)] @ np.vstack([e - e0, drawn])
        flux, turning = np.linalg.solve(circuit.a, driven), circuit.state_island >= 0
        frame = read["frame"][circuit.state_island[turning]]
        yield _Feedback(into["flux"], frame, np.abs(flux[turning]))


def _load_gains(rests: SteadyStates, load_phases: Ints) -> Complexes:
    """Each load phase's admittance and its two gains of `Recovery`, each times conj(its power)."""
    loads, power, size = (
        rests.plant.feeder.loads,
        rests.power[load_phases],
        np.abs(rests.drop[load_phases]),
    )
    generator = loads.generator[load_phases, None] | (power.real < 0)
    slope = loads.law[load_phases].slope(rests.nominal[load_phases], size) * size
    return np.stack([power * ~generator, slope - 2 * power, power * generator]).conj()


def _inputs(model: Model) -> dict[str, Ints]:
    """The places of the complex inputs p: sources, the loads' currents, and the remainders."""
    circuit = model.circuit
    sizes = {"source": len(circuit.source), "drawn": len(circuit.loads.power)}
    sizes |= {
        name: len(model.r.read(np.zeros(model.r.size), name))
        for name in model.r
        if name != "source"
    }
    places = np.split(np.arange(sum(sizes.values())), np.cumsum(list(sizes.values())))
    return dict(zip(sizes, places, strict=False))


def _driven(model: Model, by: complex) -> tuple[Floats, Floats, Floats]:
    """B, D and the D of its rate, for each input at this value."""
    circuit = model.circuit
    held, load_phases = len(circuit.source), len(circuit.loads.power)
    values, rates = slice(held + load_phases), slice(held + load_phases, held + 2 * load_phases)
    b, d = model.linear(
        held + load_phases, drawn=(by * circuit.b[:, values], by * circuit.d[:, values])
    )
    # What the rate of a current drives is taken into the state.
    shift, rising = model.linear(
        load_phases, drawn=(by * circuit.b[:, rates], by * circuit.d[:, rates])
    )
    b[:, held:] += model.A @ shift
    d[:, held:] += model.C @ shift
    places = _inputs(model)
    names = [name for name in model.r if name != "source"]
    r = np.hstack([model.r.join(**{name: by * np.eye(len(places[name]))}) for name in names])
    more_b, more_d = model.linear(r.shape[1], r=r)
    rising = np.pad(rising, ((0, 0), (held, r.shape[1])))
    return np.hstack([b, more_b]), np.hstack([d, more_d]), rising


def _gain(model: Model, spectrum: Spectrum, ratios: set[float]) -> Floats | None:
    """G on the edges of these damping ratios, if A's eigenvalues are clear of them."""
    basis = _basis(model.A)
    try:
        inverse = np.linalg.inv(basis)
    except np.linalg.LinAlgError:
        return None
    form = inverse @ model.A @ basis
    values, coupled = form.diagonal(), np.abs(form - np.diag(form.diagonal()))
    if np.abs(values[values.real > 0]).max(initial=0) > FASTEST / 2:
        return None
    # This model has no groups of loads, and must not differ from the one that has.
    own = spectrum._replace(values=values, doubt=np.zeros(len(values))).damping_ratio
    if not abs(own - spectrum.damping_ratio) <= 0.1 * min(abs(own - each) for each in ratios):
        return None
    clear = np.min(
        [_distance(values, ratio, PHYSICAL * spectrum.omega) for ratio in ratios], axis=0
    )
    try:  # Where this inverse is that of an M-matrix, it bounds the sizes in (s − form)⁻¹.
        resolvent = np.abs(np.linalg.inv(np.diag(clear) - coupled))
    except np.linalg.LinAlgError:
        return None
    weights = resolvent.sum(axis=1)
    if not (coupled @ weights < KEPT * clear * weights).all():
        return None

    def outputs(y: Floats) -> Complexes:
        return np.vstack([model.y.read(y, name) for name in _OUTPUTS]).astype(complex)

    def size(along: Floats, across: Floats) -> Floats:
        one, other = outputs(along), outputs(across)
        return np.asarray((np.abs(one - 1j * other) + np.abs(one + 1j * other)) / 2)

    (b, b_across), direct, rising = zip(_driven(model, 1), _driven(model, 1j), strict=True)
    c = outputs(model.C)
    seen = np.hypot(np.abs(c.real @ basis), np.abs(c.imag @ basis))
    stirred = np.hypot(np.abs(inverse @ b), np.abs(inverse @ b_across))
    return np.asarray(size(*direct) + FASTEST * size(*rising) + seen @ resolvent @ stirred)


def _basis(matrix: Floats) -> Complexes:
    """Eigenvectors; but for the loads' cluster of modes, an orthonormal basis of their space."""

    def clustered(real: float, imag: float) -> bool:
        return math.hypot(LAG * real + 1, LAG * imag) < _CLUSTER

    balanced, (scale, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
    form, vectors, count = linalg.schur(balanced, sort=clustered)
    values, own = np.linalg.eig(form)
    others = np.argsort(np.abs(LAG * values + 1), kind="stable")[count:]
    return np.asarray(
        scale[:, None] * np.hstack([vectors[:, :count], vectors @ own[:, others]]), complex
    )


def _distance(values: Complexes, ratio: float, fast: float) -> Floats:
    """To the edge of the modes that have this damping ratio, or are `fast` and decay."""
    values, angle = values.real + 1j * np.abs(values.imag), math.acos(-ratio)
    along = values * np.exp(-1j * angle)
    ray = np.abs(along - along.real.clip(0, fast if ratio > 0 else np.inf))
    if ratio <= 0:
        return np.asarray(ray)
    arc = np.abs(values - fast * np.exp(1j * np.angle(values).clip(math.pi / 2, angle)))
    axis = np.abs(values - 1j * values.imag.clip(fast))
    return np.asarray(np.min([ray, arc, axis], axis=0))
