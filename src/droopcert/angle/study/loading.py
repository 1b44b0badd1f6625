"""Each scenario's loading, and the scenario in which a rated inverter has the least room."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from droopcert.angle.validity.assumption import Status
from droopcert.angle.validity.ratings import Ratings, check_ratings, radius_within
from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.network import Network
from droopcert.core.result import Result
from droopcert.core.settings import tabled, with_columns
from droopcert.scenarios.aggregation import SWING, Aggregation
from droopcert.scenarios.ranking import SeverityRanking


class Loading:
    def __init__(self, drift: float, swing: Floats, standing: SeverityRanking) -> None:
        self.standing = standing
        self._drift, self._swing, self._room = drift, swing, math.inf
        self._worst: tuple[int, Network] | None = None

    def add(
        self,
        network: Network,
        aggregation: Aggregation,
        rows: Ints,
        coupling: Complexes,
        output: Complexes,
    ) -> None:
        """Take in scenarios of one network, each a row of `coupling` and of inverters' `output`."""
        rating = tabled(network, "rating", np.nan)
        if np.isnan(rating).all():
            return
        self.standing.note_loading(rows, np.abs(output) / rating, network.inverter_names)
        headroom = rating - np.abs(output)
        # An overload, at rest or by the swing, is negative, and so comes before every radius.
        swing = aggregation.total(self._swing, SWING)
        spare = (headroom - swing) / rating
        room = np.where(spare < 0, spare, radius_within(network, coupling, headroom, self._drift))
        least = np.nanmin(room, axis=1)
        if least[step := int(least.argmin())] < self._room:
            power = np.zeros(network.n_buses, dtype=complex)
            power[network.inverter_buses] = output[step]
            there = Network(
                network.from_bus,
                network.to_bus,
                stiff=network.stiff,
                coupling=coupling[step],
                names=network.names,
                power=power,
                inverters=with_columns(network, swing=swing).inverters,
            )
            self._room, self._worst = least[step], (int(rows[step]), there)

    def failure(self, result: Result, labels: Sequence[str]) -> Ratings | None:
        """The check of ratings in that scenario, if it fails."""
        if self._worst is None:
            return None
        row, network = self._worst
        found = check_ratings(replace(result, network=network, region=None))
        reason = f'In scenario "{labels[row]}", t{found.reason[1:]}'
        return replace(found, reason=reason) if found.status is Status.FAILED else None
