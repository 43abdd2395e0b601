"""A small float32 multilayer perceptron: compiled forward and backward passes, and Adam.

Signals are stored with a row for each unit and a column for each sample, so that every inner loop
is long. The rows are those of the inputs, and then those of each layer in turn.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled

if TYPE_CHECKING:
    from gym_bistable.control.agent import Network

Singles = NDArray[np.float32]
f32 = np.float32

ACTIVATIONS = ("relu", "silu", "tanh")
_RELU, _SILU, _TANH = range(len(ACTIVATIONS))

# The three planes of a `workspace`.
VALUE = 0  # each unit's output
SLOPE = 1  # the derivative of its activation
GRADIENT = 2  # the derivative of the loss by its output

_HIDDEN_GAIN = 1.3  # keeps the signals of SiLU layers at one size
_OUTPUT_GAIN = 0.1  # makes the first actions small

_LOG2_E = 1.4426950409
_LN_2 = 0.6931471806
_SATURATION = 30  # beyond this argument, a sigmoid is as good as 0 or 1
_EXPONENT_BIAS = 127  # of a float32
_MANTISSA_BITS = 23

_FAST_MATH = {"contract", "reassoc", "nsz"}


class Net(NamedTuple):
    """A network with one output, in the form that compiled code takes.

    Attributes:
        theta: Each layer's weights and then its biases, all in one flat array, in torch's order.
        sizes: The widths, from the input to the output.
        activation: The index in `ACTIVATIONS` of the hidden layers' activation.
    """

    theta: Singles
    sizes: NDArray[np.int64]
    activation: int


def new_layers(sizes: Sequence[int], random: np.random.Generator, input_gain: float) -> "Network":
    """Draw weights with a standard deviation of `gain / √inputs`. The biases are zero."""
    hidden_gains = [_HIDDEN_GAIN] * (len(sizes) - 3)
    gains = [input_gain, *hidden_gains, _OUTPUT_GAIN]
    layers = []
    for gain, (inputs, outputs) in zip(gains, pairwise(sizes), strict=True):
        weight = random.normal(0, gain / inputs**0.5, (outputs, inputs))
        layers.append((weight.astype(np.float32), np.zeros(outputs, np.float32)))
    return layers


def flatten(layers: "Network", activation: str) -> Net:
    """Copy a list of `(weight, bias)` into a `Net`."""
    theta = np.concatenate([part.ravel() for layer in layers for part in layer], dtype=np.float32)
    first_weight, _ = layers[0]
    widths = [len(bias) for _, bias in layers]
    sizes = np.array([first_weight.shape[1], *widths])
    return Net(theta, sizes, ACTIVATIONS.index(activation))


def layers_of(net: tuple[Singles, NDArray[np.int64], int]) -> "Network":
    """Copy a `Net` into a list of `(weight, bias)`. This is the inverse of `flatten`."""
    theta, sizes, _ = net
    remaining = theta.copy()
    layers = []
    for inputs, outputs in pairwise(sizes):
        n_weights = inputs * outputs
        weight, bias, remaining = np.split(remaining, [n_weights, n_weights + outputs])
        layers.append((weight.reshape(outputs, inputs), bias))
    return layers


def workspace(net: Net, samples: int) -> Singles:
    """Allocate the array (3, units, samples) for each unit's VALUE, SLOPE and GRADIENT."""
    return np.empty((3, net.sizes.sum(), samples), np.float32)


