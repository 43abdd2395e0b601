"""The actor or the critics in flat arrays, which compiled code and torch both work on."""

from collections.abc import Sequence

import numpy as np
import torch

from gym_bistable.training import mlp
from gym_bistable.training.mlp import Net, Singles
from gym_bistable.training.sb3.coverage import Learner
from gym_bistable.training.sb3.flat_optimizers import FlatAdam, FlatSoap
from gym_bistable.training.sb3.flat_tensors import share, unshare, views
from gym_bistable.training.sb3.inspection import Layers
from gym_bistable.training.soap import SOAP


def _tensors(learner: Learner) -> list[torch.Tensor]:
    states = filter(None, map(learner.optimizer.state.get, learner.parameters))
    return [*learner.parameters, *learner.targets, *(x for own in states for x in own.values())]


def _layout(learner: Learner) -> list[object]:
    places = [tensor.data_ptr() for tensor in _tensors(learner)]
    return [learner.optimizer, learner.activation, *map(id, learner.parameters), *places]


class FlatNetwork:
    """Moves a `Learner`'s weights, targets and moments into flat arrays, until `release`."""

    def __init__(self, learner: Learner) -> None:
        self.learner, parameters = learner, learner.parameters
        count = sum(parameter.numel() for parameter in parameters)
        self.theta, self.target, self.gradient = np.zeros((3, count), np.float32)
        share(parameters, self.theta)
        share(learner.targets, self.target)
        self.gradients = views(self.gradient, parameters)
        self._places = [parameter.data_ptr() for parameter in parameters]
        self.optimizer: FlatAdam | FlatSoap | None = None  # torch's has no state until a step
        self._layout = _layout(learner)

        weights = parameters[: len(parameters) // learner.networks : 2]
        sizes = np.array([weights[0].shape[1], *(len(weight) for weight in weights)])
        kind = mlp.ACTIVATIONS.index(learner.activation)
        self.nets: tuple[Net, ...] = tuple(
            (x, sizes, kind) for x in np.split(self.theta, learner.networks)
        )
        self.targets: tuple[Net, ...] = tuple(
            (x, sizes, kind) for x in np.split(self.target, learner.networks)
        )
        self._work: dict[int, Singles] = {}

    def holds(self, learner: Learner) -> bool:
        """False once a tensor has been replaced, as by loading or clearing an optimiser's state."""
        return _layout(learner) == self._layout

    def computes(self, layers: Layers) -> bool:
        """Whether this is still the one network that `layers` make."""
        places = [x.data_ptr() for layer in layers.linear for x in (layer.weight, layer.bias)]
        return layers.activation == self.learner.activation and places == self._places

    def work(self, samples: int) -> Singles:
        if samples not in self._work:
            self._work[samples] = mlp.workspace(self.nets[0], samples)
        return self._work[samples]

    def descend(self) -> None:
        if self.optimizer is None:
            kind = FlatSoap if type(self.learner.optimizer) is SOAP else FlatAdam
            self.optimizer = kind(self.learner, self.theta, self.gradient)
            self._layout = _layout(self.learner)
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
