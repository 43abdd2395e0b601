"""The commands `train` and `transfer`.

They import the training code only when they run, so that `--help` stays quick.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from gym_bistable.cli import remarks
from gym_bistable.cli.display import note, report, show_progress_of, table
from gym_bistable.cli.options import ChainChoice, command_line, common_options, noise_options
from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress
from gym_bistable.training.curriculum import BUDGET, MIN_STEPS

if TYPE_CHECKING:
    from gym_bistable.training.runs.folder import Job
    from gym_bistable.training.runs.stage import Stage

_out_option = click.option(
    "--out", type=Path, metavar="DIR", help="A new folder; by default one under runs/."
)
_seed_option = click.option(
    "--seed", type=int, default=0, help="The same seed gives the same result."
)
_resume_option = click.option(
    "--resume", is_flag=True, help="Go on with the run in --out, or the latest one."
)
_env_option = click.option(
    "--env", "env_id", metavar="ID", help="The environment, whose recipe is then used."
)
_hyperparams_option = click.option(
    "--hyperparams", metavar="FILE", help="Settings in place of the shipped ones."
)


@click.command()
@_out_option
@_seed_option
@click.option("--from", "start", metavar="AGENT", help="Start from this agent's weights.")
@_resume_option
@click.option(
    "--method",
    type=click.Choice(["td3", "pipeline", "gradient"], case_sensitive=False),
    help="Reinforcement learning, learning from planned protocols, or gradient descent through "
    "the simulator. By default the chain decides.",
)
@click.option(
    "--timesteps", type=int, metavar="N", help="Run one method, by default TD3, for N steps."
)
@_hyperparams_option
@_env_option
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

    A chain with no limits is learned by TD3 if it has five or more springs, unless heavy damping or
    a short control step makes its protocols long. Any other chain goes through the pipeline, which
    imitates planned protocols and then improves on them with the simulator's gradients.
    """
    if resume:
        stage = _resume("train", out, choice, options | noise)[0]
    else:
        stage = _start_training(out, choice, noise, **options)
    lines = [
        f"{stage}.",
        f"Saved {stage.path}, with its learning curve beside it.",
    ]
    report(as_json, stage.to_dict(), lines)
    if not stage.score.complete:
        note(_advice(stage))
    return stage.score.complete


def _start_training(
    out: Path | None,
    choice: ChainChoice,
    noise_fields: dict[str, Any],
    start: str | None,
    tensorboard: bool,
    **job_options: Any,
) -> "Stage":
    """Begin a new run of `train`. `job_options` are further arguments of `training_job`."""
    from gym_bistable.api import training
    from gym_bistable.api.jobs import training_job
    from gym_bistable.files.folder import OutputFolder, fresh_path
    from gym_bistable.policies.loading import as_agent
    from gym_bistable.simulation.noise import Noise

    out = out or fresh_path("train")
    agent = as_agent(start)
    # The options for the chain change whichever chain the agent, the id or the recipe implies.
    implied_chain = training_job(start=agent, **job_options).settings.chain
    chain = choice.build_chain(implied_chain)
    noise = Noise(**noise_fields) if noise_fields else None

    job = training_job(chain, start=agent, noise=noise, **job_options)
    if announcement := _announce_method(job, job_options):
        OutputFolder(out).check_unused()  # first, so that a run that cannot start is not announced
        note(announcement)
    with _resumable_progress("train", out) as progress:
        return training.train(
            chain,
            out,
            start=agent,
            noise=noise,
            tensorboard=tensorboard,
            command=command_line(),
            progress=progress,
            **job_options,
        )


def _announce_method(job: "Job", options: dict[str, Any]) -> str | None:
    """Return a line on what the pipeline will do, or on why TD3 runs although nobody named it."""
    from gym_bistable.api.jobs import LONG_CHAIN
    from gym_bistable.training.pipeline.settings import Pipeline

    if job.pipeline_settings:
        return str(Pipeline(**job.pipeline_settings))
    if any(options[name] is not None for name in ("method", "timesteps", "hyperparams")):
        return None
    if job.start is not None and job.start.observation != "relative":
        reason = "the pipeline cannot use this agent's observation"
    elif options["env_id"] is not None:
        reason = "the pipeline does not suit this chain in this environment"
    else:
        reason = f"this chain has no limits, brief protocols, and {LONG_CHAIN} or more springs"
    return (
        f"TD3: reinforcement learning for {int(job.recipe['n_timesteps']):,} steps, since {reason}."
    )


def _advice(stage: "Stage") -> str:
    """Say what to try next, after a run whose agent does not hold every transition."""
    sentences = [remarks.too_few_steps(stage.chain), _advice_on_budget(stage)]
    return " ".join(filter(None, sentences))


def _advice_on_budget(stage: "Stage") -> str:
    from gym_bistable.training.runs.folder import PIPELINE

    if stage.agent.about["method"] != PIPELINE:
        return "Some transitions still fail. Raise --timesteps, or try --method pipeline."
    miss = next(protocol for protocol in stage.score.transitions if not protocol.holds)
    return (
        f"The budget is spent. `write {miss.start} {miss.target} --method planner` on this chain "
        f"shows whether that transition can be written. If so, go on with --from {stage.path}."
    )


