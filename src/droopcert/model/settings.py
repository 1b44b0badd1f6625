"""A caller's settings, completed from the network's inverter table."""

import numpy as np
from numpy.typing import ArrayLike

from droopcert.model.arrays import Floats, positive
from droopcert.model.errors import InputError, listed
from droopcert.model.network import Network

DEFAULT_TAU = 1.0


def require_network(network: object) -> None:
    if not isinstance(network, Network):
        raise InputError(f"expected a Network, got {type(network).__name__}; see droopcert.read")


def tabled(network: Network, column: str, default: float) -> Floats:
    """A column of the network's inverter table, with `default` where it gives nothing."""
    if network.inverters is None:
        return np.broadcast_to(default, network.n_inverters)
    values: Floats = getattr(network.inverters, column)
    return np.where(np.isnan(values), default, values)


def damping_of(network: Network, damping: ArrayLike | None) -> Floats:
    """The damping given, or else the table's."""
    remedy = "Give one damping for all, or a damping or gain for each in the inverter table."
    return _required(network, "damping", damping, remedy)


def tau_of(network: Network, tau: ArrayLike | None) -> Floats:
    """The τ given, or else the table's, or else 1."""
    tau = tabled(network, "tau", DEFAULT_TAU) if tau is None else tau
    return positive("tau", tau, network.n_inverters, "inverter")


def voltage_settings(
    network: Network, damping: ArrayLike | None, tau: ArrayLike | None
) -> tuple[Floats, Floats]:
    """The voltage-droop damping and τ given, or else the table's."""
    remedy = "Voltage droop needs one for all, or one for each in the inverter table."
    return (
        _required(network, "voltage_damping", damping, remedy),
        _required(network, "voltage_tau", tau, remedy),
    )


def _required(network: Network, column: str, given: ArrayLike | None, remedy: str) -> Floats:
    if given is None:
        given = tabled(network, column, np.nan)
        if (missing := np.flatnonzero(np.isnan(given))).size:
            buses = listed(map(network.inverter_name, missing.tolist()), missing.size)
            raise InputError(f"no {column} is given at bus {buses}. {remedy}")
    return positive(column, given, network.n_inverters, "inverter")
