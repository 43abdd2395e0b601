"""Resumes an unfinished run of release 0.3 that was training on an easier copy of its chain."""

import dataclasses

import numpy as np

from gym_bistable.control.agent import Agent
from gym_bistable.envs.task import observation_size
from gym_bistable.training import mlp
from gym_bistable.training.recipes import settings_of
from gym_bistable.training.runs.folder import Job, RunFolder
from gym_bistable.training.runs.history import History
from gym_bistable.training.td3_recipe import recipe_for


def has_curriculum(job: Job) -> bool:
    """Return whether `job` asks for the pipeline's curriculum, which only release 0.3 could run."""
    return bool(job.route and job.route.get("rungs"))


def continue_with_td3(job: Job, folder: RunFolder) -> Job:
    """Replace the folder's job by one in which TD3 goes on from the weights learned so far."""
    chain = job.settings.chain
    start = _latest_agent(job, folder)
    recipe = recipe_for(chain)
    if start is not None:
        recipe["env_kwargs"] = recipe["env_kwargs"] | {"observation": start.observation}
    settings = settings_of(job.env_id, recipe)
    settings = dataclasses.replace(settings, chain=chain, noise=job.settings.noise)
    job = dataclasses.replace(
        job, method="td3", settings=settings, recipe=recipe, start=start, route=None
    )
    folder.save_job(job)
    folder.checkpoint.unlink(missing_ok=True)
    return job


def _latest_agent(job: Job, folder: RunFolder) -> Agent | None:
    """Return the checkpoint's actor as an agent for the job's own chain."""
    saved = folder.load_checkpoint()
    if saved is None or job.route is None:
        return job.start
    state, arrays = saved
    chain = job.settings.chain
    with folder.reading_checkpoint():
        best = History.unpack(state["record"], arrays, "record.").best
        if best is not None:
            return best
        if job.start is not None:
            _, sizes, _ = mlp.flatten(job.start.actor, job.start.activation)
        else:
            sizes = np.array([observation_size(chain), *job.route["net_arch"], 1])
        layers = mlp.layers_of((arrays["theta"], sizes, 0))

    # The easier copy had a looser tolerance on speed, which is the unit of the observed velocities.
    swing_speed = chain.position_tolerance / chain.scales.swing_time
    easier_tolerance = max(chain.velocity_tolerance, swing_speed)
    first_weight, _ = layers[0]
    velocity_inputs = slice(chain.n, 2 * chain.n)
    first_weight[:, velocity_inputs] *= chain.velocity_tolerance / easier_tolerance
    return Agent(chain, layers, job.start.activation if job.start else "silu")
