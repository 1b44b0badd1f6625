"""A command that is inside one long call still shows that it lives, and still ends on Ctrl-C."""

import os
import signal
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")

# Like LAPACK, the key derivation leaves other threads free, and does not return for a signal.
STUCK = """
import hashlib, signal, sys, droopcert, droopcert.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
droopcert.read = lambda *_: hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
droopcert.cli.main(["info", "five-bus"])
"""


@pytest.mark.slow
def test_the_line_moves_and_ctrl_c_ends_a_call_that_never_returns():
    screen, terminal = pty.openpty()
    with subprocess.Popen([sys.executable, "-c", STUCK], stderr=terminal) as run:
        os.close(terminal)
        try:
            shown = b""
            while len({line for line in shown.split(b"\r") if b"Reading the feeder" in line}) < 3:
                more = os.read(screen, 1000)
                assert more, shown
                shown += more
            run.send_signal(signal.SIGINT)
            assert run.wait(60) == 130
        finally:
            run.kill()
            os.close(screen)
