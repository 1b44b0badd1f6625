"""The equations of motion and their Jacobian, for simulation, eigenvalues and equilibria.

Inverter k has an angle deviation x_k and, with voltage droop, a voltage deviation e_k = v_k − v*_k:

    τ_k  ẋ_k = −d_k  x_k − (p_k − p*_k)
    τ_vk ė_k = −d_vk e_k − (q_k − q*_k)

With u = v / v* and Δ = x_k − x_j, it feeds s_k = p_k + j q_k = W_kk u_k² − Σ_j K_kj u_k u_j e^(jΔ)
into the lines, where K_kj is the coupling of its end and W_kk = s*_k + Σ_j K_kj. So

    s_k − s*_k = s*_k (u_k² − 1) + Σ_j K_kj u_k [(u_k − u_j) − u_j (e^(jΔ) − 1)]

Every term of this form vanishes at the set point, so nothing cancels there, however large the
couplings are. Without voltage droop u = 1. A stiff bus has x = 0 and u = 1.
"""

from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.network import Network
from droopcert.grid.circuit import summing

_Number = TypeVar("_Number", np.float64, np.complex128)


class Equations:
    """Either model, from checked arrays with one value per inverter.

    The state is the angle deviations in radians and then, if voltage settings are given, the
    voltage deviations in pu. It is zero at the set point.
    """

    def __init__(
        self,
        network: Network,
        damping: Floats,
        tau: Floats,
        voltage_damping: Floats | None = None,
        voltage_tau: Floats | None = None,
    ) -> None:
        if voltage_damping is not None and voltage_tau is not None:
            damping = np.concatenate([damping, voltage_damping])
            tau = np.concatenate([tau, voltage_tau])
        elif voltage_damping is not None or voltage_tau is not None:
            raise ValueError("voltage droop needs both its damping and its time constant")
        self.damping = damping
        """One value per state, as is `tau`."""
        self.tau = tau
        self.size = len(tau)
        self.n_inverters = network.n_inverters
        self.has_voltage = self.size > self.n_inverters
        self._network = network
        self._ends = network.end_inverters
        self._coupling = network.coupling
        self._set_voltage = network.voltage[network.inverter_buses]
        self._set_power = network.power[network.inverter_buses]

    def rhs(self, state: Floats) -> Floats:
        """The state's rate of change. An imbalance w adds w / tau."""
        return -(self.damping * state + self.power(state)) / self.tau

    def power(self, state: Floats) -> Floats:
        """p − p* in MW and then, with voltage droop, q − q* in Mvar."""
        turn = self._turn(state)
        if not self.has_voltage:
            return -per_inverter(self._network, (self._coupling * turn).real)
        rise = state[self.n_inverters :] / self._set_voltage
        near = self._at_ends(rise)
        far = near[::-1]
        flow = self._coupling * (1 + near) * (near - far - (1 + far) * turn)
        own = self._set_power * rise * (2 + rise)
        active, reactive = (per_inverter(self._network, part) for part in (flow.real, flow.imag))
        return np.concatenate([own.real + active, own.imag + reactive])

    def jacobian(self, state: Floats) -> sparse.csc_array:
        """The derivative of `rhs`. Its pattern is the same at every state."""
        slots, rows, starts = self._pattern
        slopes = np.concatenate([self.damping, *self._slopes(state)])
        values = np.bincount(slots, slopes, len(rows) + 1)[:-1] / -self.tau[rows]
        shape = self.size, self.size
        return sparse.csc_array((values, rows.copy(), starts.copy()), shape=shape)

    def _slopes(self, state: Floats) -> list[Floats]:
        """The derivatives of `power`, in the order of `_pattern`."""
        turned = self._coupling * (1 + self._turn(state))
        if not self.has_voltage:
            return [turned.imag.ravel(), -turned.imag.ravel()]
        u = 1 + state[self.n_inverters :] / self._set_voltage
        near = self._at_ends(u, stiff=1.0)
        far = near[::-1]
        base = self._at_ends(self._set_voltage, stiff=1.0)
        by_angle = -1j * turned * near * far
        slopes = np.concatenate(
            [
                by_angle,
                -by_angle,
                (2 * self._coupling * near - turned * far) / base,
                -turned * near / base[::-1],
                2 * self._set_power * u / self._set_voltage,
            ],
            axis=None,
        )
        return [slopes.real, slopes.imag]

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints, Ints]:
        """Where in the matrix's values each slope is added, and its row indices and column starts.

        Slopes in a stiff bus's row or column go to one spare slot past the end.
        """
        n, size = self.n_inverters, self.size
        near, far = self._ends.ravel(), self._ends[::-1].ravel()
        rows, columns = np.tile(near, 2), np.concatenate([near, far])
        dropped = (rows == n) | (columns == n)
        if self.has_voltage:
            own = np.arange(n)
            rows = np.concatenate([rows, rows, own])
            rows = np.concatenate([rows, rows + n])
            columns = np.tile(np.concatenate([columns, columns + n, own + n]), 2)
            dropped = np.tile(np.concatenate([dropped, dropped, np.zeros(n, dtype=bool)]), 2)
        spare = size * size
        keys = np.where(dropped, spare, columns * size + rows)
        keys = np.concatenate([np.arange(size) * (size + 1), keys, [spare]])
        places, slots = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(places, np.arange(size + 1) * size)
        # SuperLU takes 32-bit indices, and would otherwise convert them at every factorisation.
        index = np.int32 if len(places) < 2**31 else np.intp
        return slots[:-1], (places[:-1] % size).astype(index), starts.astype(index)

    def _turn(self, state: Floats) -> Complexes:
        """e^(jΔ) − 1 at both ends of each line."""
        near, far = self._at_ends(state[: self.n_inverters])
        across = near - far
        turn = np.empty(self._ends.shape, dtype=complex)
        turn.real = -2 * np.sin(across / 2) ** 2
        turn.imag[0] = np.sin(across)
        turn.imag[1] = -turn.imag[0]
        return turn

    def _at_ends(self, values: Floats, stiff: float = 0.0) -> Floats:
        return np.concatenate([values, [stiff]])[self._ends]


def per_inverter(network: Network, at_ends: Floats) -> Floats:
    """The sum at each inverter of a value for each end of each line, shaped as `network.ends`."""
    total = np.bincount(network.end_inverters.ravel(), at_ends.ravel(), network.n_inverters + 1)
    return np.asarray(total[:-1], dtype=np.float64)


def per_inverter_and_step(network: Network, at_ends: NDArray[_Number]) -> NDArray[_Number]:
    """As `per_inverter`, with a row for each time step, and for complex values too."""
    add = summing(network.end_inverters.ravel(), network.n_inverters + 1)[:-1]
    return np.asarray(add @ at_ends.reshape(len(at_ends), -1).T).T
