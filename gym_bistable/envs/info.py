"""What a batch reports about its episodes, the same for single, vector and SB3 environments."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_bistable.envs.batch import Batch, Flags
from gym_bistable.envs.episodes import STEPS
from gym_bistable.physics.dynamics.kernels import MAX_UTILISATION

Info = dict[str, Any]  # as Gymnasium and SB3 declare it


def reset_info(batch: Batch) -> Info:
    """Return the `info` of a reset. It has the keys of a step's, which recorders rely on."""
    info: Info = {"is_success": False, "cost": 0.0}
    if _has_limits(batch):
        info.update(within_limits=True, limit_use=0.0)
    return info


def step_info(batch: Batch, arrived: Flags, read: Callable[[NDArray[np.generic]], object]) -> Info:
    """Return the `info` of the step that `batch` has just taken, or of the reset since.

    `read` turns an array (B,), with one value for each copy, into what the caller hands out.
    """
    if not _has_limits(batch):
        return {"is_success": read(arrived), "cost": read(batch.zeros)}
    within_limits = batch.within_limits
    limit_use = batch.episodes.uses[:, : batch.size].max(axis=0)
    broke_a_limit = limit_use > MAX_UTILISATION
    return {
        "is_success": read(arrived & within_limits),
        "cost": read(broke_a_limit.astype(float)),
        "within_limits": read(within_limits),
        "limit_use": read(limit_use),
    }


def _has_limits(batch: Batch) -> bool:
    return len(batch.episodes.uses) > 0


def steps_taken(batch: Batch, index: int) -> int:
    """Return how many steps a copy has taken in its episode."""
    return int(batch.episodes.counters[STEPS, index])


def last_command(batch: Batch, index: int) -> float:
    """Return the force (N) or the acceleration (m/s²) that a copy got in its last step."""
    return float(batch.chains.commands[index])


def has_diverged(batch: Batch, index: int) -> bool:
    """Return whether a stage stretched a copy further than the integrator can follow."""
    return bool(batch.diverged[index])
