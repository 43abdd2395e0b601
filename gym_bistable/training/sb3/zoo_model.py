"""Builds SB3's TD3 from a recipe, through rl-zoo3's experiment manager."""

import argparse
import io
import tempfile
from contextlib import redirect_stdout
from typing import Any

import torch
from rl_zoo3.exp_manager import ExperimentManager
from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from gym_bistable.common.errors import InputError
from gym_bistable.training.recipes import save_recipe
from gym_bistable.training.runs.folder import Job
from gym_bistable.training.sb3.weights import check_exportable, policy_kwargs_for

UNTIL_STOPPED = 10**15  # steps, where a callback ends the run


class _Manager(ExperimentManager):
    def create_envs(self, n_envs: int, eval_env: bool = False, no_log: bool = False) -> VecEnv:
        return super().create_envs(n_envs, eval_env, no_log=True)


def make_model(job: Job) -> tuple[TD3, list[BaseCallback]]:
    """A seeded, untrained model, and the callbacks that the recipe names."""
    recipe = {**job.recipe, "env_kwargs": job.settings.keywords()}
    if job.start is not None:
        recipe["policy_kwargs"] = policy_kwargs_for(job.start)
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(io.StringIO()):
        config = f"{scratch}/recipe.yml"
        save_recipe(config, job.env_id, recipe)
        manager = _Manager(
            argparse.Namespace(),
            "td3",
            job.env_id,
            scratch,
            config=config,
            seed=job.seed,
            eval_freq=-1,
            verbose=0,
            device="cpu",
        )
        try:
            model: Any = manager.setup_experiment()[0]  # type: ignore[index]
        except Exception as error:  # the zoo evaluates and imports what a recipe says
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"rl-zoo3 cannot use these hyperparameters: {cause}") from error
    check_exportable(model)
    model.set_logger(Logger(None, []))
    return model, manager.callbacks


def learn(model: Any, steps: int, callbacks: list[BaseCallback]) -> None:
    """`model.learn` on one thread, with denormals flushed: the fastest for small networks."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        model.learn(steps, callbacks, log_interval=100 if model.logger.output_formats else None)
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
        model.logger.close()
