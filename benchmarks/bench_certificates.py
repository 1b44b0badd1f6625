"""`design` and `check`, beside CVXPY with Clarabel and beside one sparse product with Q.

Networks are random feeders: each bus hangs on a random earlier one, and 2% more lines are ties.
"""

import math
from functools import cache, partial

import numpy as np
from harness import Row, allocated_mb, benchmark, peak_mb, seconds
from scipy import sparse

import droopcert as dc

MARGIN = math.radians(30)
WIDE = math.radians(60)
MILLION = 1_000_000


@cache
def feeder(buses, local=False):
    """If `local`, each bus hangs on one of the hundred before it, so that products run quicker."""
    rng = np.random.default_rng(0)
    near, ties = np.arange(1, buses), rng.integers(0, buses, buses // 50)
    parent = rng.integers(np.maximum(near - 100, 0) * local, near)
    far = np.append(parent, (ties + rng.integers(1, buses, len(ties))) % buses)
    b = 10 ** rng.uniform(-0.5, 0.5, len(far))
    g, angle = b * rng.uniform(0.3, 2.5, len(far)), rng.uniform(-0.05, 0.05, len(far))
    return dc.Network(np.append(near, ties), far, g, b, angle)


def weights(net):
    phi = np.abs(net.angle) + MARGIN / 2
    return net.g**2 * np.sin(phi) / (4 * net.b * np.cos(phi) ** 2)


def incidence(net):
    lines = np.arange(net.n_lines)
    shape = (net.n_buses, net.n_lines)
    return [sparse.csr_array((np.ones(len(lines)), (end, lines)), shape=shape) for end in net.ends]


def q_matrix(net):
    both = sum(incidence(net))
    q = (both @ sparse.diags_array(weights(net)) @ both.T).tocsr().sorted_indices()
    return sparse.csr_array((q.data, q.indices.astype(np.int32), q.indptr.astype(np.int32)))


def eip(net, **options):
    return dc.design(net, MARGIN, "eip", rate=0, **options)


def sdp(net):
    import cvxpy as cp

    d = cp.Variable(net.n_buses)
    problem = cp.Problem(cp.Minimize(cp.norm(d)), [cp.diag(d) - q_matrix(net) >> 0])
    # Clarabel 0.11 panics on this problem with its default merging of cliques.
    return problem.solve(cp.CLARABEL, chordal_decomposition_merge_method="none")


def cone(net, min_damping=None, max_damping=None):
    """d_i ≥ Σ w (1 + s), d_j ≥ Σ w (1 + t) with st ≥ 1, which is the same as D ⪰ Q."""
    import cvxpy as cp

    (near, far), w = incidence(net), weights(net)
    s, t = cp.Variable(net.n_lines), cp.Variable(net.n_lines)
    d = near @ cp.multiply(w, 1 + s) + far @ cp.multiply(w, 1 + t)
    constraints = [cp.SOC(s + t, cp.vstack([s - t, np.full(net.n_lines, 2.0)]))]
    if min_damping is not None:
        need, d, capped = d, cp.Variable(net.n_buses), np.isfinite(max_damping)
        constraints += [d >= need, d >= min_damping, d[capped] <= max_damping[capped]]
    return math.sqrt(cp.Problem(cp.Minimize(cp.sum_squares(d)), constraints).solve(cp.CLARABEL))


def beside(work, peer, net, target, repeats, **options):
    import cvxpy  # noqa: F401  Its import is not timed.

    norms = []
    works = lambda: norms.append(peer(net, **options)), partial(eip, net, **options)
    # In turns, so that a slow moment of the machine cannot take all the short runs.
    turns = [(seconds(works[0], 1), seconds(works[1], 20)) for _ in range(repeats)]
    theirs, ours = np.min(turns, axis=0)
    assert math.isclose(eip(net, **options).norm, norms[0], rel_tol=1e-5)
    detail = f"{1000 * ours:.3g} ms beside {theirs:.3g} s"
    return Row(work, theirs / ours, "× faster", at_least=target, detail=detail)


@benchmark
def eip_beside_sdp():
    yield beside("`eip` design, 3,000 buses, beside the SDP", sdp, feeder(3000), 2000, 1)


@benchmark
def eip_beside_cone():
    net = feeder(10_000)
    yield beside("`eip` design, 10,000 buses, beside the cone program", cone, net, 100, 5)
    free = eip(net).damping
    kind = np.random.default_rng(1).integers(0, 16, len(free))
    bounds = {
        "min_damping": np.where(kind < 4, 1.2 * free, 0),
        "max_damping": np.where((kind == 4) | (kind == 5), 0.95 * free, np.inf),
    }
    # Two neighbours that are both capped would be infeasible.
    capped = np.isfinite(bounds["max_damping"])
    bounds["max_damping"][net.from_bus[capped[net.ends].all(axis=0)]] = np.inf
    held = np.isin(eip(net, **bounds).set_by, ["minimum", "maximum"]).mean()
    yield beside(f"The same, {held:.0%} of buses at a bound", cone, net, 10, 5, **bounds)


def products(name, make, target):
    """The worse of the two numberings. `make` gives the work on a network."""
    times = []
    for local in (False, True):
        net = feeder(MILLION, local)
        work = make(net)
        assert work().certified
        times.append((seconds(work, 3), seconds(partial(q_matrix(net).dot, np.ones(MILLION)), 20)))
    detail = "; locally numbered, ".join(f"{a:.2f} s beside {1000 * b:.0f} ms" for a, b in times)
    worst = max(ours / product for ours, product in times)
    return Row(f"{name}, a million buses", worst, "products", at_most=target, detail=detail)


@benchmark
def million_eip_design():
    assert eip(feeder(MILLION)).certified
    memory = peak_mb()
    yield products("`eip` design", lambda net: partial(eip, net), 60)
    yield Row("The same, memory of the whole process", memory, "MB", at_most=1000)


@benchmark
def million_eip_check():
    def check(net):
        return partial(dc.check, net, 1.01 * eip(net).damping, method="eip", margin=MARGIN)

    yield products("`eip` check with 1% of slack", check, 300)


@benchmark
def million_max_norm():
    yield products("`max-norm` design", lambda net: partial(dc.design, net, WIDE), 30)
    work = "`max-norm` check for the largest margin"
    yield products(work, lambda net: partial(dc.check, net, 1.0), 150)


@benchmark
def growth():
    sizes = (1000, 10_000, 100_000, MILLION)
    for name, work in (("`eip` design", eip), ("`max-norm` check", partial(dc.check, damping=1))):
        times = [seconds(partial(work, feeder(size)), 3) for size in sizes]
        memory = [allocated_mb(partial(work, feeder(size))) for size in sizes]
        detail = "; ".join(
            f"{size:,}: {1000 * time:,.1f} ms, {mb:,.1f} MB"
            for size, time, mb in zip(sizes, times, memory, strict=True)
        )
        yield Row(
            f"{name}, 1,000 to a million buses", times[-1] / times[0], "× longer", detail=detail
        )