def _parse_numbers(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.rstrip(", ").split(",")]
    except ValueError:
        raise click.BadParameter(
            f"give numbers between commas, such as 3,4,6, not {text!r}"
        ) from None


@click.command()
@click.option(
    "--etas", metavar="X,Y,...", callback=_parse_numbers, help="The dampings to reach, in order."
)
@click.option(
    "--agent", "start", metavar="A", help="The agent to transfer; by default the shipped one."
)
@_out_option
@_seed_option
@_resume_option
@click.option("--budget", default=BUDGET, show_default=True, help="The most steps on one rung.")
@click.option(
    "--min-steps",
    default=MIN_STEPS,
    show_default=True,
    help="The fewest steps on one rung; more shorten the protocols.",
)
@_hyperparams_option
@common_options
def transfer(
    out: Path | None, resume: bool, choice: ChainChoice, as_json: bool, **options: Any
) -> bool:
    """Transfer an agent to other dampings.

    The agent is trained on one damping after another, like the rungs of a ladder. Rungs are added
    where a jump is too wide. --eta picks the shipped agent to start from.
    """
    if resume:
        stages = _resume("transfer", out, choice, options)
    elif options["etas"] is None:
        raise click.UsageError("give the dampings, such as --etas 3,4,6")
    else:
        stages = _start_transfer(out, choice, **options)
    rows = [
        (
            f"{stage.eta:g}",
            stage.score,
            stage.ending,
            f"{stage.timesteps:,}",
            f"{stage.seconds:.0f}",
            stage.path,
        )
        for stage in stages
    ]
    lines = [table(["η", "score", "ended by", "steps", "seconds", "agent"], rows)]
    if added := _added_rungs(stages):
        lines.append(f"These rungs were added on the way, and are saved too: {', '.join(added)}.")
    report(as_json, {"stages": [stage.to_dict() for stage in stages]}, lines)
    return all(stage.score.complete for stage in stages)


def _added_rungs(stages: list["Stage"]) -> list[str]:
    """Return the folder names of the rungs that lie between the requested `stages`."""
    requested = [stage.path.parent for stage in stages if stage.path]
    rungs = sorted(requested[0].parent.glob("eta_*"))
    return [rung.name for rung in rungs if rung not in requested]


def _start_transfer(
    out: Path | None, choice: ChainChoice, start: str | None, **options: Any
) -> list["Stage"]:
    """Begin a new run of `transfer`. `options` are further arguments of `training.transfer`."""
    from gym_bistable.api import training
    from gym_bistable.files.folder import fresh_path
    from gym_bistable.policies.loading import as_agent

    out = out or fresh_path("transfer")
    agent = as_agent(start)
    chain = choice.build_chain(agent.chain if agent else None)
    with _resumable_progress("transfer", out) as progress:
        return training.transfer(
            start=agent, out=out, chain=chain, command=command_line(), progress=progress, **options
        )


@contextmanager
def _resumable_progress(kind: str, out: Path) -> Iterator[Progress]:
    """Show the progress of a "train" or a "transfer", and after Ctrl-C say how to resume it."""
    try:
        with show_progress_of("Training") as progress:
            yield progress
    except KeyboardInterrupt:
        if (out / "settings.json").exists():
            note(f"\nGo on from the last checkpoint with: gym-bistable {kind} --resume --out {out}")
        raise


def _resume(
    kind: str, out: Path | None, choice: ChainChoice, options: dict[str, Any]
) -> list["Stage"]:
    """Finish the run in `out`, or else the latest one. `kind` is "train" or "transfer"."""
    from gym_bistable.api import training
    from gym_bistable.training.runs.folder import RunFolder

    folder = RunFolder.to_resume(out, kind)
    job = folder.load_job()
    stored_kind = "train" if job.ladder is None else "transfer"
    if stored_kind != kind:
        raise InputError(f"{folder.path} is not a run of `{kind}`")
    _check_unchanged(job, folder.path, choice, options)
    with _resumable_progress(kind, folder.path) as progress:
        return training.resume(folder.path, progress)


def _check_unchanged(job: "Job", path: Path, choice: ChainChoice, options: dict[str, Any]) -> None:
    """Refuse an option beside --resume that differs from what the run was started with."""
    stored = {**vars(job), **vars(job.settings.noise), **(job.ladder or {})}
    stored["timesteps"] = job.recipe["n_timesteps"]
    if job.pipeline_settings is not None:
        stored["method"] = "pipeline"

    def refuse(original: str) -> InputError:
        return InputError(f"the run in {path} has {original}, which --resume cannot change")

    if choice.build_chain(job.settings.chain) != job.settings.chain:
        raise refuse("another chain")
    context = click.get_current_context()
    for name, value in options.items():
        if name in ("start", "hyperparams"):  # the folder has its own copies of these
            continue
        was_given = context.get_parameter_source(name) is not ParameterSource.DEFAULT
        if was_given and value != stored[name]:
            raise refuse(f"{name} {stored[name]}")
