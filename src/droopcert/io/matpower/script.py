"""The statements of a MATPOWER `.m` file.

A statement that is not understood is passed over only if it can do no more than set a variable
that the power flow does not read. That variable is then unknown, and so is whatever uses it.

This much of MATLAB is evaluated:

- assignments to variables, fields and existing rows and columns, with `:`, `end` and whole-number
  ranges;
- matrices, with expressions in their cells, `+ - * / ^` with a scalar, `.* ./ .^` and `'`;
- `abs`, `sqrt`, `exp`, `log`, `log10`, `sin`, `cos`, `tan`, `asin`, `acos`, `atan`, `pi`, `Inf`,
  `NaN`;
- `idx_bus`, `idx_brch`, `idx_gen` and `define_constants`;
- `if` on a number, `clear` of other variables by name, comments and `...`.

Brackets nest 50 deep, and a file may compute 10 million values plus 10 for each of its characters.
"""

import re
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.io.matpower.expressions import NAME, Evaluator, NotUnderstood

# What each of MATPOWER's index functions returns, in its order. Columns count from 1.
_INDICES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS "
        "PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
INDEX_FUNCTIONS = {
    function: dict(zip(names.split(), numbers, strict=True))
    for function, (names, numbers) in _INDICES.items()
}
COLUMN = {name: at for function in INDEX_FUNCTIONS.values() for name, at in function.items()}

TABLES = ("baseMVA", "bus", "gen", "branch")
"""The fields that the power flow reads."""

_BETWEEN = re.compile(r"(?:[\s;,]+|[%#].*)*+")
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_HEADER = re.compile(r"[ \t]*(?:(\w+)|\[([\w\s,.]*+)\])[ \t]*=[ \t]*[\w-]+(?:[ \t]*\([\w ,]*\))?")
_OUTPUTS = re.compile(r"\[((?:[\w \t,~]+|\.\.\..*\n)*+)\][ \t]*=")
_EMPTY_CALL = re.compile(r"[ \t]*\([ \t]*\)")
_NEW_STRUCT = re.compile(r"struct\b(?:\(\))?")
_PIECE = re.compile(
    r"""[%#].*|\.\.\..*\n?|(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+"|[A-Za-z]\w*|[\d \t]+|.|\n"""
)
_WORDS = re.compile(r"(?:[A-Za-z]\w*+[ \t]*+)*+")
_EVERYTHING = {"all", "classes", "global", "java", "variables"}
_HARMLESS = {"addpath", "clc", "close", "disp", "display", "format", "fprintf", "tic", "toc"}
_HARMLESS |= {"csvwrite", "dlmwrite", "save", "savecase", "warning", "writematrix", "xlswrite"}
_HARMLESS |= {"figure", "grid", "hold", "legend", "plot", "title", "xlabel", "ylabel"}
_HARMLESS |= {"case_info", "printpf", "rundcpf", "runopf", "runpf"}
"""Commands that only show or write something. None is run."""
_FLOW = {"break", "case", "catch", "continue", "else", "elseif", "otherwise"}
_LOOP_VARIABLE = re.compile(r"[ \t]*\(?[ \t]*(\w+)[ \t]*=")
_VERSION_1 = (*TABLES, "areas", "gencost")
"""What a function returns, by position, if its first output is not a struct."""
_REACHING = {"assignin", "eval", "evalc", "evalin", "feval", "run"}
_OPENERS = {"if", "for", "parfor", "while", "switch", "try", "do", "unwind_protect"}
_CLOSERS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}


def evaluate(text: str, file: str) -> dict[str, Floats | None]:
    """The fields of the case that `text` builds. A field that is not numbers is None."""
    script = _CaseScript(_without_block_comments(re.sub(r"\r\n?", "\n", text)), file)
    script.run()
    fields = dict.fromkeys(script.unknown) | script.values
    if script.outputs:
        return {field: fields[name] for name, field in script.outputs.items() if name in fields}
    prefix = script.prefix
    return {name[len(prefix) :]: fields[name] for name in fields if name.startswith(prefix)}


def _without_block_comments(text: str) -> str:
    kept, depth, last = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        part = text[last : mark.start()]
        kept.append("\n" * part.count("\n") if depth else part)
        depth, last = depth + 1 if mark[1] == "{" else max(depth - 1, 0), mark.end()
    return "".join(kept) + ("" if depth else text[last:])


