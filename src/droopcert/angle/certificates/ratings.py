"""The part of a certificate that holds within the inverters' ratings.

Inverter k delivers s* + Δs − w, where w is its imbalance. In the box |x| ≤ r, which max-norm proves
invariant, |Δs| ≤ r Σ κ|K| + drift Σ|K|. A start may spend all the headroom on Δs. A swing shares
it with Δs, so it is proved from steady state, in a smaller box.
"""

import numpy as np

from droopcert.angle.certificates.checking import check
from droopcert.angle.model import per_inverter
from droopcert.angle.modes import strength
from droopcert.angle.validity.ratings import (
    Ratings,
    WithinRatings,
    headroom_of,
    radius_within_current,
)
from droopcert.core.result import Result


def within_ratings(result: Result, ratings: Ratings) -> WithinRatings | None:
    """The radius, rate and swing at which no rating is exceeded, if any are proved."""
    if not (result.certified and ratings.radius):
        return None
    network = result.network

    def in_box(radius: float | None) -> Result:
        settings = result.damping, result.tau
        return check(network, *settings, radius=radius, rate=0.0, swing=0.0, drift=result.drift)

    box = in_box(min(ratings.radius, result.radius))
    if not box.certified:  # Another method may prove more than max-norm does.
        box = in_box(0.999 * largest.radius) if (largest := in_box(None)).certified else box
    if not box.certified:
        return None
    to_stiff = network.end_inverters[::-1] == network.n_inverters
    slope = per_inverter(network, np.abs(network.coupling) * (2 - to_stiff))
    headroom = np.nan_to_num(headroom_of(network), nan=np.inf) - strength(network) * result.drift
    part = float(np.clip(headroom / (slope * box.radius + box.swing), 1e-6, 1).min())
    small = box if part == 1 else in_box(part * box.radius)
    swing = np.minimum(small.swing, headroom - slope * small.radius).clip(0)
    current = min(box.radius, radius_within_current(network, result.drift))
    return WithinRatings(
        radius=box.radius, margin=box.margin, rate=box.rate, current_radius=current, swing=swing
    )
