"""Keeps SB3's evaluation environments on the physics that is being trained."""

from collections.abc import Iterator
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, EvalCallback

from gym_bistable.envs.registration import IDS
from gym_bistable.envs.settings import Settings
from gym_bistable.training.sb3.vec_env import BatchedVecEnv


def evaluators(callback: Any) -> Iterator[EvalCallback]:
    """Every `EvalCallback` in a tree of callbacks."""
    if isinstance(callback, EvalCallback):
        yield callback
    for child in [*getattr(callback, "callbacks", []), getattr(callback, "callback", None)]:
        if child is not None:
            yield from evaluators(child)


class MatchEvaluation(BaseCallback):
    """Gives the evaluation the training environment's arguments, unless it has some of its own.

    rl-zoo3 passes a file's `env_kwargs` to the training environment only, and would pick its best
    model on other physics.
    """

    def _on_training_start(self) -> None:
        settings = self.training_env.get_attr("settings", 0)[0]
        defaults = [Settings.from_keywords(**keywords) for keywords in IDS.values()]
        for evaluator in evaluators(self.locals.get("callback")):
            env = evaluator.eval_env
            if (own := env.get_attr("settings", 0)[0]) != settings and own in defaults:
                evaluator.eval_env = BatchedVecEnv(env.num_envs, **settings.keywords())
                evaluator.eval_env.seed(self.model.seed)

    def _on_step(self) -> bool:
        return True
