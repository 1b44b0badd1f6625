"""What the test of one of the model's assumptions answers."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar, NamedTuple

from droopcert.core.arrays import Floats, Immutable
from droopcert.core.network import Network


class Status(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    NOT_CHECKED = "not checked"


@dataclass(frozen=True, eq=False, repr=False)
class Check(Immutable):
    """A status and its reason. Each kind of check adds its evidence."""

    name: ClassVar[str]
    status: Status
    reason: str

    def __repr__(self) -> str:
        return f"<{self.name} {self.status}: {self.reason}>"


class OtherTopology(NamedTuple):
    """The same inverters in another topology or at another load, to be checked as well."""

    label: str
    network: Network
    settings: Callable[[Floats, Floats], tuple[Floats, Floats]] = lambda d, tau: (d, tau)
    """Its inverters' damping and τ, from those of the network as read."""
