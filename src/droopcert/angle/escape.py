"""The smallest disturbance that does not return: an upper bound on any radius that can be proved.

Each corner of the box is tried just below the best escape so far, and bisected only if it escapes
there. No trial trusts the certificate, so the search is also a test of it.

The search sets single buses, the two sides of a line and random groups against all other buses,
lossiest lines first, and bisects those that escape to three digits. The number of trials is
bounded: about 120 on small feeders and 50 on large ones. Only an escape that `simulate` repeats is
reported. A start that is slow, or circles for ever, does not count. A smaller escape may exist, and
finding none (`escape.found` is false) proves nothing. The search also tries starts just inside the
certified region, and an escape from there raises `InternalError`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from droopcert.angle.integration import Interval
from droopcert.angle.model import Equations
from droopcert.angle.simulate import simulate
from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError, InternalError
from droopcert.core.network import Network
from droopcert.core.result import Result, require_result
from droopcert.core.rounding import degrees_down, round_down, round_up
from droopcert.core.view import Viewable
from droopcert.simulation.outcome import Stopped
from droopcert.simulation.run import Outcome, Run
from droopcert.simulation.starts import generator

TRIAL_TOLERANCE = 1e-4
TRIAL_STEPS = 2000
"""A trial that takes longer is circling, and so ends nowhere."""
GAIN = 0.99
"""A new corner is tried at this part of the best escape."""
SMALLEST_DEG = 0.01
INSIDE = 0.9999
"""How far out a certified region is probed. An exact one has an equilibrium on its very edge."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Escape(Viewable):
    """The smallest escape that `stress` found. The true radius is from `radius` to `bound`.

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=2.0, b=1.0, stiff=[0])
    >>> escape = dc.stress(dc.check(line, damping=0.1))
    >>> print(dc.simulate(line, 0.1, start=escape.start, until=escape.until).outcome)
    settled elsewhere
    """

    radius: float
    """The certified radius, in radians."""
    run: Run | None
    """The smallest escape, as simulated. None if every start up to 180° that was tried came back,
    or never settled."""
    trials: int
    """How many starts were tried."""

    def __repr__(self) -> str:
        certified = f"certified radius {degrees_down(self.radius, 4):g}°"
        if self.run is None:
            return f"<no escape up to 180° in {self.trials} trials; {certified}>"
        ratio = round_down(self.radius / self.bound, 3)
        return f"<escape at {math.degrees(self.bound):.4g}°; {certified}, ratio {ratio:g}>"

    def columns(self) -> dict[str, Any]:
        """The escaping start, as `simulate` reads it. Empty if none was found."""
        if self.run is None:
            return {"bus": [], "angle_deg": []}
        angles = np.degrees(self.run.deviation[0]).tolist()
        return {"bus": list(self.run.network.inverter_names), "angle_deg": angles}

    @property
    def found(self) -> bool:
        """Did any start escape?"""
        return self.run is not None

    @property
    def start(self) -> Floats | None:
        """`simulate` from here, for `until` seconds, ends "settled elsewhere"."""
        return None if self.run is None else self.run.deviation[0]

    @property
    def until(self) -> float | None:
        """How long the escape was simulated, in seconds."""
        return None if self.run is None else float(self.run.time[-1])

    @property
    def bound(self) -> float:
        """The largest angle of the escaping start, in radians. Infinite if none was found."""
        return math.inf if self.start is None else float(np.abs(self.start).max())

    @property
    def ratio(self) -> float | None:
        """The certified radius over the bound: the proof is at least this tight."""
        return self.radius / self.bound if self.found else None


def stress(
    result: Result, *, seed: int = 0, progress: Callable[[float], object] | None = None
) -> Escape:
    """The search for the smallest start that settles away from the set point."""
    require_result(result)
    if not np.isfinite(result.damping).all():
        raise InputError("this design found no damping, so there is nothing to simulate")
    corners = _Corners(result.network, result.damping, generator(seed))
    search = _Search(result, progress)

    # The last third goes to variations of the best escape.
    for corner in corners.fresh():
        if search.trials >= search.budget * (2 / 3 if search.escapes else 1):
            break
        search.attempt(corner)
    varied = None
    while search.escapes and varied is not search.escapes[-1]:
        varied = search.escapes[-1]
        for corner in corners.near(np.sign(varied.start), varied.slip):
            if search.trials >= search.budget or search.attempt(corner):
                break
    if search.escapes:
        search.bisect(np.sign(search.escapes[-1].start), GAIN**2 * search.best_deg, 1.0)

    if result.region is not None:
        probes = [np.sign(found.start) for found in search.escapes[-1:]] + corners.probes()
        for corner in probes:
            reach = max(float(result.region.size(corner)), 1 / math.pi)
            search.trial(corner * INSIDE / reach)
    run = search.confirmed()
    if progress is not None:
        progress(1.0)
    return Escape(radius=result.radius, run=run, trials=search.trials)


