"""Whether an SB3 model learned behind `VecNormalize`, and which file has its statistics."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError

STATISTICS = "vecnormalize.pkl"

_BITS = (-1, 0, 1)


def was_normalised(attributes: Mapping[str, Any]) -> bool | None:
    """Return whether an SB3 model learned behind `VecNormalize`, or None if that is unclear.

    A model's `attributes` include its last observation, both raw and as the model saw it.
    The target's bits are whole numbers in a raw observation, and not in a normalised one.
    """
    raw = attributes.get("_last_original_obs")
    seen = attributes.get("_last_obs")
    if isinstance(raw, np.ndarray) and isinstance(seen, np.ndarray) and raw.shape == seen.shape:
        bits = np.isin(raw, _BITS) & (seen != 0)  # a constant is 0 once it is normalised
        if bits.any():
            return not np.isin(seen[bits], _BITS).any()
    is_on_policy = "gae_lambda" in attributes
    if is_on_policy and (raw is not None or seen is not None):
        return raw is not None  # such a model keeps a raw observation only behind `VecNormalize`
    return None


def checkpoint_statistics(model: Path) -> Path | None:
    """Return the `VecNormalize` file that `CheckpointCallback` saved with `model`, if any."""
    if match := re.fullmatch(r"(.*)_(\d+_steps)", model.stem):
        path = model.with_name(f"{match[1]}_vecnormalize_{match[2]}.pkl")
        return path if path.exists() else None
    return None


def refuse_raw_observations(model: object, own_wrappers: bool) -> None:
    """Refuse a model that lacks its statistics, or only warn if `own_wrappers` may apply them."""
    fault = f"{model} was trained behind VecNormalize, and comes without its statistics"
    if not own_wrappers:
        raise InputError(
            f"{fault}: put them beside its file as {STATISTICS}, or load it with "
            "env=VecNormalize.load(...)"
        )
    warnings.warn(f"{fault}: its score is wrong unless env normalises as that did", stacklevel=2)
