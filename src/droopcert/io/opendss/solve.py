"""Solving in the engine, which reports neither a failure to converge nor a trip unless asked.

As in OpenDSS, `Set mode=`, `Solve mode=` and `Reset` return switches and protection to their normal
state. A branch that opens so gets a warning. The script's own solutions run in every mode, since
they move taps, blow fuses and drain storage. If it ends in another mode, the snapshot is taken with
switches and storage as they stand.

A time series with no control, storage or fault runs only its last time step, as the others leave
nothing behind. So does one of over 50 million time steps × nodes, with a warning. A Monte Carlo
solution is skipped with a warning, since each run would leave another circuit. A fault study is
skipped, but its faults are disabled, as the engine leaves them.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise

from droopcert.core.errors import InputError
from droopcert.io.opendss import engine
from droopcert.io.opendss.engine import (
    DEVICES,
    FLOATS,
    INTS,
    REGULATORS,
    ElementBatch,
    EngineError,
    Handle,
    lib,
)
from droopcert.io.opendss.messages import Remarks
from droopcert.io.opendss.syntax import quoted, to_ascii

PROTECTION = ("Fuse", "Recloser", "Relay")
TRIPPED = "Protection tripped while OpenDSS solved the script, and these are left open."
RESET = 'Setting the mode, or "Reset", returned these to their normal state, which is {}.'

Pole = tuple[Handle, int, int]
"""An element, a terminal and a conductor, both from 1."""

ITERATIONS = 500
CONTROL_ITERATIONS = 200
MAX_STEPS = 1_100_000
MAX_NODE_STEPS = 50_000_000
"""The most that one of a script's own time series may take: its time steps times the nodes."""

_CONTROLS_STATIC = 0  # Off is -1, and the timed modes are above.
_HUNTING = 485
_RANDOM = ("m1", "m2", "m3", "mf")
_CLOCKED = ("daily", "yearly", "dutycycle", "time", "dynamic")
_CONTROLS = (*PROTECTION, "SwtControl", *REGULATORS, "GenDispatcher", "ESPVLControl")
_SHAPED = ("Load", "Generator", "PVSystem", "Storage", "StorageController", "Vsource", "Isource")


class Switching:
    """Remembers why a conductor moved, where no line of the script says that it should."""

    def __init__(self) -> None:
        self._moves: dict[Pole, tuple[bool, str, str]] = {}

    @contextmanager
    def watch(self, *, resets: bool = False) -> Iterator[None]:
        """Around a solution or, if it `resets` the controls, a change of mode."""
        before = dict(_poles((*PROTECTION, "SwtControl") if resets else PROTECTION))
        was_open = {pole: _is_open(pole) for pole in before}
        _mend_generators()
        try:
            yield
        finally:
            _mend_generators()
            if moved := [pole for pole in before if _is_open(pole) != was_open[pole]]:
                self._record({pole: before[pole] for pole in moved}, resets)

    def _record(self, moved: dict[Pole, Handle], resets: bool) -> None:
        switches = ElementBatch.of("SwtControl")
        states = zip(switches.objects("switchedobj"), switches.texts("state"), strict=True)
        asked = {element for element, state in states if state.lower() == "open"}
        for pole, control in moved.items():
            now = _is_open(pole)
            name = f"{engine.full_name(pole[0])} by {engine.full_name(control)}"
            self._moves.pop(pole, None)
            if resets and (now or name.rpartition(" by ")[2].startswith("SwtControl.")):
                self._moves[pole] = now, RESET.format("open" if now else "closed"), name
            elif now and pole[0] not in asked:
                self._moves[pole] = now, TRIPPED, name

    def report(self, remarks: Remarks) -> None:
        """Note the moves that still stand. An opening is a warning."""
        for pole, (opened, text, name) in self._moves.items():
            if _is_open(pole) == opened:
                remarks.add("warning" if opened else "read", text, name)


def mend_generator(handle: Handle) -> None:
    """Once a generator is switched, the engine takes open for closed and reports stray currents.

    The opposite move, of a conductor that it does not have, sets that right and does nothing else.
    """
    (lib.Alt_CE_Close if lib.Alt_CE_IsOpen(handle, 1, 0) else lib.Alt_CE_Open)(handle, 1, 99)


def _mend_generators() -> None:
    for handle in ElementBatch.of("Generator").handles:
        if lib.Alt_CE_Get_NumControllers(handle):
            mend_generator(handle)


def _poles(kinds: tuple[str, ...]) -> Iterator[tuple[Pole, Handle]]:
    """The conductors that controls of these kinds switch, each with its control."""
    for batch in map(ElementBatch.of, kinds):
        switched = batch.objects("switchedobj"), batch.ints("switchedterm")
        for control, element, terminal in zip(batch.handles, *switched, strict=True):
            if element and 0 < terminal <= lib.Alt_CE_Get_NumTerminals(element):
                for phase in range(lib.Alt_CE_Get_NumPhases(element)):
                    yield (element, terminal, phase + 1), control


def _is_open(pole: Pole) -> bool:
    return bool(lib.Alt_CE_IsOpen(*pole))