@dataclass(frozen=True, eq=False)
class _Found:
    """A start that escaped in a trial."""

    start: Floats
    slip: Floats
    """The state as the first bus broke away."""


class _Search:
    """The trials of one search.

    Sizes are in degrees, with three digits, so that a start reads well in a table.
    """

    def __init__(self, result: Result, progress: Callable[[float], object] | None) -> None:
        self._result, self._progress = result, progress
        equations = Equations(result.network, result.damping, result.tau)
        self._slowest = float((result.tau / result.damping).max())
        self._interval = Interval(equations, 0.0, 1000 * self._slowest)
        self.budget = min(max(200_000 // (equations.size + result.network.n_lines), 45), 150)
        self.trials = 0
        self.escapes: list[_Found] = []
        """Each smaller than the one before."""
        self.best_deg = math.inf

    def attempt(self, corner: Floats) -> bool:
        """Does this corner beat the best escape? If so, find by how much."""
        size = round_down(min(GAIN * self.best_deg, 180.0), 3)
        if size < SMALLEST_DEG or not self._escapes(corner, size):
            return False
        # After the first escape most gains are small, so step down by ever more before bisecting.
        shrink = GAIN**4 if len(self.escapes) > 1 else 0.25
        while (low := round_up(shrink * self.best_deg, 3)) > SMALLEST_DEG:
            if not self._escapes(corner, low):
                break
            shrink = max(shrink**2, 0.5)
        self.bisect(corner, max(low, SMALLEST_DEG), GAIN**2)
        return True

    def bisect(self, corner: Floats, low: float, close: float) -> None:
        """Lower the best escape along its corner, until a size `close` to it comes back."""
        while low < close * self.best_deg:
            middle = round_up((low + self.best_deg) / 2, 3)
            if middle >= self.best_deg:
                return
            if not self._escapes(corner, middle):
                low = middle

    def _escapes(self, corner: Floats, size_deg: float) -> bool:
        start = math.radians(size_deg) * corner
        if (found := self.trial(start)) is not None:
            self.escapes.append(found)
            self.best_deg = size_deg
        return found is not None

    def trial(self, start: Floats) -> _Found | None:
        """The escape, if a quick integration settles away from the set point."""
        self.trials += 1
        if self._progress is not None:
            self._progress(min(self.trials / (self.budget + 12), 0.99))
        size, slip = float(np.abs(start).max()), start
        try:
            steps = self._interval.steps(start, TRIAL_TOLERANCE, TRIAL_TOLERANCE * size)
            for count, step in enumerate(steps):
                if count > TRIAL_STEPS or np.abs(step.state).max() < size / 100:
                    return None
                if np.abs(slip).max() < size + math.pi / 2:
                    slip = step.state
        except Stopped:
            return None
        end = self._interval.equilibrium(step.state)
        if end is None or np.abs(end).max() < size / 100 or self._interval.repels(end):
            return None
        if self._result.contains(start):
            if (run := self._replay(start)) is None:
                return None
            raise InternalError(
                f"a start of {math.degrees(size):.6g}° is certified by {self._result.method} "
                f"and does not return: {run.reason}. Do not use this certificate."
            )
        return _Found(start, slip)

    def confirmed(self) -> Run | None:
        """The smallest escape that `simulate` repeats, at its own far tighter tolerance."""
        # A start on the very edge of escape may fall either way.
        starts = [found.start for found in self.escapes[::-1]]
        nudged = [start / GAIN for start in starts[:1] if self.best_deg <= 180 * GAIN]
        starts = sorted(starts + nudged, key=lambda start: float(np.abs(start).max()))
        return next(filter(None, map(self._replay, starts[:4] + starts[4:][-1:])), None)

    def _replay(self, start: Floats) -> Run | None:
        result = self._result
        for spans in (10, 1000):
            until = round_up(spans * self._slowest, 2)
            run = simulate(
                result.network,
                result.damping,
                result.tau,
                start=start,
                until=until,
                max_steps=20 * TRIAL_STEPS,
            )
            if run.failed or run.outcome is not Outcome.STILL_MOVING:
                break
        return run if run.outcome is Outcome.SETTLED_ELSEWHERE else None


class _Corners:
    """Corners of the box that are likely to escape, as a sign per inverter. None is offered twice.

    A lossy line pulls its lagging end forward only up to some angle, and past that pushes it
    further back. So the likely corners set a few buses against all the others, across the lines
    where that angle is least: one bus alone, or all those on one side of a line.
    """

    def __init__(self, network: Network, damping: Floats, rng: np.random.Generator) -> None:
        self._rng, self._seen = rng, set[bytes]()
        self._damping = damping
        self._n = n = network.n_inverters
        self._ends, self._coupling = network.end_inverters, network.coupling
        # All stiff buses are the one node n, which no corner moves.
        strength = np.abs(network.coupling).sum(axis=0)
        graph = sparse.csr_array(
            (strength, tuple(self._ends.astype(np.int32))), shape=(n + 1, n + 1)
        )
        self._graph = graph + graph.T
        self._graph.eliminate_zeros()
        self._tree = sparse.coo_array(csgraph.minimum_spanning_tree(-self._graph))

    def fresh(self) -> Iterator[Floats]:
        """Single buses, sides of lines and random corners in turn, the likeliest first."""
        turns = zip_longest(self._singles(), self._sides(), self._random())
        return self._unseen(corner for corner in chain.from_iterable(turns) if corner is not None)

    def probes(self) -> list[Floats]:
        """A few corners with which to test the edge of a certified region."""
        return [next(self._singles()), self._rng.choice([-1.0, 1.0], self._n)]

    def near(self, corner: Floats, slip: Floats) -> Iterator[Floats]:
        """Variations of a corner around the line that it had stretched most at `slip`."""
        across = np.abs(np.subtract(*np.append(slip, 0.0)[self._ends]))
        line = self._ends[:, int(across.argmax())]
        order = csgraph.breadth_first_order(self._graph, line.min(), return_predecessors=False)
        buses = order[order < self._n][:12]
        alone = (self._against([bus], corner[bus]) for bus in line[line < self._n])
        flipped = (corner * self._against([bus], -1.0) for bus in buses)
        return self._unseen(chain(alone, flipped))

    def _singles(self) -> Iterator[Floats]:
        near, coupling = self._ends.ravel(), self._coupling.ravel()
        total = np.zeros(self._n + 1, dtype=complex)
        np.add.at(total, near, coupling)
        for bus, sign in _weakest(total[: self._n], self._damping):
            yield self._against([bus], sign)

    def _sides(self) -> Iterator[Floats]:
        """The two sides of each line of the strongest spanning tree."""
        tree, size = self._tree, self._n + 1
        both_ways = self._ends.ravel(), self._ends[::-1].ravel()
        summed = sparse.csr_array((self._coupling.ravel(), both_ways), shape=(size, size))
        near, far = np.concatenate([tree.row, tree.col]), np.concatenate([tree.col, tree.row])
        lines = np.flatnonzero(near < self._n)
        if not lines.size:
            return
        coupling = np.ravel(summed[near[lines], far[lines]])
        for end, sign in _weakest(coupling, self._damping[near[lines]]):
            kept = np.arange(tree.nnz) != lines[end] % tree.nnz
            cut = sparse.csr_array((tree.data[kept], (tree.row[kept], tree.col[kept])), tree.shape)
            _, part = csgraph.connected_components(cut, directed=False)
            yield self._against(part[: self._n] == part[near[lines[end]]], sign)

    def _random(self) -> Iterator[Floats]:
        """Slips are local, so a scattering of buses tries many places in one run."""
        for share in (0.15, 0.85, 0.5, 0.05, 0.95) * 20:
            yield self._against(self._rng.random(self._n) < share, -1.0)

    def _against(self, buses: list[int] | Ints | Bools, sign: float) -> Floats:
        corner = np.full(self._n, -sign)
        corner[buses] = sign
        return corner

    def _unseen(self, corners: Iterable[Floats]) -> Iterator[Floats]:
        for corner in corners:
            if (key := np.packbits(corner > 0).tobytes()) not in self._seen:
                self._seen.add(key)
                yield corner


def _weakest(coupling: Complexes, damping: Floats) -> Iterator[tuple[int, float]]:
    """Each index with each sign, in order of the angle at which that coupling stops pulling back.

    With ψ = arg(K / j), an end that is Δ ahead sends 2 |K| sin(Δ/2) cos(Δ/2 + ψ) more power.
    A coupling that is too weak to hold a slipped turn against the damping comes last.
    """
    psi = np.angle(-1j * coupling)
    last = 2 * np.pi * (np.abs(coupling) < np.pi * damping)
    for k in np.argsort(np.concatenate([last - psi, last + psi]), kind="stable").tolist():
        yield k % len(psi), 1.0 if k < len(psi) else -1.0
