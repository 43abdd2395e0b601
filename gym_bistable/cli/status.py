"""What a command is doing, on standard error, and stopping it at once."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

INTERRUPTED = 130

_QUIET_SECONDS = 0.7  # a command that is over by then shows nothing
_GRACE_SECONDS = 0.8  # for a command to stop by itself


class Status:
    """On a terminal, one line that keeps moving whatever the main thread is busy with."""

    def __init__(self) -> None:
        self.label, self.state, self.compiling = "Working", (0, 0, ""), 0
        self._lock, self.over = threading.Lock(), threading.Event()
        self._bar: rich.progress.Progress | None = None

    @contextmanager
    def shown(self) -> Iterator[None]:
        self.over = threading.Event()
        if sys.stderr.isatty():
            threading.Thread(target=self._keep_moving, args=(self.over,), daemon=True).start()
        try:
            yield
        finally:
            self.close()

    def close(self) -> None:
        self.over.set()
        with self.cleared():
            pass

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """For printing something else. The line comes back by itself."""
        with self._lock:
            if self._bar is not None:
                self._bar.stop()
                self._bar = None
            yield

    def _keep_moving(self, over: threading.Event) -> None:
        began, pause = time.monotonic(), _QUIET_SECONDS
        while not over.wait(pause):
            from rich import console, progress

            pause, (done, total, text) = 0.2, self.state
            text = "compiling, once for each kind of chain" if self.compiling else text
            with self._lock:
                if over.is_set():
                    return
                if self._bar is None:
                    self._bar = progress.Progress(
                        progress.TextColumn("{task.fields[label]}"),
                        progress.BarColumn(20),
                        progress.TaskProgressColumn(),
                        progress.TextColumn("{task.description}", markup=False),
                        console=console.Console(stderr=True),
                        auto_refresh=False,
                        transient=True,
                        redirect_stdout=False,
                    )
                    self._bar.add_task("", label="")
                    self._bar.start()
                task = self._bar.tasks[0]
                task.total, task.completed, task.fields["label"] = total or None, done, self.label
                task.description = f"{time.monotonic() - began:.0f} s  {text}"
                self._bar.refresh()


STATUS = Status()


def obey_interrupts() -> None:
    """End the process soon after Ctrl-C, even inside compiled code, where Python cannot hear it.

    That loses nothing: files are written atomically, and runs and studies survive a kill.
    """
    ear, mouth = socket.socketpair()
    mouth.setblocking(False)
    signal.set_wakeup_fd(mouth.detach())

    def listen() -> None:
        while ear.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_GRACE_SECONDS)
        if not STATUS.over.is_set():
            show_cursor = b"\x1b[?25h\n" if sys.stderr.isatty() else b""  # the status line hid it
            with suppress(OSError):
                os.write(2, show_cursor + b"Interrupted.\n")
        os._exit(INTERRUPTED)

    threading.Thread(target=listen, daemon=True).start()
