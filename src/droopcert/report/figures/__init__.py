"""Every result as a Matplotlib figure. Styles are set on the artists, and never in rcParams."""

import warnings
from collections.abc import Callable
from inspect import signature
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from droopcert.angle.escape import Escape
from droopcert.angle.pareto import Front
from droopcert.angle.study.study import Study
from droopcert.angle.validity.checks import Validity
from droopcert.assessment.result import Assessment
from droopcert.core.errors import InputError
from droopcert.core.modes import Modes
from droopcert.core.result import Result
from droopcert.fleets.result import Fleet
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.stress import StepStress
from droopcert.full.pareto import DroopFront
from droopcert.full.study.study import FullStudy
from droopcert.io.files import PathLike, atomic
from droopcert.report.figures import (
    assessment,
    fronts,
    maps,
    regions,
    simulation,
    spectrum,
    steady,
    studies,
)
from droopcert.report.figures.style import OWN, SIZE
from droopcert.simulation.run import Run

FORMATS = ("png", "svg", "pdf")
DPI = 150

_STEADY: dict[str, Callable[..., None]] = {
    "profile": steady.profile,
    "voltage": steady.voltage,
    "loading": steady.loading,
}
_KINDS: dict[type, dict[str, Callable[..., None]]] = {
    Result: {"map": maps.damping, "passivity": regions.passivity, "slice": regions.plane},
    FullResult: {"map": maps.load_steps, **_STEADY, "overview": steady.overview},
    Run: {"trajectories": simulation.trajectories, "inverters": simulation.inverters},
    Escape: {"trajectories": simulation.escape},
    Modes: {"eigenvalues": spectrum.eigenvalues},
    Validity: {"checks": regions.checks},
    Front: {"front": fronts.damping},
    Study: {"nearest": studies.nearest, "margins": studies.margins},
    DroopFront: {"front": fronts.load_step, "map": fronts.plane, "both": fronts.both},
    FullStudy: {"nearest": studies.utilisation},
    Assessment: {
        "tests": assessment.tests,
        "island": assessment.island,
        "profile": assessment.profile,
        "transient": assessment.transient,
        "overview": assessment.overview,
    },
    Fleet: {"feeders": studies.feeders},
}
"""The first kind is the default."""


def plot(result: object, /, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw on `ax`, or on a new pyplot figure. A second panel takes its room from `ax`."""
    result = result.run if isinstance(result, StepStress) else result
    if ax is not None:
        _drawing(result, options)(ax)
        return ax
    size = _whole_figure(result, options)
    draw = _drawing(result, options)
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=size, layout="compressed", gid=OWN)
    try:
        draw(ax)
    except BaseException:
        pyplot.close(figure)
        raise
    return ax


def save(result: object, /, path: PathLike, **options: Any) -> None:
    """Write the figure as PNG, SVG or PDF, as the suffix says."""
    form = format_of(path)
    with atomic(path) as scratch:
        scratch.write_bytes(_render(result, form, options))


def png(result: object, /, **options: Any) -> bytes:
    return _render(result, "png", options)


def format_of(path: PathLike) -> str:
    form = Path(path).suffix.lower().removeprefix(".")
    if form not in FORMATS:
        raise InputError(f"{path}: a figure's name must end in .png, .svg or .pdf.")
    return form


def _render(result: object, form: str, options: dict[str, Any]) -> bytes:
    size, image = _whole_figure(result, options), BytesIO()
    figure = Figure(figsize=size, layout="compressed", gid=OWN)
    with warnings.catch_warnings():
        # A letter that the font lacks shows as a box, which is warning enough.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plot(result, figure.add_subplot(), **options)
        figure.savefig(image, format=form, dpi=DPI, bbox_inches="tight")
    return image.getvalue()


def _whole_figure(result: object, options: dict[str, Any]) -> tuple[float, float]:
    """The size of a figure of its own, on which a run with ratings shows all its traces."""
    result = result.run if isinstance(result, StepStress) else result
    if isinstance(result, Run):
        metered = result.model == "full" and result.traces.feeder_columns()
        if result.limits.rated or metered:
            options.setdefault("kind", "inverters")
        if options.get("kind") == "inverters":
            return simulation.size(result)
    if isinstance(result, DroopFront):
        options.setdefault("kind", "both")
    sizes = {"both": fronts.SIZE, "overview": steady.SIZE}
    if isinstance(result, Assessment):
        sizes |= assessment.SIZES
        options.setdefault("kind", "tests")
    return sizes.get(str(options.get("kind")), SIZE)


def _drawing(result: object, options: dict[str, Any]) -> Callable[[Axes], None]:
    drawable = _KINDS | {steady.SteadyState: _STEADY}
    kinds = next((kinds for kind, kinds in drawable.items() if isinstance(result, kind)), None)
    if kinds is None:
        raise InputError(f"there is no figure of a {type(result).__name__}")
    kind = options.pop("kind", next(iter(kinds)))
    if kind not in tuple(kinds):
        raise InputError(f"kind is {kind!r}; here it must be one of {', '.join(kinds)}")
    known = list(signature(kinds[kind]).parameters)[2:]
    if unknown := sorted(options.keys() - known):
        takes = ", ".join(known) or "none"
        raise InputError(f"the {kind} figure has no option {unknown[0]!r}; it takes {takes}")
    return lambda ax: kinds[kind](ax, result, **options)
