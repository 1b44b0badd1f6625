"""Pages on the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rich.console import Console
from rich.table import Table
from rich.text import Text

from droopcert.cli.streams import emit

if TYPE_CHECKING:
    from droopcert.report.page import Page, Section

_STYLES = {"good": "bold green", "warn": "bold yellow", "bad": "bold red", "": ""}
_WIDTH = 100


def printable(text: str) -> str:
    """Names come from the user's files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def show(page: Page) -> None:
    from droopcert.report.page import Section

    console = Console(highlight=False)
    console.width = min(console.width, _WIDTH) if console.is_terminal else _WIDTH
    verdict = Text(page.verdict.upper(), _text(page.verdict).style)
    with console.capture() as captured:
        console.print(*([verdict] if verdict else []), _text(page.subject))
        console.print(_text(page.summary))
        if page.caution:
            console.print(Text(page.caution, _STYLES["bad"]))
        for warning in page.warnings:
            console.print(Text("Warning:", _STYLES["warn"]), _text(warning))
        for part in page.parts:
            if isinstance(part, Section) and part.rows:
                _show_section(console, part)
    emit("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _show_section(console: Console, section: Section) -> None:
    if section.title:
        console.print(Text(section.title, "bold"))
    table = Table(
        box=None, show_header=bool(section.header), header_style="dim", padding=(0, 0, 0, 2)
    )
    columns = len(section.rows[0])
    for k, name in enumerate(section.header or [""] * columns):
        if section.header:
            words, last = k in section.text, k == columns - 1
            table.add_column(
                _text(name),
                justify="left" if words else "right",
                overflow="fold",
                no_wrap=len(section.text) > 1 and not last,
            )
        else:
            table.add_column(no_wrap=k < columns - 1, min_width=13 * (k == 0), overflow="fold")
    for row in section.rows:
        table.add_row(*map(_text, row))
    console.print(table)
    if section.footnote:
        note = Table(box=None, show_header=False, padding=(0, 0, 0, 2), style="dim")
        note.add_row(Text(printable(section.footnote), "dim"))
        console.print(note)


def _text(cell: str) -> Text:
    from droopcert.report.page import TONES

    return Text(printable(cell), _STYLES[TONES.get(cell, "")])
