"""`droopcert.corner`."""

from droopcert.core.arrays import Floats, scalar
from droopcert.core.network import Network
from droopcert.simulation.starts import generator


def corner(network: Network, radius: float, seed: int = 0) -> Floats:
    """Make a start with every angle at plus or minus `radius`, with random signs.

    Parameters
    ----------
    network : Network
        From `read`, or made from arrays.
    radius : float
        In radians.
    seed : int, optional
        The same seed gives the same signs.

    Returns
    -------
    ndarray
        One deviation per inverter, in radians, for the `start` of `simulate`.

    Examples
    --------
    >>> import droopcert as dc
    >>> abs(dc.corner(dc.read("five-bus"), 0.5)).tolist()
    [0.5, 0.5, 0.5, 0.5, 0.5]
    """
    signs: Floats = generator(seed).choice([-1.0, 1.0], network.n_inverters)
    return scalar("radius", radius, zero=True) * signs
