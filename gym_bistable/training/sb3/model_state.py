"""Everything that a TD3 run needs to go on exactly as it would have, as plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from gym_bistable.files.npz import Arrays
from gym_bistable.training.sb3.vec_env import batches_of

_COUNTERS = ("num_timesteps", "_n_updates", "_episode_num", "learning_starts")
_BUFFER = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_EPISODES = ("params", "states", "measured", "bits", "drive", "counters")


def pack_model(model: Any) -> tuple[dict[str, Any], Arrays]:
    buffer = model.replay_buffer
    arrays = {f"policy.{k}": tensor.numpy() for k, tensor in model.policy.state_dict().items()}
    for name in ("actor", "critic"):
        for i, state in getattr(model, name).optimizer.state_dict()["state"].items():
            arrays |= {f"optimizer.{name}.{i}.{key}": x.numpy() for key, x in state.items()}
    arrays |= {f"buffer.{name}": getattr(buffer, name)[: buffer.size()] for name in _BUFFER}
    for i, batch in enumerate(batches_of(model.env)):
        own = {name: getattr(batch.episodes, name)[:, : batch.size] for name in _EPISODES}
        arrays |= {f"env{i}.{name}": array for name, array in own.items()}
    kind, keys, *rest = np.random.get_state()
    arrays |= {"last_obs": model._last_obs, "torch_rng": torch.get_rng_state().numpy()}
    state = {
        **{name: getattr(model, name) for name in _COUNTERS},
        "buffer": [buffer.pos, buffer.full],
        "numpy_rng": [kind, np.array(keys).tolist(), *rest],
        "action_rng": model.action_space.np_random.bit_generator.state,
    }
    return state, arrays


def restore_model(model: Any, state: Mapping[str, Any], arrays: Arrays) -> None:
    def part(prefix: str) -> Arrays:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    model.policy.load_state_dict({k: torch.tensor(v) for k, v in part("policy.").items()})
    for name in ("actor", "critic"):
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for label, array in part(f"optimizer.{name}.").items():
            index, key = label.split(".")
            moments.setdefault(int(index), {})[key] = torch.tensor(array)
        optimizer = getattr(model, name).optimizer
        optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
    buffer = model.replay_buffer
    buffer.pos, buffer.full = state["buffer"]
    for name, array in part("buffer.").items():
        getattr(buffer, name)[: len(array)] = array
    for i, batch in enumerate(batches_of(model.env)):
        for name, array in part(f"env{i}.").items():
            getattr(batch.episodes, name)[:, : batch.size] = array
    for name in _COUNTERS:
        setattr(model, name, state[name])
    model._last_obs = arrays["last_obs"]
    torch.set_rng_state(torch.tensor(arrays["torch_rng"]))
    np.random.set_state(tuple(state["numpy_rng"]))
    model.action_space.np_random.bit_generator.state = state["action_rng"]
