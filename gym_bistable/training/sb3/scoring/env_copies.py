"""Copies of a training environment's wrappers, around new chains on which a model is scored.

A wrapper cannot be built anew, since its arguments are unknown. Copying it keeps them, along with
whatever it has learned, and leaves the training episodes undisturbed.
"""

import io
import pickle
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import cloudpickle
import gymnasium
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from gym_bistable.common.errors import InputError
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.rendering import Screen
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.policies.recorder import Env
from gym_bistable.training.sb3.wrappers import (
    PASSES_THROUGH_HINT,
    is_known_to_pass,
    remote_wrappers,
)

_SHARED = (type, io.IOBase, gymnasium.Space, EnvSpec, BaseAlgorithm)  # by a wrapper and its copy


def first_env(venv: VecEnv, settings: Settings) -> Env:
    """Return the first copy inside its Gymnasium wrappers, or a bare one if it has none."""
    if names := remote_wrappers(venv):
        raise InputError(
            f"cannot score the model through the wrapper {names[0]}, which runs in another "
            "process: use DummyVecEnv, which is also faster here"
        )
    base = venv.unwrapped
    if isinstance(base, DummyVecEnv):
        return base.envs[0]
    return BistableChainEnv(**settings.keywords())


def copy_env(env: Env, settings: Settings) -> Env:
    """Return a copy of a single environment and of its wrappers, which runs on `settings`."""
    layers: list[Any] = [env]
    while isinstance(layers[0], gymnasium.Wrapper):
        layers.insert(0, layers[0].env)
    core = layers[0]
    stand_ins: dict[int, Any] = {id(core.batch): Batch(settings, 1)}
    for value in vars(core).values():
        if isinstance(value, Screen):
            stand_ins[id(value)] = Screen(None)
    copied: Env = _copy_layers(layers, stand_ins, beneath=None)
    return copied


def vector_wrappers(venv: VecEnv) -> list[VecEnvWrapper]:
    """Return the wrappers of a `VecEnv`, the innermost first."""
    wrappers: list[VecEnvWrapper] = []
    while isinstance(venv, VecEnvWrapper):
        wrappers.insert(0, venv)
        venv = venv.venv
    return wrappers


def fits_any_size(venv: VecEnv) -> bool:
    """Return whether `copy_vec_env` takes any number of environments, or only `venv.num_envs`."""
    wrappers = vector_wrappers(venv)
    return all(type(wrapper) is VecNormalize or is_known_to_pass(wrapper) for wrapper in wrappers)


def copy_vec_env(venv: VecEnv, envs: Sequence[Env]) -> VecEnv:
    """Return `envs` as one `VecEnv`, inside copies of the wrappers of `venv`."""
    base = DummyVecEnv([partial(envs.__getitem__, i) for i in range(len(envs))])
    base.seed(0)
    wrappers = vector_wrappers(venv)
    stand_ins: dict[int, Any] = {id(venv.unwrapped): base}
    for wrapper in wrappers:  # SB3's list of a class's members, which does not pickle
        stand_ins[id(wrapper.class_attributes)] = wrapper.class_attributes
    copied: VecEnv = _copy_layers(wrappers, stand_ins, beneath=base)
    for wrapper in vector_wrappers(copied):
        wrapper.num_envs = base.num_envs
        if isinstance(wrapper, VecNormalize):
            wrapper.training = False
    return copied


def _copy_layers(layers: Sequence[Any], stand_ins: dict[int, Any], beneath: Any) -> Any:
    """Copy `layers`, the innermost first, and return the outermost. Mere watchers are left out."""
    pairs = []
    for layer in layers:
        if beneath is None or not is_known_to_pass(layer):
            beneath = object.__new__(type(layer))
            pairs.append((layer, beneath))
        stand_ins[id(layer)] = beneath
    for layer, twin in pairs:
        try:
            attributes = _deep_copy(vars(layer), stand_ins)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"cannot copy the wrapper {type(layer).__name__} to score the model: {error}.\n"
                f"{PASSES_THROUGH_HINT}"
            ) from None
        vars(twin).update(attributes)
        if isinstance(twin, gymnasium.wrappers.NormalizeObservation):
            twin.update_running_mean = False
    return beneath


def _deep_copy(thing: object, stand_ins: Mapping[int, Any]) -> Any:
    """Copy `thing`, with a stand-in wherever it refers to an object of that `id`.

    Unlike `copy.deepcopy`, this reaches into closures, such as a lambda that reads its environment.
    """
    kept = dict(stand_ins)

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            if isinstance(item, _SHARED):
                kept.setdefault(id(item), item)
            return id(item) if id(item) in kept else None

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return kept[key]

    stream = io.BytesIO()
    Writer(stream).dump(thing)
    stream.seek(0)
    return Reader(stream).load()