@register_jitable(inline="always")
def sigmoid(x: np.float32) -> np.float32:
    """Return `1 / (1 + exp(-x))` to float32's precision. A call of `exp` would not vectorise.

    By range reduction, `exp(-x) = 2**k exp(r)` with a whole `k` and a small `r`. A Taylor series
    gives `exp(r)`, and `2**k` is built from its bits.
    """
    exponent = min(max(-x, f32(-_SATURATION)), f32(_SATURATION)) * f32(_LOG2_E)
    k = np.rint(exponent)
    r = (exponent - k) * f32(_LN_2)
    higher_terms = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    exp_r = f32(1) + r * (f32(1) + r * (f32(0.5) + r * higher_terms))
    power_of_two = np.int32((np.int32(k) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float32)
    return f32(1) / (f32(1) + exp_r * power_of_two)


@compiled(fastmath={"contract", "nnan", "nsz"})
def _activate(activation: int, biases: Singles, value: Singles, slope: Singles) -> None:
    """Add the biases to `value` and apply the activation in place. Also fill `slope`."""
    for i in range(len(biases)):
        bias = biases[i]
        if activation == _RELU:
            for j in range(value.shape[1]):
                x = value[i, j] + bias
                value[i, j] = max(x, f32(0))
                slope[i, j] = f32(x > 0)
        elif activation == _SILU:
            for j in range(value.shape[1]):
                x = value[i, j] + bias
                gate = sigmoid(x)
                value[i, j] = x * gate
                slope[i, j] = gate + x * gate * (f32(1) - gate)
        else:
            for j in range(value.shape[1]):
                x = value[i, j] + bias
                tanh = f32(2) * sigmoid(f32(2) * x) - f32(1)
                value[i, j] = tanh
                slope[i, j] = f32(1) - tanh * tanh


@compiled()
def forward(net: Net, work: Singles, squash: bool) -> Singles:
    """Return the output (samples,) for the inputs in the first rows of `work[VALUE]`.

    The last layer is linear, and is followed by tanh if `squash` is true.
    """
    theta, sizes, activation = net
    n_layers = len(sizes) - 1
    weight_start = 0  # in `theta`
    input_row = 0  # in `work`
    for layer in range(n_layers):
        inputs = sizes[layer]
        outputs = sizes[layer + 1]
        bias_start = weight_start + outputs * inputs
        output_row = input_row + inputs
        weight = theta[weight_start:bias_start].reshape(outputs, inputs)
        bias = theta[bias_start : bias_start + outputs]
        value = work[VALUE][output_row : output_row + outputs]
        slope = work[SLOPE][output_row : output_row + outputs]

        np.dot(weight, work[VALUE][input_row:output_row], value)
        is_hidden = layer < n_layers - 1
        if is_hidden or squash:
            _activate(activation if is_hidden else _TANH, bias, value, slope)
        else:
            for j in range(work.shape[2]):
                value[0, j] += bias[0]
                slope[0, j] = 1
        weight_start = bias_start + outputs
        input_row = output_row
    return work[VALUE][input_row]


@compiled(fastmath=_FAST_MATH)
def backward(net: Net, work: Singles, gradient: Singles) -> None:
    """Backpropagate from the last row of `work[GRADIENT]` to its first rows, after `forward`.

    Unless `gradient` is empty, it receives the derivative by `theta`, summed over the samples.
    """
    theta, sizes, _ = net
    wants_gradient = len(gradient) > 0
    weight_start = len(theta)
    output_row = work.shape[1]
    for layer in range(len(sizes) - 2, -1, -1):
        inputs = sizes[layer]
        outputs = sizes[layer + 1]
        weight_start -= (inputs + 1) * outputs
        bias_start = weight_start + outputs * inputs
        output_row -= outputs
        input_row = output_row - inputs

        # `delta` becomes the derivative of the loss by each unit's value before its activation.
        delta = work[GRADIENT][output_row : output_row + outputs]
        slope = work[SLOPE][output_row : output_row + outputs]
        for i in range(outputs):
            bias_gradient = f32(0)
            for j in range(work.shape[2]):
                delta[i, j] *= slope[i, j]
                bias_gradient += delta[i, j]
            if wants_gradient:
                gradient[bias_start + i] = bias_gradient
        if wants_gradient:
            weight_gradient = gradient[weight_start:bias_start].reshape(outputs, inputs)
            np.dot(delta, work[VALUE][input_row:output_row].T, weight_gradient)
        weight = theta[weight_start:bias_start].reshape(outputs, inputs)
        np.dot(weight.T, delta, work[GRADIENT][input_row:output_row])


@compiled(fastmath=_FAST_MATH)
def adam(theta: Singles, gradient: Singles, moments: Singles, step: int, rate: float) -> None:
    """Make update number `step` of Adam (Kingma and Ba, 2015), in place. Steps count from 1.

    `moments` (2, len(theta)) has the running means of the gradient and of its square. The constants
    are torch's defaults: β₁ = 0.9, β₂ = 0.999 and ε = 1e-8.
    """
    step_size = f32(rate / (1 - 0.9**step))
    bias_correction = f32((1 - 0.999**step) ** -0.5)
    mean = moments[0]
    square = moments[1]
    for i in range(len(theta)):
        mean[i] += f32(0.1) * (gradient[i] - mean[i])
        square[i] += f32(0.001) * (gradient[i] * gradient[i] - square[i])
        theta[i] -= step_size * mean[i] / (np.sqrt(square[i]) * bias_correction + f32(1e-8))
