"""What `tune` searches, and how a trial's values change the recipe.

A *space* gives each name a distribution, and a *point* gives each name one value. A name is a
dotted key of the recipe (see `recipe_keys`), or one of `SHORTHANDS`.
"""

import copy
import dataclasses
import itertools
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from gym_bistable.common.errors import InputError, check_keys, numbers, real, whole
from gym_bistable.envs.settings import Settings
from gym_bistable.files.text import PathLike
from gym_bistable.training.recipes import Recipe, checked_recipe, read_yaml
from gym_bistable.training.runs.folder import Job
from gym_bistable.tuning.recipe_keys import MISSING, get_value, set_value
from gym_bistable.tuning.trials import is_baseline

Space = Mapping[str, BaseDistribution]
Value = bool | int | float | str | None
Point = dict[str, Value]

SPACE: Space = {
    "learning_rate": FloatDistribution(0.001, 0.02, log=True),  # at the start, if it falls
    "horizon": FloatDistribution(25, 400, log=True),  # 1 / (1 - gamma), in steps
    "tau": FloatDistribution(0.01, 0.3, log=True),
    "n_steps": IntDistribution(1, 6),
    "batch_size": IntDistribution(64, 512, step=32),
    "gradient_steps": IntDistribution(1, 8),
    "policy_delay": IntDistribution(1, 3),
    "noise_std": FloatDistribution(0.1, 0.7, log=True),  # in the noisiest environment
    "lowest_noise": FloatDistribution(0.003, 0.1, log=True),  # in the quietest
    "target_policy_noise": FloatDistribution(0.005, 0.3, log=True),
    "rest_share": FloatDistribution(0.1, 1.0),
    "width": IntDistribution(32, 128, step=16),
    "depth": IntDistribution(2, 4),
}

_NET_ARCH = "policy_kwargs.net_arch"
# Names that are not keys of a recipe, and the key that each one changes. Where the two values
# differ, `_read_one` and `_recipe_value` convert between them.
SHORTHANDS = {
    "horizon": "gamma",
    "lowest_noise": "callback.NoiseSpread.lowest",
    "rest_share": "env_kwargs.rest_share",
    "width": _NET_ARCH,
    "depth": _NET_ARCH,
}
_UNSEARCHABLE = {
    "n_timesteps": "a trial lasts for a fixed time, which --seconds sets",
    "env_kwargs.chain": "every trial is scored on the study's own chain",
    "env_kwargs.springs": "every trial is scored on the study's own chain",
}


# Reading a space.


def load_space(space: Mapping[str, Any] | PathLike, job: Job) -> Space:
    """Return the distributions that a YAML file or a mapping describes, for this job's recipe."""
    entries = read_yaml(space) if isinstance(space, str | os.PathLike) else space
    if not isinstance(entries, Mapping) or not entries:
        raise InputError(
            f"the search space {space!s:.80} must give each key a range or a list of choices, "
            "such as tau: {low: 0.01, high: 0.2, log: true}"
        )
    distributions = {}
    for name, entry in entries.items():
        try:
            if name in _UNSEARCHABLE:
                raise InputError(_UNSEARCHABLE[name])
            distributions[str(name)] = _distribution(entry, usual=_usual_value(job, str(name)))
        except ValueError as error:  # ours, or Optuna's
            raise InputError(f"cannot search {name}: {error}") from None
    _refuse_overlaps(distributions)
    return distributions


def _distribution(entry: object, usual: object) -> BaseDistribution:
    """Read one entry of a space. `usual` is the value that the setting has without a search."""
    if isinstance(entry, BaseDistribution):
        return entry
    if isinstance(entry, list | tuple):
        if not all(isinstance(choice, Value) for choice in entry):
            raise InputError('each choice must be a number or text: quote a list, as "[64, 64]"')
        return CategoricalDistribution(entry)
    if not isinstance(entry, Mapping) or not {"low", "high"} <= entry.keys():
        raise InputError(
            f"give a list of choices, or a range such as {{low: 1, high: 5}}, not {entry!r:.60}"
        )
    check_keys(entry, ("low", "high", "log", "step"))
    log = entry.get("log", False)
    if not isinstance(log, bool):
        raise InputError(f"log must be true or false, not {log!r}")
    given = [entry[key] for key in ("low", "high", "step") if key in entry]
    numbers("its low, high and step", given, fewest=2, most=3)
    # A share "from 0 to 1" must not become a choice between 0 and 1.
    if all(isinstance(number, int) for number in given) and not isinstance(usual, float):
        return IntDistribution(entry["low"], entry["high"], log=log, step=entry.get("step", 1))
    return FloatDistribution(entry["low"], entry["high"], log=log, step=entry.get("step"))


def _usual_value(job: Job, name: str) -> object:
    value = _read_one(job.recipe, name)
    if value is MISSING:
        return get_value({"env_kwargs": job.settings.keywords()}, name)
    return value


def _refuse_overlaps(names: Iterable[str]) -> None:
    """Refuse two names that set the same key of the recipe, or a key and a part of it.

    Only `width` and `depth` may share a key, since each sets another aspect of the layers.
    """
    for first, second in itertools.permutations(names, 2):
        outer = SHORTHANDS.get(first, first)
        inner = SHORTHANDS.get(second, second)
        if f"{inner}.".startswith(f"{outer}.") and {first, second} != {"width", "depth"}:
            raise InputError(f"{first} and {second} both set {inner}: search only one of them")


