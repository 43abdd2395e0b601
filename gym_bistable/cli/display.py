"""Prints results to standard output, and notes and progress to standard error."""

import codecs
import io
import json
import math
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

from gym_bistable.cli.status import NO_PROGRESS, STATUS
from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress

# Where standard error is not a terminal, progress is printed as a line now and then.
_FIRST_LINE_SECONDS = 2.0
_NEXT_LINE_SECONDS = 10.0

# The name of our codec error handler, which spells out the characters that a stream cannot encode.
_SPELL_OUT = "gym_bistable.spell"
_ASCII_SPELLINGS = str.maketrans(
    {
        "→": "->", "η": "eta", "δ": "delta", "²": "^2", "³": "^3", "±": "+/-", "°": " deg",
        "≤": "<=", "≥": ">=", "≈": "~", "−": "-", "×": "x", "·": "*", "µ": "u", "μ": "u", "─": "-",
    }
)  # fmt: skip


def report(as_json: bool, data: dict[str, Any], lines: Iterable[str]) -> None:
    """Print a command's result: `data` if JSON was asked for, and `lines` otherwise."""
    STATUS.close()
    text = json.dumps(data) if as_json else "\n".join(lines)
    try:
        click.echo(_make_encodable(text, sys.stdout))
    except OSError as error:
        raise InputError(f"cannot write to standard output: {error.strerror}") from None


def draw(result: Any, plot: Path | None, gif: Path | None = None) -> None:
    """Save the picture and the GIF of `result`. Matplotlib is imported only if one is wanted."""
    if plot or gif:
        from gym_bistable.api import pictures

        if plot:
            pictures.plot(result, plot)
        if gif:
            pictures.animate(result, gif)


def note(text: str) -> None:
    """Print a message to standard error, clear of the status line."""
    with STATUS.cleared(), suppress(OSError):  # a failure here could not be reported anywhere
        click.echo(_make_encodable(text, sys.stderr), err=True)


@contextmanager
def plain_streams() -> Iterator[None]:
    """Make the output fit for a command line, while the block runs.

    Each warning is printed once, on one line. Characters that a stream cannot encode are spelled
    out. A closed pipe causes no traceback at exit.
    """
    printed_warnings = set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        text = " ".join(str(message).split())
        if text not in printed_warnings:
            printed_warnings.add(text)
            note(f"Warning: {text}")

    streams = [
        stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)
    ]
    for stream in streams:
        stream.reconfigure(errors=_SPELL_OUT)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    finally:
        for stream in streams:
            _flush_or_discard(stream)


def _flush_or_discard(stream: TextIO) -> None:
    try:
        stream.flush()
    except OSError:
        # Otherwise Python would try again as it exits, and print a traceback.
        null_device = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null_device, stream.fileno())


def _make_encodable(text: str, stream: TextIO) -> str:
    """Return `text` with the characters that `stream` cannot encode spelled out."""
    encoding = getattr(stream, "encoding", None) or "ascii"
    return text.encode(encoding, errors=_SPELL_OUT).decode(encoding)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Return ASCII for the characters that could not be encoded, and the index to go on from."""
    assert isinstance(error, UnicodeEncodeError)
    unencodable = error.object[error.start : error.end]
    spelled = unencodable.translate(_ASCII_SPELLINGS)
    decomposed = unicodedata.normalize("NFKD", spelled)
    without_accents = "".join(char for char in decomposed if not unicodedata.combining(char))
    return without_accents.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_SPELL_OUT, _spell_out)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return the text of a table with right-aligned columns."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    columns = [Column(name, justify="right") for name in header]
    grid = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        grid.add_row(*map(str, row))
    text = io.StringIO()
    console = Console(file=text, markup=False, width=200, force_terminal=sys.stdout.isatty())
    console.print(grid)
    return text.getvalue().rstrip("\n")


@contextmanager
def show_progress_of(label: str) -> Iterator[Progress]:
    """Show `label` in the status line, and yield a function to report progress with.

    If standard error is not a terminal, that function prints a line now and then instead.
    """
    from numba.core import event

    class CompilationCounter(event.Listener):
        def on_start(self, _: event.Event) -> None:
            STATUS.active_compilations += 1

        def on_end(self, _: event.Event) -> None:
            STATUS.active_compilations -= 1

    next_line_at = math.inf if sys.stderr.isatty() else time.monotonic() + _FIRST_LINE_SECONDS

    def show_progress(done: int, total: int, text: str) -> None:
        nonlocal next_line_at
        STATUS.progress = (done, total, text)
        if time.monotonic() >= next_line_at:
            next_line_at = time.monotonic() + _NEXT_LINE_SECONDS
            count = f"{done:,}/{total:,}" if total else ""
            note(f"{label} {count}  {text}")

    STATUS.label = label
    try:
        with event.install_listener("numba:compile", CompilationCounter()):
            yield show_progress
    finally:
        STATUS.label = "Finishing"
        STATUS.progress = NO_PROGRESS
