"""`droopcert.validity`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from droopcert.angle.certificates.ratings import within_ratings
from droopcert.angle.validity import checks as analysis_validity
from droopcert.angle.validity.checks import Validity
from droopcert.core.errors import InputError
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
