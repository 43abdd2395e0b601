"""Numba, with a cache on disk wherever one can be written."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Numba notices edits to a function's own file only. These files are compiled into functions of
# other files, so their digest goes into the name of every cache entry.
_SHARED = ("physics/equations.py", "physics/tracing.py", "physics/kernels.py", "envs/task.py")
_DIGEST = zlib.crc32(
    b"".join(path.read_bytes() for name in _SHARED for path in Path(__file__).parents[1].glob(name))
)


def compiled(**options: Any) -> Callable[[F], F]:
    """`numba.njit`, cached, without the GIL and without checks for division by zero."""

    def decorate(function: F) -> F:
        function.__qualname__ += f"_{_DIGEST:08x}"
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(F, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # no folder is writable
            return cast(F, numba.njit(**settings)(function))

    return decorate
