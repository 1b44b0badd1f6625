"""The public functions that only the angle model has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from droopcert.angle.certificates import max_norm
from droopcert.angle.certificates.ratings import within_ratings
from droopcert.angle.validity import checks as analysis_validity
from droopcert.angle.validity import tau_search
from droopcert.angle.validity.checks import Validity
from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.result import Result

if TYPE_CHECKING:
    from droopcert.angle.study.study import Study


def validity(
    result: Result | Study,
    *,
    voltage_damping: ArrayLike | None = None,
    voltage_tau: ArrayLike | None = None,
) -> Validity:
    """Test the angle model's assumptions behind a result.

    A certificate takes lines as instantaneous, currents as unlimited and voltages as frozen.

    Parameters
    ----------
    result : Result or Study
        From `check` or `design`; or from `study`, for the checks in all its topologies.
    voltage_damping, voltage_tau : array_like, optional
        Of voltage droop, in Mvar/pu and Mvar·s/pu. By default the inverter table's.

    Returns
    -------
    Validity
        Each check with its `status` and `reason`. One whose data are missing, such as the ratings
        of the inverter table, is "not checked".

    Examples
    --------
    >>> import droopcert as dc
    >>> checks = dc.validity(dc.check(dc.read("five-bus"), damping=2.0))
    >>> print(checks.line_dynamics.status, checks.ratings.status, sep=", ")
    passed, not checked
    """
    if getattr(result, "model", "angle") == "full":
        raise InputError("validity tests the angle model, and this is a result of the full model")
    if not isinstance(result, Result):
        from droopcert.angle.study.study import Study

        if isinstance(result, Study):
            if voltage_damping is not None or voltage_tau is not None:
                raise InputError("a study takes its voltage settings from the inverter table")
            return result.validity
    checks = analysis_validity.validity(
        result, voltage_damping=voltage_damping, voltage_tau=voltage_tau
    )
    ratings = replace(checks.ratings, within=within_ratings(result, checks.ratings))
    return replace(checks, ratings=ratings)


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
