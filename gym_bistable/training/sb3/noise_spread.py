"""A different strength of action noise in each parallel environment."""

import copy
import warnings

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import (
    ActionNoise,
    NormalActionNoise,
    OrnsteinUhlenbeckActionNoise,
    VectorizedActionNoise,
)

from gym_bistable.common.errors import real

_SMALLEST_SIGMA = 1e-12  # a log scale cannot reach zero


class NoiseSpread(BaseCallback):
    """A callback that gives each parallel environment its own strength of action noise.

    The standard deviations are spread evenly on a log scale, from `lowest` up to the model's own.

    Strong noise finds the way over the barriers. But one step of it changes the last mass's speed
    by several tolerances, so at low damping only the quiet environments ever come to rest.

    It needs several environments, and normal or Ornstein-Uhlenbeck noise. Otherwise it warns, and
    does nothing.

    Args:
        lowest: The standard deviation in the quietest environment, as a share of the largest
            command.

    Raises:
        InputError: If `lowest` is not a positive number.
    """

    def __init__(self, lowest: float) -> None:
        super().__init__()
        self.lowest = real("lowest", lowest)

    def _on_training_start(self) -> None:
        noise = getattr(self.model, "action_noise", None)
        if not isinstance(noise, VectorizedActionNoise) or not isinstance(
            noise.base_noise, NormalActionNoise | OrnsteinUhlenbeckActionNoise
        ):
            warnings.warn(
                "NoiseSpread does nothing: it needs several environments, and normal or "
                "Ornstein-Uhlenbeck action noise",
                stacklevel=2,
            )
            return
        highest = np.maximum(noise.base_noise._sigma, _SMALLEST_SIGMA)
        lowest = np.minimum(self.lowest, highest)
        noises: list[ActionNoise] = []
        for sigma in np.geomspace(lowest, highest, noise.n_envs):
            env_noise = copy.deepcopy(noise.base_noise)
            env_noise._sigma = sigma
            noises.append(env_noise)
        noise.noises = noises

    def _on_step(self) -> bool:
        return True
