"""Results to standard output, and progress to standard error."""

import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from gym_bistable.common.progress import Progress

_LINE_SECONDS = 10.0  # between lines of progress, where there is no terminal


def report(as_json: bool, data: dict[str, Any], lines: Iterable[str]) -> None:
    text = json.dumps(data) if as_json else "\n".join(lines)
    encoding = sys.stdout.encoding or "ascii"
    click.echo(text.encode(encoding, "replace").decode(encoding))


def note(text: str) -> None:
    click.echo(text, err=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    grid = Table(
        *(Column(name, justify="right") for name in header), box=box.SIMPLE_HEAD, show_edge=False
    )
    for row in rows:
        grid.add_row(*map(str, row))
    console = Console(markup=False, width=200)
    with console.capture() as capture:
        console.print(grid)
    return capture.get().rstrip("\n")


@contextmanager
def working(label: str) -> Iterator[Progress]:
    """A progress bar on a terminal, or else a line now and then. It says when Numba compiles."""
    from numba.core import event

    class Compiling(event.Listener):
        told = not sys.stderr.isatty()

        def on_start(self, _: Any) -> None:
            if not self.told:
                self.told = True
                note("Compiling. That takes some seconds, once for each length of chain.")

        def on_end(self, _: Any) -> None:
            pass

    with ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:compile", Compiling()))
        yield _bar(label, stack) if sys.stderr.isatty() else _lines(label)


def _lines(label: str) -> Progress:
    due = time.monotonic() + 1

    def show(done: int, total: int, text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LINE_SECONDS
            note(f"{label} {done:,}/{total:,}  {text}")

    return show


def _bar(label: str, stack: ExitStack) -> Progress:
    bars: list[Any] = []

    def show(done: int, total: int, text: str) -> None:
        if not bars:
            from rich import progress
            from rich.console import Console

            columns = (
                label,
                progress.BarColumn(20),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
            )
            bar = progress.Progress(
                *columns, "{task.description}", console=Console(stderr=True), refresh_per_second=4
            )
            bars.extend([stack.enter_context(bar), bar.add_task("")])
        bars[0].update(bars[1], completed=done, total=total, description=text)

    return show
