"""The full model's eigenvalues, and how far the droop may grow before one of them does."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from droopcert.core.arrays import Complexes, Floats
from droopcert.core.errors import InputError
from droopcert.core.feeder import Note
from droopcert.core.modes import (
    Modes,
    Stability,
    damping_ratios,
    notable,
    per_second,
    require_count,
)
from droopcert.core.names import picked
from droopcert.devices.device import Role
from droopcert.full.linear_model import LinearModel, linear_model
from droopcert.full.network.reduction import PHYSICAL
from droopcert.full.network.steady import quotient
from droopcert.full.plant import Plant
from droopcert.full.ripple import floquet_exponents
from droopcert.full.system import Model

WIDEST = 1000.0
"""The droop margin is sought up to this factor either way."""
_UNMOVED = 1e-3
"""Of its rate of decay."""
_FINE = 300
"""Up to this many states, it is sought in short strides."""


class Spectrum(NamedTuple):
    """Every eigenvalue of a model, per second, from right to left.

    Where measured power ripples, they are the Floquet exponents.
    """

    values: Complexes
    doubt: Floats
    """A real part within this of zero has no sign."""
    omega: float

    @property
    def eigenvalue(self) -> complex:
        """That of the dominant mode. A model with no state has -inf."""
        if not len(self.values):
            return complex(-math.inf)
        return complex(self.values[0].real, abs(self.values[0].imag))

    @property
    def stability(self) -> Stability:
        if (self.values.real > self.doubt).any():
            return Stability.UNSTABLE
        return Stability.STABLE if (self.values.real < -self.doubt).all() else Stability.UNDECIDED

    @property
    def counts(self) -> np.ndarray:
        """The modes that are slow enough to be physical, or that do not decay."""
        slow = np.abs(self.values) < PHYSICAL * self.omega
        return np.asarray(slow | ~(self.values.real < -self.doubt))

    @property
    def damping_ratio(self) -> float:
        """The least, of the modes that count."""
        return float(damping_ratios(self.values[self.counts]).min(initial=1.0))


def spectrum_of(model: Model, *, ripple: bool = True) -> Spectrum:
    """The eigenvalues alone, which take a third of the time of `full_modes`."""
    _finite(model.A)
    values = model.eigenvalues
    return _spectrum(model, floquet_exponents(model, values) if ripple else values)[0]


def droop_margin(model: Model, spectrum: Spectrum | None = None) -> float:
    """The factor on every active-power droop gain at which the model first turns unstable.

    It is below 1 if the model is unstable already, and 0 if less droop does not help. It is
    infinite if no factor up to `WIDEST` is found unstable, and NaN if stability is undecided.
    """
    spectrum = spectrum or spectrum_of(model)
    plainly = _without_ripple(model)
    if not model.circuit.has_phase.any():
        return _margin(spectrum, plainly)

    def rippling(factor: float) -> Spectrum:
        return spectrum_of(model.scaled(factor))

    # The ripple seldom moves the margin, so the quicker search without it comes first.
    plain = spectrum_of(model, ripple=False)
    if (
        plain.stability is spectrum.stability
        and 0 < (margin := _margin(plain, plainly)) < math.inf
        and rippling(0.995 * margin).stability is Stability.STABLE
        # In a large model it is enough that the margin is not too high.
        and (model.modal or rippling(1.005 * margin).stability is Stability.UNSTABLE)
    ):
        return margin
    return _margin(spectrum, rippling)


def _without_ripple(model: Model) -> Callable[[float], Spectrum]:
    """The spectrum at each factor on the droops.

    Most devices' Jacobians are a straight line in that factor. It is then the gain of a feedback
    around the model as it is, and no other model need be built.
    """
    slope, far = (model.scaled(k).jacobian - model.jacobian for k in (2.0, 1 + WIDEST))
    size = abs(model.jacobian) + abs(slope)
    slope = sparse.csr_array(slope * (abs(slope) > 1e-12 * size))  # The rest is rounding.
    slope.eliminate_zeros()
    if not slope.nnz or (abs(far / WIDEST - slope) > 1e-11 * size).nnz:
        return lambda factor: spectrum_of(model.scaled(factor), ripple=False)
    rows = np.flatnonzero(np.diff(slope.indptr))
    into, passed = model.opened(rows)
    read, echo = slope[rows] @ model.C, slope[rows] @ passed

    form, apart, reach = model.A, np.zeros(model.size, dtype=complex), np.ones(model.size)
    if model.circuit.has_phase.any() and (modal := model.modal):
        # The margin will be confirmed, so its search may pass over modes that droop hardly moves.
        form, into, read = modal.real(modal.values).toarray(), modal.left @ into, read @ modal.right
        apart, (one, other) = modal.values, (modal.sizes(each) for each in (into.T, read))
        reach = np.linalg.norm(one, axis=0) * np.linalg.norm(other, axis=0)

    def at(factor: float) -> Spectrum:
        gain = np.linalg.solve(np.eye(len(rows)) - (factor - 1) * echo, (factor - 1) * read)
        still = reach * abs(factor - 1) < _UNMOVED * np.abs(apart.real)
        closed = _finite(form[np.ix_(~still, ~still)] + into[~still] @ gain[:, ~still])
        return _spectrum(model, np.r_[np.linalg.eigvals(closed), apart[still]])[0]

    return at


def _margin(spectrum: Spectrum, at: Callable[[float], Spectrum]) -> float:
    from scipy.optimize import brentq  # It takes 0.1 s to load, and the angle model needs none.

    if spectrum.stability is Stability.UNDECIDED:
        return math.nan
    stable, fine = spectrum.stability is Stability.STABLE, len(spectrum.values) <= _FINE

    @cache
    def ratio(exponent: float) -> float:
        found = at(math.exp(exponent)) if exponent else spectrum
        # Only a mode that grows beyond doubt ends the margin.
        return found.damping_ratio if found.stability is not Stability.UNDECIDED else 1e-12

    stride = math.log(1.25 if fine else 2.0) * (1 if stable else -1)
    for k in range(math.ceil(math.log(WIDEST) / abs(stride))):
        if (ratio((k + 1) * stride) > 0) != stable:
            tolerance = 1e-5 if fine else 2e-3
            return math.exp(brentq(ratio, k * stride, (k + 1) * stride, xtol=tolerance))
    return math.inf if stable else 0.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullModes(Modes):
    """The slowest and the least damped modes of the full model, from right to left.

    It has all that the angle model's modes have. `participation` counts the states of each
    inverter's control and of its own currents.

    Attributes
    ----------
    eigenvalue : complex
        That of the dominant mode, per second.
    least_damping_ratio : float
        Of all the modes slower than three times the nominal frequency.
    droop_margin : float
        The factor on every active-power droop gain at which a mode first grows. It is worked out
        when first asked for.
    load_share : ndarray
        The part of each mode that lies in the recovery of loads.
    follower_shares : ndarray
        The same for each device that does not form the grid, with a column for each.
    plant : Plant
        The steady state, with each inverter's `power` (MW + j Mvar), `loading` (a part of its
        rating), largest phase `current` (pu) and terminal `voltage` (pu).

    Examples
    --------
    >>> import droopcert as dc
    >>> found = dc.modes(dc.read("five-bus"), damping=50, tau=5, model="full")
    >>> print(found.stability, found.droop_margin > 1)
    stable True
    """

    plant: Plant
    spectrum: Spectrum
    load_share: Floats
    follower_shares: Floats

    def __repr__(self) -> str:
        return f"<{self.stability} in the full model: {self.reason}>"

    @property
    def eigenvalue(self) -> complex:
        return self.spectrum.eigenvalue

    @property
    def least_damping_ratio(self) -> float:
        return self.spectrum.damping_ratio

    @cached_property
    def droop_margin(self) -> float:
        return droop_margin(self.plant.model, self.spectrum)

    @property
    def notes(self) -> tuple[Note, ...]:
        plant, cautions = self.plant, []
        for rows, device in plant.devices:
            for which, text in device.cautions(lambda: self.droop_margin):
                if names := picked(plant.table.labels, rows[which.ravel()]):
                    cautions.append(Note("warning", text, names))
        return (*plant.notes, *cautions)

    def buses(self, mode: int, most: int = 3) -> tuple[str, ...]:
        """The buses that take the largest part in a mode, or "the loads" if these have most."""
        if (shares := self.follower_shares[mode]).sum() > 0.5:
            largest = np.argsort(-shares, kind="stable")[:most]
            largest = largest[shares[largest] > 0.1 * shares.max()]
            return picked(self.plant.rows.labels, len(self.plant.table.bus) + largest)
        return ("the loads",) if self.load_share[mode] > 0.5 else super().buses(mode, most)

    def linear_model(self, buses: Iterable[str] = ()) -> LinearModel:
        """The model as named arrays A, B, C and D.

        Parameters
        ----------
        buses : iterable of str, optional
            Buses of the feeder, whose loads become inputs beside the inverters' set points.

        Examples
        --------
        >>> import droopcert as dc
        >>> from scipy import signal
        >>> found = dc.modes(dc.read("five-bus"), damping=50, tau=5, model="full")
        >>> system = signal.StateSpace(*found.linear_model())
        """
        return linear_model(self.plant, [buses] if isinstance(buses, str) else buses)


def full_modes(plant: Plant, count: int = 6) -> FullModes:
    """The `count` slowest modes of a plant, and its `count` least damped oscillations."""
    require_count(count)
    (model := plant.model).require_steady()
    values, shares = _participation(model)
    spectrum, order = _spectrum(model, floquet_exponents(model, values))
    shares = shares[:, order]
    in_loads = shares[model.recovery.ravel()].sum(axis=0)
    # The loads' many modes near -1/LAG would crowd out the inverters'.
    crowd = (in_loads > 0.5) & (spectrum.values.real < spectrum.values.real.max(initial=-math.inf))
    crowd &= damping_ratios(spectrum.values) > max(spectrum.damping_ratio, 0)
    shown = np.flatnonzero((spectrum.values.imag >= 0) & spectrum.counts & ~crowd)
    shown = shown[notable(spectrum.values[shown], count)]
    shares = shares[:, shown]
    participation = (_owners(plant, model) @ shares).T
    following = np.arange(len(plant.table.bus), len(plant.rows.bus))[:, None]
    voltages = [place.at.ravel() for place in model.assembly.states if place.role is Role.VOLTAGE]
    in_voltages = shares[np.isin(np.arange(len(shares)), np.concatenate([[], *voltages]))].sum(
        axis=0
    )
    reasons = {
        Stability.STABLE: "Every mode decays.",
        Stability.UNSTABLE: f"A mode grows, with the eigenvalue {per_second(spectrum.eigenvalue)}.",
        Stability.UNDECIDED: "A mode is within rounding error of the imaginary axis.",
    }
    return FullModes(
        network=plant.network,
        stability=spectrum.stability,
        reason=reasons[spectrum.stability],
        eigenvalues=spectrum.values[shown],
        errors=spectrum.doubt[shown],
        participation=participation / participation.sum(axis=1, keepdims=True),
        voltage_share=in_voltages,
        complete=True,
        plant=plant,
        spectrum=spectrum,
        load_share=in_loads[shown],
        follower_shares=((model.assembly.owner[: len(shares)] == following) @ shares).T,
    )


def _participation(model: Model) -> tuple[Complexes, Floats]:
    """The eigenvalues, and in a column for each the part that each state takes in its mode.

    An island's first angle is put back among the states, so that no inverter's is hidden.
    """
    assembly, angles = model.assembly, model.assembly.angles
    _finite(model.A)
    sizes: Callable[[Any], Floats]
    integral: Any
    if modal := model.modal:
        values, vectors, sizes = modal.values, (modal.left.T, modal.right), modal.sizes
        integral = modal.real(quotient(np.ones(model.size), values))
    else:
        solved: Any = linalg.eig(model.A, left=True)
        (values, *vectors), sizes = solved, np.abs
        integral = sparse.diags_array(quotient(np.ones(model.size), values)).tocsr()
    left, right = np.zeros((2, assembly.state_count, model.size), float if modal else complex)
    left[model.kept], right[model.kept] = vectors
    for island in np.flatnonzero(model.adrift):
        own = angles[model.member[:, island]]
        left[own[0]] = -left[own].sum(axis=0)
        mean = model.C[assembly.frame_speed[island]] @ vectors[1] @ integral
        right[own] = model.C[own] @ vectors[1] + mean
    shares = sizes(right) * sizes(left)
    shares = np.where(shares.any(axis=0), shares, sizes(right))
    return values, shares / shares.sum(axis=0)


def _finite(matrix: Floats) -> Floats:
    if not np.isfinite(matrix).all():
        raise InputError("the full model overflows at these settings. Check their units.")
    return matrix


def _spectrum(model: Model, values: Complexes) -> tuple[Spectrum, np.ndarray]:
    """The spectrum of these eigenvalues of the model, and the order in which it has them."""
    size = np.abs(values)
    # What the eigenvalue solver may lose, and what the reduction of the circuit may.
    doubt = 1e-8 + 1e-12 * size.max(initial=0) + 1e-7 * size
    # Rounding splits a repeated real eigenvalue into a pair, which is no oscillation.
    values = np.where(np.abs(values.imag) <= doubt, values.real, values).astype(complex)
    order = np.lexsort((-values.imag, -values.real))
    return Spectrum(values[order], doubt[order], model.circuit.omega), order


def _owners(plant: Plant, model: Model) -> Floats:
    """Each inverter's part in each state. That in a load's or a follower's is next to none."""
    each = np.arange(len(plant.table.bus))[:, None]
    owner = model.assembly.owner[: model.assembly.state_count]
    parts = np.maximum(owner == each, 0.0)
    conductors = plant.ports.circuit.inverter
    flux = (conductors == each) @ np.abs(plant.ports.basis[: len(conductors)]) ** 2
    parts[:, model.flux], parts[:, model.recovery] = flux[:, None] + 1e-12, 1e-12
    parts[:, model.charge] = parts[:, owner >= len(each)] = 1e-12
    return np.asarray(parts)
