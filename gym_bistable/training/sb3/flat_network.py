"""Torch's tensors as parts of flat arrays, so that compiled code and torch see the same numbers."""

from collections.abc import Sequence

import numpy as np
import torch

from gym_bistable.training import mlp
from gym_bistable.training.mlp import Net, Singles
from gym_bistable.training.sb3.coverage import Learner
from gym_bistable.training.sb3.inspection import Layers

_STATE = ("step", "exp_avg", "exp_avg_sq")


def _views(flat: Singles, like: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    parts = torch.from_numpy(flat).split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def _share(tensors: Sequence[torch.Tensor], flat: Singles) -> None:
    for tensor, view in zip(tensors, _views(flat, tensors), strict=True):
        tensor.data = view.copy_(tensor.data)


def _tensors(learner: Learner) -> list[torch.Tensor]:
    states = filter(None, map(learner.optimizer.state.get, learner.parameters))
    return [*learner.parameters, *learner.targets, *(x[key] for x in states for key in _STATE)]


def _layout(learner: Learner) -> list[object]:
    places = [tensor.data_ptr() for tensor in _tensors(learner)]
    return [learner.optimizer, learner.activation, *map(id, learner.parameters), *places]


class FlatNetwork:
    """Moves a `Learner`'s weights, targets and moments into flat arrays, until `release`."""

    def __init__(self, learner: Learner) -> None:
        self.learner, parameters = learner, learner.parameters
        count = sum(parameter.numel() for parameter in parameters)
        self.theta, self.target, self.gradient = np.zeros((3, count), np.float32)
        self.moments = np.zeros((2, count), np.float32)
        self.steps = np.zeros(len(parameters), np.float32)
        _share(parameters, self.theta)
        _share(learner.targets, self.target)
        self.gradients = _views(self.gradient, parameters)
        self._places = [parameter.data_ptr() for parameter in parameters]
        self._has_moments = False
        self._layout = _layout(learner)
        if any(map(learner.optimizer.state.get, parameters)):
            self._share_moments()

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
        if not self._has_moments:
            self._share_moments()
        self.steps += 1
        rate = float(self.learner.optimizer.param_groups[0]["lr"])
        mlp.adam(self.theta, self.gradient, self.moments, int(self.steps[0]), rate)

    def show_gradient(self) -> None:
        """Leave the last gradient where torch would, for callbacks that log it."""
        for parameter, view in zip(self.learner.parameters, self.gradients, strict=True):
            if parameter.grad is not view:
                parameter.grad = view

    def _share_moments(self) -> None:
        parameters = self.learner.parameters
        states = [self.learner.optimizer.state[parameter] for parameter in parameters]
        for state, parameter in zip(states, parameters, strict=True):
            if not state:
                zeros = {key: torch.zeros_like(parameter) for key in _STATE[1:]}
                state.update(step=torch.tensor(0.0), **zeros)
        for key, flat in zip(_STATE, (self.steps, *self.moments), strict=True):
            _share([state[key] for state in states], flat)
        self._has_moments, self._layout = True, _layout(self.learner)


def release(networks: Sequence[FlatNetwork]) -> None:
    """Give each tensor memory of its own again. Those that a user has tied together stay so."""
    flats = [(x.theta, x.target, x.gradient, *x.moments, x.steps) for x in networks]
    ours = {flat.ctypes.data for own in flats for flat in own}
    copies: dict[object, torch.Tensor] = {}
    for network in networks:
        for tensor in (*_tensors(network.learner), *network.gradients):
            if tensor.untyped_storage().data_ptr() in ours:
                place = tensor.data_ptr(), tensor.shape, tensor.stride()
                tensor.data = copies.setdefault(place, tensor.data.clone())
