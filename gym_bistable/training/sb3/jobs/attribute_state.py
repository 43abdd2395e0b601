"""Stores the attributes of a wrapper, an action noise or a callback as JSON, for a checkpoint."""

from collections.abc import Mapping
from types import BuiltinFunctionType, FunctionType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import VecEnv

# A checkpoint skips values of these types. A recipe builds them the same each time, or they are
# stored elsewhere.
_SKIPPED_TYPES = (
    gymnasium.Env,
    gymnasium.Space,
    EnvSpec,
    VecEnv,
    FunctionType,
    BuiltinFunctionType,
    type,
)
# It also skips the attributes that Gymnasium and SB3 keep for their own bookkeeping.
_SKIPPED_NAMES = {
    "_saved_kwargs",
    "_metadata",
    "metadata",
    "class_attributes",
    "reset_infos",
    "_seeds",
    "_options",
    "locals",
    "globals",
}
_NUMERIC_KINDS = "biuf"  # NumPy's codes for booleans, signed and unsigned integers, and floats


def _encode(value: object) -> object:
    """Return `value` as JSON. A type that JSON lacks becomes a dict of one item, `{kind: content}`.

    Raises:
        TypeError: If `_decode` could not give the same value back.
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in _NUMERIC_KINDS:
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
    """Undo `_encode`."""
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind, content = next(iter(value.items()))
    if kind in ("array", "scalar"):
        numbers, dtype, shape = content
        array = np.array(numbers, dtype).reshape(shape)
        return array if kind == "array" else array[()]
    if kind == "generator":
        generator = np.random.default_rng(0)
        generator.bit_generator.state = content
        return generator
    if kind == "tuple":
        return tuple(_decode(content))
    if kind == "dict":
        return dict(_decode(content))
    raise KeyError(kind)


def _encode_attributes(thing: object) -> tuple[dict[str, object], list[str]]:
    """Return the encoded attributes of `thing`, and the names of those that cannot be encoded."""
    encoded = {}
    unstorable = []
    for name, value in vars(thing).items():
        if name in _SKIPPED_NAMES or isinstance(value, _SKIPPED_TYPES):
            continue
        try:
            encoded[name] = _encode(value)
        except TypeError:
            unstorable.append(name)
    return encoded, unstorable


def unstorable_attributes(thing: object) -> list[str]:
    """Name the attributes that may be state, and that `pack_attributes` has to leave out."""
    _, unstorable = _encode_attributes(thing)
    return unstorable


def pack_attributes(thing: object) -> dict[str, object]:
    """Encode the attributes that are numbers, text, arrays or NumPy generators.

    They may also be nested in lists, tuples and dicts.
    """
    encoded, _ = _encode_attributes(thing)
    return encoded


def restore_attributes(thing: object, packed: Mapping[str, object]) -> None:
    """Give `thing` the attributes that `pack_attributes` returned."""
    vars(thing).update({name: _decode(value) for name, value in packed.items()})
