"""The warnings that stand beside a verdict, wherever it is shown.

Whoever finds that the feeder is not what the user takes it for adds a `Note` with the topic
"warning" to the `notes` of a feeder, an operating point or a result. Nothing more is needed.
"""

from collections.abc import Iterable, Iterator

from droopcert.core.errors import listed
from droopcert.core.feeder import Note

_MADE_FROM = ("result", "run", "network", "origin", "point", "case", "feeder")
"""The attributes by which a result holds what it was made from."""
_NAMES = 3


def warnings_of(*sources: object) -> tuple[str, ...]:
    """Each warning of these objects and of what they were made from, once, with its first names."""
    notes = (note for source in sources for note in _notes(source) if note.topic == "warning")
    return tuple(dict.fromkeys(map(_worded, notes)))


def objection_of(notes: Iterable[Note]) -> str:
    """Those of the notes that overturn a verdict, as one clause."""
    return "; and ".join(
        note.text[0].lower()
        + note.text[1:].rstrip(".")
        + f" ({listed(note.names, len(note.names))})" * bool(note.names)
        for note in dict.fromkeys(notes)
        if note.overturns
    )


def _notes(source: object) -> Iterator[Note]:
    for name in _MADE_FROM:
        if (part := getattr(source, name, None)) is not None:
            yield from _notes(part)
    yield from (note for note in getattr(source, "notes", ()) if isinstance(note, Note))


def _worded(note: Note) -> str:
    names = listed(note.names, len(note.names), _NAMES)
    return f"{note.text.removesuffix('.')} ({names})." if names else note.text
