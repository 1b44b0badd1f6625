"""A proof that the modes of many steady states lie as those of one, with no eigenproblem for each.

Take the full model at a *centre*. In another steady state the same circuit has other load
admittances, and its devices have another Jacobian. So its linear model is the centre's with a
static feedback,

    z' = A z + B p,    x = C z + D p,    p = Δ x,

where Δ holds those differences. If an eigenvalue s of that loop is none of A's, then
Δ (D + C (s − A)⁻¹ B) has the eigenvalue 1. On some curves in the plane, the sizes of
D + C (s − A)⁻¹ B are at most G. So if G |Δ| v < v for some v > 0, no eigenvalue meets those curves
as Δ grows from zero, and each stays on its side. A complex value counts as one entry of p or x, and
the map α x + β conj(x) has the size |α| + |β|. See docs/small-gain.md.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.modes import Stability
from droopcert.devices.load import LAG
from droopcert.full.assembly import Assembly
from droopcert.full.bank import Bank, Conductors
from droopcert.full.followers import currents, placed, steady_banks
from droopcert.full.modes import Spectrum
from droopcert.full.network.reduction import FASTEST, PHYSICAL
from droopcert.full.study.operating_points import SteadyStates
from droopcert.full.system import Model, load_bank
from droopcert.grid.circuit import summing
from droopcert.numerics.trace import direction

SLACK = 0.2
"""The bound on the damping ratio is below the centre's by this part of it."""
KEPT = 0.9
"""The most that G |Δ| may gain. The rest is a margin for the network reduction."""
_CLUSTER = 0.15
"""The modes within this part of the loads' own rate are too alike to have eigenvectors."""
_ITERATIONS = 12
_BLOCK = 100_000
"""Steady states are tested in blocks of about this many load phases, and at most 400 of them."""


