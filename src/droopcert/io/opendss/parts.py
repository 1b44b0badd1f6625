"""What a branch's matrix hides: a resistor in parallel, an R-L in series, a rated voltage."""

import cmath
import math
from array import array
from collections.abc import Callable

from droopcert.io.opendss import engine
from droopcert.io.opendss.engine import FLOATS, INTS, ElementBatch, Handle, lib
from droopcert.io.opendss.messages import Element, Remarks
from droopcert.io.opendss.syntax import quoted

_UNLIKE = (
    "The steps of a capacitor are tuned to unlike harmonics, and are taken as one capacitance. "
    "Enter each step as a Capacitor of its own."
)


def windings() -> list[tuple[int, float]]:
    """As `Snapshot.windings`. A single winding between two phases tells no voltage to ground."""
    found = []
    for kind, rating in (("Transformer", "kvs"), ("Vsource", "basekv"), ("Storage", "kv")):
        batch = ElementBatch.of(kind)
        for handle, text in zip(batch.handles, batch.texts(rating), strict=True):
            nodes, phases = (
                INTS.values(lib.Alt_CE_Get_NodeRef, handle),
                lib.Alt_CE_Get_NumPhases(handle),
            )
            width = lib.Alt_CE_Get_NumConductors(handle)
            for k, kv in enumerate(numbers(text)):
                own = [node for node in nodes[k * width : (k + 1) * width] if node]
                if own and (phases == 3 or len(own) == phases == 1):
                    found.append((own[0], kv / math.sqrt(phases)))
    return found


def series_ohms(remarks: Remarks) -> dict[str, complex]:
    """For each capacitor with an R-L in series, that of the steps that are closed.

    Those of an open bank all count. Steps that are tuned alike act as one.
    """
    found: dict[str, complex] = {}
    for enabled in (True, False):
        banks = ElementBatch.of("Capacitor", enabled=enabled)
        columns = (map(numbers, banks.texts(name)) for name in ("r", "xl", "cuf", "states"))
        for handle, r, x, sizes, states in zip(banks.handles, *columns, strict=True):
            whole = not (enabled and any(states)) or lib.Alt_CE_IsOpen(handle, 1, 0)
            on = [k for k, state in enumerate(states) if state or whole]
            ohms = [complex(r[k], x[k]) for k in on]
            if any(ohms):
                tuning = [z * sizes[k] for z, k in zip(ohms, on, strict=True)]
                alike = all(ohms) and all(cmath.isclose(t, tuning[0], rel_tol=1e-3) for t in tuning)
                if alike:
                    found[engine.full_name(handle)] = 1 / sum(1 / z for z in ohms)
                else:
                    remarks.omit(_UNLIKE, engine.full_name(handle), overturns=True)
        reactors = ElementBatch.of("Reactor", enabled=enabled)
        values = map(reactors.floats, ("r", "x", "rp"))
        for name, ohm, reactance, rp in zip(reactors.names(), *values, strict=True):
            if reactance < 0 < ohm and not rp:
                found[f"Reactor.{name}"] = ohm
    return found


def parallel_resistors(rebuild: Callable[[], None]) -> dict[str, bytes]:
    """For each damped reactor, the matrix of its resistor. This takes them out of the circuit.

    The engine ignores Rp and Parallel beside some other properties, so its own matrices decide.
    """
    reactors = ElementBatch.of("Reactor")
    columns = reactors.handles, reactors.floats("rp"), reactors.ints("parallel")
    damped = [handle for handle, rp, parallel in zip(*columns, strict=True) if rp or parallel]
    if not damped:
        return {}
    matrices = [list(map(_matrix, damped))]
    for edit in ("rp=1e30", "parallel=no"):
        for handle in damped:
            engine.run(f"edit {quoted(engine.full_name(handle))} {edit}")
        rebuild()
        matrices.append(list(map(_matrix, damped)))
    found = {}
    for handle, whole, undamped, in_series in zip(damped, *matrices, strict=True):
        # With Parallel=yes, all of the conductance is the resistor's.
        rest = undamped if undamped == in_series else [0.0] * len(whole)
        resistor = [
            (a - b) * (k % 2 == 0) for k, (a, b) in enumerate(zip(whole, rest, strict=True))
        ]
        if max(map(abs, resistor)) > 1e-9 * max(map(abs, whole)):
            found[engine.full_name(handle)] = array("d", resistor).tobytes()
    return found


def with_parts(
    elements: list[Element], series: dict[str, complex], resistors: dict[str, bytes]
) -> list[Element]:
    return [
        each._replace(series=series.get(each.name, 0), resistor=resistors.get(each.name, b""))
        if each.name in series or each.name in resistors
        else each
        for each in elements
    ]


def _matrix(handle: Handle) -> list[float]:
    return FLOATS.values(lib.Alt_CE_Get_YPrim, handle)


def numbers(text: str) -> list[float]:
    return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
