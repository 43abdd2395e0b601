"""Recipes: the entries of an rl-zoo3 hyperparameter file.

`--conf-file gym_bistable.training.recipes` gives the zoo the shipped `td3.yml`, wherever the
package is installed.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.envs.registration import GOAL_ID, IDS
from gym_bistable.envs.settings import Settings
from gym_bistable.files.text import PathLike, write_text
from gym_bistable.files.yaml_file import YamlFile, load_yaml

Recipe = dict[str, Any]

MAX_TIMESTEPS = 10**12
NO_GOALS = (
    f"an agent observes one vector, and {GOAL_ID} gives a dictionary of goals: use "
    "BistableChain-v0, or rl_zoo3.train with hyperparams/her.yml"
)

_PACKAGE = Path(__file__).parents[1]
# The folder lies inside the package in a wheel, and beside it in a checkout.
FOLDER = (_PACKAGE if (_PACKAGE / "hyperparams").is_dir() else _PACKAGE.parent) / "hyperparams"
TD3_FILE = FOLDER / "td3.yml"

_SCHEDULE = re.compile(r"[a-z]+_(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)  # as in "lin_0.003"

_positive_count = partial(whole, low=1, high=MAX_TIMESTEPS)
_not_negative = partial(real, zero_ok=True)


def _share(key: str, value: Any) -> None:
    if _not_negative(key, value) > 1:
        raise InputError(f"{key} must be from 0 to 1, not {value}")


def _learning_rate(key: str, value: Any) -> None:
    if not isinstance(value, str):
        _not_negative(key, value)
    elif not _SCHEDULE.fullmatch(value):
        raise InputError(f"{key} must be a number, or a schedule such as lin_0.003, not {value!r}")


def _frequency(key: str, value: Any) -> None:
    if not isinstance(value, list):
        _positive_count(key, value)
    elif len(value) == 2 and value[1] in ("step", "episode"):
        _positive_count(key, value[0])
    else:
        raise InputError(f"{key} must be a number of steps, or such as [1, episode], not {value!r}")


def _one_of(kinds: Any, description: str) -> Callable[[str, Any], None]:
    def check(key: str, value: Any) -> None:
        if not isinstance(value, kinds):
            raise InputError(f"{key} must be {description}, not {value!r:.60}")

    return check


_flag = _one_of(bool, "true or false")
_arguments = _one_of(dict | str | None, 'a mapping, or text such as "dict(...)"')
_classes = _one_of(str | dict | list | None, "the name of a class, or a list of them")

# The lowest value of each key that counts something. A gradient_steps of -1 is SB3's "one a step".
_LOWEST_COUNTS = {
    "n_envs": 1,
    "buffer_size": 1,
    "learning_starts": 0,
    "batch_size": 1,
    "gradient_steps": -1,
    "n_steps": 1,
    "policy_delay": 1,
    "frame_stack": 1,
}
_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "policy": _one_of(str, "a name such as MlpPolicy"),
    "n_timesteps": _positive_count,
    "learning_rate": _learning_rate,
    "gamma": _share,
    "tau": _share,
    "train_freq": _frequency,
    "noise_type": _one_of(str | None, "normal or ornstein-uhlenbeck"),
    "noise_std": _not_negative,
    "target_policy_noise": _not_negative,
    "target_noise_clip": _not_negative,
    "optimize_memory_usage": _flag,
    "normalize": _one_of(bool | dict | str, "true, false or a mapping"),
    "env_kwargs": _one_of(dict, "a mapping"),
    "policy_kwargs": _arguments,
    "replay_buffer_kwargs": _arguments,
    "monitor_kwargs": _arguments,
    "callback": _classes,
    "env_wrapper": _classes,
    "vec_env_wrapper": _classes,
}


def checked_recipe(recipe: Recipe) -> Recipe:
    """Return `recipe` with its counts as ints, or refuse a value that SB3 would fail on later.

    Keys that are not listed here pass. The algorithm refuses those that it does not know.
    """
    checked = dict(recipe)
    for key, value in recipe.items():
        if key in _LOWEST_COUNTS:
            checked[key] = whole(key, value, low=_LOWEST_COUNTS[key], high=MAX_TIMESTEPS)
        elif key in _CHECKS:
            _CHECKS[key](key, value)
    return checked


def read_yaml(path: PathLike) -> dict[str, Any]:
    """Read a YAML file's top-level entries."""
    return load_yaml(path).entries


def read_recipes(path: PathLike) -> dict[str, Recipe]:
    """Read and check a file's recipes for our environments, by id."""
    file = load_yaml(path)
    ours = {key: recipe for key, recipe in file.entries.items() if key in IDS}
    if not ours or not all(isinstance(recipe, dict) for recipe in ours.values()):
        raise InputError(f"{path} must hold settings under one of the ids {', '.join(IDS)}")
    _refuse_stray_settings(path, file)
    recipes = {}
    for env_id, recipe in ours.items():
        try:
            recipes[env_id] = checked_recipe(recipe)
        except InputError as error:
            raise InputError(f"{path}, under {env_id}: {error}") from None
    return recipes


def _refuse_stray_settings(path: PathLike, file: YamlFile) -> None:
    """Refuse a setting that has lost its indentation, and so belongs to no recipe."""
    for key, value in file.entries.items():
        is_setting = key in _CHECKS or not isinstance(value, dict)
        if is_setting and key not in file.anchored:
            line = f", line {file.lines[key]}" if key in file.lines else ""
            raise InputError(
                f"{path}{line}: {key} belongs to no recipe: indent it under an environment's id"
            )


def load_recipe(env_id: str, path: PathLike | None = None) -> tuple[str, Recipe]:
    """Return the recipe for `env_id`, or the file's only one, with the id that it stands under."""
    recipes = read_recipes(path or TD3_FILE)
    if len(recipes) == 1:
        (env_id,) = recipes
    if env_id not in recipes:
        raise InputError(f"{path or TD3_FILE} has no settings for {env_id}")
    recipe = recipes[env_id]
    if "n_timesteps" not in recipe:
        raise InputError(f"{path}: the settings of {env_id} lack 'n_timesteps'")
    return env_id, recipe


def settings_of(env_id: str, recipe: Recipe) -> Settings:
    """Return the settings of the environment that the zoo would train on."""
    return Settings.of_id(env_id, recipe.get("env_kwargs", {}))


def save_recipe(path: PathLike, env_id: str, recipe: Recipe, comment: str = "") -> None:
    """Write a hyperparameter file with one recipe, under a `comment`."""
    heading = "".join(f"# {line}\n" for line in comment.splitlines())
    write_text(path, heading + yaml.safe_dump({env_id: recipe}, sort_keys=False))


def __getattr__(name: str) -> dict[str, Recipe]:
    if name == "hyperparams":
        return read_recipes(TD3_FILE)  # a fresh one each time: the zoo changes it in place
    raise AttributeError(name)
