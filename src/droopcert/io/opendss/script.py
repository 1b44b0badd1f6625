"""Running a script, a line at a time.

A line reaches the engine as it was typed, unless it names a file or asks for output. Reports are
skipped. The engine never learns where the user's files are: it reads copies, in its scratch folder.
"""

from contextlib import nullcontext, suppress
from functools import cache
from itertools import takewhile
from pathlib import Path

from droopcert.core.errors import InputError
from droopcert.io.opendss import engine, rules, solve
from droopcert.io.opendss.engine import EngineError, Property, expand, lib
from droopcert.io.opendss.files import Workspace
from droopcert.io.opendss.messages import Remarks
from droopcert.io.opendss.solve import Switching, mend_generator
from droopcert.io.opendss.syntax import (
    Pair,
    Vocabulary,
    bare,
    joined,
    pairs,
    quoted,
    statements,
)

MAX_DEPTH = 64


class _PlacedError(InputError):
    """Its message already starts with a file and line."""


class Script:
    def __init__(self, remarks: Remarks) -> None:
        self.workspace = Workspace()
        self.switching = Switching()
        self._remarks = remarks
        self._commands, self._options = engine.commands(), engine.options()
        self._variables: list[str] = []
        self._defined: set[tuple[str, str]] = set()
        self._open: list[Path] = []
        self._line = 0

    def run(self, path: Path) -> None:
        if path in self._open:
            raise InputError(f"{path.name} redirects to itself, in a loop. Remove this line.")
        if len(self._open) >= MAX_DEPTH:
            raise InputError(f"redirects are nested over {MAX_DEPTH} deep. Flatten them.")
        text = self.workspace.text(path)
        self._open.append(path)
        self.workspace.folder = self.workspace.home(path)
        for self._line, line in statements(text):
            try:
                self._statement(line)
            except _PlacedError:
                raise
            except InputError as error:
                raise _PlacedError(f"{path}, line {self._line}: {error}") from None
            self.workspace.discard_copies()
        self._open.pop()

    def _statement(self, line: str) -> None:
        words = pairs(line)
        if words and bare(words[0][0]):
            self._assign(words)
        elif words and (verb := expand(words[0][1])):
            self._command(self._commands.name(verb), words[1:], line)

    def _command(self, command: str, words: list[Pair], line: str) -> None:
        first = expand(words[0][1]) if words else ""
        match command:
            case "new" | "edit" | "batchedit":
                self._edit(command, first, words, line)
            case "more" | "m" | "~":
                self._more(words, line)
            case "open" | "close" | "enable" | "disable":
                self._switch(command, first, words[1:], line)
            case "set":
                self._set(words)
            case "solve" | "solveall":
                self._set(words[1:] if first.lower() == "all" and not words[0][0] else words)
                with self.switching.watch():
                    solve.as_asked(self._remarks)
            case "next":  # The engine's own crashes.
                solve.advance(1)
            case "estimate":  # It allocates loads, and exports a report.
                self._statement("allocateloads")
            case "redirect" | "compile":
                self._include(command, first)
            case "buscoords" | "latlongcoords":
                self._coordinates(command, first)
            case "cd":
                self._change_folder(first)
            case "clear" | "clearall":
                if lib.DSS_Get_NumCircuits():
                    self._note("left out", "Circuits that the script cleared; the last is read.")
                self.switching = Switching()
                self._defined.clear()
                for each in ("clear", *self._variables):  # The engine would forget these.
                    engine.run(each)
            case "var":
                self._variables.append(line)
                engine.run(line)
            case _ if command in rules.COMMANDS:
                switches = command in rules.SWITCHING_COMMANDS
                with self.switching.watch(resets=command == "reset") if switches else nullcontext():
                    engine.run(line)
            case _ if command in rules.SKIPPED_COMMANDS:
                if command in rules.WRITING_COMMANDS and not self._write(command, words):
                    self.workspace.unwritten = command.title()
                self._skip(command)
            case _:
                raise InputError(
                    f'"{command}" is not run, and the circuit may depend on it. Remove it, or run '
                    'the script in OpenDSS and read what "Save Circuit" writes.'
                )

    def _edit(self, command: str, target: str, words: list[Pair], line: str) -> None:
        kind, name = key = _class_and_name(target)
        if not name or (kind != "circuit" and kind not in engine.classes()):
            raise InputError(f'"{target}" is not an OpenDSS object. Write it as Class.name.')
        if kind == "circuit" and command != "new":
            self._note("warning", "OpenDSS ignores edits of a Circuit; edit Vsource.source.")
            return
        if kind == "circuit" and lib.DSS_Get_NumCircuits():
            raise InputError(
                'a second circuit. Put "Clear" before it, or make it a second Vsource.'
            )
        if command == "edit" and key not in self._defined and not engine.find(*key):
            self._ignored(f'there is no {kind} "{name}"')
        if (
            safe := self._screened("vsource" if kind == "circuit" else kind, words[1:])
        ) is not None:
            line = f"{command} {words[0][1]} {safe}"
        if command == "new" and key not in self._defined and kind not in ("circuit", "vsource"):
            self._defined.add(key)
            engine.define(line)
        else:
            engine.run(line)
        if kind == "circuit":
            # Some modes write a file named after the case, and a circuit's name could be a path.
            engine.run("set casename=case")

    def _assign(self, words: list[Pair]) -> None:
        """`Class.name.property=value`, where what is left out is the active object's."""
        target, _, name = bare(words[0][0]).rpartition(".")
        if target:
            engine.run(f"set object={quoted(target)}")
        words = [(quoted(name), words[0][1]), *words[1:]]
        self._more(words, f"more {joined(takewhile(lambda word: word[1], words))}")

    def _more(self, words: list[Pair], line: str) -> None:
        if not (kind := _active_class()):
            raise InputError('there is nothing to continue. Start with "New" or "Edit".')
        safe = self._screened(kind, words)
        engine.run(line if safe is None else f"more {safe}")

    def _switch(self, command: str, target: str, words: list[Pair], line: str) -> None:
        engine.run(line)
        kind, name = _class_and_name(target)
        if name == "*" and kind in engine.classes():
            return
        if not (element := engine.find(kind, name)):
            self._ignored(f'there is no "{target}"')
        elif command in ("open", "close"):
            if kind == "generator":
                mend_generator(element)
            counts = lib.Alt_CE_Get_NumTerminals(element), lib.Alt_CE_Get_NumConductors(element)
            for what, word, most in zip(("terminal", "conductor"), words, counts, strict=False):
                if (value := expand(word[1])).isdecimal() and float(value) > most:
                    self._ignored(f"{target} has no {what} {value}")

    def _screened(self, kind: str, words: list[Pair]) -> str | None:
        """The properties with copies for files and without output, if they have any such."""
        vocabulary, special = _class(kind)
        kept = self._until_blank(words)
        # A dynamic expression gives its element more properties.
        typed = list(vocabulary.spell(kept, strict=vocabulary.find("dynamiceq") < 0))
        safe = [(name, self._value(kind, name, word, special.get(name))) for name, word in typed]
        if kind == "fuse":  # Its "action" corrupts the engine's memory, and this means the same.
            safe = [
                ("state", quoted(f"{expand(v)} " * 6)) if k == "action" else (k, v) for k, v in safe
            ]
        if safe == typed and len(kept) == len(words):
            return None
        return joined(pair for pair in safe if pair[1])

    def _until_blank(self, words: list[Pair]) -> list[Pair]:
        kept = list(takewhile(lambda word: bare(word[1]), words))
        if any(bare(value) for _, value in words[len(kept) :]):
            self._note("warning", "OpenDSS ignores the rest of a line after an empty value.")
        return kept

    def _value(self, kind: str, name: str, word: str, prop: Property | None) -> str:
        """The word to give the engine, or none. A plain property comes with no `prop`."""
        if prop is None:
            return word if name in rules.FREE_TEXT else self._data(word)
        value = expand(word)
        if prop.name in rules.TEXT_FILES | rules.BINARY_FILES:
            return self._copy(prop.name, value)
        if prop.is_file and value.lower() != "none":
            raise InputError(
                f"{prop.name}={value} would load a native library, which is never done. "
                "Use one of the built-in models."
            )
        if prop.is_action and rules.allows_action(kind, value):
            return word
        self._skip(f"{kind}.{prop.name}")
        return ""

    def _data(self, word: str) -> str:
        """A value as typed, or with a copy for the file that it takes its numbers from."""
        if ("=" in word or "@" in word) and (parts := pairs(expand(word).strip())):
            (name, file), *settings = parts
            for form in ("file", *rules.BINARY_FILES):
                if bare(name) and form.startswith(bare(name).lower()):
                    return quoted(joined([(form, self._copy(form, expand(file))), *settings]))
        return word

    def _set(self, words: list[Pair]) -> None:
        for name, word in self._options.spell(self._until_blank(words)):
            if name == "datapath":
                self._change_folder(expand(word))
            elif name in rules.SKIPPED_OPTIONS:
                self._skip(f"set {name}")
            elif name == "mode":
                with self.switching.watch(resets=True):
                    solve.set_mode(word, self._remarks)
            else:
                engine.run(f"set {name}={self._data(word)}")

    def _write(self, command: str, words: list[Pair]) -> bool:
        """Write a script to the scratch folder, in case it is read later. Could that be done?"""
        if command not in rules.WRITERS or not lib.DSS_Get_NumCircuits():
            return False
        names, output = rules.WRITERS[command]
        try:
            given = dict(Vocabulary(f"an argument of {command}", names).spell(words))
            if command == "save":
                # Each meter's name becomes that of a folder.
                meters = "".join(engine.strings(lib.Meters_Get_AllNames))
                whole = "circuit".startswith(expand(given.get("class", "?")).lower())
                if not whole or set(meters) & set("./\\:"):
                    return False
                given = {"class": "circuit", "dir": given.get("dir", "")}
                default = engine.text(lib.Circuit_Get_Name())
            elif expand(given.get("how", "")).lower().startswith("r"):
                return False  # At random.
            else:
                loads = expand(given.get("what", "")).lower().startswith("l")
                default = "DistLoads.dss" if loads else "DistGenerators.dss"
            name = expand(given.pop(output, "")) or default
            engine.run(
                f"{command} {joined([*given.items(), (output, self.workspace.divert(name))])}"
            )
        except InputError:
            return False
        return True

    def _include(self, command: str, name: str) -> None:
        space = self.workspace
        if space.unwritten:
            self._note(
                "warning", f'Files read after a skipped "{space.unwritten}" may be out of date.'
            )
        folder, line = space.folder, self._line
        path = space.find(name, ".dss")
        self.run(path)
        space.folder, self._line = space.home(path) if command == "compile" else folder, line

    def _coordinates(self, command: str, name: str) -> None:
        try:
            copy = self.workspace.copy(name)
            with suppress(EngineError):
                engine.run("makebuslist")
            engine.run(f"{command} {copy}")
        except InputError as error:
            self._note("warning", f"Bus coordinates are missing: {error}")

    def _change_folder(self, name: str) -> None:
        folder = self.workspace.locate(name)
        if folder and folder.is_dir():
            self.workspace.folder = self.workspace.home(folder / "any")
        else:
            self._note("warning", f"There is no folder {name}, so the script's own is used.")

    def _copy(self, form: str, name: str) -> str:
        return self.workspace.copy(name, binary=form in rules.BINARY_FILES)

    def _skip(self, what: str) -> None:
        text = "Reports and file output, which do not change the snapshot, were not run."
        self._remarks.add("left out", text, what)

    def _ignored(self, why: str) -> None:
        text = "OpenDSS accepts lines that name something that is not there. Check them."
        self._remarks.add("warning", text, f"{self._open[-1].name}, line {self._line}: {why}")

    def _note(self, topic: str, text: str) -> None:
        self._remarks.add(topic, text, f"{self._open[-1].name}, line {self._line}")


def _class_and_name(target: str) -> tuple[str, str]:
    kind, _, name = target.partition(".")
    return kind.lower(), (expand(name) if name.startswith("@") else name).lower()


def _active_class() -> str:
    kind = engine.text(lib.ActiveClass_Get_ActiveClassName()).lower()
    lib.Error_Get_Number()
    return kind


@cache
def _class(kind: str) -> tuple[Vocabulary, dict[str, Property]]:
    properties = engine.classes()[kind]
    vocabulary = Vocabulary(f"a property of a {kind}", (prop.name for prop in properties))
    return vocabulary, {prop.name: prop for prop in properties if not rules.is_plain(prop)}
