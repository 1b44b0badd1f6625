"""Stability proofs, load steps and droop settings for inverters on lossy feeders.

Angles are in radians, powers in MW and times in seconds.
"""

from importlib import import_module
from typing import TYPE_CHECKING

# Names load on first use, so that `droopcert --help` and the OpenDSS child process start fast.
_PUBLIC = {
    "InputError": "core.errors",
    "InternalError": "core.errors",
    "Network": "core.network",
    "Result": "core.result",
    "Design": "core.result",
    "Verdict": "core.result",
    "read": "api.read",
    "check": "api.certify",
    "design": "api.certify",
    "free_margin": "api.angle",
    "simulate": "api.simulate",
    "modes": "api.modes",
    "validity": "api.angle",
    "stress": "api.simulate",
    "pareto": "api.certify",
    "study": "api.study",
    "assess": "api.assess",
    "size": "api.size",
    "fleet": "api.fleet",
    "corner": "api.simulate",
    "choose_tau": "api.angle",
    "write_settings": "api.write_settings",
    "write_proof": "api.write_proof",
    "verify": "api.verify",
}
__all__ = [*_PUBLIC, "paper"]

if TYPE_CHECKING:
    from droopcert.angle.certificates import paper as paper
    from droopcert.api.angle import choose_tau as choose_tau
    from droopcert.api.angle import free_margin as free_margin
    from droopcert.api.angle import validity as validity
    from droopcert.api.assess import assess as assess
    from droopcert.api.certify import check as check
    from droopcert.api.certify import design as design
    from droopcert.api.certify import pareto as pareto
    from droopcert.api.fleet import fleet as fleet
    from droopcert.api.modes import modes as modes
    from droopcert.api.read import read as read
    from droopcert.api.simulate import corner as corner
    from droopcert.api.simulate import simulate as simulate
    from droopcert.api.simulate import stress as stress
    from droopcert.api.size import size as size
    from droopcert.api.study import study as study
    from droopcert.api.verify import verify as verify
    from droopcert.api.write_proof import write_proof as write_proof
    from droopcert.api.write_settings import write_settings as write_settings
    from droopcert.core.errors import InputError as InputError
    from droopcert.core.errors import InternalError as InternalError
    from droopcert.core.network import Network as Network
    from droopcert.core.result import Design as Design
    from droopcert.core.result import Result as Result
    from droopcert.core.result import Verdict as Verdict
else:

    def __getattr__(name: str) -> object:
        if name == "paper":
            return import_module("droopcert.angle.certificates.paper")
        if name not in _PUBLIC:
            raise AttributeError(f"module 'droopcert' has no attribute {name!r}")
        return getattr(import_module(f"droopcert.{_PUBLIC[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
