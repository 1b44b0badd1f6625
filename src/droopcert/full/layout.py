"""Names for the parts of a real vector, some of which are complex."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Floats


class StateLayout:
    """Blocks of given sizes, in order. A complex one holds its real parts, then its imaginary."""

    def __init__(self, sizes: Mapping[str, int], complex_blocks: Collection[str] = ()) -> None:
        self._sizes, self._complex = dict(sizes), frozenset(complex_blocks)
        self._slices, self.size = {}, 0
        for name, size in sizes.items():
            first = self.size
            self.size += int(size) * (1 + (name in self._complex))
            self._slices[name] = slice(first, self.size)

    def __iter__(self) -> Iterator[str]:
        return iter(self._slices)

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def real(self, name: str) -> slice:
        first = self._slices[name].start
        return slice(first, first + self._sizes[name])

    def imag(self, name: str) -> slice:
        return slice(self.real(name).stop, self._slices[name].stop)

    def read(self, vector: Floats, name: str) -> NDArray[Any]:
        """A block of a vector, or of each column of a matrix."""
        real = vector[self.real(name)]
        return real + 1j * vector[self.imag(name)] if name in self._complex else real

    def join(self, **blocks: NDArray[Any]) -> Floats:
        """The vector of these blocks, or a matrix of such columns. The others are zero."""
        vector = np.zeros((self.size, *next(iter(blocks.values())).shape[1:]))
        for name, block in blocks.items():
            vector[self.real(name)] = block.real
            if name in self._complex:
                vector[self.imag(name)] = block.imag
        return vector
