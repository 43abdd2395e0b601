"""Numba, with a cache on disk wherever one can be written.

Numba notices edits to a function's own file only, though code and constants from other files are
compiled into it. So each cache entry's name holds a digest of every file of the package that the
function's file imports, directly or not.
"""

import re
import sys
import zlib
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])

# Patterns, since parsing the files would take ten times as long at every import.
_FOR_TYPES_ONLY = re.compile(r"^if TYPE_CHECKING:\n(?:(?: .*)?\n)+", re.MULTILINE)
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*|.*)", re.MULTILINE)


def compiled(allocates: bool = True, **options: bool | str | set[str]) -> Callable[[F], F]:
    """`numba.njit`, cached, without the GIL and without checks for division by zero.

    A function that makes no arrays needs no reference counts, and compiles far sooner without.
    """

    def decorate(function: F) -> F:
        function.__qualname__ += f"_{_digest(function.__module__):08x}"
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        settings |= {} if allocates else {"_nrt": False}
        try:
            return cast(F, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # no folder is writable
            return cast(F, numba.njit(**settings)(function))

    return decorate


@cache
def _digest(module: str) -> int:
    reached, waiting = set(), {module}
    while waiting:
        reached |= waiting
        waiting = {name for x in waiting for name in _read(x)[1]} - reached
    return zlib.crc32(b"".join(_read(name)[0] for name in sorted(reached)))


@cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """A module's source, and the names of its own package that it imports. Empty for no module."""
    package, *parts = module.split(".")
    stem = Path(sys.modules[package].__file__ or "").parent.joinpath(*parts)
    files = [x for x in (stem / "__init__.py", Path(f"{stem}.py")) if x.is_file()]
    if not files:
        return b"", set()
    text, names = files[0].read_text(encoding="utf-8"), set[str]()
    parent = module if files[0].stem == "__init__" else module.rpartition(".")[0]
    for origin, listed in _IMPORT.findall(_FOR_TYPES_ONLY.sub("", text)):
        imported = re.findall(r"[\w.]+", listed)
        if origin:
            origin = resolve_name(origin, parent)
            imported = [origin, *(f"{origin}.{name}" for name in imported)]
        names.update(name for name in imported if name.startswith(f"{package}."))
    return text.encode(), names
