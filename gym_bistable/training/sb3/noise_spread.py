"""A different strength of action noise in each parallel environment."""

import copy
import warnings

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import (
    NormalActionNoise,
    OrnsteinUhlenbeckActionNoise,
    VectorizedActionNoise,
)

from gym_bistable.common.errors import real


class NoiseSpread(BaseCallback):
    """Spreads the noise evenly on a log scale, from `lowest` up to the model's own.

    Strong noise finds the way over the barriers. But one step of it changes the last mass's speed
    by several tolerances, so at low damping only the quiet environments ever come to rest.
    """

    def __init__(self, lowest: float) -> None:
        super().__init__()
        self.lowest = real("lowest", lowest)

    def _on_training_start(self) -> None:
        noise = getattr(self.model, "action_noise", None)
        if not isinstance(noise, VectorizedActionNoise) or not isinstance(
            base := noise.base_noise, NormalActionNoise | OrnsteinUhlenbeckActionNoise
        ):
            warnings.warn(
                "NoiseSpread does nothing: it needs several environments, and normal or "
                "Ornstein-Uhlenbeck action noise",
                stacklevel=2,
            )
            return
        highest = np.maximum(base._sigma, 1e-12)
        noises = [copy.deepcopy(base) for _ in range(noise.n_envs)]
        sigmas = np.geomspace(np.minimum(self.lowest, highest), highest, noise.n_envs)
        for own, sigma in zip(noises, sigmas, strict=True):
            own._sigma = sigma
        noise.noises = list(noises)

    def _on_step(self) -> bool:
        return True
