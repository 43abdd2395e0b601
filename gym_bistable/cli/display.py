"""Results to standard output, and notes to standard error."""

import codecs
import io
import json
import os
import sys
import time
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import click

from gym_bistable.cli.status import STATUS
from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress

_LINE_SECONDS = 10.0  # between lines of progress, where there is no terminal

_SPELL = "gym_bistable.spell"
_SIGNS = str.maketrans(
    {"→": "->", "η": "eta", "δ": "delta", "²": "^2", "³": "^3", "±": "+/-", "°": " deg"}
    | {"≤": "<=", "≥": ">=", "≈": "~", "−": "-", "×": "x", "·": "*", "µ": "u", "μ": "u", "─": "-"}
)


def report(as_json: bool, data: dict[str, Any], lines: Iterable[str]) -> None:
    STATUS.close()
    try:
        click.echo(_legible(json.dumps(data) if as_json else "\n".join(lines), sys.stdout))
    except OSError as error:
        raise InputError(f"cannot write to standard output: {error.strerror}") from None


def draw(result: Any, plot: Path | None, gif: Path | None = None) -> None:
    """Matplotlib is loaded only if a picture was asked for."""
    if plot or gif:
        from gym_bistable.api import pictures

        if plot:
            pictures.plot(result, plot)
        if gif:
            pictures.animate(result, gif)


def note(text: str) -> None:
    with STATUS.cleared(), suppress(OSError):  # there is nowhere left to say so
        click.echo(_legible(text, sys.stderr), err=True)


@contextmanager
def plain_streams() -> Iterator[None]:
    """Warnings as one line each, signs that a stream lacks spelled out, and a quiet exit."""
    said = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (text := " ".join(str(message).split())) not in said:
            said.add(text)
            note(f"Warning: {text}")

    streams = [x for x in (sys.stdout, sys.stderr) if isinstance(x, io.TextIOWrapper)]
    for stream in streams:
        stream.reconfigure(errors=_SPELL)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        for stream in streams:
            try:
                stream.flush()
            except OSError:  # or Python would try again as it exits, and print a traceback
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _legible(text: str, stream: TextIO) -> str:
    encoding = getattr(stream, "encoding", None) or "ascii"
    return text.encode(encoding, _SPELL).decode(encoding)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = unicodedata.normalize("NFKD", error.object[error.start : error.end].translate(_SIGNS))
    bare = "".join(x for x in signs if not unicodedata.combining(x))
    return bare.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_SPELL, _spell)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    grid = Table(
        *(Column(name, justify="right") for name in header), box=box.SIMPLE_HEAD, show_edge=False
    )
    for row in rows:
        grid.add_row(*map(str, row))
    text = io.StringIO()
    Console(file=text, markup=False, width=200, force_terminal=sys.stdout.isatty()).print(grid)
    return text.getvalue().rstrip("\n")


@contextmanager
def working(label: str) -> Iterator[Progress]:
    """Names the job in the status line. With no terminal, it prints a line now and then."""
    from numba.core import event

    class Compiling(event.Listener):
        def on_start(self, _: event.Event) -> None:
            STATUS.compiling += 1

        def on_end(self, _: event.Event) -> None:
            STATUS.compiling -= 1

    due = time.monotonic() + (float("inf") if sys.stderr.isatty() else 2)

    def show(done: int, total: int, text: str) -> None:
        nonlocal due
        STATUS.state = done, total, text
        if time.monotonic() >= due:
            due = time.monotonic() + _LINE_SECONDS
            count = f"{done:,}/{total:,}" if total else ""
            note(f"{label} {count}  {text}")

    STATUS.label = label
    try:
        with event.install_listener("numba:compile", Compiling()):
            yield show
    finally:
        STATUS.label, STATUS.state = "Finishing", (0, 0, "")
