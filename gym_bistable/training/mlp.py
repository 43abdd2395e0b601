"""Compiled passes through a small float32 network, and Adam.

A network is `(theta, sizes, activation)`: every weight and bias in one flat array, in torch's
order; the widths from input to output; an index into `ACTIVATIONS`. Its last layer is linear.
Signals are stored one row per unit and one column per sample, so that every loop is long.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled

if TYPE_CHECKING:
    from gym_bistable.control.agent import Network

Singles = NDArray[np.float32]
Net = tuple[Singles, NDArray[np.int64], int]

ACTIVATIONS = ("relu", "silu", "tanh")
VALUE, SLOPE, GRADIENT = range(3)

f32 = np.float32
_FAST = {"contract", "reassoc", "nsz"}


def new_layers(sizes: Sequence[int], random: np.random.Generator, input_gain: float) -> "Network":
    """Random weights, which keep a SiLU's signals at one size and give small commands."""
    gains = [input_gain, *[1.3] * (len(sizes) - 3), 0.1]
    return [
        (random.normal(0, gain / a**0.5, (b, a)).astype(np.float32), np.zeros(b, np.float32))
        for gain, (a, b) in zip(gains, pairwise(sizes), strict=True)
    ]


def flatten(layers: "Network", activation: str) -> Net:
    theta = np.concatenate([part.ravel() for layer in layers for part in layer], dtype=np.float32)
    sizes = np.array([layers[0][0].shape[1], *(len(bias) for _, bias in layers)])
    return theta, sizes, ACTIVATIONS.index(activation)


def layers_of(net: Net) -> "Network":
    """The inverse of `flatten`, as a copy."""
    theta, layers = net[0].copy(), []
    for inputs, outputs in pairwise(net[1]):
        weight, bias, theta = np.split(theta, [inputs * outputs, (inputs + 1) * outputs])
        layers.append((weight.reshape(outputs, inputs), bias))
    return layers


def workspace(net: Net, samples: int) -> Singles:
    """Room for each unit's VALUE, its activation's SLOPE, and the loss's GRADIENT by it."""
    return np.empty((3, net[1].sum(), samples), np.float32)


@register_jitable(inline="always")
def sigmoid(x: np.float32) -> np.float32:
    """To float32's precision, from arithmetic alone: a call of `exp` would not vectorise."""
    y = min(max(-x, f32(-30)), f32(30)) * f32(1.4426950409)
    whole = np.rint(y)
    r = (y - whole) * f32(0.6931471806)
    tail = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    series = f32(1) + r * (f32(1) + r * (f32(0.5) + r * tail))
    power_of_two = np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    return f32(1) / (f32(1) + series * power_of_two)


@compiled(fastmath={"contract", "nnan", "nsz"})
def _activate(activation: int, bias: Singles, value: Singles, slope: Singles) -> None:
    for i in range(len(bias)):
        b = bias[i]
        if activation == 0:
            for j in range(value.shape[1]):
                x = value[i, j] + b
                value[i, j], slope[i, j] = max(x, f32(0)), f32(x > 0)
        elif activation == 1:
            for j in range(value.shape[1]):
                x = value[i, j] + b
                s = sigmoid(x)
                value[i, j], slope[i, j] = x * s, s + x * s * (f32(1) - s)
        else:
            for j in range(value.shape[1]):
                t = f32(2) * sigmoid(f32(2) * (value[i, j] + b)) - f32(1)
                value[i, j], slope[i, j] = t, f32(1) - t * t


@compiled()
def forward(net: Net, work: Singles, squash: bool) -> Singles:
    """The one output, through tanh if `squash`, for inputs in the first rows of `work[VALUE]`."""
    theta, sizes, activation = net
    at = row = 0
    for layer in range(len(sizes) - 1):
        inputs, outputs = sizes[layer], sizes[layer + 1]
        weight = theta[at : at + outputs * inputs].reshape(outputs, inputs)
        bias = theta[at + weight.size : at + weight.size + outputs]
        value = work[VALUE][row + inputs : row + inputs + outputs]
        slope = work[SLOPE][row + inputs : row + inputs + outputs]
        np.dot(weight, work[VALUE][row : row + inputs], value)
        if layer < len(sizes) - 2 or squash:
            _activate(activation if layer < len(sizes) - 2 else 2, bias, value, slope)
        else:
            for j in range(work.shape[2]):
                value[0, j] += bias[0]
                slope[0, j] = 1
        at, row = at + weight.size + outputs, row + inputs
    return work[VALUE][row]


@compiled(fastmath=_FAST)
def backward(net: Net, work: Singles, gradient: Singles) -> None:
    """Carry the last row of `work[GRADIENT]` back to the first rows, after `forward`.

    Unless `gradient` is empty, it receives the derivative by `theta`, summed over the samples.
    """
    theta, sizes, _ = net
    at, row = len(theta), work.shape[1]
    for layer in range(len(sizes) - 2, -1, -1):
        inputs, outputs = sizes[layer], sizes[layer + 1]
        at, row = at - (inputs + 1) * outputs, row - outputs
        delta, slope = work[GRADIENT][row : row + outputs], work[SLOPE][row : row + outputs]
        for i in range(outputs):
            total = f32(0)
            for j in range(work.shape[2]):
                delta[i, j] *= slope[i, j]
                total += delta[i, j]
            if len(gradient):
                gradient[at + outputs * inputs + i] = total
        if len(gradient):
            by_weight = gradient[at : at + outputs * inputs].reshape(outputs, inputs)
            np.dot(delta, work[VALUE][row - inputs : row].T, by_weight)
        weight = theta[at : at + outputs * inputs].reshape(outputs, inputs)
        np.dot(weight.T, delta, work[GRADIENT][row - inputs : row])


@compiled(fastmath=_FAST)
def adam(theta: Singles, gradient: Singles, moments: Singles, step: int, rate: float) -> None:
    """Adam's `step`-th update with torch's defaults. `moments` is (2, len(theta))."""
    size, correction = f32(rate / (1 - 0.9**step)), f32((1 - 0.999**step) ** -0.5)
    mean, square = moments[0], moments[1]
    for i in range(len(theta)):
        mean[i] += f32(0.1) * (gradient[i] - mean[i])
        square[i] += f32(0.001) * (gradient[i] * gradient[i] - square[i])
        theta[i] -= size * mean[i] / (np.sqrt(square[i]) * correction + f32(1e-8))
