"""Stability proofs and least damping for angle-droop inverters on lossy feeders.

Angles are in radians, powers in MW and times in seconds.
"""

from importlib import import_module
from typing import TYPE_CHECKING

# Names load on first use, so that `droopcert --help` and the OpenDSS child process start fast.
_PUBLIC = {
    "InputError": "model.errors",
    "Network": "model.network",
    "Result": "model.result",
    "Design": "model.result",
    "Verdict": "model.result",
}
__all__ = list(_PUBLIC)

if TYPE_CHECKING:
    from droopcert.model.errors import InputError as InputError
    from droopcert.model.network import Network as Network
    from droopcert.model.result import Design as Design
    from droopcert.model.result import Result as Result
    from droopcert.model.result import Verdict as Verdict
else:

    def __getattr__(name: str) -> object:
        if name not in _PUBLIC:
            raise AttributeError(f"module 'droopcert' has no attribute {name!r}")
        return getattr(import_module(f"droopcert.{_PUBLIC[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
