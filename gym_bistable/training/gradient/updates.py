"""What keeps descent through the simulator steady: its first weights, and the size of its steps."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gym_bistable.control.agent import Network
from gym_bistable.training.mlp import Singles

_WARM_UP = 30  # updates over which the learning rate rises


def new_layers(sizes: Sequence[int], random: np.random.Generator, first: float = 0.5) -> Network:
    """`first` is the first layer's gain: inputs are large. The last one's makes commands small."""
    gains = [first, *[1.3] * (len(sizes) - 3), 0.1]
    return [
        (random.normal(0, gain / a**0.5, (b, a)).astype(np.float32), np.zeros(b, np.float32))
        for gain, (a, b) in zip(gains, pairwise(sizes), strict=True)
    ]


def clipped(gradient: Singles, usual_norm: float) -> tuple[Singles, float]:
    """`gradient` at no more than twice its running `usual_norm`, and that norm's next value."""
    norm = float(np.linalg.norm(gradient)) or 1.0
    usual = usual_norm or norm
    kept = min(norm, 2 * usual)
    return gradient * np.float32(kept / norm), 0.98 * usual + 0.02 * kept


def warmed(rate: float, update: int) -> float:
    return rate * min(1, update / _WARM_UP)
