"""How a network was made from a feeder: enough to make it again after a change."""

from dataclasses import dataclass

from droopcert.core.arrays import Complexes, Immutable, Ints
from droopcert.core.case import Case, Change
from droopcert.core.feeder import Feeder, Note
from droopcert.core.inverters import Inverters

PASSIVE = -1


@dataclass(frozen=True, eq=False)
class Origin(Immutable):
    """The case and the change that made a network, and the unreduced circuit behind it."""

    case: Case
    """As read. It has a row for every inverter, also where no table was given."""
    change: Change
    tabled: bool
    """An inverter table was given."""
    source_power: complex
    """MW + j Mvar that the grid delivers to the feeder as read."""

    circuit: Feeder
    """As operated: the feeder's buses, nodes and branches in place and the inverters' inner ones
    after them, at the set voltages. When islanded its sources are gone and their branches open."""
    holder: Ints
    """For each node of `circuit`, the network bus that it turns with, or `PASSIVE`."""
    bus_of_row: Ints
    """The network bus that each row of the inverter table became, or `PASSIVE` if it is out."""
    terminals: Ints
    """Shape (2, inner nodes): each one's network bus, and the node across its impedance."""
    output: Complexes
    """MW + j Mvar that each inverter itself delivers at the operating point: what enters
    the lines, and the loads at its nodes. It stands for the model's own generators there, so they
    are not among the loads of `circuit`."""
    notes: tuple[Note, ...]
    """The feeder's notes, and those of the reduction."""
    shared: bool = False
    """The inverters share a lost supply, since none stands where it entered."""
    lost_supply: float = 0.0
    """MW that the grid delivered to the parts that switching has cut from it."""
    lost_load: float = 0.0
    """MW of load left dark, in islands with no inverter."""
    dispatched: Complexes | None = None
    """The voltages of `circuit` before a lost supply is handed over, with each inverter at its own
    dispatch. Only frequency droop needs them, so elsewhere they are None."""

    @property
    def feeder(self) -> Feeder:
        """As read, with its grid."""
        return self.case.feeder

    @property
    def table(self) -> Inverters | None:
        """The inverter table as given."""
        return self.case.inverters if self.tabled else None

    @property
    def islanded(self) -> bool:
        return self.change.islanded
