"""The working precision of python-flint, which all threads share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from flint import ctx

_IN_USE = threading.RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Work with this many bits. Other threads wait, so that none changes it meanwhile."""
    with _IN_USE, ctx.workprec(bits):
        yield
