"""The linear circuit of `full_reference`, with a state for each inductor and capacitor."""

import numpy as np
from scipy import linalg

RESTORING = 5e3
"""The rate at which a violation of Kirchhoff's law would decay. There is none but rounding."""


class Circuit:
    """The closed branches of a feeder, between its `sources`, its grid and its `free` nodes.

    Its states are the inductors' currents and then, with `capacitors`, the independent voltages of
    the branches that are capacitors alone. Line charging and shunt reactors take no time.
    """

    def __init__(self, feeder, sources, free, loads, opened, capacitors):
        self.feeder, self.sources, self.free, self.across = feeder, sources, free, loads.across
        self.omega, rest = 2 * np.pi * feeder.frequency, feeder.voltage
        self._branches(loads.matrix, opened, capacitors)
        assert not self.banks[sources.nodes].any(), "a capacitor needs a coupling impedance"

        # Capacitors set the free nodes' voltages in some directions, conductances in others, and
        # the inductors' cut sets in those that are left `open`.
        strength, basis = np.linalg.eigh(self.banks[np.ix_(free, free)])
        charged = strength > 1e-9 * strength.max(initial=0)
        self.charged, others = basis[:, charged], basis[:, ~charged]
        self.elastance = self.charged.T / strength[charged, None]
        inner = others.T @ self.shunts[np.ix_(free, free)] @ others
        self.resistance = others @ linalg.pinv(inner, atol=1e-9) @ others.T
        left, values, _ = np.linalg.svd(inner)
        self.open = others @ left[:, values <= 1e-9 * max(values.max(initial=0), 1e-3)]
        self.binding = self.paths[:, free] @ self.open
        self.stiffness = linalg.pinv(self.binding.conj().T @ self.ease @ self.binding)
        self.names += ["the capacitors"] * charged.sum()
        currents = np.linalg.solve(self.z, self.paths @ rest)
        self.steady = np.r_[currents, self.elastance @ self.banks[free] @ rest]

        # The equations are linear, so they are solved once for every input.
        sizes = [len(sources.nodes), len(self.z), charged.sum(), len(rest), len(self.open.T), 1]
        inputs = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        self.to_voltage, *outputs = self._equations(*inputs)
        self.to_drop = self.across @ self.to_voltage
        self.to_outputs, self.to_open = np.vstack(outputs), np.eye(len(rest))[free].T @ self.open
        self.by_legs = by_legs = inputs[3].T @ self.across.T
        self.legs_to_drop, self.legs_to_outputs = self.to_drop @ by_legs, self.to_outputs @ by_legs

    def _branches(self, loads, opened, capacitors):
        branches, nodes = self.feeder.branches, len(self.feeder.voltage)
        self.shunts, self.banks = loads.astype(complex), np.zeros((nodes, nodes))
        rows, impedances, self.names = [], [], []
        floating = np.eye(nodes)
        floating[np.ix_(self.sources.nodes, self.sources.nodes)] -= self.sources.star
        for k in np.flatnonzero(branches.closed & ~np.isin(branches.names, opened)):
            mine = branches.owner == k
            ends, place = np.unique(
                [branches.row[mine], branches.column[mine]], return_inverse=True
            )
            y = np.zeros((len(ends), len(ends)), dtype=complex)
            np.add.at(y, tuple(place.reshape(2, -1)), branches.admittance[mine])
            # The feeder lets a trace of current leak from a star point. Here none does.
            common = 1 - floating[ends].sum(axis=1)
            assert np.abs(y @ common).max() < 1e-6 * np.abs(y).max(), "three wires have no neutral"
            if capacitors and np.linalg.eigvalsh(y.imag)[0] > -1e-6 * np.abs(y.imag).max():
                self.banks[np.ix_(ends, ends)] += y.imag
                self.shunts[np.ix_(ends, ends)] += y.real
                continue
            scale = np.sqrt(np.abs(y.diagonal()))
            basis, strength, _ = np.linalg.svd(y / np.outer(scale, scale))
            basis = basis[:, (strength > 1e-2) & (branches.kind[k] != "shunt")]
            z = np.linalg.inv(basis.conj().T @ (y / np.outer(scale, scale)) @ basis)
            if z.size and np.linalg.eigvalsh((z - z.conj().T) / 2j)[0] > 1e-3 * np.abs(z).min():
                row = np.zeros((len(z), nodes), dtype=complex)
                row[:, ends] = basis.conj().T * scale
                y = y - row[:, ends].conj().T @ np.linalg.solve(z, row[:, ends])
                y[(np.abs(y) < 1e-11 * np.outer(scale, scale)) | (common.max() > 0.5)] = 0
                rows, impedances = [*rows, row], [*impedances, z]
                self.names += [branches.names[k]] * len(z)
            self.shunts[np.ix_(ends, ends)] += y
        self.paths, self.z = np.vstack(rows), linalg.block_diag(*impedances)
        self.ease = self.omega * np.linalg.inv((self.z - self.z.conj().T) / 2j)

    def _equations(self, emf, current, charge, drawn, rising, grid):
        """The nodes' voltages, the states' rates, and each source's e, v and i in per unit."""
        free, held, star = self.free, self.sources.nodes, self.sources.star
        volts, amps, impedance = (
            getattr(self.sources, name)[:, None] for name in ("volts", "amps", "impedance")
        )
        voltage = self.feeder.voltage[:, None] * grid
        voltage[held], voltage[free] = emf * volts, 0
        voltage[free] = self.charged @ (charge - self.elastance @ self.banks[free] @ voltage)
        out = self.paths.conj().T @ current + drawn
        voltage[free] -= self.resistance @ (out + self.shunts @ voltage)[free]
        rate = self.ease @ (self.paths @ voltage - self.z @ current)
        wrong = rising + RESTORING * self.open.conj().T @ out[free]
        multiplier = -self.stiffness @ (self.binding.conj().T @ rate + wrong)
        voltage[free] += self.open @ multiplier
        rate += self.ease @ self.binding @ multiplier
        out += self.shunts @ voltage
        charging = -self.omega * (self.elastance @ out[free] + 1j * charge)
        e, i, rise = emf - star @ emf, out[held] / amps, (self.paths.conj().T @ rate)[held] / amps
        v = e - impedance * i - impedance.imag / self.omega * rise
        return voltage, rate, charging, e, v, i

    def solve(self, emf, stored, drawn, rising, gained, guess):
        """As `_equations`, where the loads have `gained` admittance and the nodes' `drawn` currents
        are `rising`. The loads' extra currents are found by iteration, from the `guess`."""
        one = np.ones((1, emf.shape[1]))
        inputs = np.concatenate([emf, stored, drawn, self.to_open.conj().T @ rising, one])
        drop = unloaded = self.to_drop @ inputs
        outputs, legs = self.to_outputs @ inputs, 0 * drop
        if gained.any():
            legs = guess.legs + 0 * drop
            for _ in range(200):
                drop = unloaded + self.legs_to_drop @ legs
                legs, before = gained * drop, legs
                if not np.abs(legs - before).max() > guess.precision:
                    break
            guess.legs, drop = legs, unloaded + self.legs_to_drop @ legs
            outputs += self.legs_to_outputs @ legs
        self._solved = inputs, legs
        return drop, outputs[: len(stored)], *outputs[len(stored) :].reshape(3, *emf.shape)

    def voltages(self):
        """Of every node, as `solve` last found them: after a run, at each of its times."""
        inputs, legs = self._solved
        return self.to_voltage @ (inputs + self.by_legs @ legs)

    def currents(self, branch):
        """The same for the inductors of the branch with this name, out of each node."""
        first, own = len(self.sources.nodes), np.flatnonzero(np.array(self.names) == branch)
        return self.paths[own].conj().T @ self._solved[0][first + own]

    def carried(self, before, old, drawn):
        """The states of the circuit `before`, just after switching: flux and charge are kept."""
        stored = np.zeros(len(self.names), dtype=complex)
        stored[np.isin(self.names, before.names)] = old[np.isin(before.names, self.names)]
        current = stored[: len(self.z)]
        wrong = self.binding.conj().T @ current + self.open.conj().T @ drawn[self.free]
        current -= self.ease @ self.binding @ self.stiffness @ wrong
        return stored
