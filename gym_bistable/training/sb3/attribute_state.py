"""The state that a wrapper, a noise or a callback keeps in its attributes, as JSON."""

from collections.abc import Mapping
from types import BuiltinFunctionType, FunctionType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import VecEnv

# What a recipe builds the same each time, or a checkpoint holds elsewhere.
_FIXED = (gymnasium.Env, gymnasium.Space, EnvSpec, VecEnv, FunctionType, BuiltinFunctionType, type)
_BOOKKEEPING = {"_saved_kwargs", "_metadata", "metadata", "class_attributes", "reset_infos"}
_BOOKKEEPING |= {"_seeds", "_options", "locals", "globals"}


def _encode(value: object) -> object:
    """Raises `TypeError` for a value that would not come back the same."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: [value.ravel().tolist(), value.dtype.name, value.shape]}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [_encode(item) for item in value]
    if type(value) is tuple:
        return {"tuple": _encode(list(value))}
    if type(value) is dict:
        return {"dict": _encode([list(item) for item in value.items()])}
    if type(value) is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
        return {"generator": value.bit_generator.state}
    raise TypeError(type(value).__name__)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("array", "scalar"):
        numbers, dtype, shape = content
        array = np.array(numbers, dtype).reshape(shape)
        return array if kind == "array" else array[()]
    if kind == "generator":
        generator = np.random.default_rng(0)
        generator.bit_generator.state = content
        return generator
    return {"tuple": tuple, "dict": dict}[kind](_decode(content))


def _sorted_out(thing: object) -> tuple[dict[str, object], list[str]]:
    packed, left = {}, []
    for name, value in vars(thing).items():
        if name not in _BOOKKEEPING and not isinstance(value, _FIXED):
            try:
                packed[name] = _encode(value)
            except TypeError:
                left.append(name)
    return packed, left


def opaque(thing: object) -> list[str]:
    """The attributes that may be state, and that `pack_attributes` leaves out."""
    return _sorted_out(thing)[1]


def pack_attributes(thing: object) -> dict[str, object]:
    """Numbers, text, arrays and NumPy generators, alone or in lists, tuples and dicts."""
    return _sorted_out(thing)[0]


def restore_attributes(thing: object, packed: Mapping[str, object]) -> None:
    vars(thing).update({name: _decode(value) for name, value in packed.items()})
