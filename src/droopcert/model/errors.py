"""What droopcert raises, and how its messages list things."""

from collections.abc import Iterable
from importlib import import_module
from itertools import islice
from types import ModuleType


class InputError(ValueError):
    """The input cannot be used. The message names the place, the cause and the remedy."""


class InternalError(RuntimeError):
    """droopcert contradicted itself. No result of that run may be trusted."""


def listed(names: Iterable[str], total: int, most: int = 5) -> str:
    """The first few of `total` names, as in "a, b, c and 7 more"."""
    shown = ", ".join(islice(names, most))
    return shown if total <= most else f"{shown} and {total - most:,} more"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. "
            f'In the droopcert folder, run: pip install ".[{extra}]"'
        ) from error
