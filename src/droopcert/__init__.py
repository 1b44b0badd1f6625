"""Stability proofs and least damping for angle-droop inverters on lossy feeders.

Angles are in radians, powers in MW and times in seconds.
"""

from importlib import import_module
from typing import TYPE_CHECKING

# Names load on first use, so that `droopcert --help` and the OpenDSS child process start fast.
_PUBLIC = {
    "InputError": "model.errors",
    "InternalError": "model.errors",
    "Network": "model.network",
    "Result": "model.result",
    "Design": "model.result",
    "Verdict": "model.result",
    "read": "readers.read",
    "check": "certificates.checking",
    "design": "certificates.designing",
    "free_margin": "certificates.max_norm",
    "simulate": "dynamics.simulation",
    "modes": "dynamics.modes",
    "validity": "dynamics.validity",
    "stress": "studies.escape",
    "pareto": "studies.pareto",
    "study": "studies.study",
    "fleet": "studies.fleet",
    "corner": "dynamics.starts",
    "choose_tau": "dynamics.line_dynamics",
    "write_settings": "readers.tables.settings",
    "write_proof": "proof.write",
    "verify": "proof.verify",
}
__all__ = [*_PUBLIC, "paper"]

if TYPE_CHECKING:
    from droopcert.certificates import paper as paper
    from droopcert.certificates.checking import check as check
    from droopcert.certificates.designing import design as design
    from droopcert.certificates.max_norm import free_margin as free_margin
    from droopcert.dynamics.line_dynamics import choose_tau as choose_tau
    from droopcert.dynamics.modes import modes as modes
    from droopcert.dynamics.simulation import simulate as simulate
    from droopcert.dynamics.starts import corner as corner
    from droopcert.dynamics.validity import validity as validity
    from droopcert.model.errors import InputError as InputError
    from droopcert.model.errors import InternalError as InternalError
    from droopcert.model.network import Network as Network
    from droopcert.model.result import Design as Design
    from droopcert.model.result import Result as Result
    from droopcert.model.result import Verdict as Verdict
    from droopcert.proof.verify import verify as verify
    from droopcert.proof.write import write_proof as write_proof
    from droopcert.readers.read import read as read
    from droopcert.readers.tables.settings import write_settings as write_settings
    from droopcert.studies.escape import stress as stress
    from droopcert.studies.fleet import fleet as fleet
    from droopcert.studies.pareto import pareto as pareto
    from droopcert.studies.study import study as study
else:

    def __getattr__(name: str) -> object:
        if name == "paper":
            return import_module("droopcert.certificates.paper")
        if name not in _PUBLIC:
            raise AttributeError(f"module 'droopcert' has no attribute {name!r}")
        return getattr(import_module(f"droopcert.{_PUBLIC[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
