"""`droopcert.free_margin`."""

from droopcert.angle.certificates import max_norm
from droopcert.core.network import Network


def free_margin(network: Network) -> float:
    """Find the largest margin at which no inverter needs damping.

    Parameters
    ----------
    network : Network
        From `read`, or made from arrays.

    Returns
    -------
    float
        In radians. Below this margin, any positive damping is proved stable.

    Examples
    --------
    >>> import droopcert as dc
    >>> round(dc.free_margin(dc.Network([0], [1], g=1.0, b=1.0)), 4)  # 2 atan(b / g)
    1.5708
    """
    return max_norm.free_margin(network)
