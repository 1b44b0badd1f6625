"""The driver that takes either model through its events and classifies how the run ends."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from droopcert.core.arrays import scalar
from droopcert.core.errors import InputError
from droopcert.simulation.limits import band
from droopcert.simulation.outcome import Approach, Ending, Stopped, Unsettled, classify
from droopcert.simulation.run import Outcome
from droopcert.simulation.timeline import Span, Timeline

TOLERANCE = 1e-8
"""The default error of one integration step, as a part of the disturbance."""


@dataclass(kw_only=True)
class Options:
    """The options of `droopcert.simulate` that both models take, validated."""

    until: float = 10.0
    tolerance: float = TOLERANCE
    max_steps: int = 100_000
    progress: Callable[[float], object] | None = None
    frequency_band: float | None = None
    voltage_band: float | None = None

    def __post_init__(self) -> None:
        self.until = scalar("until", self.until)
        self.tolerance = scalar("tolerance", self.tolerance)
        scalar("max_steps", self.max_steps)
        if not 1e-13 <= self.tolerance <= 1e-2:
            raise InputError(f"tolerance is {self.tolerance:g}; it must be between 1e-13 and 0.01")
        band("frequency_band", self.frequency_band, 0)
        band("voltage_band", self.voltage_band, 0)


class Simulator(Protocol):
    """A model with its integrator. It holds its own state and records its own samples."""

    @property
    def now(self) -> float:
        """The time of the latest sample."""

    def follow(self, span: Span) -> Iterator[int]:
        """Integrate over a span, and yield now and then the integration steps taken in it so far.

        Raises `Stopped` if the feeder collapses or the integrator fails.
        """

    def approach(self) -> Approach:
        """After the last span: the steady state that the run tends to, or else `Unsettled`."""


def drive(simulator: Simulator, timeline: Timeline, options: Options) -> Ending:
    """Take a model through every span of the timeline, or as far as it gets."""
    try:
        for span in timeline.spans():
            for steps in simulator.follow(span):
                if options.progress is not None:
                    options.progress(simulator.now / options.until)
                if steps >= options.max_steps and simulator.now < span.end:
                    raise Stopped(
                        f"it has taken {steps:,} integration steps; raise max_steps", failed=True
                    )
        return classify(timeline.network, simulator.approach())
    except Unsettled as why:
        return Ending(Outcome.STILL_MOVING, str(why))
    except Stopped as why:
        when = f"at {simulator.now:.4g} s"
        if not why.failed:
            return Ending(Outcome.COLLAPSED, f"{when} {why}")
        return Ending(Outcome.STILL_MOVING, f"the integration stopped {when}: {why}", failed=True)
