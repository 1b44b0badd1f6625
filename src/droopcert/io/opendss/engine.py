"""The engine's C interface, for the child process only.

This is the library that OpenDSSDirect.py installs and calls. Its Python layer is bypassed, as
importing that (with NumPy and pandas) takes longer than solving most feeders.

DSS C-API 0.14.5 has these faults, and the reader follows what the script means:

- `action=` on a `Fuse` corrupts its memory, so `state=` is set. `Next` crashes it, so the clock is
  moved.
- A `Generator` that was closed, or has a relay, becomes an impedance with stray currents. It keeps
  its model here.
- An open load, generator or source still reports its current, so it is disabled.
- A delta load on an isolated bus gives NaN, and a feeder with no path to ground gives rounding
  error as its common voltage. Both are solved with 1 GΩ to ground there.
- A source with `X0=1e99` loses `X1` in rounding. That is followed, with a warning to use about
  `1e6`.

Variables also outlast `Clear`, which in the engine they do not.
"""

import json
from functools import cache
from typing import Any, NamedTuple

from dss_python_backend import ffi as ffi
from dss_python_backend import lib as lib

from droopcert.core.errors import InputError
from droopcert.io.opendss.syntax import Vocabulary, bare, from_ascii, quoted, to_ascii

Handle = Any
CONTEXT = lib.ctx_Get_Prime()
DEVICES = ("Load", "Generator", "PVSystem", "Storage", "IndMach012", "Isource", "VCCS")
REGULATORS = ("RegControl", "CapControl", "InvControl", "ExpControl", "StorageController")
EARTH = "Reactor.earth of node "
"""Starts the names of elements that help the engine to solve, and are no part of the feeder."""


class EngineError(InputError):
    """An error that the engine reported, with its number."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.number = number


class Property(NamedTuple):
    name: str
    is_file: bool
    is_action: bool


def start() -> None:
    """Turn off whatever would leave the process. `rules` keeps such commands away as well."""
    lib.DSS_Set_AllowForms(False)
    lib.DSS_Set_AllowEditor(False)
    lib.DSS_Set_AllowDOScmd(False)
    lib.DSS_Set_AllowChangeDir(False)


def run(command: str) -> None:
    lib.Text_Set_Command(to_ascii(command))
    check()


def define(command: str) -> None:
    """Run a `New` whose name is known to be new, without the engine's search for a duplicate.

    That search makes compiling quadratic: 20 s in place of 1 s for 100,000 elements.
    """
    if not lib.DSS_Get_NumCircuits() or lib.Settings_Get_AllowDuplicates():
        return run(command)
    lib.Settings_Set_AllowDuplicates(True)
    try:
        return run(command)
    finally:
        lib.Settings_Set_AllowDuplicates(False)


def check() -> None:
    """Raise the engine's last error, if there is one."""
    if number := lib.Error_Get_Number():
        message = text(lib.Error_Get_Description())
        # The long form wraps its cause in boilerplate; the short form echoes the command.
        cause = message.partition("Error Description:")[2].partition("Probable Cause:")[0]
        cause = " ".join((cause or message.strip().partition("\n")[0]).split())
        raise EngineError(number, f"OpenDSS says: {cause[:300]}")


def text(pointer: Any) -> str:
    return from_ascii(ffi.string(pointer)) if pointer else ""


def expand(word: str) -> str:
    """A word without its quotes, and with the value that the engine holds for a leading `@name`."""
    if not (plain := bare(word)).startswith("@"):
        return plain
    run(f"var {quoted(plain)}")
    return text(lib.Text_Get_Result())


def commands() -> Vocabulary:
    places = range(1, lib.DSS_Executive_Get_NumCommands() + 1)
    return Vocabulary("a command", (text(lib.DSS_Executive_Get_Command(k)) for k in places))


def options() -> Vocabulary:
    places = range(1, lib.DSS_Executive_Get_NumOptions() + 1)
    return Vocabulary("an option", (text(lib.DSS_Executive_Get_Option(k)) for k in places))


