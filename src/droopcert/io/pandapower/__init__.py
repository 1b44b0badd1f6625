"""pandapower nets: JSON, Excel or a live net, which is never changed."""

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
