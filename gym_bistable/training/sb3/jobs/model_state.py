"""Everything that a TD3 run needs to go on exactly as it would have, as plain arrays."""

import random
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import VectorizedActionNoise

from gym_bistable.common.errors import InputError
from gym_bistable.files.npz import Arrays, under
from gym_bistable.training.sb3.callback_tree import descendants
from gym_bistable.training.sb3.jobs.attribute_state import (
    pack_attributes,
    restore_attributes,
    unstorable_attributes,
)
from gym_bistable.training.sb3.vec_env import batches_of
from gym_bistable.training.sb3.wrappers import WATCHERS, library_name, wrappers_of

_COUNTERS = ("num_timesteps", "_n_updates", "_episode_num", "learning_starts")
_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_TRAINED_NETWORKS = ("actor", "critic")


def check_resumable(model: TD3) -> None:
    """Refuse a model with state that a checkpoint cannot store."""
    buffer_class = type(model.replay_buffer)
    if buffer_class not in (ReplayBuffer, NStepReplayBuffer):
        raise _unstorable_error(f"a {buffer_class.__name__}")
    for owner in _wrappers_and_noises(model).values():
        if names := unstorable_attributes(owner):
            raise _unstorable_error(f"{type(owner).__name__}.{names[0]}")


def _unstorable_error(what: str) -> InputError:
    return InputError(
        f"a checkpoint cannot hold {what}, so the run could not be resumed: "
        "give these hyperparameters to rl_zoo3.train"
    )


def _wrappers_and_noises(model: TD3) -> dict[str, object]:
    """Return the wrappers that affect training, and the action noises, by their stored names."""
    assert model.env is not None
    wrappers = [each for each in wrappers_of(model.env) if library_name(each) not in WATCHERS]
    owners = {f"wrapper{index}": wrapper for index, wrapper in enumerate(wrappers)}
    if isinstance(model.action_noise, VectorizedActionNoise):
        for index, noise in enumerate(model.action_noise.noises):
            owners[f"noise{index}"] = noise
    elif model.action_noise is not None:
        owners["noise0"] = model.action_noise
    return owners


def _attribute_owners(model: TD3, callbacks: Sequence[BaseCallback]) -> dict[str, object]:
    """Return every object whose attributes a checkpoint stores, by its stored name."""
    owners = _wrappers_and_noises(model)
    nested = [each for callback in callbacks for each in descendants(callback)]
    for index, callback in enumerate(nested):
        owners[f"callback{index}"] = callback
    return owners


def pack_model(model: TD3, callbacks: Sequence[BaseCallback]) -> tuple[dict[str, Any], Arrays]:
    """Return the state of a model and of the recipe's `callbacks`, as JSON and named arrays."""
    check_resumable(model)  # again: a wrapper may have gained attributes
    buffer = model.replay_buffer
    assert buffer is not None
    assert model.env is not None

    arrays = _pack_networks(model) | _pack_buffer(buffer)
    for index, batch in enumerate(batches_of(model.env)):
        for name, array in batch.to_arrays().items():
            arrays[f"env{index}.{name}"] = array
    arrays["last_obs"] = np.asarray(model._last_obs)
    arrays["torch_rng"] = torch.get_rng_state().numpy()

    state = {name: getattr(model, name) for name in _COUNTERS}
    state["buffer"] = [buffer.pos, buffer.full]
    algorithm, keys, *position = np.random.get_state()
    state["numpy_rng"] = [algorithm, np.array(keys).tolist(), *position]
    state["python_rng"] = random.getstate()
    state["action_rng"] = model.action_space.np_random.bit_generator.state
    owners = _attribute_owners(model, callbacks)
    state["parts"] = {name: pack_attributes(owner) for name, owner in owners.items()}
    return state, arrays


def _pack_networks(model: TD3) -> dict[str, Any]:
    """Return the weights of every network, and the state of both optimisers."""
    arrays = {}
    for key, tensor in model.policy.state_dict().items():
        arrays[f"policy.{key}"] = tensor.numpy()
    for network in _TRAINED_NETWORKS:
        optimizer = getattr(model, network).optimizer
        for index, moments in optimizer.state_dict()["state"].items():
            for key, moment in moments.items():
                arrays[f"optimizer.{network}.{index}.{key}"] = np.asarray(moment)
    return arrays


def _pack_buffer(buffer: ReplayBuffer) -> dict[str, Any]:
    """Return the rows of the replay buffer that are in use."""
    n_rows = buffer.size()
    if buffer.optimize_memory_usage:
        n_rows += 1  # the last step's outcome is in the next row of `observations`
    return {f"buffer.{name}": getattr(buffer, name)[:n_rows] for name in _array_names(buffer)}


def _array_names(buffer: ReplayBuffer) -> list[str]:
    return [name for name in _BUFFER_ARRAYS if hasattr(buffer, name)]


def restore_model(
    model: TD3, callbacks: Sequence[BaseCallback], state: Mapping[str, Any], arrays: Arrays
) -> None:
    """Put back what `pack_model` returned. What an older checkpoint lacks is left as it is."""
    buffer = model.replay_buffer
    assert buffer is not None
    assert model.env is not None

    _restore_networks(model, arrays)
    buffer.pos, buffer.full = state["buffer"]
    for name in _array_names(buffer):
        rows = arrays[f"buffer.{name}"]
        getattr(buffer, name)[: len(rows)] = rows
    for index, batch in enumerate(batches_of(model.env)):
        batch.load_arrays(under(f"env{index}.", arrays))
    stored_attributes = state.get("parts", {})
    for name, owner in _attribute_owners(model, callbacks).items():
        restore_attributes(owner, stored_attributes.get(name, {}))
    for name in _COUNTERS:
        setattr(model, name, state[name])
    model._last_obs = arrays["last_obs"]
    _restore_random_generators(model, state, arrays)


def _restore_networks(model: TD3, arrays: Arrays) -> None:
    weights = {key: torch.tensor(array) for key, array in under("policy.", arrays).items()}
    model.policy.load_state_dict(weights)
    for network in _TRAINED_NETWORKS:
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for label, array in under(f"optimizer.{network}.", arrays).items():
            index, key = label.split(".")
            moments.setdefault(int(index), {})[key] = torch.tensor(array)
        optimizer = getattr(model, network).optimizer
        optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})


def _restore_random_generators(model: TD3, state: Mapping[str, Any], arrays: Arrays) -> None:
    torch.set_rng_state(torch.tensor(arrays["torch_rng"]))
    np.random.set_state(tuple(state["numpy_rng"]))
    if "python_rng" in state:
        version, keys, spare_gaussian = state["python_rng"]
        random.setstate((version, tuple(keys), spare_gaussian))
    model.action_space.np_random.bit_generator.state = state["action_rng"]
