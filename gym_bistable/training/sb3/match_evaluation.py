"""Keeps SB3's evaluation environments on the task that is being trained."""

import copy
import io
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from typing import TYPE_CHECKING

from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from gym_bistable.common.errors import InputError
from gym_bistable.envs.registration import IDS
from gym_bistable.envs.settings import ADJUSTABLE, Settings
from gym_bistable.training.sb3.callback_tree import evaluators, running_zoo
from gym_bistable.training.sb3.vec_env import BatchedVecEnv, batch_in_place_of
from gym_bistable.training.sb3.wrappers import library_name, wrappers_of

if TYPE_CHECKING:
    from rl_zoo3.exp_manager import ExperimentManager

# A batch keeps these wrappers, and they set no time limit of their own.
_KEPT_WRAPPERS = ("Monitor", "OrderEnforcing", "PassiveEnvChecker")

# On whatever chain it is evaluated, a model needs the observation and the reward that it learns.
_LEARNING_ARGUMENTS = ("observation", "reward")


class MatchEvaluation(BaseCallback):
    """Give each `EvalCallback` an environment with the training environment's arguments.

    rl-zoo3 passes a file's `env_kwargs` to the training environment only. Without this callback it
    would pick its best model on other physics, or fail on an observation of another size.

    The evaluation keeps its wrappers. It never gets `revisit_share`, which is an aid to exploration
    and would start episodes close to their targets.

    An evaluation environment with arguments of its own keeps them. In the zoo, those are the
    `--eval-env-kwargs`, to which the callback adds only the training's `observation` and `reward`.

    The zoo's `--env-kwargs` replaces all of the file's `env_kwargs`. The callback warns of any that
    are lost in this way.

    Raises:
        InputError: Outside the zoo, if the evaluation environment needs rebuilding but has wrappers
            or subprocesses that would be lost.
    """

    def _on_training_start(self) -> None:
        training = _settings_of(self.training_env)
        wanted = replace(training, revisit_share=0.0)
        zoo = running_zoo()
        if zoo is not None:
            _warn_of_dropped_arguments(zoo)
        for evaluator in evaluators(self.locals.get("callback")):
            present = _settings_of(evaluator.eval_env)
            if present == wanted:
                continue
            if zoo is not None:
                if _was_made_by_the_zoo(evaluator):
                    _rebuild_in_zoo(zoo, evaluator, training)
            elif present == training or _has_default_arguments(present):
                evaluator.eval_env = _rebuilt(evaluator.eval_env, wanted, self.model.seed)

    def _on_step(self) -> bool:
        return True


def _settings_of(env: VecEnv) -> Settings:
    settings: Settings = env.get_attr("settings", 0)[0]
    return settings


def _has_default_arguments(settings: Settings) -> bool:
    return any(settings == Settings.of_id(env_id, {}) for env_id in IDS)


def _warn_of_dropped_arguments(zoo: "ExperimentManager") -> None:
    """Name the recipe's `env_kwargs` that the command line's `--env-kwargs` has pushed out."""
    if not getattr(zoo.args, "env_kwargs", None):
        return
    without_flag = copy.copy(zoo)
    without_flag.env_kwargs = {}
    with redirect_stdout(io.StringIO()):
        recipe, _ = without_flag.read_hyperparameters()
    in_recipe = recipe.get("env_kwargs", {})
    dropped = [f'{key}:"{in_recipe[key]!r}"' for key in in_recipe if key not in zoo.env_kwargs]
    if dropped:
        warnings.warn(
            "--env-kwargs replaces all of the recipe's env_kwargs. To keep the others, add: "
            + " ".join(dropped),
            stacklevel=2,
        )


def _was_made_by_the_zoo(evaluator: EvalCallback) -> bool:
    """A recipe cannot give one of these classes its environment, so the zoo made it."""
    return library_name(evaluator) in ("EvalCallback", "TrialEvalCallback")


def _rebuild_in_zoo(zoo: "ExperimentManager", evaluator: EvalCallback, training: Settings) -> None:
    """Have the zoo build the environment anew, since only it can rebuild its wrappers."""
    users_arguments = zoo._eval_env_kwargs_args
    if users_arguments:
        arguments = {
            key: zoo.env_kwargs[key] for key in _LEARNING_ARGUMENTS if key in zoo.env_kwargs
        }
    else:
        arguments = dict(zoo.env_kwargs)
    if training.revisit_share:
        arguments["revisit_share"] = 0.0
    zoo.eval_env_kwargs = arguments | (users_arguments or {})

    evaluator.eval_env.close()
    evaluator.eval_env = zoo.create_envs(zoo.n_eval_envs, eval_env=True)
    if not users_arguments:
        _follow_curriculum(evaluator.eval_env, training)


def _follow_curriculum(env: VecEnv, training: Settings) -> None:
    """Repeat in `env` the changes that earlier callbacks made to the training environment."""
    initial = _settings_of(env)
    for name in ADJUSTABLE:
        if training.setting(name) != initial.setting(name):
            env.env_method("set_parameter", name, training.setting(name))


def _rebuilt(env: VecEnv, settings: Settings, seed: int | None) -> VecEnv:
    """Return `env`, with a batch that has these `settings` inside its `VecEnvWrapper`s."""
    core = env.unwrapped
    if not isinstance(core, DummyVecEnv | BatchedVecEnv):
        raise _refusal(f"a {type(core).__name__}")
    for wrapper in wrappers_of(core):
        if library_name(wrapper) not in _KEPT_WRAPPERS:
            raise _refusal(type(wrapper).__name__)
    batch = batch_in_place_of(core, settings)
    batch.seed(seed)
    if not isinstance(env, VecEnvWrapper):
        return batch

    if batch.observation_space != core.observation_space:
        raise _refusal(f"{type(env).__name__} around another observation space")
    innermost = env
    while isinstance(innermost.venv, VecEnvWrapper):
        innermost = innermost.venv
    innermost.venv = batch
    return env


def _refusal(obstacle: str) -> InputError:
    return InputError(
        f"MatchEvaluation cannot rebuild an evaluation environment with {obstacle}: give it the "
        "training environment's arguments yourself, without revisit_share"
    )
