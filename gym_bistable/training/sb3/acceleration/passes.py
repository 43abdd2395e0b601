"""Forward and backward passes through a network with one output, a block of samples at a time.

A block's signals stay in the processor's cache from the first layer to the last and back. They have
a row for each sample. `mlp` has the same passes with a column for each sample, as the simulator's
arrays have.
"""

from typing import NamedTuple

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Indices
from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3.acceleration.instructions import (
    ADD,
    STORE,
    TILE_COLUMNS,
    TILE_ROWS,
    TIMES_SLOPES,
)
from gym_bistable.training.sb3.acceleration.matrices import (
    activate,
    copy_row,
    layer_to_matrix,
    matrix_to_layer,
    multiply,
    padded_zeros,
)

BLOCK = 16 * TILE_ROWS  # samples
FIRST = TILE_COLUMNS  # the column of a layer's first input in `Workspace.values`
_ONES = FIRST - 1  # the column before it, which is 1 and multiplies the bias


class Workspace(NamedTuple):
    """A network's weights as the passes need them, and a block's signals. Indexed by layer."""

    sizes: Indices  # the widths, from the input to the output
    activation: int  # an index into `mlp.ACTIVATIONS`
    matrices: Singles  # [bias; weight.T]
    weights: Singles  # as torch has them
    gradients: Singles  # by `matrices`, summed over the blocks so far
    values: Singles  # the layer's inputs
    slopes: Singles  # the derivative of the activation that follows the layer
    deltas: Singles  # the loss's derivative by the layer's outputs, before the activation
    outputs: Singles  # the network's output for each sample


def new_workspace(sizes: Indices, activation: int) -> Workspace:
    """Allocate a workspace for a network with these widths, from its input to its output."""
    layers, widest = len(sizes) - 1, int(sizes.max())
    values = padded_zeros(layers, BLOCK, FIRST + widest)
    values[:, :, _ONES] = 1
    return Workspace(
        sizes=sizes,
        activation=activation,
        matrices=padded_zeros(layers, widest + 1, widest),
        weights=padded_zeros(layers, widest, widest),
        gradients=padded_zeros(layers, widest + 1, FIRST + widest),
        values=values,
        slopes=padded_zeros(layers, BLOCK, widest),
        deltas=padded_zeros(layers, BLOCK, widest),
        outputs=np.zeros(BLOCK, np.float32),
    )


@compiled(allocates=False)
def load(work: Workspace, theta: Singles, for_backward: np.bool_) -> None:
    """Take the weights from a flat array in torch's order."""
    last, start = len(work.sizes) - 2, 0
    for layer in range(last + 1):
        inputs, outputs = work.sizes[layer], work.sizes[layer + 1]
        layer_to_matrix(theta[start:], inputs, outputs, work.matrices[layer])
        if layer == last or (for_backward and layer > 0):
            for row in range(outputs):
                first = start + row * inputs
                copy_row(theta[first : first + inputs], work.weights[layer, row])
        start += (inputs + 1) * outputs


@compiled(allocates=False)
def feed(work: Workspace, inputs: Singles) -> None:
    """Set the first inputs of a block from an array of shape (samples, inputs)."""
    for sample in range(len(inputs)):
        copy_row(inputs[sample], work.values[0, sample, FIRST:])


@compiled(allocates=False, fastmath={"contract", "reassoc", "nsz"})
def _dot(a: Singles, b: Singles) -> np.float32:
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled(allocates=False)
def forward(work: Workspace, samples: int, for_backward: np.bool_) -> None:
    """Compute `work.outputs` for the first `samples` of the block."""
    last = len(work.sizes) - 2
    for layer in range(last):
        inputs, outputs = work.sizes[layer], work.sizes[layer + 1]
        values = work.values[layer, :samples, _ONES : FIRST + inputs]
        results = work.values[layer + 1, :samples, FIRST : FIRST + outputs]
        slopes = work.slopes[layer, :samples, :outputs]
        multiply(values, work.matrices[layer, :, :outputs], results, slopes, np.int64(STORE))
        activate(results, slopes, work.activation, for_backward)
    weight, bias = work.weights[last, 0, : work.sizes[last]], work.matrices[last, 0, 0]
    for sample in range(samples):
        work.outputs[sample] = bias + _dot(weight, work.values[last, sample, FIRST:])


@compiled(allocates=False)
def backward(work: Workspace, samples: int) -> None:
    """Fill `work.deltas` from the loss's derivative by the output, which is `deltas[-1, :, 0]`."""
    for layer in range(len(work.sizes) - 2, 0, -1):
        inputs, outputs = work.sizes[layer], work.sizes[layer + 1]
        multiply(
            work.deltas[layer, :samples, :outputs],
            work.weights[layer, :outputs, :inputs],
            work.deltas[layer - 1, :samples, :inputs],
            work.slopes[layer - 1, :samples, :inputs],
            np.int64(TIMES_SLOPES),
        )


@compiled(allocates=False)
def by_last_input(work: Workspace, sample: int) -> np.float32:
    """Return the loss's derivative by the network's last input, after `backward`."""
    return _dot(work.matrices[0, work.sizes[0], : work.sizes[1]], work.deltas[0, sample])


@compiled(allocates=False)
def add_gradient(work: Workspace, samples: int, is_first_block: bool) -> None:
    """Add the block's share to `work.gradients`, after `backward`."""
    last = len(work.sizes) - 2
    ending = np.int64(STORE if is_first_block else ADD)
    for layer in range(last):
        inputs, outputs = work.sizes[layer], work.sizes[layer + 1]
        values = work.values[layer, :samples, _ONES : FIRST + inputs]
        gradient = work.gradients[layer, :, :outputs]
        multiply(values.T, work.deltas[layer, :samples, :outputs], gradient, gradient, ending)
    # The last layer's one column would waste most of each tile, so it is computed as a row.
    values = work.values[last, :samples, : FIRST + work.sizes[last]]
    gradient = work.gradients[last, :1, : values.shape[1]]
    multiply(work.deltas[last, :samples, :1].T, values, gradient, gradient, ending)


@compiled(allocates=False)
def store_gradient(work: Workspace, gradient: Singles) -> None:
    """Write the summed gradient into a flat array in torch's order."""
    last, start = len(work.sizes) - 2, 0
    for layer in range(last):
        inputs, outputs = work.sizes[layer], work.sizes[layer + 1]
        matrix_to_layer(work.gradients[layer], inputs, outputs, gradient[start:])
        start += (inputs + 1) * outputs
    copy_row(work.gradients[last, 0, FIRST : FIRST + work.sizes[last]], gradient[start:])
    gradient[-1] = work.gradients[last, 0, _ONES]
