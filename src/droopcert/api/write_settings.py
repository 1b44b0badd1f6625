"""`droopcert.write_settings`."""

import os

from droopcert.angle.study.study import Study
from droopcert.assessment.sizing.result import Sizing
from droopcert.core.errors import InputError
from droopcert.core.result import Result
from droopcert.full.certificate.result import FullResult
from droopcert.full.study.study import FullStudy
from droopcert.io.files import PathLike, require_writable
from droopcert.io.tables import settings


def write_settings(
    path: PathLike, result: Result | FullResult | Study | FullStudy | Sizing
) -> None:
    """Write a result's settings as an inverter table, which `read` takes back.

    Each row is in its own terms: the frequency droop, or else the damping (MW/rad, rounded up),
    gain and τ. It has all else that its own table said of it.

    Parameters
    ----------
    path : path
        A CSV or xlsx file. It may not be one of the feeder's own.
    result : Result, FullResult, Study, FullStudy or Sizing
        From `check`, `design`, `study` or `size`.

    Raises
    ------
    InputError
        If the file cannot be written, or the design found no damping.

    Examples
    --------
    >>> import droopcert as dc
    >>> plan = dc.design(dc.read("five-bus"), radius=1.0)
    >>> dc.write_settings("settings.csv", plan)
    >>> net = dc.read("five-bus", inverters="settings.csv")
    >>> dc.check(net, radius=1.0).certified
    True
    """
    known = isinstance(result, Result | FullResult | Study | FullStudy | Sizing)
    if not known or not isinstance(path, str | os.PathLike):
        found = f"{type(path).__name__} and {type(result).__name__}"
        raise InputError(f"write_settings takes a path and then a Result; got {found}")
    if isinstance(result, Study | FullStudy | Sizing):
        require_writable(path, result.files)
    if isinstance(result, Sizing):
        if not result.passes:
            raise InputError(f"{path}: not written, since no size passes.")
        settings.write_rows(path, result.table, result.network.frequency)
    elif isinstance(result, FullResult | FullStudy):
        table = result.table if isinstance(result, FullStudy) else result.plant.table
        settings.write_inverters(path, result.network, table)
    else:
        settings.write_settings(path, result.result if isinstance(result, Study) else result)
