"""From a circuit with a current in every branch to one with a current for each inverter conductor.

Every branch obeys (X/ω₀) di/dt = v − (R + jX) i. We let the branch currents keep the distribution
that they have in the steady state, for some sources a and the currents w drawn at the nodes. Their
node voltages would then be V = Φ a + Ψ w, and the conductors' currents i = Y a + K w. The true
sources e differ from a by what the inductances take. Weighing each branch's equation with its part
in that distribution gives, with B the inductive part of the branches' susceptance,

    Φᴴ B V' / ω₀ = Yᴴ (e − a)

This is L i' = e − Z i + H w + N w' with Z = Y⁻¹, but it needs no inverse. So it also holds where no
load or ground closes a path. There Y is singular, a does not matter, and i = K w: the inverters
carry w themselves. Such a direction is a mode of no time constant, and like every very fast mode it
is made instantaneous, with a = e. `reduced` keeps the others.

A capacitor is one more conductor, whose source e is its own voltage.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes, Ints
from droopcert.devices.load import LoadGroups
from droopcert.full.network.attachment import FollowerPorts
from droopcert.full.network.circuit import CapacitorPorts, Circuit, Inputs
from droopcert.full.network.load_groups import groups
from droopcert.full.network.reduction import PHYSICAL, ModelReduction, reduced
from droopcert.full.network.steady import Steady, quotient
from droopcert.grid.circuit import Matrix, summing
from droopcert.numerics.trace import direction


class _Reading(NamedTuple):
    """What some sets of node voltages and currents amount to, a column each."""

    current: Complexes
    """At the conductors."""
    flux: Complexes
    """Φᴴ B V / ω₀ or, once `_shifting` has been at it, the shift of `ModelReduction`."""
    load: Complexes
    """The voltage of each group of loads, times its steady-state power."""
    load_flux: Complexes
    """Ψᴴ B V / ω₀, for the groups' own currents."""


