"""The ratings and lengths of lines and transformers, as the engine has worked them out.

So it does not matter whether they come from the element, a code, a geometry or a wire.
"""

import math
from collections.abc import Iterator
from typing import Any

from droopcert.io.opendss.engine import ElementBatch, lib
from droopcert.io.opendss.messages import Rated
from droopcert.io.opendss.parts import numbers

_DEFAULT_AMPS = (400.0, 600.0)
_KILOMETRES = (math.nan, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 25.4e-6, 1e-5, 1e-6)
"""By the engine's number for a unit of length."""


def ratings() -> dict[str, Rated]:
    """By the name of each line and transformer, whether or not it is enabled."""
    found: dict[str, Rated] = {}
    for enabled in (True, False):
        found.update(_lines(ElementBatch.of("Line", enabled=enabled)))
        for kind in ("Transformer", "AutoTrans"):
            found.update(_transformers(kind, ElementBatch.of(kind, enabled=enabled)))
    return found


def _lines(lines: ElementBatch) -> Iterator[tuple[str, Rated]]:
    columns: tuple[list[Any], ...] = (
        *map(lines.floats, ("normamps", "emergamps", "length")),
        *map(lines.ints, ("units", "switch")),
    )
    for name, normal, emergency, length, unit, switch in zip(lines.names(), *columns, strict=True):
        given = normal > 0 and (normal, emergency) != _DEFAULT_AMPS
        ratio = emergency / normal if given and emergency != _DEFAULT_AMPS[1] else 1.0
        kilometres = 0.0 if switch else length * _KILOMETRES[int(unit)]
        yield f"Line.{name}", Rated((normal,) * 2 * given, ratio, kilometres)


def _transformers(kind: str, batch: ElementBatch) -> Iterator[tuple[str, Rated]]:
    """The ratings are of winding 1. Every other may exceed its own kVA in the same proportion."""
    columns = (
        *map(batch.floats, ("normhkva", "emerghkva")),
        *(map(numbers, batch.texts(name)) for name in ("kvas", "kvs")),
        batch.each(lib.Alt_CE_Get_NumPhases),
    )
    for name, normal, emergency, kvas, kvs, phases in zip(batch.names(), *columns, strict=True):
        if min(normal, *kvas, *kvs) > 0:
            factor = normal / kvas[0] / phases * (math.sqrt(3) if phases in (2, 3) else 1)
            amperes = tuple(factor * kva / kv for kva, kv in zip(kvas, kvs, strict=True))
            yield f"{kind}.{name}", Rated(amperes, emergency / normal, 0.0, phases)
