"""The numbers in a `.mat` file of format 5, which is what MATLAB's `save -v6` and `-v7` write.

SciPy's `loadmat` can crash the interpreter on a damaged file and unpacks without limit, so
the little that a case needs is read here. A file is a 128-byte header and then elements, each a
type, a length and its bytes. A matrix is an element that holds its flags, shape, name and data.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError
from droopcert.io.files import read_bytes

MAX_UNPACKED = 1_000_000_000

_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _NUMERIC, _COMPLEX = 2, range(6, 16), 0x800
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}

_Fields = dict[str, Floats | None]


def read_fields(path: Path) -> _Fields:
    """The fields of the file's case. A field that is not real numbers is None."""
    found = read_variables(path)
    cases = [name.removesuffix("bus") for name in found if name.rpartition(".")[2] == "bus"]
    if len(cases) > 1 and "mpc." not in cases:
        raise InputError(f"{path}: holds {len(cases)} cases. Name the one to read mpc.")
    prefix = cases[0] if len(cases) == 1 else "mpc."
    return {name[len(prefix) :]: found[name] for name in found if name.startswith(prefix)}


def read_variables(path: Path) -> _Fields:
    """Every matrix by its name, and every struct's fields as in "mpc.bus"."""
    data = read_bytes(path)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        raise InputError(f"{path}: not a .mat file of version 5 to 7. Save it again with -v7.")
    found: _Fields = {}
    allowance = MAX_UNPACKED
    try:
        for kind, body in _elements(memoryview(data)[128:], order):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                unpacked = stream.decompress(body, allowance + 1)
                allowance -= len(unpacked)
                if allowance < 0 or not stream.eof:
                    raise ValueError
                ((kind, body),) = _elements(memoryview(unpacked), order)
            if kind == _MATRIX:
                found.update(_variable(body, order))
    except (ValueError, KeyError, IndexError, struct.error, zlib.error):
        raise InputError(
            f"{path}: damaged, or over {MAX_UNPACKED / 1e6:,.0f} MB unpacked. "
            "Save the case alone, with MATPOWER's savecase."
        ) from None
    return found


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes share a word with their type and length.
            yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _variable(body: memoryview, order: str, field: str = "") -> _Fields:
    """A matrix by its name or, for a single struct that is not itself a `field`, its fields."""
    if not body:
        return {field: np.empty((0, 0))}
    (_, flag_bytes), (_, shape_bytes), (_, name_bytes), *parts = _elements(body, order)
    (flags,) = struct.unpack_from(f"{order}I", flag_bytes)
    name = field or str(name_bytes, "latin-1")
    if flags & 0xFF != _STRUCT and (flags & 0xFF not in _NUMERIC or flags & _COMPLEX):
        return {name: None}
    shape = np.frombuffer(shape_bytes, f"{order}i4").tolist()
    if flags & 0xFF in _NUMERIC and len(shape) == 2:
        cells = np.frombuffer(parts[0][1], order + _TYPES[parts[0][0]])
        with np.errstate(invalid="ignore"):
            return {name: cells.astype(np.float64).reshape(shape, order="F")}
    if field or shape != [1, 1]:
        return {name: None}
    (width,), labels = struct.unpack_from(f"{order}i", parts[0][1]), bytes(parts[1][1])
    fields: _Fields = {}
    for at, (_, value) in zip(range(0, len(labels), width), parts[2:], strict=True):
        label = labels[at : at + width].partition(b"\0")[0].decode("latin-1")
        fields.update(_variable(value, order, f"{name}.{label}"))
    return fields
