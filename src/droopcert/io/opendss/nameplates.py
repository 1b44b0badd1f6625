"""What a script states of its storage, PV and generators. An engine's default is left out."""

import math
from collections.abc import Mapping

from droopcert.core.nameplate import GENSET, GRID_FOLLOWING, GRID_FORMING, Nameplate
from droopcert.io.opendss import engine
from droopcert.io.opendss.engine import FLOATS, ElementBatch, Handle, ffi, lib

_PANEL_KW, _EFFICIENCY = 1, 3
"""Places among the state variables of a PVSystem."""
_INVERTER_MODEL = 7


def nameplates(batches: Mapping[str, ElementBatch]) -> dict[str, Nameplate]:
    """By the element's full name, from the enabled elements of each class."""
    return {
        f"{kind}.{name}": read(_Unit(kind, handle))
        for kind, read in (("Storage", _storage), ("PVSystem", _pv), ("Generator", _generator))
        for name, handle in zip(batches[kind].names(), batches[kind].handles, strict=True)
    }


class _Unit:
    def __init__(self, kind: str, handle: Handle) -> None:
        self.handle, self.batch = handle, ElementBatch([handle])
        names = [each.name.replace("pct", "%") for each in engine.classes()[kind.lower()]]
        turns = ffi.unpack(lib.Obj_GetPropSeqPtr(handle), len(names) + 1)[1:]
        self.turn: dict[str, int] = dict(zip(names, turns, strict=True))
        """When the script last set each property, or 0 if it never did."""

    def __getitem__(self, name: str) -> float:
        return self.batch.floats(name)[0]

    def stated(self, name: str, *implying: str) -> float:
        """A property in thousands, if the script sets it or one that it follows from."""
        return self[name] / 1000 if any(self.turn[each] for each in (name, *implying)) else math.nan


def _inverter(unit: _Unit) -> Nameplate:
    forms = unit.batch.texts("controlmode")[0].upper() == "GFM"
    (phases,), amperes = unit.batch.ints("phases"), unit["amplimit"]
    kilovolts = unit["kv"] * (phases / math.sqrt(3) if phases in (2, 3) else phases)
    return Nameplate(
        kind=GRID_FORMING if forms else GRID_FOLLOWING,
        forms_grid=forms,
        rating=unit.stated("kva"),
        current=amperes * kilovolts / 1000 if amperes > 0 else math.nan,
        max_reactive=unit.stated("kvarmax"),
        min_reactive=-unit.stated("kvarmaxabs", "kvarmax"),
    )


def _storage(unit: _Unit) -> Nameplate:
    plate, turn = _inverter(unit), unit.turn
    power = unit.stated("kwrated") * unit["%kwrated"] / 100
    # Setting kWhRated fills the battery, whatever was set before.
    charged = max(turn["%stored"], turn["kwhstored"] * bool(turn["kwhrated"])) > turn["kwhrated"]
    return plate._replace(
        kind=plate.kind if turn["controlmode"] else GRID_FORMING,
        is_storage=True,
        rating=unit.stated("kva", "kwrated"),
        max_power=power,
        min_power=-power,
        energy=unit.stated("kwhrated"),
        charge=round(unit["%stored"] / 100, 12) if charged else math.nan,
        reserve=round(unit["%reserve"] / 100, 12) if turn["%reserve"] else 0.0,
        standby=unit["%idlingkw"] / 100 * unit["kwrated"] / 1000,
    )


def _pv(unit: _Unit) -> Nameplate:
    state = FLOATS.values(lib.Alt_PCE_Get_VariableValues, unit.handle)
    sun = min(state[_PANEL_KW] * state[_EFFICIENCY], unit["pmpp"] * unit["%pmpp"] / 100) / 1000
    return _inverter(unit)._replace(
        unbuffered=True, max_power=sun if unit.turn["pmpp"] else math.nan, min_power=0.0
    )


def _generator(unit: _Unit) -> Nameplate:
    return Nameplate(
        kind=GRID_FOLLOWING if unit.batch.ints("model") == [_INVERTER_MODEL] else GENSET,
        rating=unit.stated("kva", "mva"),
        max_reactive=unit.stated("maxkvar"),
        min_reactive=unit.stated("minkvar"),
    )
