"""The command `sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from gym_bistable.cli.display import draw, report, show_progress_of, table
from gym_bistable.cli.options import (
    PICTURES,
    ChainChoice,
    common_options,
    errors_option,
    output_file,
)
from gym_bistable.common.errors import InputError, whole
from gym_bistable.files.units import quantity
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.parameters import PARAMETERS
from gym_bistable.simulation.files import PULSE_TABLE

if TYPE_CHECKING:
    from gym_bistable.simulation.pulse_map import Sweep

_RANGE = "LOW:HIGH:N"
_MAX_COUNT_DIGITS = 20  # `int` refuses a very long text with an error of its own


@click.command()
@click.option(
    "--start",
    required=True,
    metavar="BITS",
    help="The state in which the chain rests before each pulse.",
)
@click.option(
    "--amplitude",
    required=True,
    metavar=_RANGE,
    help="N evenly spaced amplitudes: peak forces in newtons, or a stage's peak accelerations in "
    "m/s². A negative amplitude reverses the pulse.",
)
@click.option(
    "--frequency", required=True, metavar=_RANGE, help="N evenly spaced frequencies, in Hz."
)
@click.option(
    "--cycles",
    type=float,
    default=1,
    metavar="X",
    help="How many periods a pulse lasts; by default 1.",
)
@output_file("--plot", "Draw the map, with one colour for each state.", PICTURES)
@output_file("--csv", "Save a row for each amplitude and frequency.", kind=PULSE_TABLE)
@click.option(
    "--trials",
    type=int,
    metavar="N",
    help="Also try each pulse on N chains with random errors, to see how reliable it is.",
)
@click.option(
    "--spread",
    type=float,
    metavar="SHARE",
    help="The largest relative error of a parameter in the trials; by default 0.05.",
)
@click.option(
    "--force-noise",
    type=float,
    metavar="SHARE",
    help="The noise on the drive in the trials, as a share of its limit.",
)
@errors_option
@click.option("--seed", type=int, default=0, help="The seed of the trials' random errors.")
@common_options
def sweep(
    start: str,
    amplitude: str,
    frequency: str,
    cycles: float,
    plot: Path | None,
    csv: Path | None,
    trials: int | None,
    errors: str | None,
    seed: int,
    choice: ChainChoice,
    as_json: bool,
    **noise_options: float | None,
) -> bool:
    """Map which state one pulse writes, over amplitude and frequency.

    A force is A sin(2π f t). A stage's acceleration is A cos(2π f t), so it goes out and comes
    back to rest where it began. The grid may have a million points.

    For example:

    gym-bistable sweep --start 000 --amplitude -1:1:100 --frequency 0.05:1:100 --plot map.png
    """
    from gym_bistable.api.controller import default_chain
    from gym_bistable.simulation import pulses
    from gym_bistable.simulation.noise import usual_noise

    chain = choice.build_chain(default_chain(start))
    amplitude_unit = PARAMETERS[chain.model.drive.key].unit
    amplitudes = _parse_range("--amplitude", amplitude, amplitude_unit)
    frequencies = _parse_range("--frequency", frequency, "Hz")
    given_noise = {name: value for name, value in noise_options.items() if value is not None}
    if trials is None and (given_noise or errors is not None):
        raise InputError("--spread, --force-noise and --errors have an effect only with --trials N")
    noise = None if trials is None else usual_noise(chain, errors, **given_noise)
    with show_progress_of("Sweeping") as progress:
        result = pulses.sweep(
            start,
            amplitudes,
            frequencies,
            chain,
            cycles=cycles,
            trials=trials,
            noise=noise,
            seed=seed,
            progress=progress,
        )
    if csv:
        result.save(csv)
    draw(result, plot)

    lines = [str(result)]
    if result.reached:
        lines.append(_tabulate_best_pulses(result))
    if result.reached and trials is None:
        lines.append("Add --trials 20 to find the pulses that best tolerate errors.")
    lines += [f"Saved {path}" for path in (csv, plot) if path]
    if not (csv or plot):
        lines.append("See the map with --plot FILE, or save it with --csv FILE or --json.")
    report(as_json, result.to_dict(), lines)
    return True


def _parse_range(flag: str, text: str, unit: str) -> Floats:
    """Return N evenly spaced values from "LOW:HIGH:N", whose ends may have units."""
    from gym_bistable.simulation.pulses import MAX_AXIS

    parts = text.split(":")
    count_text = parts[-1]
    is_count = count_text.strip().isdecimal() and len(count_text) <= _MAX_COUNT_DIGITS
    if len(parts) != 3 or not is_count:
        raise InputError(f"{flag} must be {_RANGE}, such as 0.1:1:50, not {text[:60]!r}")
    low = quantity(flag, parts[0], unit)
    high = quantity(flag, parts[1], unit)
    count = whole(f"the N of {flag}", int(count_text), 1, MAX_AXIS)
    if count == 1 and low != high:
        raise InputError(f"{flag} has N = 1, so LOW and HIGH must be equal")
    return np.linspace(low, high, count)  # type: ignore[call-overload]


def _tabulate_best_pulses(result: "Sweep") -> str:
    unit = result.chain.model.drive.unit
    header = ["state", "points", f"best amplitude ({unit})", "best frequency (Hz)"]
    if result.trials:
        header.append("its survival")
    rows = []
    for state, pulse in sorted(result.best.items()):
        points = f"{result.reached[state]:,}"
        row = [state, points, f"{pulse.amplitude:z.4g}", f"{pulse.frequency:.4g}"]
        if pulse.survival is not None:
            row.append(f"{pulse.survival:.0%}")
        rows.append(row)
    return table(header, rows)
