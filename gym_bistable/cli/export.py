"""The command `export`."""

from pathlib import Path
from typing import Any

import click

from gym_bistable.cli import remarks
from gym_bistable.cli.display import report, show_progress_of, table
from gym_bistable.cli.options import ChainChoice, common_options, errors_option, scale_option


@click.command()
@click.option(
    "--out", type=Path, required=True, metavar="DIR", help="A new folder, or one to finish."
)
@click.option("--rate", required=True, metavar="HZ", help="Samples in a second.")
@scale_option
@click.option(
    "--transitions",
    metavar="A:B,...",
    help='Only these, as in "0000:*,*:0000", where * is every other state.',
)
@click.option("--sample", type=int, metavar="N", help="N random transitions, not all.")
@click.option("--seed", type=int, default=0, help="For the planner, the sample and the trials.")
@click.option("--effort", type=float, default=1.0, metavar="X", help="Search X times as long.")
@click.option(
    "--time-limit", type=float, metavar="S", help="End each search after S seconds, at its best."
)
@click.option("--trials", type=int, metavar="N", help="Of each waveform, if not the usual number.")
@click.option(
    "--spread", type=float, metavar="SHARE", help="Largest relative error of a parameter."
)
@errors_option
@common_options
def export(choice: ChainChoice, spread: float | None, as_json: bool, **options: Any) -> bool:
    """Save a robust waveform for every transition, or for those you choose, in a folder.

    A table there gives each one's duration, peak load and share of trials survived.
    """
    from gym_bistable.api import waveforms
    from gym_bistable.simulation.noise import usual_noise

    chain = choice.build_chain()
    given = {name: value for name, value in options.items() if value is not None}
    noise = None if spread is None else usual_noise(chain, spread=spread)
    with show_progress_of("Exporting") as progress:
        result = waveforms.export(chain, noise=noise, progress=progress, **given)

    rows = []
    faults = []
    for waveform in result.waveforms:
        if waveform.file:
            figures = waveform.duration, f"{waveform.peak_load:.3g}", f"{waveform.survival:.1%}"
            rows.append([waveform.start, waveform.target, *figures])
        else:
            faults.append(f"{waveform.start} → {waveform.target}: {waveform.fault}")
    headings = ["start", "target", "duration (s)", "peak load (N)", "survival"]
    lines = [table(headings, rows)] if rows else []
    lines += [*faults, str(result)]
    files = [waveform.file for waveform in result.waveforms if waveform.file]
    lines += remarks.output_range(files, options["scale"], chain)
    report(as_json, result.to_dict(), lines)
    return result.complete
