"""The command `tune`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from gym_bistable.cli.display import report, table, working
from gym_bistable.cli.options import ChainChoice, common_options


@click.command()
@click.option(
    "--trials", default=40, show_default=True, help="Finished trials that the study should reach."
)
@click.option("--storage", metavar="URL", help="An Optuna storage; by default a journal in --out.")
@click.option("--workers", default=1, show_default=True, help="Processes on this machine.")
@click.option(
    "--out", type=Path, metavar="DIR", help="A folder for the results; by default one under runs/."
)
@click.option("--from", "start", metavar="AGENT", help="Tune a warm start from this agent.")
@click.option(
    "--seconds", type=float, help="Processor time for one training run; 10 for three springs."
)
@click.option("--seeds", type=int, help="Training runs in one trial; by default 2.")
@click.option("--hyperparams", type=Path, metavar="FILE", help="A zoo file to begin from.")
@click.option(
    "--space",
    type=Path,
    metavar="FILE",
    help="A YAML file of what to search, with lines such as "
    '"env_kwargs.force_noise: {low: 0, high: 0.1}" or "batch_size: [128, 256]".',
)
@click.option("--env", "env_id", metavar="ID", help="The environment, whose recipe is then used.")
@common_options
def tune(choice: ChainChoice, as_json: bool, space: Path | None, **options: Any) -> bool:
    """Search TD3's settings with Optuna, and leave a zoo file."""
    from gym_bistable.api.jobs import make_job
    from gym_bistable.policies.loading import as_agent
    from gym_bistable.tuning import search_space, study

    options["start"] = as_agent(options["start"])
    usual = make_job(None, 0, options["start"], options["hyperparams"], options["env_id"])
    chain = choice.over(usual.settings.chain)
    with working("Tuning") as progress:
        tuned = study.tune(chain, space=space or search_space.SPACE, progress=progress, **options)
    lines = [f"{tuned}."]
    if tuned.learned:
        settings = [(name, _shown(value)) for name, value in tuned.best_params.items()]
        lines += [
            table(["setting", "value"], settings),
            f"Pruning ended {tuned.pruned} of the trials; raise --trials for more.",
            f"Use it with: gym-bistable train --hyperparams {tuned.hyperparams}",
        ]
    report(as_json, dataclasses.asdict(tuned), lines)
    return tuned.learned


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
