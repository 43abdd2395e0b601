"""The command `fit`."""

import os
from pathlib import Path
from typing import Any

import click

from gym_bistable.cli.display import draw, report, show_progress_of
from gym_bistable.cli.options import (
    PICTURES,
    ChainChoice,
    common_options,
    output_file,
    table_options,
)
from gym_bistable.common.errors import InputError
from gym_bistable.descriptions.chain_file import save_chain
from gym_bistable.files.guard import CHAIN


@click.command()
@click.argument("records", metavar="RECORD...", nargs=-1, required=True)
@click.option(
    "--start",
    required=True,
    metavar="BITS,...",
    help="The state in which the chain rests as each record begins, or one state for all.",
)
@output_file("--out", "A new file for the corrected chain.  [required]", kind=CHAIN)
@output_file("--plot", "Draw the records beside the model, in a new file.", PICTURES)
@click.option(
    "--alike",
    is_flag=True,
    help="Treat all cells as identical, so that they share each fitted value.",
)
@click.option(
    "--only", metavar="KEY,...", help="Fit only these keys of the chain file, such as mass,eta."
)
@table_options("time", "x1")
@common_options
def fit(
    records: tuple[str, ...],
    start: str,
    out: Path | None,
    plot: Path | None,
    choice: ChainChoice,
    as_json: bool,
    **fit_options: Any,
) -> bool:
    """Fit a chain's parameters to recordings of the real one.

    It corrects the masses, losses, springs and stage of the chain that --chain describes.

    A RECORD is a table with columns for the time, the positions x1, x2, ... of any of the masses,
    and the force or the stage's command. Without a command, the stage must be among the positions.
    If one run is in several files, join their names, as in COMMAND.csv+TRACKS.csv.

    The exit status is 1 if there is reason to doubt the result, and a warning says why.
    """
    from gym_bistable.fitting import correction

    if out is None:
        raise InputError("name a new file for the corrected chain, with --out FILE")
    _refuse_existing_files(out, plot)
    with show_progress_of("Fitting") as progress:
        result = correction.fit(
            records, start, choice.build_chain(), progress=progress, **fit_options
        )
    _refuse_existing_files(out, plot)  # again, since a fit takes a while
    save_chain(result.chain, out)
    draw(result, plot)
    lines = [str(record.table) for record in result.records]
    lines.append(str(result))
    lines += [f"Saved {path}" for path in (out, plot) if path]
    report(as_json, result.to_dict(), lines)
    return result.explained


def _refuse_existing_files(out: Path, plot: Path | None) -> None:
    for flag, path in (("--out", out), ("--plot", plot)):
        if path and os.path.lexists(path):
            raise InputError(f"{path} exists, and fit would overwrite it: give {flag} a new name")
