"""`droopcert.choose_tau`."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from droopcert.angle.validity import tau_search
from droopcert.core.arrays import Floats
from droopcert.core.network import Network


def choose_tau(
    network: Network, damping_for: Callable[[Floats], Floats], tau: ArrayLike | None = None
) -> Floats:
    """Find a small τ for each inverter with which the lines' own dynamics are stable.

    Parameters
    ----------
    network : Network
        From `read`, or made from arrays.
    damping_for : callable
        From each inverter's τ to the damping that goes with it, in MW/rad; usually by `design`.
    tau : array_like, optional
        The τ that stays at `fixed` inverters and wherever the lines need none. By default the
        inverter table's, or else 1.

    Returns
    -------
    ndarray
        τ in MW·s/rad, with which `damping_for(τ)` passes that check of `validity` and, unless no
        τ does, the check of the full model.

    Raises
    ------
    InputError
        If none is found. The message says why.

    Examples
    --------
    >>> import droopcert as dc
    >>> net = dc.read("five-bus")
    >>> tau = dc.choose_tau(net, lambda tau: dc.design(net, radius=1.0, tau=tau).damping)
    >>> print(dc.validity(dc.design(net, radius=1.0, tau=tau)).line_dynamics.status)
    passed
    """
    return tau_search.choose_tau(network, damping_for, tau)
