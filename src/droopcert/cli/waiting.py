"""What a command does while its user waits: a line that moves, and a prompt end on Ctrl-C.

Both are the work of a second thread, because the first may be inside one long call of LAPACK.
"""

import os
import select
import shutil
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

INTERRUPTED = 130
_QUIET = 1.0
"""Seconds before the line appears."""
_GRACE = 1.0
"""Seconds for which Ctrl-C waits for the first thread, which tidies up if it can."""
_TICK = 0.15
_BAR = 24


class _Line:
    """The stage of the work, its part that is done if that is known, and the time so far."""

    def __init__(self) -> None:
        self.label, self.done, self.start = "Working", 0.0, time.monotonic()
        self.wanted, self._width, self._lock = False, 0, threading.Lock()

    def draw(self) -> None:
        if (elapsed := time.monotonic() - self.start) < _QUIET:
            return
        filled, turn = round(self.done * _BAR), "|/-\\"[int(elapsed / _TICK) % 4]
        bar = f" [{'#' * filled:{_BAR}}] {self.done:.0%}" if self.done else ""
        text = f"{turn} {self.label}{bar} {int(elapsed // 60)}:{int(elapsed % 60):02}"
        with self._lock:
            if self.wanted:
                self._write(text[: shutil.get_terminal_size().columns - 1])

    def remove(self) -> None:
        with self._lock:
            self.wanted = False
            if self._width:
                self._write("")

    def _write(self, text: str) -> None:
        with suppress(OSError):
            print(f"\r{text:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(text)


_LINE = _Line()
stop_progress = _LINE.remove


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None] | None]:
    """Name a stage. Gives a function to call with the fraction done, or None with no terminal."""
    before, _LINE.label = _LINE.label, label
    try:
        yield (lambda done: setattr(_LINE, "done", done)) if _LINE.wanted else None
    finally:
        _LINE.label, _LINE.done = before, 0.0


@contextmanager
def attended() -> Iterator[None]:
    """For the whole of a command."""
    _LINE.start, _LINE.wanted, heard = time.monotonic(), sys.stderr.isatty(), threading.Event()

    def interrupt(*_: object) -> None:
        heard.set()
        raise KeyboardInterrupt

    def watch() -> None:
        while True:
            if not select.select([signals], [], [], _TICK)[0]:
                _LINE.draw()
            elif not (numbers := signals.recv(64)):
                return
            elif signal.SIGINT in numbers and not heard.wait(_GRACE):
                _LINE.remove()
                os._exit(INTERRUPTED)

    signals, sender = socket.socketpair()
    with signals, ExitStack() as stack:
        (watcher := threading.Thread(target=watch, daemon=True)).start()
        for last in (_LINE.remove, watcher.join, sender.close):
            stack.callback(last)
        ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours and threading.current_thread() is threading.main_thread():
            sender.setblocking(False)
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(sender.fileno()))
        yield
