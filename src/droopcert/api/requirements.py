"""The arguments that the full model's functions share."""

from droopcert.core.arrays import scalar
from droopcert.core.errors import InputError
from droopcert.core.models import refuse_options
from droopcert.full.certificate.limits import Requirements
from droopcert.full.certificate.steps import METHOD

_INSTEAD = {
    **dict.fromkeys(("margin", "radius", "alpha", "swing"), "Give a step."),
    **dict.fromkeys(("margins", "line", "alphas"), "Give factors on the droop."),
    **dict.fromkeys(("norm", "cost"), "One factor scales every droop."),
    **dict.fromkeys(("min_damping", "max_damping", "fixed"), "Give it in the inverter table."),
    "rate": "Give a damping_ratio.",
    "drift": "Use study for other operating points.",
    "setpoints": "Give a profile.",
}
"""What to use in place of each argument of the angle model."""


def full_requirements(
    method: object, given: dict[str, float | None], least: float = 0.0, **angle: object
) -> tuple[Requirements, float | None]:
    """The demands and the step, checked. The damping ratio is by default the `least`.

    The arguments of the `angle` model must not have been given.
    """
    for name, value in angle.items():
        refuse_options("full", _INSTEAD[name], **{name: value})
    if method not in (None, METHOD):
        raise InputError(f"method is {method!r}; the full model has only {METHOD}")
    numbers = {
        "power_factor" if name == "step_pf" else name: scalar(name, value, zero=True)
        for name, value in given.items()
        if value is not None
    }
    step = numbers.pop("step", None)
    return Requirements(**{"damping_ratio": least} | numbers), step
