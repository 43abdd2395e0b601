"""Keeps a command from writing over a file that it reads, however it comes to read it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gym_bistable.common.errors import InputError

PathLike = str | os.PathLike[str]

_outputs: ContextVar[dict[str, PathLike]] = ContextVar("outputs")


@contextmanager
def guarding() -> Iterator[None]:
    """Within this, a file given to `reserve` can be neither read nor reserved again."""
    token = _outputs.set({})
    try:
        yield
    finally:
        _outputs.reset(token)


def reserve(flag: str, path: PathLike) -> None:
    for other, taken in _outputs.get({}).items():
        if other != flag and _same(path, taken):
            raise InputError(f"{other} and {flag} both name {path}: give each a file of its own")
    _outputs.get({})[flag] = path


def check_input(path: PathLike) -> None:
    for flag, output in _outputs.get({}).items():
        if _same(path, output):
            raise InputError(f"{flag} would overwrite the input {path}: give it another name")


def _same(a: PathLike, b: PathLike) -> bool:
    try:
        return os.path.samefile(a, b)
    except OSError:
        return os.path.normcase(os.path.realpath(a)) == os.path.normcase(os.path.realpath(b))
