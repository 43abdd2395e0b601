"""The wrappers between a model and its chain, and whether an agent can do without them."""

import re
from collections.abc import Iterator

import gymnasium
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from gym_bistable.common.errors import InputError
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.training.sb3.vec_env import BatchedVecEnv

_LIBRARIES = ("gymnasium.", "stable_baselines3.", "rl_zoo3.")
# These only watch an episode.
WATCHERS = frozenset(
    {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "RecordVideo"}
    | {"OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"}
)
# These leave observations, and actions within their bounds, as they are.
_PASSING = WATCHERS | {"TimeLimit", "PatchedTimeLimit", "NormalizeReward"}

_RECIPE_KEYS = {"VecNormalize": " (normalize)", "VecFrameStack": " (frame_stack)"}


def library_name(wrapper: object) -> str | None:
    """The name of a wrapper's class, unless the class is the user's."""
    kind = type(wrapper)
    return kind.__name__ if kind.__module__.startswith(_LIBRARIES) else None


def wrappers_of(venv: VecEnv) -> Iterator[object]:
    """All that stands in this process between a model and the package's own environments."""
    while isinstance(venv, VecEnvWrapper):
        yield venv
        venv = venv.venv
    for env in venv.envs if isinstance(venv, DummyVecEnv) else ():
        while isinstance(env, gymnasium.Wrapper):
            yield env
            env = env.env
        if type(env) is not BistableChainEnv:  # a subclass may do what a wrapper does
            yield env


def _passes(wrapper: object) -> bool:
    if library_name(wrapper) in _PASSING or getattr(type(wrapper), "passes_through", False):
        return True
    return any(
        isinstance(wrapper, base)
        and all(getattr(type(wrapper), x) is getattr(base, x) for x in ("step", "reset"))
        for base in (gymnasium.RewardWrapper, BistableChainEnv)
    )


def check_passing(venv: VecEnv) -> None:
    """Refuse an environment in which a model may see or do other things than an agent would."""
    names = [type(wrapper).__name__ for wrapper in wrappers_of(venv) if not _passes(wrapper)]
    if not isinstance(base := venv.unwrapped, DummyVecEnv | BatchedVecEnv):
        for text in base.env_method("__str__"):  # from other processes, only names come safely
            found = re.findall(r"<(\w+)(?=<| instance)", text)
            names += [x for x in found if x not in {*_PASSING, BistableChainEnv.__name__}]
    if names:
        raise InputError(
            f"an agent cannot hold the wrapper {names[0]}{_RECIPE_KEYS.get(names[0], '')}, and "
            "would act otherwise without it: keep to SB3's own model.\nIf a wrapper of yours "
            "changes neither observations nor actions, give its class `passes_through = True`."
        )
