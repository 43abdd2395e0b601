"""The command `figure`."""

from pathlib import Path
from typing import Any

import click

from gym_bistable.cli.display import report, show_progress_of, table
from gym_bistable.cli.options import ChainChoice, common_options

_NAMES = ("model", "learning", "protocols", "scaling", "four-springs", "damping")
_RUN_COLUMNS = ("eta", "from", "seed", "learning_time", "mastered_timesteps", "held", "mean_steps")

# Click does not rewrap the paragraph that follows a \b.
_HELP = """Compute and draw one of the paper's results.

NAME is one of these:

\b
  model         the chain, its hysteresis loops and its transition graph
  learning      how fast an agent learns, from nothing and by transfer
  protocols     how the forces that write one state change with the damping
  scaling       how the best damping depends on mass, force and stiffness
  four-springs  an agent that learns a chain of four springs
  damping       the damping at which your chain is written fastest

After an interruption, run the same command again to continue.
"""


@click.command(help=_HELP)
@click.argument("name", type=click.Choice(_NAMES, case_sensitive=False), metavar="NAME")
@click.option(
    "--out",
    type=Path,
    default="figures",
    metavar="DIR",
    help="The folder for the picture and its data; by default figures/.",
)
@click.option(
    "--full/--quick",
    help="A full run can take half an hour. A quick one, the default, has fewer points and takes "
    "a minute or two.",
)
@click.option(
    "--start", metavar="BITS", help="The state that protocols and four-springs start from."
)
@click.option("--target", metavar="BITS", help="The state that protocols and four-springs write.")
@click.option(
    "--storage",
    metavar="URL",
    help="An Optuna database through which several machines share the work.",
)
@click.option(
    "--workers",
    type=int,
    metavar="N",
    help="How many processes to run; by default one for each core.",
)
@common_options
def figure(name: str, choice: ChainChoice, as_json: bool, **options: Any) -> bool:
    """Compute and draw one of the paper's results."""
    from gym_bistable.paper import figures

    chain = choice.build_chain(figures.usual_chain(name))
    with show_progress_of("Computing") as progress:
        result = figures.figure(name, chain, progress=progress, **options)
    report(as_json, result, _describe(result))
    return True


def _describe(result: dict[str, Any]) -> list[str]:
    """Return the text to print: a line for each number and file, and a table for each list."""
    lines = []
    for key, value in result.items():
        if key == "files":
            lines += [f"Saved {path}" for path in value]
        elif _is_table(value):
            header = _RUN_COLUMNS if key == "runs" else list(value[0])
            rows = [[_format_value(row[column]) for column in header] for row in value]
            lines.append(table(header, rows))
        elif key not in ("figure", "full"):
            lines.append(f"{key}: {_format_value(value)}")
    return lines


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 0 and isinstance(value[0], dict)


def _format_value(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, list):
        return ", ".join(value)
    if isinstance(value, float):
        return f"{value:.3g}"
    return str(value)
