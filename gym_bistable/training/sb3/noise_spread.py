"""A different strength of action noise in each parallel environment."""

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise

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
        if isinstance(noise, VectorizedActionNoise) and type(noise.base_noise) is NormalActionNoise:
            highest = np.maximum(noise.base_noise._sigma, 1e-12)
            sigmas = np.geomspace(np.minimum(self.lowest, highest), highest, noise.n_envs)
            noise.noises = [NormalActionNoise(noise.base_noise._mu, sigma) for sigma in sigmas]

    def _on_step(self) -> bool:
        return True
