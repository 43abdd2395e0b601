"""Decides whether a batch can stand in for a `VecEnv` with nothing lost."""

import copy

import gymnasium
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker
from numpy.typing import ArrayLike
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from gym_bistable.envs.batch import Observations
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.envs.time_limit import limited

Env = gymnasium.Env[Observations, ArrayLike]

# By name, because importing rl-zoo3 puts its own class in the place of Gymnasium's.
_TIME_LIMITS = ("gymnasium.wrappers.common.TimeLimit", "rl_zoo3.gym_patches.PatchedTimeLimit")


def shared_settings(venv: VecEnv) -> Settings | None:
    """The settings of a batch that would do all that `venv` does, if there is such a batch."""
    if type(venv) is not DummyVecEnv or venv.render_mode == "human" or _is_patched(venv):
        return None
    first, *others = map(_settings, venv.envs)
    return first if all(other == first for other in others) else None


def _settings(env: Env) -> Settings | None:
    limits, outermost = [], env
    while isinstance(env, gymnasium.Wrapper):
        kind = type(env)
        if _is_patched(env):
            return None
        if f"{kind.__module__}.{kind.__name__}" in _TIME_LIMITS:
            limits.append(vars(env)["_max_episode_steps"])
        elif type(env) is Monitor:
            if env is not outermost or env.reset_keywords or not env.allow_early_resets:
                return None
        elif kind not in (OrderEnforcing, PassiveEnvChecker):
            return None
        env = env.env
    # An environment with a generator has been seeded or has begun an episode.
    if type(env) is not BistableChainEnv or _is_patched(env) or env._np_random is not None:
        return None
    return limited(env.settings, min([env.chain.max_steps, *limits]), only_shorten=True)


def _is_patched(thing: object) -> bool:
    """Whether the instance has replaced a method of its class."""
    return any(callable(getattr(type(thing), name, None)) for name in vars(thing))


def rewrapped(env: Env, core: Env) -> Env:
    """`core` inside the wrappers of `env`, and with the attributes that a user gave to `env`."""
    if isinstance(env, gymnasium.Wrapper):
        wrapper = copy.copy(env)
        wrapper.env = rewrapped(env.env, core)
        return wrapper
    public = {k: v for k, v in vars(env).items() if not k.startswith("_") and k != "batch"}
    vars(core).update(public, spec=env.spec)
    return core
