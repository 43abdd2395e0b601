"""Everything that a TD3 run needs to go on exactly as it would have, as plain arrays."""

import random
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import VectorizedActionNoise

from gym_bistable.common.errors import InputError
from gym_bistable.files.npz import Arrays, under
from gym_bistable.training.sb3.attribute_state import opaque, pack_attributes, restore_attributes
from gym_bistable.training.sb3.callback_tree import descendants
from gym_bistable.training.sb3.vec_env import batches_of
from gym_bistable.training.sb3.wrappers import WATCHERS, library_name, wrappers_of

_COUNTERS = ("num_timesteps", "_n_updates", "_episode_num", "learning_starts")
_BUFFER = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def check_resumable(model: TD3) -> None:
    """Refuse a model with state that a checkpoint cannot hold."""
    if (kind := type(model.replay_buffer)) not in (ReplayBuffer, NStepReplayBuffer):
        _refuse(f"a {kind.__name__}")
    for _, part in _stateful(model):
        if names := opaque(part):
            _refuse(f"{type(part).__name__}.{names[0]}")


def _refuse(what: str) -> None:
    raise InputError(
        f"a checkpoint cannot hold {what}, so the run could not be resumed: "
        "give these hyperparameters to rl_zoo3.train"
    )


def _stateful(model: TD3) -> Iterator[tuple[str, object]]:
    """The wrappers and the action noises, each with its name in a checkpoint."""
    assert model.env is not None
    wrappers = (x for x in wrappers_of(model.env) if library_name(x) not in WATCHERS)
    yield from ((f"wrapper{i}", wrapper) for i, wrapper in enumerate(wrappers))
    if (noise := model.action_noise) is not None:
        noises = noise.noises if isinstance(noise, VectorizedActionNoise) else [noise]
        yield from ((f"noise{i}", own) for i, own in enumerate(noises))


def _parts(model: TD3, callbacks: Sequence[BaseCallback]) -> dict[str, object]:
    nested = (x for callback in callbacks for x in descendants(callback))
    return dict(_stateful(model)) | {f"callback{i}": x for i, x in enumerate(nested)}


def pack_model(model: TD3, callbacks: Sequence[BaseCallback]) -> tuple[dict[str, Any], Arrays]:
    """The state of a model, and the plain attributes of the recipe's `callbacks`."""
    check_resumable(model)  # again: a wrapper may have gained attributes
    buffer = model.replay_buffer
    assert buffer is not None
    assert model.env is not None
    arrays = {f"policy.{k}": tensor.numpy() for k, tensor in model.policy.state_dict().items()}
    for name in ("actor", "critic"):
        for i, state in getattr(model, name).optimizer.state_dict()["state"].items():
            arrays |= {f"optimizer.{name}.{i}.{key}": np.asarray(x) for key, x in state.items()}
    # With `optimize_memory_usage`, the last step's outcome is in the next row of `observations`.
    rows = buffer.size() + buffer.optimize_memory_usage
    arrays |= {f"buffer.{x}": getattr(buffer, x)[:rows] for x in _BUFFER if hasattr(buffer, x)}
    for i, batch in enumerate(batches_of(model.env)):
        arrays |= {f"env{i}.{name}": array for name, array in batch.to_arrays().items()}
    kind, keys, *rest = np.random.get_state()
    arrays |= {"last_obs": np.asarray(model._last_obs), "torch_rng": torch.get_rng_state().numpy()}
    state = {
        **{name: getattr(model, name) for name in _COUNTERS},
        "buffer": [buffer.pos, buffer.full],
        "numpy_rng": [kind, np.array(keys).tolist(), *rest],
        "python_rng": random.getstate(),
        "action_rng": model.action_space.np_random.bit_generator.state,
        "parts": {name: pack_attributes(x) for name, x in _parts(model, callbacks).items()},
    }
    return state, arrays


def restore_model(
    model: TD3, callbacks: Sequence[BaseCallback], state: Mapping[str, Any], arrays: Arrays
) -> None:
    """An array or a part that an older checkpoint lacks stays as a reset left it."""
    buffer = model.replay_buffer
    assert buffer is not None
    assert model.env is not None
    model.policy.load_state_dict({k: torch.tensor(v) for k, v in under("policy.", arrays).items()})
    for name in ("actor", "critic"):
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for label, array in under(f"optimizer.{name}.", arrays).items():
            index, key = label.split(".")
            moments.setdefault(int(index), {})[key] = torch.tensor(array)
        optimizer = getattr(model, name).optimizer
        optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
    buffer.pos, buffer.full = state["buffer"]
    for name in (x for x in _BUFFER if hasattr(buffer, x)):
        array = arrays[f"buffer.{name}"]
        getattr(buffer, name)[: len(array)] = array
    for i, batch in enumerate(batches_of(model.env)):
        batch.load_arrays(under(f"env{i}.", arrays))
    for name, thing in _parts(model, callbacks).items():
        restore_attributes(thing, state.get("parts", {}).get(name, {}))
    for name in _COUNTERS:
        setattr(model, name, state[name])
    model._last_obs = arrays["last_obs"]
    torch.set_rng_state(torch.tensor(arrays["torch_rng"]))
    np.random.set_state(tuple(state["numpy_rng"]))
    if "python_rng" in state:
        version, keys, spare = state["python_rng"]
        random.setstate((version, tuple(keys), spare))
    model.action_space.np_random.bit_generator.state = state["action_rng"]