class _CaseScript(Evaluator):
    prefix = "mpc."
    """What the names of the case's fields start with."""
    outputs: Mapping[str, str] = MappingProxyType({})
    """In a file of version 1, which returns bare tables: the field that each variable is."""
    open_ifs = 0

    def run(self) -> None:
        first = True
        while self._has_more():
            start = self.at
            word = self.match(NAME)
            if word == "function" and first:
                self._header()
            elif word in ("function", "return") or (word in _CLOSERS and not self.open_ifs):
                self._finish(word)
                return
            else:
                try:
                    self._statement(word, start)
                except NotUnderstood as reason:
                    shown = " ".join(self.text[start : start + 50].partition("\n")[0].split())
                    raise self.refusal(
                        f"{shown!r} may change the case and is not understood ({reason}). "
                        "Correct it, or save the case as plain tables with MATPOWER's savecase."
                    ) from None
            first = False

    def _has_more(self) -> bool:
        self.match(_BETWEEN)
        return self.at < len(self.text)

    def _finish(self, word: str) -> None:
        """After the case's own function, only other functions may follow."""
        if word in _CLOSERS and self._has_more() and self.match(NAME) != "function":
            raise self.refusal("this stands after the end of the function. Move or remove it.")

    def _header(self) -> None:
        header = _HEADER.match(self.text, self.at)
        outputs = re.findall(r"\w+", header[1] or header[2]) if header else []
        if not outputs:
            raise self.refusal("the function returns no case. Start with: function mpc = name")
        self.prefix = f"{outputs[0]}."
        if len(outputs) > 1 and not re.search(rf"\b{outputs[0]}\.bus[ \t]*=", self.text):
            self.outputs = dict(zip(outputs, _VERSION_1, strict=False))
        self.match(_HEADER)

    def _statement(self, word: str, start: int) -> None:
        if word == "if":
            self._if(start)
        elif word in ("elseif", "else") and self.open_ifs:
            self._pass_block()
        elif word in _CLOSERS:
            self.open_ifs -= 1
        elif word == "define_constants":
            for constants in INDEX_FUNCTIONS.values():
                self._set_constants(list(constants), constants)
        elif word in _OPENERS:
            self._pass_idle_block(start, NotUnderstood(f"{word} blocks are not run"))
        elif word in ("clear", "clearvars") and self.peek() != "=":
            self._clear()
        elif word in _HARMLESS and word not in self.values and self.peek() != "=":
            self._pass_statement()
        elif word:
            self._assignment(word, start)
        else:
            self._outputs(start)

    def _if(self, start: int) -> None:
        word, outside = "if", self.open_ifs
        self.open_ifs += 1
        try:
            while word in ("if", "elseif") and not self._condition():
                word = self._pass_block("elseif", "else")
        except NotUnderstood as reason:
            self.open_ifs = outside
            self._pass_idle_block(start, reason)

    def _pass_idle_block(self, start: int, reason: NotUnderstood) -> None:
        """Pass over the block from `start` if all that it may set is not needed."""
        self.at, depth = start, 0
        while self._has_more():
            at, word = self.at, self.match(NAME)
            depth += (word in _OPENERS) - (word in _CLOSERS)
            if not depth:
                return
            if word in ("for", "parfor") and (counter := _LOOP_VARIABLE.match(self.text, self.at)):
                self._lose([counter[1]], at, reason)
            if word in ("if", "elseif", "for", "parfor", "while", "switch", "case"):
                rest = self.at
                self._pass_statement()
                # MATLAB needs no comma between a condition and the first statement.
                said = re.sub(r"[=~!<>]=|[%#].*", "", self.text[rest : self.at])
                if said.count("=") > (word in ("for", "parfor")):
                    raise reason
            elif word in _HARMLESS and self.peek() != "=":
                self._pass_statement()
            elif word not in _OPENERS | _CLOSERS | _FLOW:
                self._give_up([word] if word else NAME.findall(self.match(_OUTPUTS)), at, reason)
        raise NotUnderstood("it has no end")

    def _clear(self) -> None:
        if not self.values:
            self._pass_statement()
            return
        names = self.match(_WORDS).split()
        self._end_statement()
        if not names or _EVERYTHING.intersection(names) or any(map(self._is_needed, names)):
            raise NotUnderstood("only other variables than the case may be cleared, by name")
        for name in names:
            self._forget(name)

    def _condition(self) -> bool:
        value = self.expression()
        self._end_statement()
        if value.size != 1 or np.isnan(value):
            raise NotUnderstood("a condition must be one number")
        return bool(value.item())

    def _pass_block(self, *stops: str) -> str:
        """Move past the `end` of this block, or past one of its `stops`, and say which."""
        depth = 0
        while self._has_more():
            start, word = self.at, self.match(NAME)
            if not depth and (word in stops or word in _CLOSERS):
                self.open_ifs -= word in _CLOSERS
                return word
            depth += (word in _OPENERS) - (word in _CLOSERS)
            if word not in ("else", "try"):
                self.at = start
                self._pass_statement()
        raise NotUnderstood("it has no end")

    def _outputs(self, start: int) -> None:
        """`[PQ, PV, ...] = idx_bus` and its like."""
        outputs = self.match(_OUTPUTS)
        if not outputs:
            raise self.unexpected()
        names = re.findall(r"\w+|~", re.sub(r"\.\.\..*", "", outputs))
        self.peek()
        constants = INDEX_FUNCTIONS.get(self.match(NAME), {})
        if len(names) <= len(constants) and not any(map(self._is_needed, names)):
            self.match(_EMPTY_CALL)
            self._end_statement()
            self._set_constants(names, constants)
        else:
            self._give_up(names, start, NotUnderstood("a call of an unknown function"))

    def _set_constants(self, names: list[str], constants: dict[str, int]) -> None:
        for name, value in zip(names, constants.values(), strict=False):
            self.values[name] = np.full((1, 1), float(value))

    def _assignment(self, name: str, start: int) -> None:
        try:
            if self.take("("):
                self._assign_part(name)
                return
            self.expect("=")
            self.peek()
            if f"{name}." == self.prefix and not self._has_fields() and self.match(_NEW_STRUCT):
                self._end_statement()
                return
            value = self.expression()
            self._end_statement()
            if self._is_needed(name) and name not in self._tables():
                raise NotUnderstood("it replaces the case")
            self.spend(value.size)
            self._forget(name)
            self.values[name] = value.copy()
        except NotUnderstood as reason:
            self._give_up([name], start, reason)

    def _assign_part(self, name: str) -> None:
        table = self.variable(name)
        place = self.subscripts(table.shape)
        self.expect("=")
        value = self.expression()
        self._end_statement()
        if not value.size:
            raise NotUnderstood("deleting rows or columns is not run; a status of 0 takes one out")
        shape = (place[0].size, place[1].size)
        if value.size != 1 and value.shape != shape and not (1 in shape and value.T.shape == shape):
            raise NotUnderstood("the two sides differ in size")
        table[place] = value.item() if value.size == 1 else value.reshape(shape).copy()

    def _has_fields(self) -> bool:
        self.spend(10, len(self.values))
        return any(name.startswith(self.prefix) for name in self.values)

    def _tables(self) -> list[str]:
        """The variables that the power flow reads."""
        return [*self.outputs][: len(TABLES)] or [self.prefix + table for table in TABLES]

    def _is_needed(self, name: str) -> bool:
        parts = f"{name}."
        return parts == self.prefix or parts.startswith(tuple(f"{t}." for t in self._tables()))

    def _forget(self, name: str) -> None:
        """Drop a variable, with its fields if it is a struct."""
        self.spend(len(self.values))
        for old in [old for old in self.values if f"{old}.".startswith(f"{name}.")]:
            del self.values[old]

    def _give_up(self, names: list[str], start: int, reason: NotUnderstood) -> None:
        """Pass over the statement from `start` if it only sets `names`, which are not needed."""
        self._lose(names, start, reason)
        self.at = start
        if not self._pass_statement():
            self.at = start
            raise NotUnderstood("it is not an assignment")

    def _lose(self, names: list[str], start: int, reason: NotUnderstood) -> None:
        """From `start` on these variables are unknown, which the case's own may not be."""
        if any(map(self._is_needed, names)):
            raise reason
        for name in names:
            self._forget(name)
            self.unknown[name] = start

    def _end_statement(self) -> None:
        if self.peek() not in ("", ";", ",", "\n"):
            raise self.unexpected()

    def _pass_statement(self) -> bool:
        """Move to the end of this statement, and say whether it is an assignment."""
        start, depth, assigns = self.at, 0, False
        while (piece := self.match(_PIECE)) and (depth or piece not in (";", ",", "\n")):
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            assigns |= piece == "=" and not depth
            if piece in _REACHING:
                raise NotUnderstood(f"{piece} can set any variable")
            if depth < 0:
                break
        if depth:
            self.at = start
            raise NotUnderstood("its brackets do not match")
        return assigns