class Ports:
    """A circuit as its inverters and its loads see it. `nominal` is as in `VoltageLaw`.

    With `like`, the loads are grouped and the states are chosen as there, where that is possible.
    If the capacitors are to be `instantaneous`, they stay among the branches.
    """

    def __init__(
        self,
        steady: Steady,
        nominal: Complexes,
        like: "Ports | None" = None,
        group: Ints | None = None,
        *,
        instantaneous: bool = False,
    ) -> None:
        self.steady, self.wiring, self._nominal = steady, steady.wiring, nominal
        self.omega = 2 * math.pi * self.wiring.feeder.frequency
        if group is None:
            group = like.group if like and like._suits(steady) else groups(steady, nominal)
        self.group: Ints = group
        """Of each load phase, or -1."""
        self.load_current = quotient(steady.power, steady.drop).conj()
        """Of each load phase, in the steady state."""
        self.add = summing(self.group, self.group.max(initial=-1) + 1)
        """The matrix that adds up the load phases of each group."""
        self._power: Complexes = np.r_[self.add @ steady.power, self.wiring.followers.share]
        grouped = self.wiring.across.T @ sparse.diags_array(self.load_current) @ self.add.T
        self._loads: Matrix = sparse.hstack([grouped, self.wiring.followers.draws], format="csc")
        self.capacitors = held = None if instantaneous else self.wiring.capacitors
        self._share, self._impedance = self.wiring.share, self.wiring.impedance
        island = self.wiring.island[self.wiring.inverter]
        if held:
            steady = Steady(
                self.wiring, steady.voltage, steady.power, steady.drawn, capacitors=held
            )
            self._share = np.r_[self._share, np.full(len(held.island), self.wiring.base.sum())]
            self._impedance = np.r_[self._impedance, np.zeros(len(held.island))]
            island = np.r_[island, held.island]
        self._held, self._island = steady, island
        self._load_response = steady.drawing(self._loads.toarray())
        paths = self.wiring.flux
        self._by_source, self._by_load = paths @ steady.response, paths @ self._load_response
        self._sources = self._read(steady.response, flux=self._by_source)
        offset = Steady(self.wiring, steady.voltage, steady.power, offset=True, capacitors=held)
        self._offset_shares = offset.shares
        matrices = steady.coupling, offset.coupling, self._sources.flux
        self._slow: ModelReduction = reduced(
            matrices, self.omega, self._share, island, like._slow if like else None
        )
        own = self._read(self._load_response, self._loads, self._by_load)
        self._groups = self._shifting(own, self._loads)

    @cached_property
    def quasi_static(self) -> Circuit:
        """The circuit with its capacitors among the branches, which has the same steady states."""
        return Ports(self.steady, self._nominal, group=self.group, instantaneous=True).circuit

    @property
    def basis(self) -> Complexes:
        """The combination of conductor currents that each state is, a column each."""
        return self._slow.basis

    @cached_property
    def circuit(self) -> Circuit:
        steady, wiring, slow = self._held, self.wiring, self._slow
        source = np.abs(steady.voltage[wiring.node]) / wiring.level[wiring.node]
        fed = steady.gather @ steady.fed(steady.voltage, self.load_current)
        # A frame's speed Ω adds jΩ times its steady value to the rate of every current.
        rest = self._read(steady.voltage[:, None])._replace(current=fed[:, None])
        islands = np.arange(wiring.island.max() + 1)
        load_phases = np.flatnonzero(self.group >= 0)
        first = load_phases[np.unique(self.group[load_phases], return_index=True)[1]]
        followers = wiring.followers
        drawing = np.r_[wiring.feeder.loads.node[first], followers.rows.node]
        homes = self._island, wiring.node_island[drawing]
        turning = _Reading(
            *(1j * part * (homes[k // 2][:, None] == islands) for k, part in enumerate(rest))
        )
        turning = turning._replace(flux=slow.pull @ turning.flux)
        a, c = self._respond(len(slow.island), state=np.eye(len(slow.island)))
        b, d = zip(
            self._respond(len(fed), source=np.eye(len(fed))),
            self._respond(len(drawing), drawn=self._groups),
            self._respond(len(drawing), rising=self._groups),
            self._respond(len(islands), rising=turning),
            strict=True,
        )
        loads = LoadGroups(
            group=self.group[load_phases],
            law=wiring.feeder.loads.law[load_phases],
            nominal=self._nominal[load_phases, None],
            voltage=np.abs(steady.drop[load_phases]),
            power=self._power[: len(first)],
            generator=steady.generator[first],
        )
        current, held = fed[: len(source)] / wiring.share, self.capacitors
        capacitors = CapacitorPorts(np.empty(0, complex), np.empty(0, complex), self._island[:0])
        if held:
            size = held.own / self._share[len(source) :]
            capacitors = CapacitorPorts(
                size, held.read @ steady.voltage, held.island, self._loss(size)
            )
        return Circuit(
            omega=self.omega,
            inverter=wiring.inverter,
            island=wiring.island,
            state_island=slow.island,
            axis=direction(steady.voltage[wiring.node]),
            source=source,
            current=current,
            terminal=source - wiring.impedance * current,
            has_phase=wiring.feeder.node_phase[wiring.node] > 0,
            capacitors=capacitors,
            loads=loads,
            followers=FollowerPorts(
                followers,
                followers.across @ steady.voltage[:, None],
                followers.asked(self._nominal[:, None]),
            ),
            a=a,
            b=np.hstack([*b[:3], -turning.flux]),
            c=c,
            d=np.hstack(d),
        )

    def inputs(self, drawn: Matrix) -> Inputs:
        """For these currents drawn at the nodes, a sparse column for each input."""
        reading = self.reading(drawn)
        b, d = self._respond(drawn.shape[1], drawn=reading)
        return Inputs(b, d, self._respond(drawn.shape[1], rising=reading)[1])

    def reading(self, drawn: Matrix) -> _Reading:
        """Of the same currents, with their shift."""
        return self._shifting(_Reading(*(rows @ drawn for rows in self._sensitivity)), drawn)

    def voltages(
        self, state: Complexes, source: Complexes, loads: Complexes, drawn: Complexes
    ) -> tuple[Complexes, Complexes]:
        """Two sets of node voltages, at these f, e, σ and currents `drawn`. The branches have the
        steady currents of the first, and the capacitors have the charges of the second."""
        slow, steady = self._slow, self._held
        voltage, _, shift = self._by_currents(loads, drawn)
        lag = slow.shape @ (slow.part @ source - state + shift)
        voltage = voltage + steady.voltage + steady.response @ source
        return voltage - steady.response @ lag, voltage

    def state_of(self, branch_flux: Complexes, loads: Complexes, drawn: Complexes) -> Complexes:
        """The f that conserves flux, where the branches had this F V just before switching."""
        _, flux, shift = self._by_currents(loads, drawn)
        change = branch_flux - self.wiring.flux @ self.steady.voltage
        whole = (change.conj() @ self._by_source).conj() / self.omega
        return np.asarray(self._slow.pull @ (whole - flux) + shift)

    def _loss(self, admittance: Complexes) -> float:
        """The least lag in the capacitors that gives each resonance its passive damping back.

        The loads between two inductances damp a resonance with the square of its frequency. The
        correction for offset currents has only the linear part of that, which turns negative at
        negative frequencies. A lag in a capacitor is such a loss, and does nothing to the steady
        state or to an offset.
        """
        slow, omega, own = self._slow, self.omega, slice(-len(admittance), None)
        source = np.eye(len(self._share))[:, own]
        lag = np.hstack([-slow.shape, slow.shape @ slow.part @ source])
        source = np.pad(source, ((0, 0), (len(slow.island), 0)))
        current = (self._sources.current @ (source - lag) / self._share[:, None])[own]
        charging = -omega * (current + admittance[:, None] * source[own]) / admittance.imag[:, None]
        modes, passive = (
            np.linalg.eigvals(np.vstack([rate @ lag, charging]))
            for rate in (slow.rate, slow.passive_rate)
        )
        modes = modes[(np.abs(modes) > PHYSICAL * omega) & (modes.real > -0.3 * np.abs(modes))]
        lost = modes.real - passive[np.abs(modes[:, None] - passive).argmin(axis=1)].real
        return float((2 * lost / np.abs(modes * (modes + 1j * omega))).max(initial=0))

    def _by_currents(self, loads: Complexes, drawn: Complexes) -> tuple[Complexes, ...]:
        """Ψ w, its flux and its shift, for these σ and the currents `drawn`."""
        current = (drawn + self._loads @ loads)[:, None]
        voltage = self._held.drawing(current)
        reading = self._read(voltage, current)
        return voltage[:, 0], reading.flux[:, 0], self._shifting(reading, current).flux[:, 0]

    def _shifting(self, reading: _Reading, drawn: Matrix) -> _Reading:
        unlike = reading.current - self._offset_shares @ drawn
        return reading._replace(
            flux=self._slow.by_flux @ reading.flux + self._slow.by_offset @ unlike
        )

    def _suits(self, steady: Steady) -> bool:
        """Do these groups serve at another loading?"""
        power = self.steady.power
        turned = (steady.power * power.conj()).real < 0.99 * np.abs(steady.power * power)
        return not (turned | ((power == 0) != (steady.power == 0))).any()

    def _read(
        self, voltage: Complexes, drawn: Matrix | None = None, flux: Complexes | None = None
    ) -> _Reading:
        """`flux` is that of the branches at this `voltage`, if it is known."""
        steady, flux = self._held, (self.wiring.flux @ voltage if flux is None else flux).conj().T
        current = steady.feeding @ voltage
        return _Reading(
            current if drawn is None else np.asarray(current + steady.gather @ drawn),
            (flux @ self._by_source).conj().T / self.omega,
            self._loads.conj().T @ voltage,
            (flux @ self._by_load).conj().T / self.omega,
        )

    @cached_property
    def _sensitivity(self) -> _Reading:
        """The reading of a unit current at each node."""
        steady, back = self._held, self.wiring.flux.conj().T / self.omega
        return _Reading(
            steady.shares,
            steady.sensitivity((back @ self._by_source).conj().T),
            steady.sensitivity(self._loads.conj().T.toarray()),
            steady.sensitivity((back @ self._by_load).conj().T),
        )

    def _respond(
        self,
        columns: int,
        *,
        state: np.ndarray | float = 0.0,
        source: np.ndarray | None = None,
        drawn: _Reading | None = None,
        rising: _Reading | None = None,
    ) -> tuple[Complexes, Complexes]:
        """The circuit's equations: f' and (i, v, u) for these f, e, w and w'."""
        slow, sources, loads = self._slow, self._sources, self._groups
        nothing = _Reading(*(np.zeros((len(part), columns), dtype=complex) for part in loads))
        drawn, rising = drawn or nothing, rising or nothing
        source = nothing.current if source is None else source
        share, impedance = self._share[:, None], self._impedance[:, None]

        lag = slow.shape @ (slow.part @ source - state + drawn.flux)  # e − a
        flow = slow.rate @ lag
        slope = slow.shape @ (flow - rising.flux)  # a'
        current = (sources.current @ (source - lag) + drawn.current) / share
        rise = (sources.current @ slope + rising.current) / share
        terminal = source - impedance * current - impedance.imag / self.omega * rise
        load = sources.load @ (source - lag) + drawn.load + loads.current.conj().T @ lag
        load -= sources.load_flux @ slope + rising.load_flux
        return flow, np.vstack([current, terminal, load / self._power[:, None]])
