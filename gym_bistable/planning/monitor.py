"""Watches a search from outside: keeps its best protocol, shows progress, and ends it in time."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numba.core import event

from gym_bistable.common.progress import Progress
from gym_bistable.control.protocol import Protocol

_SHOW_EVERY = 0.2  # seconds
_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)


def _clock() -> float:
    """Return a time in seconds that stands still while Numba compiles, or loads compiled code."""
    return time.monotonic() - float(_compiling.duration if _compiling.done else 0)


class OutOfTime(Exception):
    """Raised inside a search that has passed its time limit, or has been told to stop."""


class Monitor:
    """Ends a search after `seconds`, not counting compilation, or once `stop` is set."""

    def __init__(self, seconds: float | None, progress: Progress, stop: threading.Event) -> None:
        self.seconds = seconds
        self.progress = progress
        self.stop = stop
        self.best: Callable[[], Protocol] | None = None
        self.survival = 0.0  # of the best protocol
        self.steps = math.inf  # of the best protocol
        self.expired = False
        self._in_overtime = False
        self._began = math.nan
        self._shown = -math.inf  # when progress was last shown

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Start the clock, and watch every search that runs inside this block."""
        self._began = _clock()
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def _check(self) -> None:
        if self._in_overtime:
            return
        spent = _clock() - self._began
        self.expired = spent > (self.seconds or math.inf)
        if self.expired or self.stop.is_set():
            raise OutOfTime
        if spent - self._shown > _SHOW_EVERY:
            self._shown = spent
            note = f"best so far: {self.steps} steps" if self.best else "no protocol yet"
            self.progress(int(spent), math.ceil(self.seconds or 0), note)


_current: ContextVar[Monitor | None] = ContextVar("monitor", default=None)


def check() -> None:
    """Show progress, and raise `OutOfTime` if it is time. A solver calls this between its steps."""
    if monitor := _current.get():
        monitor._check()


def has_time_limit() -> bool:
    """Return whether the search may be ended before it is done."""
    monitor = _current.get()
    return monitor is not None and monitor.seconds is not None


@contextmanager
def overtime() -> Iterator[Protocol | None]:
    """Let a brief job finish past the time limit. It is given the best protocol so far."""
    monitor = _current.get()
    if monitor is None:
        yield None
        return
    monitor._in_overtime = True
    try:
        yield monitor.best() if monitor.best else None
    finally:
        monitor._in_overtime = False


def offer(steps: int, protocol: Callable[[], Protocol], survival: float = 0.0) -> None:
    """Keep a protocol that works, if it has a higher `survival` or the same in fewer steps."""
    monitor = _current.get()
    if monitor is not None and (survival, -steps) > (monitor.survival, -monitor.steps):
        monitor.survival = survival
        monitor.steps = steps
        monitor.best = protocol