@cache
def classes() -> dict[str, list[Property]]:
    """The properties of each class, in order."""
    schema = json.loads(ffi.string(lib.DSS_ExtractSchema(CONTEXT, False)))
    return {
        kind["name"].lower(): [
            Property(p["name"].lower(), "IsFilename" in p["flags"], p["type"] == "StringEnumAction")
            for p in kind["properties"]
        ]
        for kind in schema["classes"]
    }


def find(kind: str, name: str) -> Handle:
    """The object of that class and name, which is false if there is none."""
    if kind not in classes():
        return ffi.NULL
    found = lib.Obj_GetHandleByName(CONTEXT, list(classes()).index(kind) + 1, to_ascii(name))
    lib.Error_Get_Number()
    return found


def full_name(handle: Handle) -> str:
    return f"{text(lib.Obj_GetClassName(handle))}.{text(lib.Obj_GetName(handle))}"


class _Buffer:
    """An array that the engine fills, and grows as needed."""

    def __init__(self, ctype: str) -> None:
        self.pointer, self.size = ffi.new(f"{ctype}**"), ffi.new("int32_t[4]")
        self.width = ffi.sizeof(ctype)

    def raw(self, function: Any, *arguments: Any) -> bytes:
        self.size[0] = 0
        function(self.pointer, self.size, *arguments)
        return bytes(ffi.buffer(self.pointer[0], self.size[0] * self.width))

    def values(self, function: Any, *arguments: Any) -> list[Any]:
        self.size[0] = 0
        function(self.pointer, self.size, *arguments)
        return list(ffi.unpack(self.pointer[0], self.size[0])) if self.size[0] else []


FLOATS, INTS, _HANDLES = _Buffer("double"), _Buffer("int32_t"), _Buffer("void*")


def strings(function: Any, *arguments: Any) -> list[str]:
    result = _Buffer("char*")
    found = [text(pointer) for pointer in result.values(function, *arguments)]
    lib.DSS_Dispose_PPAnsiChar(result.pointer, result.size[1])
    return found


class ElementBatch:
    """Objects of one class, whose properties are fetched in one call each."""

    def __init__(self, handles: list[Handle]) -> None:
        self.handles = handles
        self._array = ffi.new("void*[]", handles), len(handles)

    @classmethod
    def of(cls, kind: str, *, enabled: bool = True) -> "ElementBatch":
        index = list(classes()).index(kind.lower()) + 1
        count = lib.Obj_GetCount(CONTEXT, index)
        every = cls(ffi.unpack(lib.Obj_GetListPointer(CONTEXT, index), count) if count else [])
        states = zip(every.handles, every.ints("enabled"), strict=True)
        return cls([handle for handle, state in states if bool(state) == enabled])

    def names(self) -> list[str]:
        return [text(lib.Obj_GetName(handle)) for handle in self.handles]

    def floats(self, name: str) -> list[float]:
        return FLOATS.values(lib.Batch_GetFloat64S, *self._array, name.encode()) if self else []

    def ints(self, name: str) -> list[int]:
        return INTS.values(lib.Batch_GetInt32S, *self._array, name.encode()) if self else []

    def texts(self, name: str) -> list[str]:
        return strings(lib.Batch_GetAsStringS, *self._array, name.encode()) if self else []

    def objects(self, name: str) -> list[Handle]:
        return _HANDLES.values(lib.Batch_GetObjectS, *self._array, name.encode()) if self else []

    def each(self, function: Any) -> list[Any]:
        return list(map(function, self.handles))

    def joined(self, result: _Buffer, function: Any) -> bytes:
        return b"".join([result.raw(function, handle) for handle in self.handles])

    def currents(self) -> bytes:
        return FLOATS.raw(lib.Alt_CEBatch_Get_Currents, *self._array) if self else b""

    def __len__(self) -> int:
        return len(self.handles)
