"""Decides whether one batch can replace a `VecEnv` with nothing lost."""

import copy
import pickle

import cloudpickle
import gymnasium
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker
from numpy.typing import ArrayLike
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from gym_bistable.envs.attributes import OneChain
from gym_bistable.envs.batch import Observations
from gym_bistable.envs.copies import Copy
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.envs.specs import Origin
from gym_bistable.envs.time_limit import limited

Env = gymnasium.Env[Observations, ArrayLike]

# By name, because importing rl-zoo3 puts its own class in the place of Gymnasium's.
_TIME_LIMITS = ("gymnasium.wrappers.common.TimeLimit", "rl_zoo3.gym_patches.PatchedTimeLimit")

_USE_ARGUMENTS = (
    "To change the reward or the observation, pass a function as reward= or observation="
)


class CannotBatchError(Exception):
    """A batch would behave differently from the `VecEnv`. The message says why."""


def shared_settings(venv: VecEnv) -> Settings:
    """Return the settings of a batch that would behave as `venv` does.

    Raises:
        CannotBatchError: If there is no such batch.
    """
    if type(venv) is not DummyVecEnv:
        raise CannotBatchError(
            f"a batch replaces only a plain DummyVecEnv, and this is a {type(venv).__name__}"
        )
    if venv.render_mode == "human" and venv.num_envs > 1:
        raise CannotBatchError("every copy renders in a window, and a batch shows only the first")
    _check_methods_are_original(venv)

    first = _settings_of(venv.envs[0])
    for index, env in enumerate(venv.envs[1:], start=1):
        if names := _differing_arguments(first, _settings_of(env)):
            raise CannotBatchError(f"copy {index} differs from copy 0 in {', '.join(names)}")
    return first


def _differing_arguments(one: Settings, other: Settings) -> list[str]:
    if one == other:
        return []
    ours, theirs = one.keywords(), other.keywords()
    return [name for name in ours | theirs if not _is_alike(ours.get(name), theirs.get(name))]


def _is_alike(one: object, other: object) -> bool:
    """Compare functions by content, since `make` copies a `partial` that an id was given."""
    if one == other or not (callable(one) and callable(other)):
        return one == other
    try:
        return bool(cloudpickle.dumps(one) == cloudpickle.dumps(other))
    except (pickle.PicklingError, TypeError):
        return False


def _settings_of(env: Env) -> Settings:
    """Return the settings of one wrapped environment, with its shortest time limit."""
    time_limits = []
    layer = env
    while isinstance(layer, gymnasium.Wrapper):
        _check_methods_are_original(layer)
        kind = type(layer)
        if f"{kind.__module__}.{kind.__name__}" in _TIME_LIMITS:
            time_limits.append(vars(layer)["_max_episode_steps"])
        elif type(layer) is Monitor:
            _check_monitor(layer, is_outermost=layer is env)
        elif kind not in (OrderEnforcing, PassiveEnvChecker):
            raise CannotBatchError(
                f"a batch cannot run the wrapper {kind.__name__}. {_USE_ARGUMENTS}"
            )
        layer = layer.env

    if type(layer) is not BistableChainEnv:
        raise CannotBatchError(
            f"a batch runs only BistableChainEnv itself, and not {type(layer).__name__}. "
            f"{_USE_ARGUMENTS}"
        )
    _check_methods_are_original(layer)
    if layer._np_random is not None:
        raise CannotBatchError("a copy has already been reset. Call batched before the first reset")
    shortest = min([layer.chain.max_steps, *time_limits])
    return limited(layer.settings, shortest, only_shorten=True)


def _check_monitor(monitor: Monitor[Observations, ArrayLike], is_outermost: bool) -> None:
    if not is_outermost:
        raise CannotBatchError("a batch needs the Monitor to be the outermost wrapper")
    if monitor.reset_keywords:
        raise CannotBatchError("a batch cannot record a Monitor's reset_keywords")
    if not monitor.allow_early_resets:
        raise CannotBatchError("a batch cannot enforce a Monitor's allow_early_resets=False")


def _check_methods_are_original(instance: object) -> None:
    kind = type(instance)
    for name in vars(instance):
        if callable(getattr(kind, name, None)):
            raise CannotBatchError(f"the method {name} of a {kind.__name__} has been replaced")


def rewrapped(env: Env, core: Copy) -> Env:
    """Return `core` inside the wrappers of `env`, with the attributes that a user gave to `env`."""
    if isinstance(env, gymnasium.Wrapper):
        wrapper = copy.copy(env)
        wrapper.env = rewrapped(env.env, core)
        wrapper._cached_spec = None
        return wrapper
    assert isinstance(env, OneChain)
    keeps_spaces = env.observation_space == core.observation_space
    for name, value in vars(env).items():
        is_public = not name.startswith("_") and name != "batch"
        if is_public and (keeps_spaces or name not in vars(core)):
            vars(core)[name] = value
    if env._origin is not None:
        # A limit that came from a `TimeLimit` is no change to the spec, which already lists it.
        settings = limited(env._origin.settings, core.chain.max_steps, only_shorten=True)
        core._origin = Origin(env._origin.spec, settings)
    return core
