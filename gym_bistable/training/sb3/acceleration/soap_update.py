"""The arithmetic of `SOAP.step` for one linear layer, compiled."""

from typing import NamedTuple

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.training.mlp import Singles, f32
from gym_bistable.training.sb3.acceleration.instructions import STORE
from gym_bistable.training.sb3.acceleration.matrices import (
    copy_row,
    layer_to_matrix,
    matrix_to_layer,
    multiply,
    padded_zeros,
    transpose,
)


class LayerState(NamedTuple):
    """NumPy's views of the matrices that `SOAP` keeps for a layer, under the same names."""

    exp_avg: Singles
    exp_avg_sq: Singles
    input_covariance: Singles
    input_basis: Singles
    output_covariance: Singles
    output_basis: Singles


class Settings(NamedTuple):
    """The numbers of one update, which all layers share."""

    gradient_scale: float
    step_size: float
    mean_decay: float
    square_decay: float
    eps: float
    covariance_decay: float
    gathers_covariances: bool


def new_scratch(longest_side: int) -> Singles:
    """Return room for the three matrices that `update_layer` works in."""
    return padded_zeros(3, longest_side, longest_side)


@compiled(allocates=False)
def _multiply(a: Singles, b: Singles, out: Singles) -> None:
    multiply(a, b, out, out, np.int64(STORE))


@compiled(allocates=False, fastmath={"contract"})
def _blend(covariance: Singles, product: Singles, settings: Settings) -> None:
    """Add the gradient's `product` to the moving average `covariance`."""
    decay = f32(settings.covariance_decay)
    weight = f32((1 - settings.covariance_decay) * settings.gradient_scale**2)
    for i in range(len(covariance)):
        for j in range(len(covariance)):
            covariance[i, j] = decay * covariance[i, j] + weight * product[i, j]


@compiled(allocates=False, fastmath={"contract"})
def _adam(rotated: Singles, mean: Singles, square: Singles, settings: Settings) -> None:
    """Update the moments, and replace the rotated gradient by Adam's step."""
    scale, size, eps = f32(settings.gradient_scale), f32(settings.step_size), f32(settings.eps)
    mean_weight, square_weight = f32(1 - settings.mean_decay), f32(1 - settings.square_decay)
    for i in range(mean.shape[0]):
        for j in range(mean.shape[1]):
            gradient = scale * rotated[i, j]
            new_mean = mean[i, j] + mean_weight * (gradient - mean[i, j])
            new_square = square[i, j] + square_weight * (gradient * gradient - square[i, j])
            mean[i, j], square[i, j] = new_mean, new_square
            rotated[i, j] = size * new_mean / (np.sqrt(new_square) + eps)


@compiled(allocates=False)
def update_layer(
    theta: Singles, gradient: Singles, state: LayerState, scratch: Singles, settings: Settings
) -> None:
    """Update a layer's parameters `theta` from their `gradient`. Both are in torch's order."""
    rows, outputs = state.exp_avg.shape
    input_basis, output_basis = state.input_basis[:, :rows], state.output_basis[:, :outputs]
    matrix, half_rotated = scratch[0, :rows, :outputs], scratch[1, :rows, :outputs]
    layer_to_matrix(gradient, rows - 1, outputs, scratch[0])

    if settings.gathers_covariances:
        transposed, product = scratch[1, :outputs, :rows], scratch[2, :, : scratch.shape[1]]
        transpose(matrix, transposed)
        _multiply(matrix, transposed, product)
        _blend(state.input_covariance, scratch[2], settings)
        _multiply(matrix.T, matrix, product)
        _blend(state.output_covariance, scratch[2], settings)

    # Rotate the gradient into the bases, take Adam's step there, and rotate that step back.
    padded_basis = scratch[2, :outputs, :outputs]
    for i in range(outputs):
        copy_row(state.output_basis[i], scratch[2, i])
    _multiply(input_basis.T, matrix, half_rotated)
    _multiply(half_rotated, padded_basis, matrix)
    _adam(scratch[0], state.exp_avg, state.exp_avg_sq, settings)
    transpose(output_basis, padded_basis)
    _multiply(input_basis, matrix, half_rotated)
    _multiply(half_rotated, padded_basis, matrix)

    change = scratch[1].reshape(scratch[1].size)
    matrix_to_layer(scratch[0], rows - 1, outputs, change)
    for i in range(len(theta)):
        theta[i] -= change[i]
