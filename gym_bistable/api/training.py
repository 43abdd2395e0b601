"""`train`, `transfer` and `resume`, which turn a request into a folder with a trained agent.

Every check that needs no torch comes first, so that a mistake is reported at once.
"""

import dataclasses
import importlib.util
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from gym_bistable.api.jobs import make_job, training_job
from gym_bistable.common.errors import InputError, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import shipped_agent
from gym_bistable.envs.task import Noise
from gym_bistable.files.folder import fresh_path
from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.policies.loading import as_agent
from gym_bistable.training.curriculum import (
    BUDGET,
    MIN_STEPS,
    check_rung_values,
    ladder,
    rung_names,
)
from gym_bistable.training.pipeline import settings as pipeline
from gym_bistable.training.recipes import MAX_TIMESTEPS
from gym_bistable.training.runs.folder import Job, LadderSettings, RunFolder
from gym_bistable.training.runs.stage import RESULT_FILE, Stage

if TYPE_CHECKING:
    from gym_bistable.training.pipeline.trainer import PipelineRun
    from gym_bistable.training.sb3.jobs.trainer import TD3Trainer


def train(
    chain: Chain | None = None,
    out: PathLike | None = None,
    *,
    method: str | None = None,
    seed: int = 0,
    start: Agent | PathLike | None = None,
    timesteps: int | None = None,
    hyperparams: PathLike | None = None,
    env_id: str | None = None,
    noise: Noise | None = None,
    tensorboard: bool = False,
    command: str | None = None,
    progress: Progress = silent,
) -> Stage:
    """Train an agent, save the best one in a new folder, and score it.

    There are three methods:

    - "td3" is reinforcement learning with Stable-Baselines3's TD3, for a fixed number of steps.
    - "pipeline" imitates planned protocols, and improves on them with the simulator's gradients
      until every transition holds or its budget is spent. It ends with a short run of TD3.
    - "gradient" only descends the simulator's gradients, for a fixed number of steps.

    Without `method`, the first of these rules that applies chooses one:

    1. A `hyperparams` file with the pipeline's settings chooses the pipeline.
    2. Any other `hyperparams` file, or `timesteps`, chooses TD3.
    3. TD3 trains what the pipeline cannot: a Paper or Varied `env_id`, or a `start` whose
       observation is not "relative".
    4. Any other `start` chooses the pipeline.
    5. TD3 trains a force-driven chain in series, with no limit and no load, if it has five or more
       springs and is not slow. A chain is slow if heavy damping or a short `dt` makes its
       protocols take about 1.3 times as many steps as on the built-in springs, or more.
    6. The pipeline trains every other chain.

    Args:
        chain: The chain to train on. By default that of `start`, or else that of the environment,
            which is the paper's three springs unless `env_id` or `hyperparams` says otherwise.
        out: A new or empty folder for the agent, its learning curve and the run's settings. By
            default, the next free `runs/train-N`.
        method: "td3", "pipeline" or "gradient". By default, the rules above choose.
        seed: The seed of every random draw.
        start: An agent, or its file, whose weights the training begins from.
        timesteps: How many environment steps "td3" or "gradient" takes. By default, the recipe's.
        hyperparams: A YAML file. It is either an rl-zoo3 file to use in place of `td3.yml` or
            `gradient.yml`, or a file whose keys overrule those of `pipeline.yml`.
        env_id: The environment to train on, which also picks the entry of an rl-zoo3 file. By
            default, the one that suits the chain.
        noise: The errors of sensors, drive and parameters to train under. By default, the recipe's.
        tensorboard: Whether to write TensorBoard logs into `out`/tensorboard.
        command: A command line to record in the agent's `about`.
        progress: A function that is told how far the run has come, such as `progress_bar()`.

    Returns:
        The best agent, with its score, its learning curve and the path of its file.

    Raises:
        InputError: If the arguments contradict each other, `start` does not fit the chain, the
            hyperparameters cannot be used, or `out` is already in use.
    """
    job = training_job(
        chain=chain,
        seed=seed,
        start=as_agent(start),
        hyperparams=hyperparams,
        env_id=env_id,
        noise=noise,
        method=method,
        timesteps=timesteps,
    )
    job = dataclasses.replace(job, tensorboard=tensorboard, command=command)
    folder = RunFolder(out or fresh_path("train"))
    return run(job, folder, progress)[0]