def _settle_controls(remarks: Remarks) -> bool:
    """Solve, with room for more iterations than the script allows. Did the controls settle?"""
    _require_circuit()
    flow, control = lib.Solution_Get_MaxIterations(), lib.Solution_Get_MaxControlIterations()
    lib.Solution_Set_MaxIterations(max(flow, ITERATIONS))
    lib.Solution_Set_MaxControlIterations(max(control, CONTROL_ITERATIONS))
    try:
        engine.run("solve")
    except EngineError as error:
        if error.number != _HUNTING:
            raise
        return False
    finally:
        lib.Solution_Set_MaxIterations(flow)
        lib.Solution_Set_MaxControlIterations(control)
    needed = lib.Solution_Get_MostIterationsDone(), lib.Solution_Get_ControlIterations()
    if needed[0] > flow or needed[1] > control:
        remarks.add("assumed", "The script's iteration limits were too low and were raised.")
    return True


def set_mode(word: str, remarks: Remarks) -> None:
    _require_circuit()
    try:
        engine.run(f"set mode={word}")
    except EngineError as error:
        remarks.add("warning", "OpenDSS could not enter a mode that the script sets.", str(error))


def as_asked(remarks: Remarks) -> None:
    """The script's own `Solve`. In any mode it may move controls, blow fuses and drain storage."""
    _require_circuit()
    mode = _mode()
    if mode == "snap":
        _settle_controls(remarks)
    elif mode in _RANDOM:
        text = "Monte Carlo solutions are not run, as each would leave another circuit."
        remarks.add("warning", text, mode)
    elif mode == "faultstudy":  # It takes a solution for every node, and this is all that lasts.
        engine.run("disable fault.*")
    else:
        remarks.add("read", "The snapshot follows the script's solutions in other modes.", mode)
        steps = lib.Solution_Get_Number()
        if mode in _CLOCKED and steps > 1 and not _needs_every_step(steps, remarks):
            advance(steps - 1)
            lib.Solution_Set_Number(1)
        try:
            _settle_controls(remarks)
        except EngineError as error:
            remarks.add("warning", f"OpenDSS could not finish a {mode} solution.", str(error))
        lib.Solution_Set_Number(steps)


def advance(steps: int) -> None:
    """Move the clock."""
    _require_circuit()
    hours = steps * lib.Solution_Get_StepSize() / 3600
    lib.Solution_Set_dblHour(lib.Solution_Get_dblHour() + hours)


def _needs_every_step(steps: int, remarks: Remarks) -> bool:
    if not any(map(ElementBatch.of, (*_CONTROLS, "Storage", "Fault"))):
        return False
    engine.run("makebuslist")
    if too_long := steps * lib.Circuit_Get_NumNodes() > MAX_NODE_STEPS:
        remarks.add(
            "warning",
            f"Of a series of {steps:,} time steps only the last was run, so controls and storage "
            "may not stand where OpenDSS leaves them.",
        )
    return not too_long


def _mode() -> str:
    return engine.text(lib.Solution_Get_ModeID()).lower()


def _return_to_snapshot(remarks: Remarks) -> None:
    """Setting the mode resets every enabled control, which the script did not ask for."""
    if (mode := _mode()) != "snap":
        remarks.add("assumed", "The mode is reset to snapshot, with switches as they stand.", mode)
        controls = [engine.full_name(h) for k in _CONTROLS for h in ElementBatch.of(k).handles]
        for name in controls:
            lib.Circuit_Disable(to_ascii(name))
        engine.run("set mode=snapshot")
        for name in controls:
            lib.Circuit_Enable(to_ascii(name))


def snapshot(remarks: Remarks, switching: Switching) -> None:
    """The operating point: controls settled, then the power flow refined with them frozen."""
    _require_circuit()
    _return_to_snapshot(remarks)
    for what, factor in ("Load", lib.Solution_Get_LoadMult()), ("Gen", lib.Solution_Get_GenMult()):
        if factor != 1:
            remarks.add("read", f"The script leaves {what}Mult at {factor:g}.")
    if lib.Solution_Get_ControlMode() > _CONTROLS_STATIC:
        lib.Solution_Set_ControlMode(_CONTROLS_STATIC)
        remarks.add("assumed", "The control mode is reset to static, so that controls settle.")
    with switching.watch():
        _disable_open_devices()
        settled = _settle_controls(remarks)
        # A relay may have opened a device, and an isolated part may have no solution.
        if _disable_open_devices() | _earth_floating_nodes() or not lib.Solution_Get_Converged():
            engine.run("init")
            settled = _settle_controls(remarks)
    switching.report(remarks)
    if not settled:
        raise InputError(
            f"its controls do not settle in {CONTROL_ITERATIONS} rounds. "
            'Widen their bands, or add "Set ControlMode=Off".'
        )
    if not lib.Solution_Get_Converged():
        raise InputError(
            f"its power flow does not converge in {ITERATIONS} iterations. "
            "Check the loads, their kV and the line lengths."
        )
    # The engine stops at 1e-4 pu. Rounding error decides how much further a feeder can go.
    tolerance = lib.Solution_Get_Tolerance()
    if not any(_refine(min(tighter, tolerance)) for tighter in (1e-10, 1e-7, tolerance)):
        raise InputError("its power flow does not stay converged. Check the loads and their kV.")
    lib.Solution_Set_Tolerance(tolerance)