class Neighbourhood:
    """The steady states that are proved to be like the one in this `column`, which has `spectrum`.

    Like it, each is stable or not, and has the `demanded` damping ratio or not. Its least damping
    ratio is at least `bound`.
    """

    def __init__(
        self, states: SteadyStates, column: int, spectrum: Spectrum, demanded: float
    ) -> None:
        ratio = spectrum.damping_ratio
        self.bound = max(ratio - SLACK * abs(ratio), demanded if ratio >= demanded else -1.0)
        self._centre, self._gain = states.take(np.array([column])), None
        self._load_phases = np.flatnonzero(self._centre.power[:, 0])
        if spectrum.stability is Stability.UNDECIDED:
            return
        self._model = model = states.model(column, apart=True)
        if len(model.circuit.loads.group) != len(self._load_phases):
            return
        self._entry, self._axis = _entries(model.assembly)
        self._gain = _gain(model, spectrum, {0.0, demanded, self.bound} - {-1.0})

    def members(self, states: SteadyStates, among: Ints) -> Ints:
        """Those of these columns that are proved alike. The nearest are tried, while any pass."""
        if self._gain is None:
            return among[:0]
        # The circuit has the centre's loads as admittances, and its generators as currents.
        own, generator = self._centre.power, states.plant.feeder.loads.generator[:, None]
        width, found = int(np.clip(_BLOCK // max(len(own), 1), 16, 400)), [among[:0]]
        # Some hundred load phases are enough to tell which are near.
        some = slice(None, None, len(own) // 200 + 1)
        distance = np.abs(states.power[some][:, among] - own[some]).sum(axis=0)
        among = among[np.argsort(distance, kind="stable")]
        for block in np.split(among, range(width, len(among), width)):
            power = states.power[:, block]
            same = np.where(own == 0, power == 0, generator | ((own.real < 0) == (power.real < 0)))
            if not (block := block[same.all(axis=0)]).size:
                continue
            found.append(block[self._contracts(states.take(block))])
            if not len(found[-1]):
                break
        return np.concatenate(found)

    def _contracts(self, states: SteadyStates) -> Bools:
        assert self._gain is not None
        into, read, size = self._feedback(states)
        reads, read = np.unique(read, return_inverse=True)
        gain, vector = self._gain[np.ix_(reads, into)], np.ones((len(reads), size.shape[1]))
        found = np.zeros(size.shape[1], dtype=bool)
        for _ in range(_ITERATIONS):
            image = gain @ (size * vector[read])
            found |= (image < KEPT * vector).all(axis=0)
            if found.all():
                break
            vector = image + 0.3 * vector
            vector = vector / vector.max(axis=0) + 1e-12
        return found

    def _feedback(self, states: SteadyStates) -> tuple[Ints, Ints, Floats]:
        """The entries of |Δ|: the place of each in p and in x, and its size in each column."""
        model, entry, axis = self._model, self._entry, self._axis
        assembly, x, admittance = self._moved(states)
        moved, own = assembly.slopes(x), model.jacobian.tocoo()
        row, column = np.r_[moved.row, own.row], np.r_[moved.column, own.col]
        slope = np.vstack([moved.slope, np.tile(-own.data[:, None], x.shape[1])])
        pairs, pair = np.unique(entry[row] * len(entry) + entry[column], return_inverse=True)
        size = sum(
            np.abs(sparse.csr_array((axis[row] * by / 2, (pair, np.arange(len(row))))) @ slope)
            for by in (axis[column].conj(), axis[column])
        )
        (into, read), varies = np.divmod(pairs, len(entry)), np.any(size, axis=1)
        drawn = entry[assembly.output_count] + np.arange(len(admittance))
        loads = entry[assembly.voltage[0, model.circuit.conductors :][: len(admittance)]]
        sizes = np.vstack([np.asarray(size)[varies], admittance])
        return np.r_[into[varies], drawn], np.r_[read[varies], loads], sizes

    def _moved(self, states: SteadyStates) -> tuple[Assembly, Floats, Floats]:
        """In the centre's terms: the devices in these steady states, their x, and the size of the
        change in each group's admittance, in which its loads' own changes never cancel."""
        centre, model, phases = self._centre, self._model, self._load_phases
        wiring, circuit = states.plant.ports.wiring, model.circuit
        # An island may be turned as a whole. The grid is the last, and is not.
        agree = model.frame @ (wiring.mean @ (states.source * centre.source.conj()))
        turn = np.vstack([direction(agree).conj(), np.ones(agree.shape[1])])
        axis = circuit.axis[:, None]
        back = turn[circuit.island[circuit.inverter]] / axis
        phasors = states.source * back, states.current * back, states.terminal * back
        at = Conductors(circuit.inverter, axis, *phasors)
        banks = [Bank.of(each, at, circuit.island) for each in model.devices]
        ports, own = states.followers, wiring.followers
        following = steady_banks(
            ports._replace(voltage=ports.voltage * turn[own.island[own.rows.row]])
        )
        banks += placed(following, len(circuit.island), circuit.conductors + len(phases))

        home = wiring.node_island[wiring.feeder.loads.node[phases]]
        groups, steady = circuit.loads, centre.power[phases]
        add = summing(groups.group, len(groups.power))
        across, power = (
            states.drop[phases] * (turn[home] / centre.drop[phases]),
            states.power[phases],
        )
        voltage = add @ (steady * across) / groups.power[:, None]
        current = (add @ power / groups.power[:, None] / voltage).conj()
        across = np.abs(across)
        admittance = add @ np.abs(power / across**2 - steady) / np.abs(groups.power[:, None])
        across *= groups.voltage[:, None] / np.abs(voltage)[groups.group]
        loads = replace(
            circuit, loads=replace(groups, nominal=states.nominal[phases], voltage=across)
        )
        banks += [
            *model.assembly.banks[len(banks) : -1],
            load_bank(loads, model.load_lag, voltage, current),
        ]
        assembly = Assembly(banks, circuit.conductors, circuit.currents, circuit.islands)

        generator = circuit.loads.generator[:, None]
        charge = np.zeros((0, turn.shape[1]), dtype=complex)
        if held := wiring.capacitors:
            charge = held.read @ states.voltage * turn[held.island] - held.read @ centre.voltage
        drawn = current - np.where(generator, 1, voltage)
        followed = currents(following, ports.voltage.shape)
        followed -= currents(model.followers, circuit.followers.voltage.shape)
        changes = np.vstack([at.source - circuit.source[:, None], charge, drawn, followed])
        flux = -np.linalg.solve(circuit.a, circuit.b[:, : len(changes)] @ changes)
        x = np.zeros((assembly.size, turn.shape[1]))
        x[model.flux], x[model.charge] = (flux.real, flux.imag), (charge.real, charge.imag)
        return assembly, x, ~generator * admittance


def _entries(assembly: Assembly) -> tuple[Ints, Complexes]:
    """The entry that each place of x or of the outputs is a part of, and which part: 1 or j."""
    first, axis = np.arange(assembly.size), np.ones(assembly.size, dtype=complex)
    pairs = [place.at[:, 0] for place in assembly.states if len(place.at) == 2]
    real, imag = np.hstack([*pairs, assembly.source, assembly.ports])
    first[imag[imag >= 0]], axis[imag[imag >= 0]] = real[imag >= 0], 1j
    return np.unique(first, return_inverse=True)[1], axis


def _driven(model: Model) -> tuple[Floats, Floats, Floats]:
    """B, D and the D of the input's rate: for each output, and then for the loads' currents."""
    circuit, parts = model.circuit, model.by_columns("added", model.assembly.output_count)
    b, d = map(np.hstack, zip(*parts, strict=True))
    held, count = circuit.conductors, len(circuit.loads.power)
    values, rates = (
        [
            np.hstack([part[:, k : k + count], 1j * part[:, k : k + count]])
            for part in (circuit.b, circuit.d)
        ]
        for k in (held, held + circuit.currents)
    )
    b_drawn, d_drawn = model.respond(2 * count, drawn=values)
    # What the rate of a current drives is taken into the state.
    shift, rising = model.respond(2 * count, drawn=rates)
    b, d = np.hstack([b, b_drawn + model.A @ shift]), np.hstack([d, d_drawn + model.C @ shift])
    return b, d, np.pad(rising, ((0, 0), (model.assembly.output_count, 0)))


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
    # This model has finer groups of loads, or none, and must not differ from the usual one.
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

    # The matrices that gather the parts of each entry of x, and of each entry of p.
    (entry, axis), count = _entries(model.assembly), model.assembly.output_count
    drawn = np.tile(entry[count] + np.arange(len(model.circuit.loads.power)), 2)
    parts = np.repeat([1, 1j], len(drawn) // 2)
    of_x, of_p = (
        sparse.csr_array((axes, (entries, np.arange(len(entries)))))
        for entries, axes in (
            (entry, axis),
            (np.r_[entry[:count], drawn], np.r_[axis[:count], parts]),
        )
    )
    b, direct, rising = _driven(model)
    seen = np.sqrt(abs(of_x) @ np.abs(model.C @ basis) ** 2)
    stirred = np.sqrt(np.abs(inverse @ b) ** 2 @ abs(of_p).T)
    gain = seen @ resolvent @ stirred
    for weight, matrix in (1, of_x @ direct), (FASTEST, of_x @ rising):
        gain += sum(weight / 2 * np.abs(np.asarray(matrix @ k.T)) for k in (of_p.conj(), of_p))
    return np.asarray(gain)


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
