"""Whether the inverters stay within their ratings in the region that a certificate proves.

With frozen voltages, inverter k delivers s_k = s*_k − Σ_j K_kj (e^(jΔ) − 1), where s*_k is its
steady-state output and Δ = x_k − x_j. In the box of radius r, |Δ| ≤ κr and |e^(jΔ) − 1| = 2
|sin(Δ/2)| ≤ min(2, κr). So

    |s_k| ≤ |s*_k| + Σ_j |K_kj| min(2, κr).

Let A be the sum of |K_kj| over lines to other inverters, B the sum over lines to stiff buses, and h
the rating less |s*_k|. The last term is the least of (2A + B) r, 2A + Br and 2(A + B). The rating
therefore holds at every r if h ≥ 2(A + B), and otherwise up to

    r = max(h / (2A + B), (h − 2A) / B),

where the second term is dropped if B = 0. A drift ρ first takes (A + B) ρ off h.

The bound assumes the worst direction for every line at once, and compares the total over an
inverter's phases with its rating. For `max-norm` it covers whole trajectories, since they stay in
the box. Under the other methods a trajectory may leave the box, but not the least ellipsoid of the
proof around it. The check passes only if the ratings cover that too, and is otherwise "not
checked".

A drift uses up headroom as a disturbance does. A demanded swing fails the check if it exceeds what
an inverter has to spare at the operating point, and is not added to a disturbance. The status and
the swing count ratings alone, and not phase currents.
"""

from dataclasses import dataclass

import numpy as np

from droopcert.angle.model import per_inverter, per_inverter_and_step
from droopcert.angle.modes import strength
from droopcert.angle.validity.assumption import Check, Status
from droopcert.core.arrays import SMALLEST, Complexes, Floats, Immutable
from droopcert.core.inverters import or_default
from droopcert.core.network import Network
from droopcert.core.region import Ellipsoid
from droopcert.core.result import Result
from droopcert.core.rounding import degrees_down
from droopcert.core.settings import tabled
from droopcert.grid.reduction import Flows, flows_by_phase, phases_of


@dataclass(frozen=True, eq=False, kw_only=True)
class WithinRatings(Immutable):
    """What is proved with no inverter above its rating.

    Attributes
    ----------
    radius, margin : float
        In radians. Every start with all angles within it returns.
    rate : float
        Per second, throughout that box.
    current_radius : float
        At most `radius`. Within it no phase exceeds its current limit either.
    swing : ndarray
        In place of such a start: the imbalance in MW that each inverter may take from steady
        state, all at once and for however long.
    """

    radius: float
    margin: float
    rate: float
    current_radius: float
    swing: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ratings(Check):
    """Whether the inverters stay within their ratings on every run from the certified box."""

    name = "ratings"
    radius: float | None = None
    """No rated inverter exceeds its rating while all angles are within this. At most π."""
    bus: str | None = None
    """The inverter that may reach its rating first, if any can."""
    within: WithinRatings | None = None
    """What holds within the ratings, if anything does."""


def headroom_of(network: Network) -> Floats:
    """Each inverter's rating, less its steady-state output, in MVA. NaN with no rating."""
    output = network.origin.output if network.origin else network.power[network.inverter_buses]
    return tabled(network, "rating", np.nan) - np.abs(output)


def radius_within_current(network: Network, drift: float) -> float:
    """A radius within which no phase of a rated inverter exceeds its current limit.

    It is the bound of `radius_within` for each phase's power, since the source's voltage is frozen.
    """
    table, origin = network.inverters, network.origin
    assert table is not None
    phases = phases_of(network, table.rating > 0)
    owner, buses = phases.owner, network.inverter_buses
    if origin is not None and phases.of_node is not None:
        flows = flows_by_phase(origin, phases.of_node)
    else:
        power = network.power[buses]
        output = power if origin is None else origin.output
        flows = Flows(network.end_inverters, network.coupling, power, output, None)
    size = abs(flows.by_inverter(owner)).tocoo()
    other = size.data * (size.col != owner[size.row])  # An inverter's own phases turn together.
    kappa = 2 - (size.col == network.n_inverters)
    total, slope = (np.bincount(size.row, other * k, len(owner)) for k in (1, kappa))
    allowed = (or_default(table, "current_limit") * table.rating / np.bincount(owner))[owner]
    headroom = allowed * phases.voltage - np.abs(flows.output) - total * drift
    radii = np.maximum(headroom, 0) / np.maximum(slope, SMALLEST)
    return float(np.nanmin(radii))


