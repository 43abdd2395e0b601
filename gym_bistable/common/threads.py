"""Threads for compiled work, which releases the GIL."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import TypeVar

T = TypeVar("T")

_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0


def cores() -> int:
    """The cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since matrices as small as ours lose time on more.

    The limit applies to the whole process, so the last of our threads to leave lifts it.
    """
    global _blas_users
    with _blas_lock, suppress(ImportError):  # the environments install without these two
        _blas_users += 1
        if _blas_users == 1:
            import scipy.linalg  # noqa: F401  (Numba's BLAS, which must be loaded to be limited)
            from threadpoolctl import threadpool_limits

            _blas_limit.enter_context(threadpool_limits(1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.close()


@contextmanager
def stoppable_pool(stop: threading.Event) -> Iterator[ThreadPoolExecutor]:
    """Open a pool with a thread for each core. Leaving it in any way tells its jobs to `stop`."""
    with one_blas_thread():  # or each job's BLAS would claim every core too
        pool = ThreadPoolExecutor(cores())
        try:
            yield pool
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the pool of the process with this id. A forked child inherits no threads."""
    return ThreadPoolExecutor(cores(), "gym-bistable")


def split(work: Callable[[int, int], T], columns: int, threads: int, lanes: int) -> list[T]:
    """Call `work(first, last)` on `threads` ranges of columns at once, in multiples of `lanes`."""
    size = lanes * -(-columns // (threads * lanes))
    others = [
        _pool(os.getpid()).submit(work, first, min(first + size, columns))
        for first in range(size, columns, size)
    ]
    return [work(0, min(size, columns)), *(other.result() for other in others)]
