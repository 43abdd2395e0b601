"""The SOAP optimiser (Vyas et al., arXiv:2409.11321): Adam, in each layer's own eigenbasis.

Let `G` be a layer's gradient, with that of the biases as its last column. `L` and `R` are the
eigenvectors of the running means of `G Gᵀ` and `Gᵀ G`. Then one update is

    M = running mean of G
    V = running mean of (Lᵀ G R)²
    weights -= rate L (Lᵀ M R / √V) Rᵀ

where the square, the root and the division act on each entry.
"""

from itertools import pairwise

import numpy as np

from gym_bistable.training.mlp import Net, Singles

# The share of its past that each running mean keeps.
_MEAN_DECAY = 0.9
_SQUARE_DECAY = 0.99
_NORM_DECAY = 0.98

_BASIS_INTERVAL = 20  # updates between two eigendecompositions
_WARM_UP_UPDATES = 30  # over which the learning rate rises
_CLIP_FACTOR = 2.0  # a gradient's norm is clipped to this many times its running mean
_EPSILON = 1e-12


class Soap:
    """An optimiser that changes a network in place.

    Attributes:
        arrays: Its whole state, under the names that checkpoints store.
    """

    def __init__(self, net: Net) -> None:
        self._theta = net.theta
        self._count_and_norm = np.zeros(2, np.float32)  # updates so far, and the usual norm
        self.arrays: dict[str, Singles] = {"count_and_norm": self._count_and_norm}
        self._layers: list[_Layer] = []
        start = 0
        for index, (inputs, outputs) in enumerate(pairwise(net.sizes)):
            layer = _Layer(start, inputs, outputs)
            self._layers.append(layer)
            self.arrays[f"moments{index}"] = layer.moments
            self.arrays[f"left{index}"] = layer.left
            self.arrays[f"right{index}"] = layer.right
            start = layer.biases.stop

    @property
    def largest_norm(self) -> float:
        """The norm beyond which a gradient is clipped."""
        _, usual_norm = self._count_and_norm
        return _CLIP_FACTOR * float(usual_norm)

    def update(self, gradient: Singles, rate: float) -> None:
        """Take one step at the learning `rate`, unless the gradient is zero or not finite."""
        norm = float(np.linalg.norm(gradient))
        if not 0 < norm < np.inf:
            return
        count, usual_norm = self._count_and_norm.tolist()
        count += 1
        if usual_norm == 0:  # this is the first update
            usual_norm = norm
        clipped_norm = min(norm, _CLIP_FACTOR * usual_norm)
        usual_norm = _NORM_DECAY * usual_norm + (1 - _NORM_DECAY) * clipped_norm
        self._count_and_norm[:] = count, usual_norm
        gradient = gradient * np.float32(clipped_norm / norm)

        rate *= min(1, count / _WARM_UP_UPDATES)
        # Adam's bias correction makes up for running means that began at zero.
        step_size = rate * (1 - _SQUARE_DECAY**count) ** 0.5 / (1 - _MEAN_DECAY**count)
        renew_bases = count % _BASIS_INTERVAL == 1
        for layer in self._layers:
            direction = layer.precondition(gradient, renew_bases)
            self._theta[layer.weights] -= step_size * direction[:, :-1].ravel()
            self._theta[layer.biases] -= step_size * direction[:, -1]


class _Layer:
    """One layer's place among the flat parameters, and its running means."""

    def __init__(self, start: int, inputs: int, outputs: int) -> None:
        self.outputs = outputs
        self.weights = slice(start, start + outputs * inputs)
        self.biases = slice(self.weights.stop, self.weights.stop + outputs)
        self.moments = np.zeros((2, outputs, inputs + 1), np.float32)  # M and V
        self.left = _new_covariance_and_basis(outputs)
        self.right = _new_covariance_and_basis(inputs + 1)

    def precondition(self, flat_gradient: Singles, renew_bases: bool) -> Singles:
        """Add a gradient to the running means, and return `L (Lᵀ M R / √V) Rᵀ`."""
        weight_gradient = flat_gradient[self.weights].reshape(self.outputs, -1)
        gradient = np.column_stack([weight_gradient, flat_gradient[self.biases]])
        mean, square = self.moments
        left_covariance, left_basis = self.left
        right_covariance, right_basis = self.right

        left_covariance += (1 - _SQUARE_DECAY) * (gradient @ gradient.T - left_covariance)
        right_covariance += (1 - _SQUARE_DECAY) * (gradient.T @ gradient - right_covariance)
        if renew_bases:
            _renew_basis(left_basis, left_covariance, square)
            _renew_basis(right_basis, right_covariance, square.T)

        mean += (1 - _MEAN_DECAY) * (gradient - mean)
        rotated_gradient = left_basis.T @ gradient @ right_basis
        square += (1 - _SQUARE_DECAY) * (rotated_gradient**2 - square)
        rotated_mean = left_basis.T @ mean @ right_basis
        rotated_direction = rotated_mean / (np.sqrt(square) + _EPSILON)
        return left_basis @ rotated_direction @ right_basis.T


def _new_covariance_and_basis(size: int) -> Singles:
    """Return a zero covariance stacked on an identity basis, for one side of a layer's matrix."""
    return np.array([np.zeros((size, size)), np.eye(size)], np.float32)


def _renew_basis(basis: Singles, covariance: Singles, variances: Singles) -> None:
    """Set `basis` to the eigenvectors of `covariance`, and rotate the rows of `variances` along."""
    _, eigenvectors = np.linalg.eigh(covariance)
    rotation = eigenvectors.T @ basis
    variances[:] = rotation**2 @ variances
    basis[:] = eigenvectors
