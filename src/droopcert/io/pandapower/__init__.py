"""pandapower nets: JSON, Excel or a live net, which is never changed.

Buses go by `name` if every bus has a different one, and otherwise by index; `info` says which. A
line, transformer or switch goes by its `name` if no other has it, and otherwise as `line 5`, `trafo
0` or `switch 3`. To switch in a line that is open at one end, name the line or that switch; if it
is open at both, name the line. No branch can be closed on to a bus that is out of service.

What each part of a net becomes:

- `line`, `trafo`, `impedance`, `shunt`, `ward`, `motor`: As in `runpp`, with taps as they stand. As
  there, a line or transformer that is open at one end runs to a bus of its own, `line 5 (open
  end)`. Without an inverter table that is an inverter too.
- `trafo3w`: One branch between its three buses. A winding that is open cannot be switched in.
- Bus-bus `switch`: Joins its buses when closed (10⁸ MW/rad in the power flow). With `z_ohm` it is a
  line. Without, it cannot be closed between unlike `vn_kv`, or between unlike set voltages.
- `ext_grid`: Holds its bus in the power flow and the angle model, as in `runpp`. The full model
  starts from that solution, with the grid behind an impedance of `vn_kv`² / `s_sc_min_mva` and an
  R/X of `rx_min`. If those are missing it takes `s_sc_max_mva`, and `rx_max` or 0.1. With no
  short-circuit power the grid is an infinite bus.
- Slack `gen`: Holds its bus too. The full model certifies it only as a row of the inverter table,
  with `--islanded`.
- `sgen`, `gen`, `storage`: Scaled. Found by `--inverters der`, and rated at `sn_mva`. A `gen` holds
  its voltage without reactive limits.
- `load`: Scaled, and each follows voltage by its own shares. `runpp` applies their mean to all
  power at a bus, so the two differ where unlike loads, or such a load and an `sgen`, share one.
- `xward`: Adds an inner bus, `xward 0`. Without an inverter table that is an inverter too.
- `dcline`: A set power and voltage at each end.
- `asymmetric_load`, `asymmetric_sgen`: Spread evenly over the phases, with a warning. If the phases
  differ, the full model certifies nothing. For unbalance, use OpenDSS.
- `controller`: Not run, with a warning.
- `user_pf_options`: `trafo_model`, `voltage_depend_loads` and `switch_rx_ratio` are followed.
  Others that change the model give a warning.
- SimBench `profiles`: A study's time steps, with the powers that `simbench.get_absolute_values`
  gives.
- A row with a bad value that takes no part: out of service, behind an open switch, or at a dead
  bus: Left out and listed, so it cannot be switched in. If it is in service, that is a warning.
- A load or generator in service at a bus that is not; a line between unlike `vn_kv`: As in `runpp`,
  with a warning.
- A table or a column of your own: Left out, with a warning.
- `svc`, `tcsc`, `ssc` or `vsc` in service at buses that are too, or `tap_dependent_impedance`:
  Refused by name.
"""

import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from droopcert.core.feeder import Feeder

if TYPE_CHECKING:
    from droopcert.io.pandapower.profiles import Profiles

__all__ = ["is_workbook", "own_profiles", "read_feeder"]


def read_feeder(source: Path | Mapping[str, Any]) -> Feeder:
    """The net, at its solved operating point."""
    from droopcert.io.balanced import solved
    from droopcert.io.pandapower.feeder import unsolved
    from droopcert.io.pandapower.net import Net

    return solved(*unsolved(Net(source)))


def own_profiles(source: Path | Mapping[str, Any]) -> "Profiles | None":
    """A SimBench net's profiles, for the loads that `read_feeder` gives. None if it has none."""
    from droopcert.io.pandapower.net import Net
    from droopcert.io.pandapower.profiles import profiles_of

    return profiles_of(Net(source))


def is_workbook(path: Path) -> bool:
    """Whether this is a workbook that pandapower wrote, judged by the names of its sheets."""
    try:
        with zipfile.ZipFile(path) as book, book.open("xl/workbook.xml") as listing:
            sheets = re.findall(rb'\bname="(\w+)"', listing.read(1_000_000))
    except (OSError, KeyError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False
    return {b"bus", b"parameters"} <= set(sheets)
