"""The wrappers between a model and its chain, and whether an agent can do without them."""

import re
from collections.abc import Iterator

import gymnasium
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from gym_bistable.common.errors import NoAgentError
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

PASSES_THROUGH_HINT = (
    "If a wrapper of yours changes neither observations nor actions, give its class "
    "`passes_through = True`."
)


def library_name(wrapper: object) -> str | None:
    """Return the name of a wrapper's class, or None if the class is the user's."""
    kind = type(wrapper)
    return kind.__name__ if kind.__module__.startswith(_LIBRARIES) else None


def wrappers_of(venv: VecEnv) -> Iterator[object]:
    """Yield all that stands in this process between a model and the package's environments."""
    while isinstance(venv, VecEnvWrapper):
        yield venv
        venv = venv.venv
    if not isinstance(venv, DummyVecEnv):
        return
    for env in venv.envs:
        while isinstance(env, gymnasium.Wrapper):
            yield env
            env = env.env
        if type(env) is not BistableChainEnv:  # a subclass may do what a wrapper does
            yield env


def is_known_to_pass(wrapper: object) -> bool:
    """Return whether a wrapper's class promises to leave observations and actions as they are."""
    return library_name(wrapper) in _PASSING or getattr(type(wrapper), "passes_through", False)


def _passes(wrapper: object) -> bool:
    if is_known_to_pass(wrapper):
        return True
    if type(wrapper) is VecNormalize:
        return not wrapper.norm_obs
    for base in (gymnasium.RewardWrapper, BistableChainEnv):
        if isinstance(wrapper, base):
            return type(wrapper).step is base.step and type(wrapper).reset is base.reset
    return False


def remote_wrappers(venv: VecEnv) -> list[str]:
    """Return the names of the wrappers in other processes that may change what a model sees."""
    base = venv.unwrapped
    if isinstance(base, DummyVecEnv | BatchedVecEnv):
        return []
    descriptions = " ".join(base.env_method("__str__"))  # the wrappers themselves may not pickle
    names = re.findall(r"<(\w+)(?=<| instance)", descriptions)
    return [name for name in names if name not in _PASSING and name != BistableChainEnv.__name__]


def check_passing(venv: VecEnv) -> None:
    """Refuse an environment in which a model may see or do other things than an agent would."""
    names = [type(wrapper).__name__ for wrapper in wrappers_of(venv) if not _passes(wrapper)]
    names += remote_wrappers(venv)
    if names:
        raise NoAgentError(
            f"cannot export an Agent: the wrapper {names[0]}{_RECIPE_KEYS.get(names[0], '')} may "
            f"change observations or actions. Keep to SB3's own model.\n{PASSES_THROUGH_HINT}"
        )
