"""OpenDSS scripts, solved by the real engine in a child process.

    child:  files, syntax → script (rules) → engine → solve → extract
    parent: process → circuit (branches, loads) → steps

The child's modules, and this one, import only the standard library and the engine.

What each part of a script becomes:

- `Vsource`: a stiff bus named `Vsource.NAME`, behind the source's impedance; there may be several.
- `Line`, `Transformer`, `AutoTrans`, `Reactor`, `Capacitor`, `Fault`: a branch with the engine's
  admittance matrix.
- A branch that is open or disabled, or ends on spare nodes (`bus2=b.4.5.6`): an open branch. What
  it still draws at its connected end is the shunt `NAME (open end)`, which goes when the branch is
  closed.
- A line with `switch=yes`: a switch; but a line, with a note, if the script gives it over 0.01 Ω.
- A branch with only some conductors or capacitor steps open: a closed branch of the others. A study
  or an event cannot close the rest.
- `Load`, `Generator`, `PVSystem`, `Storage`, `IndMach012`, `Isource`, `VCCS`: one load phase per
  phase, with the power drawn at the solved voltage.
- `Storage` or `PVSystem` with `ControlMode=GFM`, in a part that no `Vsource` reaches: an island, at
  the engine's solution. The `Vsource` may be open or disabled.
- Any other part with no path to a `Vsource`: an island if it has a row of the inverter table.
  Otherwise it is dead, and a warning names its loads. A study or an event cannot close a branch
  that leads there: close it in the script, and open it instead.
- A `Fuse`, `Recloser` or `Relay` that trips: what it switches is open, and a warning names both.
- `CktModel=Positive`, `MakePosSeq`: one conductor that carries the power of three; refused if the
  circuit has more than one phase.
- An edit of an unknown element, a missing coordinates file, no voltage bases, a load far below its
  `Vminpu`: a warning.
- A `Reactor` with `Rp` or `Parallel=yes`; a `Capacitor` with `R`, `XL` or `Harm`: one matrix in the
  power flow, and its separate parts in the full model.
- A base that `VoltageBases` lacks: the rating of the winding that feeds those buses, with a
  warning.
- `UPFC`, `VSConverter`, GIC elements, a partly open load or source: refused.
- A duplicate name, a second `New Circuit` without `Clear`: refused, with file and line.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from droopcert.io.opendss.files import find_master, is_script
from droopcert.io.opendss.process import launch, take

if TYPE_CHECKING:
    from droopcert.core.feeder import Feeder
    from droopcert.io.opendss.steps import SolvedSteps

__all__ = ["find_master", "is_script", "launch", "load_shape_steps", "read_feeder"]


def read_feeder(path: Path) -> "Feeder":
    """The circuit that a script leaves, in kV and siemens, at the engine's snapshot solution."""
    with take(path) as child:
        # NumPy and SciPy load while the engine works.
        from droopcert.io.opendss.circuit import assemble

        snapshot = child.receive()
    return assemble(str(path), snapshot).feeder


def load_shape_steps(path: Path, *, batch: int = 256) -> "Iterator[SolvedSteps]":
    """The model's own yearly (else daily) shapes, solved in batches of `batch` time steps."""
    from droopcert.io.opendss.steps import stream

    return stream(path, batch)
