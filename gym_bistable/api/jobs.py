"""Turns the arguments of `train`, `transfer` and `tune` into a `Job`: a method and its recipe."""

import dataclasses
import warnings

from gym_bistable.common.errors import InputError, whole
from gym_bistable.control.agent import Agent, specialised
from gym_bistable.envs.registration import GOAL_ID, IDS, id_for
from gym_bistable.envs.rewards import REWARDS
from gym_bistable.envs.settings import Settings, check_no_jerk_limit
from gym_bistable.envs.task import Noise
from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.states import MAX_SEED
from gym_bistable.training.curriculum import is_slow
from gym_bistable.training.pipeline import settings as pipeline
from gym_bistable.training.recipes import (
    FOLDER,
    MAX_TIMESTEPS,
    NO_GOALS,
    Recipe,
    load_recipe,
    settings_of,
)
from gym_bistable.training.runs.folder import PIPELINE, Job
from gym_bistable.training.td3_recipe import PLAIN_FILE, recipe_for

METHODS = ("td3", "pipeline", "gradient")

# Plain `train` gives TD3 a chain with no limits from this many springs on, unless it is slow.
# On slow chains neither method always wins, and on rigs the pipeline's protocols are shorter.
LONG_CHAIN = 5


def training_job(
    chain: Chain | None = None,
    seed: int = 0,
    start: Agent | None = None,
    hyperparams: PathLike | None = None,
    env_id: str | None = None,
    noise: Noise | None = None,
    method: str | None = None,
    timesteps: int | None = None,
) -> Job:
    """Return what `train` does with these arguments."""
    if method is not None and method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if hyperparams and pipeline.is_pipeline(hyperparams):
        if method not in (None, "pipeline") or timesteps is not None:
            raise InputError(
                f"{hyperparams} has the pipeline's settings, so give no method and no timesteps."
            )
        method = "pipeline"
    elif method == "pipeline" and (hyperparams or timesteps is not None):
        raise InputError(
            "The pipeline takes neither timesteps nor a zoo file. "
            "Set its budget in a file like hyperparams/pipeline.yml."
        )
    elif method is None:
        has_recipe = bool(hyperparams) or timesteps is not None
        method = "td3" if has_recipe else _default_method(chain, start, env_id)

    if method == "pipeline":
        return _pipeline_job(chain, seed, start, hyperparams, env_id, noise)
    job = make_job(chain, seed, start, hyperparams, env_id, noise, method)
    if timesteps is not None:
        job.recipe["n_timesteps"] = timesteps
    whole("timesteps", job.recipe["n_timesteps"], 1, MAX_TIMESTEPS)
    return job


def _default_method(chain: Chain | None, start: Agent | None, env_id: str | None) -> str:
    """Choose between TD3 and the pipeline, for a `train` that names no method."""
    if not _pipeline_can_train(start, env_id):
        return "td3"
    if start is not None:
        return "pipeline"
    check_chain(chain)
    chain = chain or _settings_of_id(env_id or id_for(None)).chain
    is_long = chain.n >= LONG_CHAIN
    if chain.structure.unconstrained and is_long and not is_slow(chain):
        return "td3"
    return "pipeline"


def _pipeline_can_train(start: Agent | None, env_id: str | None) -> bool:
    """Return whether the task has the relative observation and one fixed chain."""
    if start is not None and start.observation != "relative":
        return False
    if env_id is None:
        return True
    settings = _settings_of_id(env_id)
    return settings.observation == "relative" and not settings.vary


def _pipeline_job(
    chain: Chain | None,
    seed: int,
    start: Agent | None,
    settings_file: PathLike | None,
    env_id: str | None,
    noise: Noise | None,
) -> Job:
    """Return a job for the pipeline, with the settings in `settings_file` or the shipped ones."""
    if not _pipeline_can_train(start, env_id):
        raise InputError(
            "The pipeline takes no Paper or Varied id, and starts only from an agent with the "
            "relative observation. Use the method td3."
        )
    job = make_job(chain, seed, start, PLAIN_FILE, env_id, noise)
    settings = pipeline.pipeline_for(job.settings.chain, start is not None, settings_file)
    recipe = job.recipe | settings.td3
    return dataclasses.replace(
        job, method=PIPELINE, pipeline_settings=vars(settings), recipe=recipe
    )


