"""The status line that shows what a command is doing, and the handling of Ctrl-C."""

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

INTERRUPTED = 130  # the exit status after Ctrl-C
NO_PROGRESS = (0, 0, "")

_QUIET_SECONDS = 0.7  # a command that has finished by then shows no status line
_REDRAW_SECONDS = 0.2
_GRACE_SECONDS = 0.8  # after Ctrl-C, for a command to stop by itself
_SHOW_CURSOR = b"\x1b[?25h"


class Status:
    """A status line on a terminal. Its own thread redraws it, however busy the main thread is.

    Attributes:
        label: The name of the present job.
        progress: How many units are done, their total (0 if it is unknown), and a remark.
        active_compilations: How many functions Numba is compiling.
        finished: Is set once the command has ended its work.
    """

    def __init__(self) -> None:
        self.label = "Working"
        self.progress = NO_PROGRESS
        self.active_compilations = 0
        self.finished = threading.Event()
        self._lock = threading.Lock()
        self._bar: rich.progress.Progress | None = None

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Show the line while the block runs, if standard error is a terminal."""
        self.finished = threading.Event()
        if sys.stderr.isatty():
            thread = threading.Thread(target=self._redraw_until, args=(self.finished,), daemon=True)
            thread.start()
        try:
            yield
        finally:
            self.close()

    def close(self) -> None:
        """Remove the line for good."""
        self.finished.set()
        with self._lock:
            self._erase()

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """Hide the line while the block prints something else."""
        with self._lock:
            self._erase()
            yield

    def _erase(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _redraw_until(self, finished: threading.Event) -> None:
        began = time.monotonic()
        if finished.wait(_QUIET_SECONDS):
            return
        # Importing can be slow, so it must not happen while the lock is held.
        import rich.progress  # noqa: F401

        while True:
            with self._lock:
                if finished.is_set():
                    return
                self._redraw(elapsed=time.monotonic() - began)
            finished.wait(_REDRAW_SECONDS)

    def _redraw(self, elapsed: float) -> None:
        done, total, remark = self.progress
        if self.active_compilations:
            remark = "compiling, once for each kind of chain"
        if self._bar is None:
            self._bar = _start_bar()
        task = self._bar.tasks[0]
        task.total = total or None
        task.completed = done
        task.fields["label"] = self.label
        task.description = f"{elapsed:.0f} s  {remark}"
        self._bar.refresh()


def _start_bar() -> "rich.progress.Progress":
    """Show a progress bar with one task on standard error, which vanishes when it is stopped."""
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.fields[label]}"),
        progress.BarColumn(20),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console.Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", label="")
    bar.start()
    return bar


STATUS = Status()


def exit_on_interrupt() -> None:
    """End the process soon after Ctrl-C, even while compiled code keeps Python from noticing.

    That loses nothing: files are written atomically, and runs and studies survive a kill.
    """
    # Python writes each signal's number to this socket at once, whatever the main thread is doing.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())

    def wait_and_exit() -> None:
        while receiver.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_GRACE_SECONDS)
        if not STATUS.finished.is_set():
            message = b"Interrupted.\n"
            if sys.stderr.isatty():  # the status line has hidden the cursor
                message = _SHOW_CURSOR + b"\n" + message
            with suppress(OSError):
                os.write(2, message)
        os._exit(INTERRUPTED)

    threading.Thread(target=wait_and_exit, daemon=True).start()
