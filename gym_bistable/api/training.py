"""`train` and `transfer`: from a request to a finished folder.

Every check that needs no torch comes first, so that a mistake is reported at once.
"""

import dataclasses
import importlib.util
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gym_bistable.api.jobs import make_job, training_job
from gym_bistable.api.migration import continue_with_td3, has_curriculum
from gym_bistable.common.errors import InputError, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import shipped_agent
from gym_bistable.envs.task import Noise
from gym_bistable.files.folder import fresh_path
from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.policies.loading import as_agent
from gym_bistable.training.curriculum import BUDGET, MIN_STEPS, check_etas, ladder, rung_names
from gym_bistable.training.pipeline import settings as pipeline
from gym_bistable.training.recipes import MAX_TIMESTEPS
from gym_bistable.training.runs.folder import Job, Ladder, RunFolder
from gym_bistable.training.runs.history import Stage

if TYPE_CHECKING:
    from gym_bistable.training.pipeline.trainer import PipelineRun
    from gym_bistable.training.sb3.trainer import TD3Trainer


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
    """Train an agent, keep the best one in the new folder `out`, and score it.

    By default it runs the pipeline that suits the chain, until every transition holds. With
    `method` or `timesteps` it runs one method for a fixed number of steps: "td3", or "gradient" to
    descend through the simulator. `start` is an agent to begin from, whose chain is then the
    default. `hyperparams` is a file that overrules `pipeline.yml`, or one to use in place of
    `td3.yml` or `gradient.yml`, whose entry `env_id` picks. `command` is recorded with the agent.
    """
    job = training_job(chain, seed, as_agent(start), hyperparams, env_id, noise, method, timesteps)
    job = dataclasses.replace(job, tensorboard=tensorboard, command=command)
    return run(job, RunFolder(out or fresh_path("train")), progress)[0]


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
    """Carry `start`, by default the shipped agent for `chain`, through the dampings `etas`.

    Returns one stage for each of `etas`. Rungs added between them have their folders in `out` too.
    """
    check_chain(chain)
    agent = as_agent(start) or shipped_agent(chain or Chain())
    job = make_job(chain, seed, agent, hyperparams)
    settings: Ladder = {
        "etas": check_etas(etas),
        "budget": whole("budget", budget, 1, MAX_TIMESTEPS),
        "min_steps": whole("min_steps", min_steps, 0, MAX_TIMESTEPS),
    }
    job = dataclasses.replace(job, ladder=settings, command=command)
    return run(job, RunFolder(out or fresh_path("transfer")), progress)


def resume(out: PathLike, progress: Progress = silent) -> list[Stage]:
    """Finish the run of `train` or `transfer` in `out`, as if it had never stopped."""
    folder = RunFolder.to_resume(out, "train")
    return run(folder.load_job(), folder, progress, resumed=True)


def rungs_of(job: Job) -> list[tuple[str, bool]]:
    """The folder of each stage within the run's, and whether the user asked for that stage."""
    if job.ladder is None or job.start is None:
        return [("", True)]
    rungs = ladder(job.settings.chain.replace(eta=job.start.chain.eta), job.ladder["etas"])
    names = rung_names([eta for eta, _ in rungs])
    return [(name, asked) for name, (_, asked) in zip(names, rungs, strict=True)]


def run(job: Job, folder: RunFolder, progress: Progress, resumed: bool = False) -> list[Stage]:
    rungs = rungs_of(job)
    if not resumed:
        folder.check_unused()
    elif (folder.path / rungs[-1][0] / "result.json").exists():
        return [Stage.load(folder.path / name) for name, asked in rungs if asked]
    if job.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError("TensorBoard is not installed: pip install tensorboard")

    with folder.claim():
        if not resumed:
            folder.check_unused()
            folder.save_job(job)
        elif has_curriculum(job):
            job = continue_with_td3(job, folder)
        try:
            trainer = _trainer(job, folder)
        except InputError:
            if not resumed:
                folder.discard_job()
            raise
        stages = trainer.run(progress)
        folder.checkpoint.unlink(missing_ok=True)
    return [stage for stage, (_, asked) in zip(stages, rungs, strict=True) if asked]


def _trainer(job: Job, folder: RunFolder) -> "PipelineRun | TD3Trainer":
    if job.method != "td3":
        from gym_bistable.training.pipeline.trainer import PipelineRun

        if job.route is not None:
            from gym_bistable.training.sb3.handover import hand_over

            s = pipeline.stored_pipeline(job.settings.chain, job.route)
            return PipelineRun(job, folder, s, hand_over)
        if job.settings.observation != "relative" or job.settings.vary or job.tensorboard:
            raise InputError("the gradient method has no Paper or Varied id, and no TensorBoard")
        return PipelineRun(job, folder, pipeline.gradient_only(job.settings.chain, job.recipe))
    from gym_bistable.training.sb3.trainer import TD3Trainer

    return TD3Trainer(job, folder)
