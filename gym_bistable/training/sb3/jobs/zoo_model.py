"""Builds SB3's TD3 from a recipe, through rl-zoo3's experiment manager."""

import argparse
import copy
import io
import warnings
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import torch
from rl_zoo3.exp_manager import ExperimentManager
from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, configure
from stable_baselines3.common.torch_layers import get_actor_critic_arch
from stable_baselines3.common.vec_env import VecEnv

from gym_bistable.common.errors import InputError
from gym_bistable.control.agent import Agent
from gym_bistable.envs.registration import IDS
from gym_bistable.training.recipes import TD3_FILE, Recipe, read_recipes
from gym_bistable.training.runs.folder import Job
from gym_bistable.training.sb3.weights import agent_from_model, shape_of
from gym_bistable.training.td3_recipe import PLAIN_FILE

UNTIL_STOPPED = 10**15  # steps, where a callback ends the run


class _Manager(ExperimentManager):
    """An experiment manager that takes its recipe from a `Job`, and writes no file."""

    def __init__(self, job: Job) -> None:
        super().__init__(
            args=argparse.Namespace(),
            algo="td3",
            env_id=job.env_id,
            log_folder="",
            seed=job.seed,
            eval_freq=-1,
            verbose=0,
            device="cpu",
        )
        self.job = job

    def read_hyperparameters(self) -> tuple[Recipe, Recipe]:
        # Gymnasium merges these with the id's own arguments, so each of those is overruled here.
        settings = self.job.settings
        keywords = {"chain": None, **settings.keywords()}
        if "max_steps" in IDS[self.job.env_id]:
            keywords["max_steps"] = settings.chain.max_steps
        recipe = copy.deepcopy(self.job.recipe) | {"env_kwargs": keywords}
        return recipe, {}

    def create_log_folder(self) -> None:
        pass

    def _save_config(self, saved_hyperparams: Recipe) -> None:
        pass

    def create_envs(self, n_envs: int, eval_env: bool = False, no_log: bool = False) -> VecEnv:
        return super().create_envs(n_envs, eval_env, no_log=True)

    def _preprocess_action_noise(
        self, hyperparams: Recipe, saved_hyperparams: Recipe, env: VecEnv
    ) -> Recipe:
        """Also give the networks the shape of the job's starting agent, if it has one.

        This is the zoo's last hook before it builds the model, when `policy_kwargs` is a dict.
        """
        if self.job.start is not None:
            hyperparams["policy_kwargs"] = _fit_policy_kwargs(
                asked=hyperparams.get("policy_kwargs") or {},
                agent=self.job.start,
                is_users_choice=_has_own_policy_kwargs(self.job.recipe),
            )
        return super()._preprocess_action_noise(hyperparams, saved_hyperparams, env)


def _has_own_policy_kwargs(recipe: Recipe) -> bool:
    """Return whether the recipe's `policy_kwargs` differ from those of every shipped recipe."""
    shipped = [*read_recipes(TD3_FILE).values(), *read_recipes(PLAIN_FILE).values()]
    return recipe.get("policy_kwargs") not in [entry["policy_kwargs"] for entry in shipped]


def _fit_policy_kwargs(
    asked: Mapping[str, Any], agent: Agent, is_users_choice: bool
) -> dict[str, object]:
    """Return the `asked` policy_kwargs, changed so that the agent's weights fit the networks.

    It warns if that overrules something that the user chose.
    """
    shape = shape_of(agent)
    asked = dict(asked)
    if asked.get("net_arch") is not None:
        actor_widths, critic_widths = get_actor_critic_arch(asked["net_arch"])
        asked["net_arch"] = {"pi": actor_widths, "qf": critic_widths}
        if is_users_choice and not agent.critics:
            shape["net_arch"]["qf"] = critic_widths
    if not agent.critics:
        shape["n_critics"] = asked.get("n_critics", 2)
    overruled = [key for key, needed in shape.items() if asked.get(key, needed) != needed]
    if is_users_choice and overruled:
        warnings.warn(
            f"the recipe's {' and '.join(overruled)} cannot hold the starting agent's weights: "
            "the run uses the agent's own",
            stacklevel=2,
        )
    return {**asked, **shape}


def make_model(job: Job) -> tuple[TD3, list[BaseCallback]]:
    """Return a seeded, untrained model, and the callbacks that the recipe names."""
    with redirect_stdout(io.StringIO()):
        manager = _Manager(job)
        try:
            model, _ = manager.setup_experiment() or (None, None)
        except Exception as error:  # the zoo evaluates and imports what a recipe says
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"rl-zoo3 cannot use these hyperparameters: {cause}") from error
    assert isinstance(model, TD3)
    agent_from_model(model)  # only to refuse a model that cannot be exported as an `Agent`
    model.set_logger(Logger(None, []))
    return model, manager.callbacks


def log_to_tensorboard(model: TD3, folder: Path) -> None:
    """Have the model write TensorBoard logs into `folder`/tensorboard."""
    model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))


def learn(model: TD3, steps: int, callbacks: list[BaseCallback]) -> None:
    """Run `model.learn` on one thread with denormals flushed, which suits small networks best."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        episodes_per_log = 100 if model.logger.output_formats else UNTIL_STOPPED
        model.learn(total_timesteps=steps, callback=callbacks, log_interval=episodes_per_log)
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
        model.logger.close()
