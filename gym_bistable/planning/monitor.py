"""Watches a search from outside: it keeps the best protocol so far, shows it, and calls time."""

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
    """It stands still while Numba compiles, or loads what it has compiled."""
    return time.monotonic() - float(_compiling.duration if _compiling.done else 0)


class OutOfTime(Exception):
    """Raised inside a search whose `Monitor` has called time."""


class Monitor:
    """`seconds` count from the start of the search, without compiling."""

    def __init__(self, seconds: float | None, progress: Progress, stop: threading.Event) -> None:
        self.seconds, self.progress, self.stop = seconds, progress, stop
        self.best: Callable[[], Protocol] | None = None
        self.survival, self.steps = 0.0, math.inf  # of that protocol
        self.expired = False
        self._in_overtime = False
        self._began, self._shown = math.nan, -math.inf

    @contextmanager
    def watching(self) -> Iterator[None]:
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
        monitor.survival, monitor.steps, monitor.best = survival, steps, protocol