def narrow(space: Space, recipe: Recipe, fixed_network: bool) -> Space:
    """Return the part of `space` that has an effect on this recipe."""
    idle = []
    if _read_one(recipe, "lowest_noise") is MISSING:
        idle.append("lowest_noise")
    if "noise_type" not in recipe and "noise_type" not in space:
        idle.append("noise_std")
    if fixed_network or not _layer_widths(recipe):
        idle += ["width", "depth"]
    if fixed_network:
        idle += [_NET_ARCH, "policy_kwargs.activation_fn"]
    for name in idle:
        if name in space and is_users_own(space, name):
            warnings.warn(f"{name} has no effect here, and is not searched", stacklevel=4)
    return {name: distribution for name, distribution in space.items() if name not in idle}


def is_users_own(space: Space, name: str) -> bool:
    """Return whether `space` searches `name` in another way than the default space does."""
    return space[name] != SPACE.get(name)


def extremes(distribution: BaseDistribution) -> list[Value]:
    """List both ends of a range, or every choice."""
    if isinstance(distribution, CategoricalDistribution):
        return list(distribution.choices)
    assert isinstance(distribution, IntDistribution | FloatDistribution)
    return [distribution.low, distribution.high]


# From a recipe to a point, and back.


def read(recipe: Recipe, names: Iterable[str] = SPACE) -> Point:
    """Return the recipe's own values of `names`, without those that it does not set."""
    values = {name: _read_one(recipe, name) for name in names}
    return {name: value for name, value in values.items() if value is not MISSING}


def _read_one(recipe: Recipe, name: str) -> Any:
    if name in ("width", "depth"):
        widths = _layer_widths(recipe)
        if not widths:
            return MISSING
        return widths[0] if name == "width" else len(widths)
    value = get_value(recipe, SHORTHANDS.get(name, name))
    if name == "horizon":
        return MISSING if value is MISSING or value == 1 else 1 / (1 - value)
    if name == "learning_rate" and isinstance(value, str):
        return float(value.rpartition("_")[2])
    return str(value) if isinstance(value, list) else value


def _layer_widths(recipe: Recipe) -> list[int]:
    """List the hidden layers, if the recipe gives one list for the actor and the critics."""
    widths = get_value(recipe, _NET_ARCH)
    return widths if isinstance(widths, list) else []


def apply(recipe: Recipe, point: Mapping[str, Value]) -> Recipe:
    """Return a copy of `recipe` that has the values of `point`."""
    changed = copy.deepcopy(recipe)
    for name, value in point.items():
        if value == _read_one(recipe, name):
            continue
        if name in SPACE and isinstance(value, float):
            value = float(f"{value:.3g}")  # for a recipe that people will read
        set_value(changed, SHORTHANDS.get(name, name), _recipe_value(changed, name, value))
    return checked_recipe(changed)


def _recipe_value(recipe: Recipe, name: str, value: Any) -> Any:
    """Convert a point's value to what the recipe's key takes."""
    if name == "horizon":
        return round(1 - 1 / real("horizon", value), 5)
    if name == "width":
        return [value] * len(_layer_widths(recipe))
    if name == "depth":
        return _layer_widths(recipe)[:1] * whole("depth", value, low=1, high=100)
    if name == "learning_rate" and not isinstance(value, str):
        # rl-zoo3 reads "lin_0.01" as a rate that falls linearly from 0.01 to zero.
        is_schedule = isinstance(recipe.get("learning_rate"), str)
        return f"lin_{value}" if is_schedule else value
    return value


def job_at(base: Job, point: Mapping[str, Value]) -> Job:
    """Return the job that trains with the values of `point`, in its recipe and its environment."""
    recipe = apply(base.recipe, point)
    usual = base.recipe.get("env_kwargs", {})
    changes = {
        key: value
        for key, value in recipe.get("env_kwargs", {}).items()
        if value != usual.get(key, MISSING)
    }
    settings = Settings.from_keywords(**base.settings.keywords() | changes)
    return dataclasses.replace(base, recipe=recipe, settings=settings)


# Drawing a point.


def suggest(trial: optuna.Trial, space: Space, recipe: Recipe) -> Point:
    """Draw the trial's point. The baseline leaves out any value that lies outside the space."""
    names = list(space)
    if is_baseline(trial.study.get_trials(deepcopy=False)[trial.number]):
        own_values = read(recipe, space)
        names = [name for name, value in own_values.items() if _contains(space[name], value)]
    return {name: _suggest(trial, name, space[name]) for name in names}


def _suggest(trial: optuna.Trial, name: str, distribution: BaseDistribution) -> Value:
    if isinstance(distribution, CategoricalDistribution):
        return trial.suggest_categorical(name, distribution.choices)
    if isinstance(distribution, IntDistribution):
        return trial.suggest_int(
            name, distribution.low, distribution.high, step=distribution.step, log=distribution.log
        )
    assert isinstance(distribution, FloatDistribution)
    return trial.suggest_float(
        name, distribution.low, distribution.high, step=distribution.step, log=distribution.log
    )


def _contains(distribution: BaseDistribution, value: Value) -> bool:
    """Return whether `distribution` can draw `value`. Optuna checks that as it creates a trial."""
    try:
        optuna.create_trial(value=0, params={"x": value}, distributions={"x": distribution})
    except ValueError:
        return False
    return True
