"""Products and transposes of small float32 matrices, without the copies that BLAS makes first.

Every matrix is passed as a slice such as `array[:rows, :columns]`, so that one compiled version of
a function serves all its callers. Nothing checks bounds.
"""

import math

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3.acceleration.instructions import (
    SQUARE,
    TILE_COLUMNS,
    TILE_ROWS,
    activate_strip,
    multiply_tile,
    transpose_square,
)

_CACHE_LINE = 64  # bytes, which is also one row of a tile


def padded_zeros(*shape: int) -> Singles:
    """Return zeros whose rows begin on a cache line, and are lengthened to whole tiles.

    A row gets an odd number of cache lines, so that a column does not crowd into a few cache sets.
    """
    lines = math.ceil(shape[-1] / TILE_COLUMNS) | 1
    padded = (*shape[:-1], lines * TILE_COLUMNS)
    memory = np.zeros(math.prod(padded) + TILE_COLUMNS, np.float32)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[start : start + math.prod(padded)].reshape(padded)


@compiled(allocates=False)
def multiply(a: Singles, b: Singles, out: Singles, slopes: Singles, ending: np.int64) -> None:
    """Compute `a @ b`, and put it into `out` in the way that `ending` names.

    `a` may have any strides. The others must lie in arrays from `padded_zeros`, since their rows
    are read and written up to the end of the last tile. Only `TIMES_SLOPES` reads `slopes`.
    """
    for column in range(0, b.shape[1], TILE_COLUMNS):
        for row in range(0, a.shape[0], TILE_ROWS):
            multiply_tile(a, b, out, slopes, row, column, ending)


@compiled(allocates=False)
def activate(values: Singles, slopes: Singles, activation: int, with_slopes: np.bool_) -> None:
    """Apply one of `mlp.ACTIVATIONS` in place. Both matrices lie in arrays from `padded_zeros`."""
    for column in range(0, values.shape[1], TILE_COLUMNS):
        activate_strip(values, slopes, column, activation, with_slopes)


@compiled(allocates=False)
def transpose(source: Singles, target: Singles) -> None:
    """Copy `source.T` into the first rows and columns of `target`. Both have contiguous rows."""
    rows, columns = source.shape
    if rows < SQUARE or columns < SQUARE:
        for row in range(rows):
            for column in range(columns):
                target[column, row] = source[row, column]
        return
    for row in range(0, rows, SQUARE):
        for column in range(0, columns, SQUARE):
            # The last squares overlap their neighbours, and do not reach beyond the matrix.
            transpose_square(source, target, min(row, rows - SQUARE), min(column, columns - SQUARE))


@compiled(allocates=False)
def copy_row(source: Singles, target: Singles) -> None:
    """Copy a vector to the start of `target`. Numba's slice assignment is several times slower."""
    for i in range(len(source)):
        target[i] = source[i]


@compiled(allocates=False)
def layer_to_matrix(flat: Singles, inputs: int, outputs: int, matrix: Singles) -> None:
    """Turn a layer's weights and biases, in torch's order, into the matrix `[bias; weight.T]`."""
    weights = inputs * outputs
    copy_row(flat[weights : weights + outputs], matrix[0])
    transpose(flat[:weights].reshape(outputs, inputs)[:, :inputs], matrix[1:, :outputs])


@compiled(allocates=False)
def matrix_to_layer(matrix: Singles, inputs: int, outputs: int, flat: Singles) -> None:
    """The inverse of `layer_to_matrix`."""
    weights = inputs * outputs
    copy_row(matrix[0, :outputs], flat[weights:])
    transpose(matrix[1 : inputs + 1, :outputs], flat[:weights].reshape(outputs, inputs)[:, :inputs])
