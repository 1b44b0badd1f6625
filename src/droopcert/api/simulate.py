"""`simulate`, a start for it, and `stress`, which searches by simulation for the real limit."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle import escape
from droopcert.angle import simulate as simulation
from droopcert.angle.escape import Escape
from droopcert.core.arrays import Floats, scalar
from droopcert.core.feeder import Note
from droopcert.core.models import full_table, model_of
from droopcert.core.network import Network
from droopcert.core.result import Result
from droopcert.io.criteria import CriteriaLike, read_criteria
from droopcert.io.tables.sheets import is_table
from droopcert.simulation.driver import TOLERANCE
from droopcert.simulation.run import Run
from droopcert.simulation.starts import generator, idle_start, islands_of

if TYPE_CHECKING:
    from droopcert.full.certificate.result import FullResult
    from droopcert.full.certificate.stress import StepStress
    from droopcert.io.tables.table import Source
    from droopcert.simulation.events import Events
    from droopcert.simulation.starts import Start


def simulate(
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    start: Start | Source | None = None,
    until: float = 10.0,
    events: Events | Source | None = None,
    voltage_droop: bool = False,
    voltage_damping: ArrayLike | None = None,
    voltage_tau: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = 100_000,
    progress: Callable[[float], object] | None = None,
    frequency_band: float | None = None,
    voltage_band: float | None = None,
    model: str | None = None,
    criteria: CriteriaLike | None = None,
    watch: str | Iterable[str] | None = None,
) -> Run:
    """Integrate the network's nonlinear equations in time.

    Parameters
    ----------
    network : Network
        From `read`, or made from arrays.
    damping : array_like, optional
        In MW/rad: one for all inverters, one each, or a mapping from bus names. By default the
        inverter table's.
    tau : array_like, optional
        τ in MW·s/rad, one for all inverters or one each. By default the inverter table's, or else
        1.
    start : array_like, mapping, path or DataFrame, optional
        Each angle's first deviation, in radians: one for all, one per inverter, or a mapping from
        bus names. Or a table with `bus` and `angle_deg`. By default the steady state.
    until : float, optional
        The run's length, in seconds.
    events : path, DataFrame or iterable, optional
        A table, or a list of (time, kind, bus or line, value, duration) in seconds, radians and MW
        + j Mvar.
    voltage_droop : bool, optional
        Let the angle model's voltages move, as they also do if a voltage setting is given.
    voltage_damping, voltage_tau : array_like, optional
        Of voltage droop, in Mvar/pu and Mvar·s/pu. By default the inverter table's.
    tolerance : float, optional
        The error of one integration step, as a fraction of the disturbance.
    max_steps : int, optional
        The most integration steps between two events.
    progress : callable, optional
        Called with the fraction done.
    frequency_band, voltage_band : float, optional
        How far each inverter's frequency and terminal voltage may deviate, as fractions of nominal.
        By default 0.02 and 0.1, or none with `criteria`.
    model : {"angle", "full"}, optional
        By default "full" if any inverter has frequency droop, or with `criteria` or `watch`.
    criteria : {"ansi", "en50160"}, path, mapping or Criteria, optional
        Limits on every customer, line and transformer. `Run.findings` has the worst of each.
    watch : str or iterable of str, optional
        Buses whose voltage, and branches whose current, to keep in `Run.traces.watched`.

    Returns
    -------
    Run
        The trajectory and its outcome. It stops early, and keeps what it has, if a voltage
        collapses, the integrator fails or it reaches `max_steps`.

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=0.0, b=1.0, stiff=[0])
    >>> run = dc.simulate(line, damping=1.0, events=[(1.0, "power", "1", 0.02)])
    >>> round(float(run.deviation[-1, 0]), 4)  # 0.02 / (d + b)
    0.01
    """
    watched = [watch] if isinstance(watch, str | int) else watch
    names = [] if watched is None else list(map(str, watched))
    only_full = {"criteria": criteria, "watch": names or None}
    model = model_of(network, model or ("full" if names else None), only_full)
    angles, start_notes = start_of(network, start)
    listed, event_notes = events_of(events)
    options: dict[str, Any] = {"start": angles, "until": until, "events": listed}
    options |= {"tolerance": tolerance, "max_steps": max_steps, "progress": progress}
    options |= {"frequency_band": frequency_band, "voltage_band": voltage_band}
    if model == "full":
        from droopcert.full import simulate as full_simulation
        from droopcert.full.plant import steady_state

        table = full_table(network, damping, tau, voltage_damping, voltage_tau, voltage_droop)
        options["criteria"] = None if criteria is None else read_criteria(criteria)
        run = full_simulation.simulate(steady_state(network, table), watch=names, **options)
    else:
        options |= {"voltage_damping": voltage_damping, "voltage_tau": voltage_tau}
        run = simulation.simulate(network, damping, tau, voltage_droop=voltage_droop, **options)
    return replace(run, notes=start_notes + idle_start(network, angles) + event_notes + run.notes)


def corner(network: Network, radius: float, seed: int = 0) -> Floats:
    """Make a start with every angle at plus or minus `radius`, with random signs.

    Turning all of an island's inverters alike disturbs nothing, so each island that has several
    gets both signs.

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
    for island in islands_of(network):
        if len(island) > 1 and not np.ptp(signs[island]):
            signs[island[-1]] *= -1
    return scalar("radius", radius, zero=True) * signs


@overload
def stress(result: Result, **more: Any) -> Escape: ...
@overload
def stress(result: FullResult, **more: Any) -> StepStress: ...
def stress(  # type: ignore[misc]
    result: Result | FullResult,
    *,
    seed: int = 0,
    progress: Callable[[float], object] | None = None,
) -> Escape | StepStress:
    """Search by simulation for the real limit, to see how tight a certificate is.

    In the full model that is the least load step that exceeds a limit, at the weakest bus. In the
    angle model it is the smallest start, up to 180° at each bus, that does not return.

    Parameters
    ----------
    result : Result or FullResult
        From `check` or `design`.
    seed : int, optional
        Of the angle model's random starts. The network's size fixes the number of simulations.
    progress : callable, optional
        Called with the fraction done.

    Returns
    -------
    Escape or StepStress
        An upper bound on the true limit, beside the certified one.

    Raises
    ------
    InternalError
        If a disturbance that is certified is not survived.

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=2.0, b=1.0, stiff=[0])
    >>> escape = dc.stress(dc.check(line, damping=0.1, rate=0))
    >>> round(escape.radius, 2), round(escape.bound, 2)
    (1.02, 1.02)
    """
    from droopcert.full.certificate.result import FullResult
    from droopcert.full.certificate.stress import stress_full

    if isinstance(result, FullResult):
        return stress_full(result, progress)
    return escape.stress(result, seed=seed, progress=progress)


def start_of(network: Network, start: Any) -> tuple[Any, tuple[Note, ...]]:
    """A start as data, and its notes if it was a table."""
    if not is_table(start):
        return start, ()
    from droopcert.io.tables.events import read_start

    return read_start(start, network)


def events_of(events: Any) -> tuple[Any, tuple[Note, ...]]:
    """Events as a list, and their notes if they were a table."""
    if not is_table(events):
        return events, ()
    from droopcert.io.tables.events import read_events

    return read_events(events)
