"""What a step reports in `info`, for the single environment, the vector and the `VecEnv` alike."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_bistable.envs.batch import Batch, Flags

Info = dict[str, Any]  # as Gymnasium and SB3 declare it


def info_columns(batch: Batch, endings: Flags) -> dict[str, NDArray[np.generic]]:
    """Each key of `info` after a step of `batch`, with one value (B,) for each copy.

    Call it before any copy is reset. The arrays may be views: callers copy what they hand out.
    """
    return {"is_success": endings[0]}
