"""The command `spring`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gym_bistable.cli.display import draw, note, report
from gym_bistable.cli.options import PICTURES, json_option, output_file, table_options

if TYPE_CHECKING:
    from gym_bistable.descriptions.measured import Spring

_SLIGHT_LOOP = 0.002  # of the range between the switching forces: a loop that is not worth giving


@click.command()
@click.argument("file")
@output_file("--plot", "Draw the data, the smooth law and the residual.", PICTURES)
@table_options("extension", "force")
@click.option("--zero", metavar="N", help="What the tester reads with no load, if not its start.")
@click.option("--cycle", type=int, metavar="N", help="Which cycle, if not the last whole one.")
@json_option
def spring(file: str, plot: Path | None, as_json: bool, **reading: Any) -> bool:
    """Show a measured curve's wells, barrier and switching forces.

    FILE is a tester's export of force against extension, as text or .xlsx.
    """
    from gym_bistable.descriptions.measured import RefusedCurveError, read_spring

    try:
        result = read_spring(file, **reading)
    except RefusedCurveError as refusal:
        if plot:
            from gym_bistable.plots.spring import plot_rows
            from gym_bistable.plots.style import save

            save(plot_rows(refusal.table), plot)
            note(f"Saved {plot}, with the data alone")
        raise
    draw(result, plot)
    lines = [*_summary(result), *_remarks(result)]
    if plot:
        lines.append(f"Saved {plot}")
    report(as_json, result.to_dict(), lines)
    return True


def _summary(spring: "Spring") -> list[str]:
    down, up = spring.switching_fields
    first, second = map(spring.in_mm, spring.wells)
    low, high = map(spring.in_mm, spring.measured)
    return [
        str(spring.table),
        f"  wells             {first} mm (bit 0) and {second} mm (bit 1)",
        f"  barrier           {spring.in_mm(spring.barrier)} mm",
        f"  switching forces  {down:+.3g} N (to 0) and {up:+.3g} N (to 1)",
        f"  residual          {spring.residual:.2g} N rms, "
        f"{100 * spring.residual / (up - down):.2g}% of the range between those",
        f"  largest load      {spring.curve.largest_load:.3g} N",
        f"The data cover {low} to {high} mm. Beyond that, the law is extrapolated.",
    ]


def _remarks(spring: "Spring") -> list[str]:
    """Say what the user must add to a chain file, and what the law guesses or leaves out."""
    down, up = spring.switching_fields
    lines = []
    if spring.preload:
        middle = f"{(down + up) / 2:.3g}"
        lines.append(
            f"It is bistable only under a preload of {down:.3g} to {up:.3g} N. The wells and the "
            f"barrier are those under {middle} N: in the chain file, give preload = {middle}"
        )
    if spring.unmeasured_wells:
        bits = " and ".join(map(str, spring.unmeasured_wells))
        lines.append(f"Nothing was measured past the well of bit {bits}: there the law is a guess.")
    if spring.cycles > 1:
        lines.append(f"The law is that of cycle {spring.cycle} of {spring.cycles}.")
    if n_unused := int((~spring.used).sum()):
        others = "of other cycles or " if spring.cycles > 1 else ""
        lines.append(
            f"Left out {n_unused:,} rows, {others}in which the probe does not touch the spring."
        )
    if spring.loop is not None and spring.loop > _SLIGHT_LOOP * (up - down):
        lines.append(
            "The law is the mean of loading and unloading. For the hysteresis between them, "
            f"give its cell loop = {spring.loop:.2g}"
        )
    return lines
