"""What a script really uses, of all that the inventory warns of or does not know."""

from droopcert.core.errors import InputError, listed
from droopcert.io.inventory import UNKNOWN, Entry, classes_with, entries, entry_of
from droopcert.io.opendss import engine
from droopcert.io.opendss.engine import CONTEXT, DEVICES, INTS, ElementBatch, Handle, ffi, lib
from droopcert.io.opendss.messages import Remarks

_FORMAT = "OpenDSS"
_IMPEDANCES = "mvasc3 isc3 r1 x1 z1 puz1 model"
"""Any of these gives a Vsource an impedance of the script's own."""


def refuse_classes() -> None:
    for kind, entry in classes_with(_FORMAT, "refusal").items():
        if names := [f"{kind}.{name}" for name in ElementBatch.of(kind).names()]:
            reason = entry.reason[0].lower() + entry.reason[1:]
            raise InputError(f"{listed(names, len(names))}: {reason}")


def remark_on_usage(remarks: Remarks) -> None:
    for index, (kind, properties) in enumerate(engine.classes().items(), 1):
        if not (count := lib.Obj_GetCount(CONTEXT, index)):
            continue
        every = ffi.unpack(lib.Obj_GetListPointer(CONTEXT, index), count)
        if not entry_of(_FORMAT, kind):
            remarks.add("warning", UNKNOWN, *map(engine.full_name, every))
            continue
        for name in (each.name for each in properties if not entry_of(_FORMAT, kind, each.name)):
            for handle in _setting(every, kind, name):
                remarks.add("warning", UNKNOWN, f"{name} of {engine.full_name(handle)}")
        for word, entry in entries(_FORMAT, kind).items():
            if entry.effect in ("warning", "objection"):
                _remark(remarks, entry, _using(ElementBatch.of(kind), kind, word))
    sources = ElementBatch.of("Vsource").handles
    given = [h for name in _IMPEDANCES.split() for h in _setting(sources, "vsource", name)]
    if names := [engine.full_name(handle) for handle in sources if handle not in given]:
        text = "The script gives no short-circuit power, so the grid has the engine's 2,000 MVA."
        remarks.add("assumed", text, *names)


def _using(batch: ElementBatch, kind: str, word: str) -> list[Handle]:
    """Those that use a property, or one value of it. With no `word`, all do."""
    name, _, value = word.partition("=")
    if not name:
        return batch.handles
    batch = ElementBatch(_setting(batch.handles, kind, name))
    if kind == "load":  # Rneut does nothing if it is negative, or if the neutral is ground itself.
        columns = zip(batch.handles, batch.floats("rneut"), batch.ints("conn"), strict=True)
        wye = [handle for handle, ohms, delta in columns if ohms >= 0 and not delta]
        return [handle for handle in wye if INTS.values(lib.Alt_CE_Get_NodeRef, handle)[-1]]
    texts = zip(batch.handles, batch.texts(name), strict=True)
    return [handle for handle, text in texts if (text == value if value else text)]


def _setting(handles: list[Handle], kind: str, name: str) -> list[Handle]:
    """Those whose property the script has set."""
    place = [each.name for each in engine.classes()[kind]].index(name) + 1
    return [handle for handle in handles if lib.Obj_GetPropSeqPtr(handle)[place]]


def _remark(remarks: Remarks, entry: Entry, handles: list[Handle]) -> None:
    """What is said of a load, a generator or a reactor holds only while that is in the circuit."""
    for name in map(engine.full_name, handles):
        if name.partition(".")[0] in (*DEVICES, "Reactor"):
            remarks.omit(entry.reason, name, overturns=entry.effect == "objection")
        else:
            remarks.add("warning", entry.reason, name)
