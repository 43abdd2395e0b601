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
    """Takes its recipe from a `Job`, and writes no file."""

    def __init__(self, job: Job) -> None:
        options: dict[str, Any] = {"eval_freq": -1, "verbose": 0, "device": "cpu"}
        super().__init__(argparse.Namespace(), "td3", job.env_id, "", seed=job.seed, **options)
        self.job = job

    def read_hyperparameters(self) -> tuple[Recipe, Recipe]:
        # The zoo lays these over the id's own arguments, none of which may survive.
        settings = self.job.settings
        keywords = {"chain": None, **settings.keywords()}
        if "max_steps" in IDS[self.job.env_id]:
            keywords["max_steps"] = settings.chain.max_steps
        return copy.deepcopy(self.job.recipe) | {"env_kwargs": keywords}, {}

    def create_log_folder(self) -> None:
        pass

    def _save_config(self, saved_hyperparams: Recipe) -> None:
        pass

    def create_envs(self, n_envs: int, eval_env: bool = False, no_log: bool = False) -> VecEnv:
        return super().create_envs(n_envs, eval_env, no_log=True)

    def _preprocess_action_noise(
        self, hyperparams: Recipe, saved_hyperparams: Recipe, env: VecEnv
    ) -> Recipe:
        """The zoo's last look at the model's arguments, when `policy_kwargs` is no longer text."""
        if self.job.start is not None:
            asked = hyperparams.get("policy_kwargs") or {}
            recipes = [*read_recipes(TD3_FILE).values(), *read_recipes(PLAIN_FILE).values()]
            shipped = [recipe["policy_kwargs"] for recipe in recipes]
            chosen = self.job.recipe.get("policy_kwargs") not in shipped
            hyperparams["policy_kwargs"] = _fitted(asked, self.job.start, chosen)
        return super()._preprocess_action_noise(hyperparams, saved_hyperparams, env)


def _fitted(asked: Mapping[str, Any], agent: Agent, chosen: bool) -> dict[str, object]:
    """`asked`, with the shape of the agent's networks. It warns if another was `chosen`."""
    shape, asked = shape_of(agent), dict(asked)
    if asked.get("net_arch") is not None:
        actor, critic = get_actor_critic_arch(asked["net_arch"])
        asked["net_arch"] = {"pi": actor, "qf": critic}
        if chosen and not agent.critics:
            shape["net_arch"]["qf"] = critic
    if not agent.critics:
        shape["n_critics"] = asked.get("n_critics", 2)
    if chosen and (overruled := [k for k, v in shape.items() if asked.get(k, v) != v]):
        warnings.warn(
            f"the recipe's {' and '.join(overruled)} cannot hold the starting agent's weights: "
            "the run uses the agent's own",
            stacklevel=2,
        )
    return {**asked, **shape}


def make_model(job: Job) -> tuple[TD3, list[BaseCallback]]:
    """A seeded, untrained model, and the callbacks that the recipe names."""
    with redirect_stdout(io.StringIO()):
        manager = _Manager(job)
        try:
            model, _ = manager.setup_experiment() or (None, None)
        except Exception as error:  # the zoo evaluates and imports what a recipe says
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"rl-zoo3 cannot use these hyperparameters: {cause}") from error
    assert isinstance(model, TD3)
    agent_from_model(model)  # refuses what an agent cannot hold
    model.set_logger(Logger(None, []))
    return model, manager.callbacks


def log_to_tensorboard(model: TD3, folder: Path) -> None:
    model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))


def learn(model: TD3, steps: int, callbacks: list[BaseCallback]) -> None:
    """`model.learn` on one thread, with denormals flushed: the fastest for small networks."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        episodes_per_log = 100 if model.logger.output_formats else UNTIL_STOPPED
        model.learn(steps, callbacks, episodes_per_log)
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
        model.logger.close()