def check_ratings(result: Result) -> Ratings:
    network = result.network
    rating = tabled(network, "rating", np.nan)
    unrated = int(np.isnan(rating).sum())
    if unrated == len(rating):
        reason = "No inverter has a rating, so the region may ask for more power than they have."
        return Ratings(Status.NOT_CHECKED, reason)
    headroom = headroom_of(network)
    (radii,) = radius_within(network, network.coupling[None], headroom, result.drift)
    swing = tabled(network, "swing", 0.0)
    overloaded = (headroom < -1e-5 * rating).any()
    first = int(np.nanargmin(headroom / rating if overloaded else radii))
    bus, radius = network.inverter_name(first), min(float(radii[first]), np.pi)
    size, degrees = f"{1000 * rating[first]:,.6g} kVA", f"{degrees_down(radius, 3):g}°"
    if overloaded:
        delivered = f"{1000 * (rating - headroom)[first]:,.6g} kVA"
        reason = (
            f"The inverter at bus {bus} delivers {delivered} in steady state, above its {size}."
        )
        return Ratings(Status.FAILED, reason, radius=0.0, bus=bus)
    if (short := np.flatnonzero(swing > np.maximum(headroom, 0))).size:
        first = int(short[0])
        bus, spare = network.inverter_name(first), f"{1000 * max(headroom[first], 0):,.6g} kVA"
        asked = f"a swing of {1000 * swing[first]:,.6g} kW"
        reason = f"The inverter at bus {bus} is asked for {asked}, and has {spare} to spare."
        return Ratings(Status.FAILED, reason, radius=radius, bus=bus)
    limited = np.isfinite(radii[first])
    fact = f"The inverter at bus {bus} may reach its {size} at a radius of {degrees}"
    fact += ", given the drift" if result.drift else ""
    fact = fact if limited else "No angle takes an inverter to its rating"
    certified = f"the certified {degrees_down(result.radius, 3):g}°"
    if not result.certified:
        status, reason = Status.NOT_CHECKED, f"{fact}. There is no certified radius to compare."
    elif radius < min(result.radius, np.pi):
        status, reason = Status.FAILED, f"{fact}, inside {certified}."
    elif unrated:
        status = Status.NOT_CHECKED
        reason = f"No rating is given for {unrated:,} of {len(rating):,} inverters. {fact}."
    elif (beyond := _beyond_the_box(result) + strength(network) * result.drift > headroom).any():
        status = Status.NOT_CHECKED
        reason = (
            f"{fact}, beyond {certified}. But under {result.method} a trajectory may leave that "
            f"box, so far that bus {network.inverter_name(int(beyond.argmax()))} may exceed its "
            "rating. Under max-norm none leaves it."
        )
    else:
        status, reason = Status.PASSED, f"{fact}, beyond {certified}." if limited else f"{fact}."
    return Ratings(status, reason, radius=radius, bus=bus if limited else None)


def _beyond_the_box(result: Result) -> Floats:
    """How far each complex power can move, where trajectories are confined only to an ellipsoid."""
    network = result.network
    if not isinstance(result.region, Ellipsoid):
        return np.zeros(network.n_inverters)
    across = np.append(result.region.reach(result.radius), 0)[network.end_inverters].sum(axis=0)
    return per_inverter(network, np.abs(network.coupling) * np.minimum(across, 2))


def radius_within(network: Network, coupling: Complexes, headroom: Floats, drift: float) -> Floats:
    """The largest r at which each inverter's complex power moves by no more than its headroom.

    A line's moves by |K| |e^(jΔ) − 1| ≤ |K| min(2, κr), where κ is 2, or 1 if the far end is stiff.
    A drift moves it by up to |K| × drift as well. The arrays have a row per time step.
    """
    size, to_stiff = np.abs(coupling), network.end_inverters[::-1] == network.n_inverters
    free, stiff = (per_inverter_and_step(network, size * k) for k in (~to_stiff, to_stiff))
    unreachable = np.maximum(headroom, 0) >= 2 * (free + stiff)
    headroom = np.maximum(headroom - (free + stiff) * drift, 0)
    # The bound is concave: the least of (2 free + stiff) r, 2 free + stiff r and 2 (free + stiff).
    with np.errstate(divide="ignore", invalid="ignore"):
        radius = np.fmax(headroom / (2 * free + stiff), (headroom - 2 * free) / stiff)
    return np.where(unreachable, np.inf, radius)
