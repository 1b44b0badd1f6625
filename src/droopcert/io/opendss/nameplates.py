"""What a script states of its storage, PV, generators and motors, less the engine's defaults."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

from droopcert.core.nameplate import GENSET, GRID_FOLLOWING, GRID_FORMING, MOTOR, Nameplate
from droopcert.io.opendss import engine
from droopcert.io.opendss.engine import FLOATS, ElementBatch, Handle, lib

_PANEL_KW, _EFFICIENCY = 1, 3
"""Places among the state variables of a PVSystem."""
_MACHINE = {"h": "inertia_s", "xd": "xd_pu", "xdp": "xd_transient_pu", "xdpp": "x_pu"}
_GFM, _INVERTER_MODEL = 1, 7
_WINDINGS = "purs puxs purr puxr puxm"


def nameplates(
    batches: Mapping[str, ElementBatch], curves: Mapping[str, Mapping[str, float]]
) -> dict[str, Nameplate]:
    """By the element's full name, from the enabled elements of each class."""
    found = {}
    readers = {"Storage": _storage, "PVSystem": _pv, "Generator": _generator, "IndMach012": _motor}
    for kind, read in readers.items():
        batch, properties = batches[kind], engine.classes()[kind.lower()]
        place = {each.name.replace("pct", "%"): k for k, each in enumerate(properties, 1)}
        floats, ints = cache(batch.floats), cache(batch.ints)
        for k, (name, handle) in enumerate(zip(batch.names(), batch.handles, strict=True)):
            plate, full = read(_Unit(k, handle, place, floats, ints)), f"{kind}.{name}"
            found[full] = plate._replace(curves=tuple(curves.get(full, {}).items()))
    return found


class _Unit(NamedTuple):
    """One element of a batch, whose properties are each fetched once for all."""

    row: int
    handle: Handle
    place: Mapping[str, int]
    floats: Callable[[str], list[float]]
    ints: Callable[[str], list[int]]

    def value(self, name: str) -> float:
        return self.floats(name)[self.row]

    def whole(self, name: str) -> int:
        return self.ints(name)[self.row]

    def turn(self, name: str) -> int:
        """When the script last set a property, or 0 if it never did."""
        return int(lib.Obj_GetPropSeqPtr(self.handle)[self.place[name]])

    def stated(self, name: str, implying: str = "") -> float:
        """A property in thousands, if the script sets it or one that it follows from."""
        given = self.turn(name) or (implying and self.turn(implying))
        return self.value(name) / 1000 if given else math.nan


def _inverter(unit: _Unit) -> Nameplate:
    forms = unit.whole("controlmode") == _GFM
    phases, amperes = unit.whole("phases"), unit.value("amplimit")
    kilovolts = unit.value("kv") * (phases / math.sqrt(3) if phases in (2, 3) else phases)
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
    power = unit.stated("kwrated") * unit.value("%kwrated") / 100
    # Setting kWhRated fills the battery, whatever was set before.
    charged = max(turn("%stored"), turn("kwhstored") * bool(turn("kwhrated"))) > turn("kwhrated")
    return plate._replace(
        kind=plate.kind if turn("controlmode") else GRID_FORMING,
        is_storage=True,
        rating=unit.stated("kva", "kwrated"),
        max_power=power,
        min_power=-power,
        energy=unit.stated("kwhrated"),
        charge=round(unit.value("%stored") / 100, 12) if charged else math.nan,
        reserve=round(unit.value("%reserve") / 100, 12) if turn("%reserve") else 0.0,
        standby=unit.value("%idlingkw") / 100 * unit.value("kwrated") / 1000,
    )


def _pv(unit: _Unit) -> Nameplate:
    state = FLOATS.values(lib.Alt_PCE_Get_VariableValues, unit.handle)
    sun = (
        min(state[_PANEL_KW] * state[_EFFICIENCY], unit.value("pmpp") * unit.value("%pmpp") / 100)
        / 1000
    )
    return _inverter(unit)._replace(
        unbuffered=True, max_power=sun if unit.turn("pmpp") else math.nan, min_power=0.0
    )


def _generator(unit: _Unit) -> Nameplate:
    machine = {column: unit.value(name) for name, column in _MACHINE.items() if unit.turn(name)}
    return Nameplate(
        machine=tuple(machine.items()),
        kind=GRID_FOLLOWING if unit.whole("model") == _INVERTER_MODEL else GENSET,
        rating=unit.stated("kva", "mva"),
        max_reactive=unit.stated("maxkvar"),
        min_reactive=unit.stated("minkvar"),
    )


def _motor(unit: _Unit) -> Nameplate:
    """Its data sheet follows from its equivalent circuit, if the script gives any of that."""
    inertia = (("inertia_s", unit.value("h")),) if unit.turn("h") else ()
    plate, names = Nameplate(MOTOR, rating=unit.stated("kva"), machine=inertia), _WINDINGS.split()
    stator, leakage, rotor, rotor_leakage, mutual = values = list(map(unit.value, names))
    if not any(map(unit.turn, names)) or min(values) <= 0:
        return plate

    def impedance(slip: float) -> complex:
        cage = complex(rotor / slip, rotor_leakage)
        return complex(stator, leakage) + 1 / (1 / cage - 1j / mutual)

    slip, high = 0.0, 1.0
    for _ in range(50):  # Bisect for the slip of rated current.
        middle = (slip + high) / 2
        slip, high = (middle, high) if abs(impedance(middle)) > 1 else (slip, middle)
    locked = impedance(1.0)
    sheet = {"locked_rotor_pu": 1 / abs(locked), "locked_rotor_pf": locked.real / abs(locked)}
    return plate._replace(
        max_power=plate.rating * (impedance(high).real - stator) * (1 - high),
        machine=(*inertia, *sheet.items(), ("slip_pct", 100 * high)),
    )
