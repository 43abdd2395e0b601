"""The command `fit`."""

import os
from pathlib import Path
from typing import Any

import click

from gym_bistable.cli.display import draw, report, working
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
    help="The state at rest in which each record begins, or one for all.",
)
@output_file("--out", "The corrected chain file, which must be new.  [required]", kind=CHAIN)
@output_file("--plot", "Draw the records beside the model, in a new file.", PICTURES)
@click.option("--alike", is_flag=True, help="All cells share each value.")
@click.option("--only", metavar="KEY,...", help="Fit just these, such as mass,eta.")
@table_options("time", "x1")
@common_options
def fit(
    records: tuple[str, ...],
    start: str,
    out: Path | None,
    plot: Path | None,
    choice: ChainChoice,
    as_json: bool,
    **reading: Any,
) -> bool:
    """Correct a chain's masses, losses, springs and stage from records.

    A RECORD has a time, the positions x1, x2, ... of any of the masses, and the force or the
    stage's command. With no command, the stage must be among the positions. A run in several
    files is COMMAND.csv+TRACKS.csv. It exits with 1 if it doubts the result.
    """
    from gym_bistable.fitting import correction

    if out is None:
        raise InputError("name a new file for the corrected chain, with --out FILE")
    _check_new(out, plot)
    with working("Fitting") as progress:
        result = correction.fit(records, start, choice.over(), progress=progress, **reading)
    _check_new(out, plot)  # again, since a fit takes a while
    save_chain(result.chain, out)
    draw(result, plot)
    lines = [str(record.table) for record in result.records]
    lines.append(str(result))
    lines += [f"Saved {path}" for path in (out, plot) if path]
    report(as_json, result.to_dict(), lines)
    return result.explained


def _check_new(out: Path, plot: Path | None) -> None:
    for flag, path in (("--out", out), ("--plot", plot)):
        if path and os.path.lexists(path):
            raise InputError(f"{path} exists, and fit would overwrite it: give {flag} a new name")
