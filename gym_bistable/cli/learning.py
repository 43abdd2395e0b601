"""The commands `train` and `transfer`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from gym_bistable.cli.display import note, report, table, working
from gym_bistable.cli.options import ChainChoice, command_line, common_options, noise_options
from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress
from gym_bistable.training.curriculum import BUDGET, MIN_STEPS

if TYPE_CHECKING:
    from gym_bistable.training.runs.history import Stage

_out = click.option(
    "--out", type=Path, metavar="DIR", help="A new folder; by default one under runs/."
)
_seed = click.option("--seed", type=int, default=0, help="One seed gives one result.")
_resume = click.option(
    "--resume", is_flag=True, help="Go on with the run in --out, or the latest one."
)
_env = click.option(
    "--env", "env_id", metavar="ID", help="The environment, whose recipe is then used."
)
_hyperparams = click.option(
    "--hyperparams", metavar="FILE", help="Settings in place of the shipped ones."
)


@click.command()
@_out
@_seed
@click.option("--from", "start", metavar="AGENT", help="Start from this agent's weights.")
@_resume
@click.option(
    "--method",
    type=click.Choice(["td3", "pipeline", "gradient"], case_sensitive=False),
    help="Reinforcement learning, learning from planned protocols, or gradient descent through "
    "the simulator. By default the chain decides.",
)
@click.option(
    "--timesteps", type=int, metavar="N", help="Run one method, by default TD3, for N steps."
)
@_hyperparams
@_env
@click.option("--tensorboard", is_flag=True, help="Also log to DIR/tensorboard.")
@noise_options
@common_options
def train(
    out: Path | None,
    resume: bool,
    choice: ChainChoice,
    as_json: bool,
    noise: dict[str, Any],
    **options: Any,
) -> bool:
    """Train an agent, and score it.

    A chain with no limits is learned by TD3 if it has five or more springs, or is lightly damped.
    Any other chain goes through the pipeline, which imitates planned protocols and then improves on
    them with the simulator's gradients.
    """
    from gym_bistable.api import training
    from gym_bistable.envs.task import Noise

    if resume:
        (stage,) = _resumed("train", out, choice, {**options, **noise})
    else:
        from gym_bistable.files.folder import OutputFolder, fresh_path
        from gym_bistable.policies.loading import as_agent
        from gym_bistable.training.pipeline.settings import Pipeline

        out, options["start"] = out or fresh_path("train"), as_agent(options["start"])
        recipe = {key: value for key, value in options.items() if key != "tensorboard"}
        chain = choice.over(training.training_job(**recipe).settings.chain)
        noisy = Noise(**noise) if noise else None
        if route := training.training_job(chain, noise=noisy, **recipe).route:
            OutputFolder(out).check_unused()
            note(str(Pipeline(**route)))
        with _resumable("train", out) as progress:
            stage = training.train(
                chain, out, noise=noisy, command=command_line(), progress=progress, **options
            )
    lines = [
        f"{stage}.",
        f"Saved {stage.path}, with its learning curve beside it.",
    ]
    report(as_json, stage.to_dict(), lines)
    if not stage.score.complete:
        note(_advice(stage))
    return stage.score.complete


def _advice(stage: "Stage") -> str:
    from gym_bistable.training.runs.folder import PIPELINE

    if stage.agent.about["method"] != PIPELINE:
        return "Some transitions still fail. Raise --timesteps, or try --method pipeline."
    miss = next(protocol for protocol in stage.score.transitions if not protocol.holds)
    return (
        f"The budget is spent. `write {miss.start} {miss.target} --method planner` on this chain "
        f"shows whether that miss can be written. If so, go on with --from {stage.path}."
    )


def _numbers(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.rstrip(", ").split(",")]
    except ValueError:
        raise click.BadParameter(
            f"give numbers between commas, such as 3,4,6, not {text!r}"
        ) from None


@click.command()
@click.option(
    "--etas", metavar="X,Y,...", callback=_numbers, help="The dampings to reach, in order."
)
@click.option(
    "--agent", "start", metavar="A", help="The agent to carry; by default the shipped one."
)
@_out
@_seed
@_resume
@click.option("--budget", default=BUDGET, show_default=True, help="The most steps on one rung.")
@click.option(
    "--min-steps",
    default=MIN_STEPS,
    show_default=True,
    help="The fewest; more shorten the protocols.",
)
@_hyperparams
@common_options
def transfer(
    out: Path | None, resume: bool, choice: ChainChoice, as_json: bool, **options: Any
) -> bool:
    """Carry an agent along a ladder of dampings.

    Rungs are added where a jump is too wide. --eta picks the shipped agent to start from.
    """
    if resume:
        stages = _resumed("transfer", out, choice, options)
    elif options["etas"] is None:
        raise click.UsageError("give the dampings, such as --etas 3,4,6")
    else:
        from gym_bistable.api import training
        from gym_bistable.files.folder import fresh_path
        from gym_bistable.policies.loading import as_agent

        out, options["start"] = out or fresh_path("transfer"), as_agent(options["start"])
        chain = choice.over(options["start"] and options["start"].chain)
        with _resumable("transfer", out) as progress:
            stages = training.transfer(
                out=out, chain=chain, command=command_line(), progress=progress, **options
            )
    rows = [
        (f"{x.eta:g}", x.score, x.ending, f"{x.timesteps:,}", f"{x.seconds:.0f}", x.path)
        for x in stages
    ]
    text = table(["η", "score", "ended by", "steps", "seconds", "agent"], rows)
    report(as_json, {"stages": [stage.to_dict() for stage in stages]}, [text])
    return all(stage.score.complete for stage in stages)


@contextmanager
def _resumable(kind: str, out: Path) -> Iterator[Progress]:
    try:
        with working("Training") as progress:
            yield progress
    except KeyboardInterrupt:
        if (out / "settings.json").exists():
            note(f"\nGo on from the last checkpoint with: gym-bistable {kind} --resume --out {out}")
        raise


def _resumed(
    kind: str, out: Path | None, choice: ChainChoice, options: dict[str, Any]
) -> list["Stage"]:
    """Options may be repeated, but must say what they said the first time."""
    from gym_bistable.api import training
    from gym_bistable.training.runs.folder import RunFolder

    folder = RunFolder.to_resume(out, kind)
    job, context = folder.load_job(), click.get_current_context()
    if (job.ladder is None) != (kind == "train"):
        raise InputError(f"{folder.path} is not a run of `{kind}`")
    stored = {**vars(job), **vars(job.settings.noise), **(job.ladder or {})}
    stored |= {"timesteps": job.recipe["n_timesteps"], "chain": job.settings.chain}
    if job.route is not None:
        stored["method"] = "pipeline"
    given = {
        k: v
        for k, v in options.items()
        if context.get_parameter_source(k) is not ParameterSource.DEFAULT
    }
    given |= {"chain": choice.over(job.settings.chain)}
    for name in given.keys() - {"start", "hyperparams"}:  # the folder has its own copies of these
        if given[name] != stored[name]:
            was = "another chain" if name == "chain" else f"{name} {stored[name]}"
            raise InputError(f"the run in {folder.path} has {was}, which --resume cannot change")
    with _resumable(kind, folder.path) as progress:
        return training.resume(folder.path, progress)
