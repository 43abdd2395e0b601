"""The command `tune`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from gym_bistable.cli.display import report, show_progress_of, table
from gym_bistable.cli.options import ChainChoice, common_options


@click.command()
@click.option(
    "--trials",
    default=40,
    show_default=True,
    help="Stop once this many trials have finished, counting those of earlier calls.",
)
@click.option(
    "--storage",
    metavar="URL",
    help="An Optuna database that several machines can share; by default a file in --out.",
)
@click.option(
    "--workers", default=1, show_default=True, help="How many processes run trials on this machine."
)
@click.option(
    "--out", type=Path, metavar="DIR", help="A folder for the results; by default one under runs/."
)
@click.option("--from", "start", metavar="AGENT", help="Start every training run from this agent.")
@click.option(
    "--seconds",
    type=float,
    help="Processor time for one training run; by default 10, or more above three springs.",
)
@click.option("--seeds", type=int, help="How many training runs make one trial; by default 2.")
@click.option(
    "--hyperparams",
    type=Path,
    metavar="FILE",
    help="An RL Baselines3 Zoo file of settings to begin from, in place of the shipped one.",
)
@click.option(
    "--space",
    type=Path,
    metavar="FILE",
    help="A YAML file of the settings to search, with lines such as "
    '"env_kwargs.force_noise: {low: 0, high: 0.1}" or "batch_size: [128, 256]".',
)
@click.option(
    "--env",
    "env_id",
    metavar="ID",
    help="The Gymnasium id whose settings are tuned; by default the one that suits the chain.",
)
@common_options
def tune(choice: ChainChoice, as_json: bool, space: Path | None, **options: Any) -> bool:
    """Search for better training settings, with Optuna.

    Each trial trains TD3 agents with one choice of settings, and scores them. The best settings are
    saved as a file for `train --hyperparams`. Run the same command again to continue a search.
    """
    from gym_bistable.api.jobs import make_job
    from gym_bistable.policies.loading import as_agent
    from gym_bistable.tuning import search_space, study

    options["start"] = as_agent(options["start"])
    default_job = make_job(
        chain=None,
        seed=0,
        start=options["start"],
        hyperparams=options["hyperparams"],
        env_id=options["env_id"],
    )
    chain = choice.build_chain(default_job.settings.chain)
    with show_progress_of("Tuning") as progress:
        tuned = study.tune(chain, space=space or search_space.SPACE, progress=progress, **options)
    lines = [f"{tuned}."]
    if tuned.learned:
        settings = [(name, _format_value(value)) for name, value in tuned.best_params.items()]
        lines += [
            table(["setting", "value"], settings),
            f"Pruning ended {tuned.pruned} of the trials; raise --trials for more.",
            f"Use it with: gym-bistable train --hyperparams {tuned.hyperparams}",
        ]
    report(as_json, dataclasses.asdict(tuned), lines)
    return tuned.learned


def _format_value(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
