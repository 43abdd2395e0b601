"""The arithmetic of `SOAP.step` for one linear layer, compiled."""

from typing import NamedTuple

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.training.mlp import Singles, f32


class Settings(NamedTuple):
    gradient_scale: float
    step_size: float
    mean_decay: float
    square_decay: float
    covariance_decay: float
    eps: float


@compiled(fastmath={"contract"})
def update_layer(
    theta: Singles, gradient: Singles, state: tuple[Singles, ...], settings: Settings
) -> None:
    mean, square, input_covariance, input_basis, output_covariance, output_basis = state
    inputs, outputs = mean.shape[0] - 1, mean.shape[1]
    g = np.empty(mean.shape, np.float32)
    scale = f32(settings.gradient_scale)
    for j in range(outputs):
        g[0, j] = scale * gradient[outputs * inputs + j]
        for i in range(inputs):
            g[i + 1, j] = scale * gradient[j * inputs + i]
    if settings.covariance_decay < 1:
        for covariance, new in ((input_covariance, g @ g.T), (output_covariance, g.T @ g)):
            for i in range(len(new)):
                for j in range(len(new)):
                    covariance[i, j] += f32(1 - settings.covariance_decay) * (
                        new[i, j] - covariance[i, j]
                    )
    g = input_basis.T @ g @ output_basis
    for i in range(inputs + 1):
        for j in range(outputs):
            mean[i, j] += f32(1 - settings.mean_decay) * (g[i, j] - mean[i, j])
            square[i, j] += f32(1 - settings.square_decay) * (g[i, j] * g[i, j] - square[i, j])
            g[i, j] = mean[i, j] / (np.sqrt(square[i, j]) + f32(settings.eps))
    g = input_basis @ g @ output_basis.T
    for j in range(outputs):
        theta[outputs * inputs + j] -= f32(settings.step_size) * g[0, j]
        for i in range(inputs):
            theta[j * inputs + i] -= f32(settings.step_size) * g[i + 1, j]
