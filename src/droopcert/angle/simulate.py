"""The nonlinear model in time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.integration import IntegrationError
from droopcert.angle.metering import measure
from droopcert.core.arrays import scalar
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.settings import damping_of, require_network, tau_of, voltage_settings
from droopcert.simulation.events import checked_events
from droopcert.simulation.limits import band
from droopcert.simulation.outcome import Ending, collapse, ending
from droopcert.simulation.recorder import Recorder
from droopcert.simulation.run import Outcome, Run
from droopcert.simulation.starts import start_angles
from droopcert.simulation.timeline import Timeline

if TYPE_CHECKING:
    from droopcert.simulation.events import Events
    from droopcert.simulation.starts import Start

TOLERANCE = 1e-8
"""The default error of one step, as a part of the disturbance."""
EVENT_SIZE = 1e-2
"""The disturbance, in radians, that the tolerance assumes of events."""


def simulate(
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    start: Start | None = None,
    until: float = 10.0,
    events: Events | None = None,
    voltage_droop: bool = False,
    voltage_damping: ArrayLike | None = None,
    voltage_tau: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = 100_000,
    progress: Callable[[float], object] | None = None,
    frequency_band: float | None = None,
    voltage_band: float | None = None,
) -> Run:
    """Integrate the network's equations for `until` seconds."""
    require_network(network)
    settings = [damping_of(network, damping), tau_of(network, tau)]
    state = start_angles(network, start)
    if voltage_droop or voltage_damping is not None or voltage_tau is not None:
        settings += voltage_settings(network, voltage_damping, voltage_tau)
        state = np.concatenate([state, np.zeros_like(state)])
    until = scalar("until", until)
    tolerance = checked_options(tolerance, max_steps, frequency_band, voltage_band)
    timed = checked_events(events, until)
    timeline = Timeline(network, settings, timed, until)

    size = min(float(np.abs(state).max()), 1.0) or EVENT_SIZE
    recorder = Recorder(len(state), until, timeline.event_times)
    absolute = max(tolerance * size, 1e-100)
    stop: Ending | None = None
    failed = False
    try:
        for interval in timeline.intervals():
            recorder.keep(interval.begin, interval.deviation(0.0, state))
            for count, step in enumerate(interval.steps(state, tolerance, absolute), 1):
                state = step.state
                recorder.step(interval, step)
                if progress is not None:
                    progress(recorder.now / until)
                if reason := collapse(network, state):
                    stop = Ending(Outcome.COLLAPSED, f"at {recorder.now:.4g} s {reason}")
                    break
                if count >= max_steps and step.elapsed < interval.length:
                    raise IntegrationError(f"it has taken {count:,} steps; raise max_steps")
            if stop is not None:
                break
            recorder.keep(interval.end, interval.deviation(interval.length, state))
    except IntegrationError as error:
        reason = f"the integration stopped at {recorder.now:.4g} s: {error}"
        stop, failed = Ending(Outcome.STILL_MOVING, reason), True

    time, path = recorder.samples()
    noise = 100 * (absolute + tolerance * float(np.abs(state).max()))
    end = stop or ending(network, interval, state, time, path, min(noise, 1e-3 * size))
    n = network.n_inverters
    return Run(
        network=network,
        damping=settings[0],
        tau=settings[1],
        time=time,
        deviation=path[:, :n],
        voltage=path[:, n:] + network.voltage[network.inverter_buses] if len(state) > n else None,
        event_times=timeline.event_times,
        outcome=end.outcome,
        reason=end.reason,
        failed=failed,
        settling_time=end.settling_time,
        measured=partial(measure, timeline),
        frequency_band=frequency_band,
        voltage_band=voltage_band,
    )


def checked_options(
    tolerance: float, max_steps: int, frequency_band: float | None, voltage_band: float | None
) -> float:
    """The tolerance, once the options that both models take are found usable."""
    tolerance = scalar("tolerance", tolerance)
    scalar("max_steps", max_steps)
    if not 1e-13 <= tolerance <= 1e-2:
        raise InputError(f"tolerance is {tolerance:g}; it must be between 1e-13 and 0.01")
    band("frequency_band", frequency_band, 0)
    band("voltage_band", voltage_band, 0)
    return tolerance