def transfer(
    etas: Sequence[float],
    start: Agent | PathLike | None = None,
    out: PathLike | None = None,
    *,
    chain: Chain | None = None,
    seed: int = 0,
    budget: int = BUDGET,
    min_steps: int = MIN_STEPS,
    hyperparams: PathLike | None = None,
    command: str | None = None,
    progress: Progress = silent,
) -> list[Stage]:
    """Transfer a trained agent to other dampings, by training it with TD3 on one after another.

    Each damping is a rung of a ladder, and its best agent starts the next rung. A rung ends once
    every transition holds and `min_steps` have passed, or else when `budget` is spent. Rungs are
    added where the jump between two dampings is too wide.

    Args:
        etas: The dampings (kg/s) to reach, in order.
        start: The agent to transfer, or its file. By default, the shipped agent for `chain`.
        out: A new or empty folder, which gets a subfolder for every rung, added ones included. By
            default, the next free `runs/transfer-N`.
        chain: The chain whose damping is changed. By default that of `start`, or else the paper's
            three springs.
        seed: The seed of every random draw.
        budget: The most environment steps on one rung.
        min_steps: The fewest environment steps on one rung. More of them shorten the protocols.
        hyperparams: An rl-zoo3 file to use in place of the shipped TD3 recipe.
        command: A command line to record in each agent's `about`.
        progress: A function that is told how far the run has come, such as `progress_bar()`.

    Returns:
        One stage for each of `etas`, with that rung's best agent and its score.

    Raises:
        InputError: If a damping or a budget is out of range, no agent fits the chain, the
            hyperparameters cannot be used, or `out` is already in use.
    """
    check_chain(chain)
    agent = as_agent(start) or shipped_agent(chain or Chain())
    job = make_job(chain, seed, start=agent, hyperparams=hyperparams)
    settings: LadderSettings = {
        "etas": check_rung_values(etas),
        "budget": whole("budget", budget, 1, MAX_TIMESTEPS),
        "min_steps": whole("min_steps", min_steps, 0, MAX_TIMESTEPS),
    }
    job = dataclasses.replace(job, ladder=settings, command=command)
    folder = RunFolder(out or fresh_path("transfer"))
    return run(job, folder, progress)


def resume(out: PathLike, progress: Progress = silent) -> list[Stage]:
    """Finish an interrupted run of `train` or `transfer`, as if it had never stopped.

    Args:
        out: The run's folder. If that run is finished already, its results are read again.
        progress: A function that is told how far the run has come, such as `progress_bar()`.

    Returns:
        The stages that `transfer` would have returned, or a list with the one stage of `train`.

    Raises:
        InputError: If the folder has no run, its files are damaged, or another process is using it.
    """
    folder = RunFolder.to_resume(out, "train")  # given a path, this opens a transfer too
    return run(folder.load_job(), folder, progress, resumed=True)


class _Rung(NamedTuple):
    """One stage of a run. A run of `train` has just one, which is saved in the run's own folder."""

    subfolder: str
    is_requested: bool  # False for a rung that was added between two of the user's


def _rungs_of(job: Job) -> list[_Rung]:
    if job.ladder is None or job.start is None:
        return [_Rung(subfolder="", is_requested=True)]
    first_chain = job.settings.chain.replace(eta=job.start.chain.eta)
    rungs = ladder(first_chain, job.ladder["etas"])
    names = rung_names([eta for eta, _ in rungs])
    return [_Rung(name, is_requested) for name, (_, is_requested) in zip(names, rungs, strict=True)]


def run(job: Job, folder: RunFolder, progress: Progress, resumed: bool = False) -> list[Stage]:
    """Carry out a job in `folder`, and return the stages that the user asked for."""
    rungs = _rungs_of(job)
    last_result = folder.path / rungs[-1].subfolder / RESULT_FILE
    if not resumed:
        folder.check_unused()
    elif last_result.exists():
        return [Stage.load(folder.path / rung.subfolder) for rung in rungs if rung.is_requested]
    if job.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError("TensorBoard is not installed: pip install tensorboard")

    with folder.claim():
        if not resumed:
            folder.check_unused()  # again, since another process may have come first
            folder.save_job(job)
        try:
            trainer = _make_trainer(job, folder)
        except InputError:
            if not resumed:
                folder.discard_job()
            raise
        stages = trainer.run(progress)
        folder.checkpoint.unlink(missing_ok=True)
    return [stage for stage, rung in zip(stages, rungs, strict=True) if rung.is_requested]


def _make_trainer(job: Job, folder: RunFolder) -> "PipelineRun | TD3Trainer":
    """Build the trainer of the job's method. Only here is torch imported, which takes seconds."""
    if job.method == "td3":
        from gym_bistable.training.sb3.jobs.trainer import TD3Trainer

        return TD3Trainer(job, folder)

    from gym_bistable.training.pipeline.trainer import PipelineRun

    chain = job.settings.chain
    if job.pipeline_settings is not None:
        from gym_bistable.training.sb3.pretrain.handover import hand_over

        settings = pipeline.stored_pipeline(chain, job.pipeline_settings)
        return PipelineRun(job, folder, settings, hand_over)

    settings = pipeline.gradient_only(chain, job.recipe)
    if job.settings.observation != "relative" or job.settings.vary or job.tensorboard:
        raise InputError("the gradient method has no Paper or Varied id, and no TensorBoard")
    return PipelineRun(job, folder, settings)
