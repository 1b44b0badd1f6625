"""MATPOWER cases: `.m` files, with the statements that convert their units, and `.mat` files.

What each part of a case becomes:

- Bus: Named by its number. Type 4 is dead, and no branch can be closed on to it. `BASE_KV` is not
  needed.
- Branch: Named `FROM-TO`, as in `6-26`; a second one is `6-26#2`. Status 0 is open, and a study can
  switch it in. With no impedance it is a switch.
- Type 3 bus with a generator in service: A stiff source at `VG` and `VA`, which is an infinite bus
  unless you enter the grid's impedance as a branch. There may be several. With none, the first type
  2 bus is the source, with a warning.
- Other generators: Found by `--inverters der`, and rated at `PMAX`. At a type 2 bus they hold `VG`.
- `dcline` and fields of extensions: Left out, with a warning. With a DC line in service the full
  model certifies nothing.
- Unlike `VG` at one bus: The last holds, with a warning. Across a branch of no impedance, unlike
  `VG` or `VA` are refused.
- A bad cell in a row out of service, or at a type 4 bus: No obstacle. Such a branch is left out, so
  it cannot be switched in.
- Three-phase tables (`bus3p`, `line3p`, ...): Refused.
"""

from pathlib import Path

from droopcert.core.feeder import Feeder
from droopcert.io.files import read_text
from droopcert.io.matpower.case import to_feeder
from droopcert.io.matpower.matfile import read_fields
from droopcert.io.matpower.script import evaluate

__all__ = ["read_feeder"]


def read_feeder(path: Path) -> Feeder:
    """The case in `path`, at its solved operating point."""
    binary = path.suffix.lower() == ".mat"
    return to_feeder(read_fields(path) if binary else evaluate(read_text(path), str(path)), path)
