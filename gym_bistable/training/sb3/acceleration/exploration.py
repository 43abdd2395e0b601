"""SB3's random actions and action noise, drawn for all environments at once."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import NDArray
from stable_baselines3.common.noise import ActionNoise, NormalActionNoise, VectorizedActionNoise

from gym_bistable.training.mlp import Singles


def random_actions(space: Space[Any], n_envs: int) -> Singles:
    """Return what `n_envs` calls of `space.sample` would, for one action in [-1, 1]."""
    if type(space) is Box and space.dtype == np.float32 and "sample" not in vars(space):
        return space.np_random.uniform(-1, 1, (n_envs, 1)).astype(np.float32)
    return np.array([space.sample() for _ in range(n_envs)])


def draw_noise(noise: ActionNoise) -> Singles:
    """Return what `noise()` would."""
    if type(noise) is not VectorizedActionNoise:
        return noise()
    normal = [x for x in noise.noises if type(x) is NormalActionNoise and x._dtype is np.float32]
    if len(normal) != noise.n_envs:
        return noise()
    try:
        means, sigmas = _column([x._mu for x in normal]), _column([x._sigma for x in normal])
    except (TypeError, ValueError):  # not one number for each environment
        return noise()
    return (means + sigmas * np.random.standard_normal(means.shape)).astype(np.float32)


def _column(values: list[Any]) -> NDArray[np.float64]:
    """Stack numbers, or arrays of one number, several times faster than `np.array` does."""
    if {getattr(x, "dtype", None) for x in values} == {np.dtype(np.float64)}:
        return np.frombuffer(b"".join(values)).reshape(len(values), 1)
    return np.array(values, np.float64).reshape(len(values), 1)
