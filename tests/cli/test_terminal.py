"""A terminal shows that a long job is alive, and Ctrl-C ends it."""

import os
import signal
import subprocess
import sys

import pytest

DEAF = """
import ctypes, os, signal, gym_bistable.cli.writing as writing
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
def deaf(**_):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    ctypes.CDLL(None).sleep(60)
writing._controller = deaf
from gym_bistable.__main__ import run
run()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_terminal_sees_life_in_native_code_and_ctrl_c_ends_it():
    ours, theirs = os.openpty()
    command = [sys.executable, "-c", DEAF, "write", "111", "010"]
    process = subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    seen = b""
    try:
        while seen.count(b"Writing") < 5:
            seen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        while b"Interrupted." not in seen:
            seen += os.read(ours, 4096)
        assert (process.wait(60), b"Traceback" in seen) == (130, False)
    finally:
        process.kill()
        os.close(ours)
