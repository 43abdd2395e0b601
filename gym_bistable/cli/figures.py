"""`figure`."""

from pathlib import Path
from typing import Any

import click

from gym_bistable.cli.display import report, table, working
from gym_bistable.cli.options import ChainChoice, common_options

_NAMES = ("model", "learning", "protocols", "scaling", "four-springs", "damping")
_RUN_COLUMNS = ("eta", "from", "seed", "learning_time", "mastered_timesteps", "held", "mean_steps")


@click.command()
@click.argument("name", type=click.Choice(_NAMES, case_sensitive=False), metavar="NAME")
@click.option("--out", type=Path, default="figures", metavar="DIR", help="By default figures/.")
@click.option("--full/--quick", help="Quick, the default, takes a minute or two.")
@click.option("--start", metavar="BITS", help="For protocols and four-springs.")
@click.option("--target", metavar="BITS", help="For protocols and four-springs.")
@click.option("--storage", metavar="URL", help="An Optuna storage to share between machines.")
@click.option("--workers", type=int, metavar="N", help="Processes; by default one for each core.")
@common_options
def figure(name: str, choice: ChainChoice, as_json: bool, **options: Any) -> bool:
    """Compute and draw one of the paper's results.

    NAME is model, learning, protocols, scaling or four-springs. Or it is damping, which finds the
    damping at which your chain writes fastest. Run it again to go on after an interruption.
    """
    from gym_bistable.paper import figures

    chain = choice.over(figures.usual_chain(name))
    with working("Computing") as progress:
        result = figures.figure(name, chain, progress=progress, **options)
    lines = []
    for key, value in result.items():
        if key == "files":
            lines += [f"Saved {path}" for path in value]
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            names = _RUN_COLUMNS if key == "runs" else list(value[0])
            lines.append(table(names, ([_text(row[x]) for x in names] for row in value)))
        elif key not in ("figure", "full"):
            lines.append(f"{key}: {_text(value)}")
    report(as_json, result, lines)
    return True


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(value)
    return f"{value:.3g}" if isinstance(value, float) else "-" if value is None else str(value)