def _require_circuit() -> None:
    if not lib.DSS_Get_NumCircuits():
        raise InputError('there is no circuit. Give the master file, which has "New Circuit".')


def _disable_open_devices() -> bool:
    """The engine reports the full current of a load or source that has been opened. Was any?"""
    found = False
    for kind in ("Vsource", *DEVICES):
        for handle in ElementBatch.of(kind).handles:
            for end in range(1, lib.Alt_CE_Get_NumTerminals(handle) + 1):
                if lib.Alt_CE_IsOpen(handle, end, 0):
                    name, found = engine.full_name(handle), True
                    phases = range(1, lib.Alt_CE_Get_NumPhases(handle) + 1)
                    if not all(lib.Alt_CE_IsOpen(handle, end, phase) for phase in phases):
                        raise InputError(
                            f"{name} is partly open. Split it into single-phase parts."
                        )
                    lib.Circuit_Disable(to_ascii(name))
    return found


def _earth_floating_nodes() -> bool:
    """Tie to ground, through 1 GΩ, the nodes whose common voltage nothing may set. Was there any?

    Those of an ungrounded source get rounding error for it. A delta load on an isolated bus gets
    NaN, which also upsets the test for convergence.
    """
    parts = FLOATS.values(lib.Circuit_Get_YNodeVarray)[::2]
    floating = {k for k, part in enumerate(parts, 1) if not math.isfinite(part)}
    sources = ElementBatch.of("Vsource")
    for handle, *z0 in zip(sources.handles, *map(sources.floats, ("r0", "x0")), strict=True):
        if math.hypot(*z0) > 1e9:
            floating.update(filter(None, INTS.values(lib.Alt_CE_Get_NodeRef, handle)))
    names = engine.strings(lib.Circuit_Get_YNodeOrder) if floating else []
    for k in sorted(floating):
        engine.define(f'new "{engine.EARTH}{k}" phases=1 bus1={quoted(names[k - 1])} r=1e9 x=0')
    return bool(floating)


def _refine(tolerance: float) -> bool:
    lib.Solution_Set_Tolerance(tolerance)
    lib.Solution_Set_MaxIterations(150)
    with suppress(EngineError):
        engine.run("_solvenocontrol")
        return bool(lib.Solution_Get_Converged())
    return False


def time_steps() -> Iterator[bool]:
    """Solve the longest shape, at the finest shape's interval. Did it converge?"""
    mode, seconds, count = _schedule()
    controls, tolerance = lib.Solution_Get_ControlMode(), lib.Solution_Get_Tolerance()
    # Monitors and the event log would grow with every step.
    engine.run("batchedit monitor..* enabled=no")
    engine.run(f"set mode={mode} number=1 stepsize={seconds} hour=0 sec=0")
    lib.Solution_Set_ControlMode(min(controls, _CONTROLS_STATIC))
    for _ in range(count):
        lib.Solution_Set_Tolerance(min(tolerance, 1e-7))
        try:
            converged = _settle_controls(Remarks()) and (
                lib.Solution_Get_Converged() or _refine(tolerance)
            )
        except EngineError:
            converged = False
        yield bool(converged)
        engine.run("reset eventlog")
        if not converged:
            lib.YMatrix_Set_SolutionInitialized(False)


def _schedule() -> tuple[str, float, int]:
    used = [
        pair
        for batch in map(ElementBatch.of, _SHAPED)
        for pair in zip(batch.texts("yearly"), batch.texts("daily"), strict=True)
    ]
    # Giving a load a daily shape makes that its yearly one too.
    mode = "yearly" if any(yearly and yearly != daily for yearly, daily in used) else "daily"
    # In yearly mode, PV and storage with no yearly shape follow their daily one.
    names = {(yearly or daily) if mode == "yearly" else daily for yearly, daily in used} - {""}
    if not names:
        raise InputError("nothing in it has a yearly or daily load shape. Give a profile table.")
    interval, span = math.inf, 0.0
    for name in names:
        lib.LoadShapes_Set_Name(to_ascii(name))
        if step := lib.LoadShapes_Get_HrInterval():
            interval, span = min(interval, step), max(span, step * lib.LoadShapes_Get_Npts())
        else:
            hours = FLOATS.values(lib.LoadShapes_Get_TimeArray)
            interval = min([interval, *(b - a for a, b in pairwise([0.0, *hours]) if b > a)])
            span = max([span, *hours])
    seconds = round(interval * 3600, 3)
    if not 0 < seconds <= span * 3600 + 1 or span * 3600 / seconds > MAX_STEPS:
        raise InputError(
            f"its load shapes must make 1 to {MAX_STEPS:,} time steps. Check npts and interval."
        )
    return mode, seconds, round(span * 3600 / seconds)
