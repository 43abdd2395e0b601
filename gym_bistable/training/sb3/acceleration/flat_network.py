"""The actor or the critics in flat arrays, which compiled code and torch both work on."""

from collections.abc import Sequence

import numpy as np
import torch

from gym_bistable.training import mlp
from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3.acceleration.coverage import Learner
from gym_bistable.training.sb3.acceleration.flat_optimizers import FlatAdam, FlatSoap
from gym_bistable.training.sb3.acceleration.flat_tensors import share, unshare, views
from gym_bistable.training.sb3.acceleration.passes import new_workspace
from gym_bistable.training.soap import SOAP


def _tensors(learner: Learner) -> list[torch.Tensor]:
    tensors = [*learner.parameters, *learner.targets]
    for state in learner.optimizer.state.values():
        tensors.extend(x for x in state.values() if isinstance(x, torch.Tensor))
    return tensors


def _addresses(learner: Learner) -> list[int]:
    return list(map(torch.Tensor.data_ptr, _tensors(learner)))


class FlatNetwork:
    """Moves a `Learner`'s weights and targets into flat arrays, until `release`.

    `theta`, `target` and `gradient` have a row for each of the learner's networks.
    """

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        parameters = learner.parameters
        first_network = parameters[: len(parameters) // learner.networks]
        shape = learner.networks, sum(parameter.numel() for parameter in first_network)
        self.theta, self.target, self.gradient = np.zeros((3, *shape), np.float32)
        share(parameters, self.theta.ravel())
        share(learner.targets, self.target.ravel())
        self.gradients = views(self.gradient.ravel(), parameters)
        self.optimizer: FlatAdam | FlatSoap | None = None  # torch's has no state until a step
        self._addresses = _addresses(learner)
        weights = first_network[::2]
        sizes = np.array([weights[0].shape[1], *(len(weight) for weight in weights)], np.int64)
        self.workspace = new_workspace(sizes, mlp.ACTIVATIONS.index(learner.activation))

    def is_current(self) -> bool:
        """Return False once a tensor has been replaced, as by loading or clearing a state."""
        return _addresses(self.learner) == self._addresses

    def descend(self) -> None:
        """Take the optimiser's step for `gradient`."""
        if self.optimizer is None:
            kind = FlatSoap if type(self.learner.optimizer) is SOAP else FlatAdam
            self.optimizer = kind(self.learner, self.theta.ravel(), self.gradient.ravel())
            self._addresses = _addresses(self.learner)
        self.optimizer.step()

    def show_gradient(self) -> None:
        """Leave the last gradient where torch would, for callbacks that log it."""
        for parameter, view in zip(self.learner.parameters, self.gradients, strict=True):
            if parameter.grad is not view:
                parameter.grad = view


def release(networks: Sequence[FlatNetwork]) -> None:
    """Give each tensor memory of its own again."""
    tensors: list[torch.Tensor] = []
    flats: list[Singles] = []
    for network in networks:
        tensors += [*_tensors(network.learner), *network.gradients]
        flats += [network.theta, network.target, network.gradient]
        if network.optimizer is not None:
            flats += network.optimizer.shared
    unshare(tensors, flats)