def make_job(
    chain: Chain | None,
    seed: int,
    start: Agent | None = None,
    hyperparams: PathLike | None = None,
    env_id: str | None = None,
    noise: Noise | None = None,
    method: str = "td3",
) -> Job:
    """Return a job for "td3" or "gradient", with the recipe in `hyperparams` or a shipped one."""
    check_chain(chain)
    if start is not None:
        chain = start.on(chain).chain
    if env_id is not None:
        _settings_of_id(env_id)
    env_id, recipe = _find_recipe(chain, start, hyperparams, env_id, method)
    settings = settings_of(env_id, recipe)
    if start is not None:
        start = _fit_to_environment(start, settings, env_id)
        _warn_of_dropped_reward(start, settings)
    chain = check_no_jerk_limit(chain or settings.chain)
    settings = dataclasses.replace(settings, chain=chain, noise=noise or settings.noise)
    return Job(method, env_id, settings, recipe, whole("seed", seed, 0, MAX_SEED), start)


def _find_recipe(
    chain: Chain | None,
    start: Agent | None,
    hyperparams: PathLike | None,
    named_id: str | None,
    method: str,
) -> tuple[str, Recipe]:
    """Return the id of the environment to train on, and the recipe."""
    observation = start.observation if start else None
    env_id = named_id or id_for(chain, "paper" if observation == "paper" else "relative")
    if hyperparams or method == "gradient":
        return load_recipe(env_id, hyperparams or FOLDER / "gradient.yml")
    defaults = _settings_of_id(env_id)
    if defaults.observation == "paper":
        return load_recipe(env_id)
    if start and observation == "relative" and _reward_of(start) != "bounded":
        return load_recipe(env_id, PLAIN_FILE)
    recipe = recipe_for(chain or defaults.chain, named_id, is_warm_start=start is not None)
    if start:
        recipe["env_kwargs"] = recipe["env_kwargs"] | {"observation": observation}
    return env_id, recipe


def _reward_of(agent: Agent) -> str:
    """Return the name of the reward that `agent` learned from. Older files do not record it."""
    return str(agent.about.get("reward", "paper"))


def _warn_of_dropped_reward(start: Agent, settings: Settings) -> None:
    """Warn if `start` learned from the user's own reward, and will now be given another."""
    learned = _reward_of(start)
    if learned not in REWARDS and learned != str(settings.reward):
        warnings.warn(
            f"The agent learned from the reward {learned}, and this recipe uses {settings.reward}. "
            "To keep your reward, pass your own recipe as --hyperparams.",
            stacklevel=2,
        )


def _fit_to_environment(start: Agent, settings: Settings, env_id: str) -> Agent:
    """Return `start` as an agent that takes the environment's observations, or refuse it."""
    if start.observation != settings.observation:
        raise InputError(
            f"The agent takes the {start.observation!r} observation, but this method or recipe "
            f"gives the {settings.observation!r} one on {env_id}."
        )
    if start.vary == settings.observed:
        return start
    if settings.observed:
        raise InputError(f"the agent does not observe the parameters that {env_id} shows")
    return specialised(start)  # folds the parameters that it observes into its weights


def _settings_of_id(env_id: str) -> Settings:
    """Return the settings of one of our ids, or refuse an id that no agent can be trained on."""
    if env_id == GOAL_ID:
        raise InputError(NO_GOALS)
    if env_id not in IDS:
        raise InputError(f"unknown environment {env_id!r}: the ids are {', '.join(IDS)}")
    return Settings.of_id(env_id, {})
