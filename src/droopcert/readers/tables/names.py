"""Finding the buses and branches that a table names."""

from collections.abc import Sequence
from functools import cached_property
from unicodedata import normalize

import numpy as np

from droopcert.model.arrays import Ints
from droopcert.model.errors import listed
from droopcert.readers.tables.cells import shown
from droopcert.readers.tables.table import Table


def folded(name: str) -> str:
    """A name without the differences that are easy to overlook: case, spacing and encoding."""
    return " ".join(normalize("NFKC", name).casefold().split())


class Names:
    """The names of one kind of thing. Letter case matters only where it tells two apart."""

    def __init__(self, names: Sequence[str], kind: str) -> None:
        self._names, self._kind = names, kind
        self._exact = {name: k for k, name in enumerate(names)}

    @cached_property
    def _loose(self) -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for k, name in enumerate(map(folded, self._names)):
            found[name] = None if name in found else k
        return found

    def find(self, name: str) -> int | None:
        return self._exact[name] if name in self._exact else self._loose.get(folded(name))

    def unknown(self, name: str) -> str:
        known = listed(self._names, len(self._names))
        return f"no {self._kind} is named {shown(name)}; there are {known}."

    def in_column(self, table: Table, column: str) -> Ints:
        """The position of each row's name."""
        texts = table.text(column)
        found = {text: self.find(text) for text in dict.fromkeys(texts)}
        for text, position in found.items():
            if position is None:
                raise table.error(texts.index(text), column, self.unknown(text))
        return np.array([found[text] for text in texts], dtype=np.intp)
