"""`droopcert.modes`."""

from numpy.typing import ArrayLike

from droopcert.angle import modes as angle_modes
from droopcert.core.models import full_table, model_of
from droopcert.core.modes import Modes
from droopcert.core.network import Network


def modes(
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    voltage_droop: bool = False,
    voltage_damping: ArrayLike | None = None,
    voltage_tau: ArrayLike | None = None,
    count: int = 6,
    model: str | None = None,
) -> Modes:
    """The slowest modes and the least damped oscillations at the operating point.

    Parameters
    ----------
    network : Network
    damping, tau : array_like, optional
        Of angle droop, in MW/rad and MW·s/rad. By default the inverter table's.
    voltage_droop : bool, optional
        Let the angle model's voltages move, as they also do if a voltage setting is given. In the
        full model they move wherever an inverter has a voltage setting.
    voltage_damping, voltage_tau : array_like, optional
        In Mvar/pu and Mvar·s/pu. By default the inverter table's.
    count : int, optional
        How many of the slowest to list, and how many of the least damped.
    model : {"angle", "full"}, optional
        By default "full" if any inverter has frequency droop.

    Returns
    -------
    Modes
        With `stability`, `eigenvalues` (per second), `damping_ratio` and `participation`. The full
        model's also have `least_damping_ratio`, `droop_margin` and `linear_model()`.

    Examples
    --------
    >>> import droopcert as dc
    >>> print(dc.modes(dc.read("five-bus"), damping=50).stability)
    stable
    """
    if model_of(network, model) == "full":
        from droopcert.full.modes import full_modes
        from droopcert.full.plant import steady_state

        table = full_table(network, damping, tau, voltage_damping, voltage_tau, voltage_droop)
        return full_modes(steady_state(network, table), count)
    return angle_modes.modes(
        network,
        damping,
        tau,
        voltage_droop=voltage_droop,
        voltage_damping=voltage_damping,
        voltage_tau=voltage_tau,
        count=count,
    )
