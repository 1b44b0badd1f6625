"""Each series branch of a circuit, taken apart into paths of one resistance and one inductance."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.feeder import Feeder
from droopcert.grid.circuit import Matrix

SHUNT = 3e-3
"""A path through a branch that is this much weaker than its terminals' is charging or
magnetising, or keeps a winding from floating. It takes no time."""


class Paths(NamedTuple):
    """A path of `share` γ has the admittance γ − j(1 − γ), and its voltage is its row of N V."""

    rows: Matrix
    """N. An open branch has rows of zeros, so that switching moves no row."""
    share: Floats
    branch: Ints
    foreign: Ints
    """The closed branches that hold something else, such as a series capacitor."""

    def flux(self) -> Matrix:
        """A matrix F such that Fᴴ F is the inductive part of the branches' susceptance.

        Each entry of F V is a path's current times the root of its reactance.
        """
        return sparse.csr_array(sparse.diags_array(np.sqrt(1 - self.share)) @ self.rows)

    def change(self, reactance: complex, among: Bools) -> Matrix:
        """What the node admittance matrix gains if each jX of these branches is `reactance` X."""
        admittance = self.share - 1j * (1 - self.share)
        impedance = 1 / admittance
        gain = 1 / (impedance.real + reactance * impedance.imag) - admittance
        return self.rows.conj().T @ sparse.diags_array(gain * among[self.branch]) @ self.rows


def paths(feeder: Feeder) -> Paths:
    branches, nodes = feeder.branches, len(feeder.voltage)
    series = (branches.kind != "shunt")[branches.owner]
    owner, admittance = branches.owner[series], branches.admittance[series]
    keys = owner * nodes + np.stack([branches.row[series], branches.column[series]])
    terminals, place = np.unique(keys.ravel(), return_inverse=True)
    first = np.searchsorted(terminals, np.arange(len(branches.names) + 1) * nodes)
    row, column = place.reshape(2, -1) - first[owner]
    sizes = np.diff(first)

    parts = [Paths(sparse.csr_array((0, nodes), dtype=complex), np.empty(0), first[:0], first[:0])]
    for size in np.unique(sizes[sizes > 0]):
        group, mine = np.flatnonzero(sizes == size), sizes[owner] == size
        blocks = np.zeros((len(group), size, size), dtype=complex)
        entry = np.searchsorted(group, owner[mine]), row[mine], column[mine]
        np.add.at(blocks, entry, admittance[mine])
        weights, share, odd = _split(blocks)
        which, path = np.nonzero(~np.isnan(share))
        branch = group[which]
        values = weights[which, path] * branches.closed[branch, None]
        node = terminals[first[branch, None] + np.arange(size)] % nodes
        entries = values.ravel(), node.ravel(), size * np.arange(len(branch) + 1)
        rows = sparse.csr_array(entries, (len(branch), nodes))
        parts.append(Paths(rows, share[which, path], branch, group[odd & branches.closed[group]]))
    matrices, *others = zip(*parts, strict=True)
    return Paths(sparse.csr_array(sparse.vstack(matrices)), *map(np.concatenate, others))


def _split(blocks: Complexes) -> tuple[Complexes, Floats, Bools]:
    """Diagonalise each branch's matrix Y = G − jB, where G and B are Hermitian.

    On the directions where G + B is clearly positive, a congruence makes it the identity, and G
    and B diagonal: γ and 1 − γ. Returns each path's row of N, its γ (NaN for no path), and whether
    the branch is not R-L.
    """
    diagonal = np.abs(np.einsum("kii->ki", blocks))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = blocks / (scale[:, :, None] * scale[:, None, :])
    conductance = (unit + _adjoint(unit)) / 2
    strength, basis = np.linalg.eigh(conductance + 0.5j * (unit - _adjoint(unit)))
    strong = strength > SHUNT
    root = np.sqrt(np.where(strong, strength, 1.0))[:, None, :]
    whiten = basis * strong[:, None, :] / root
    # The other directions get a γ that no path has, so that they mix with none.
    apart = -1e3 * np.eye(unit.shape[1]) * ~strong[:, None, :]
    share, turn = np.linalg.eigh(_adjoint(whiten) @ conductance @ whiten + apart)
    is_path = np.sort(strong, axis=1)
    weak = (basis * ~strong[:, None, :]) @ _adjoint(basis)
    odd = (is_path & (np.abs(share - 0.5) > 0.501)).any(axis=1)
    odd |= np.abs(weak @ unit @ weak).max(axis=(1, 2)) > 0.3
    rows = _adjoint(basis * root @ turn) * scale[:, None, :]
    return rows, np.where(is_path, share.clip(0, 1), np.nan), odd


def _adjoint(blocks: Complexes) -> Complexes:
    return blocks.conj().swapaxes(1, 2)
