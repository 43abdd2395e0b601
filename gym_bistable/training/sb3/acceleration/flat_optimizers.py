"""Compiled steps of Adam and SOAP, which keep their state in the torch optimiser's own tensors."""

import numpy as np
import torch

from gym_bistable.training import mlp, soap
from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3.acceleration import soap_update
from gym_bistable.training.sb3.acceleration.coverage import Learner
from gym_bistable.training.sb3.acceleration.flat_tensors import share
from gym_bistable.training.sb3.acceleration.soap_update import LayerState


class FlatAdam:
    """Moves Adam's state into flat arrays, and updates `theta` from `gradient`."""

    def __init__(self, learner: Learner, theta: Singles, gradient: Singles) -> None:
        self._optimizer, self._theta, self._gradient = learner.optimizer, theta, gradient
        self._steps = np.zeros(len(learner.parameters), np.float32)
        self._moments = np.zeros((2, len(theta)), np.float32)
        states = [learner.optimizer.state[parameter] for parameter in learner.parameters]
        for state, parameter in zip(states, learner.parameters, strict=True):
            if not state:
                state["step"] = torch.tensor(0.0)
                state["exp_avg"] = torch.zeros_like(parameter)
                state["exp_avg_sq"] = torch.zeros_like(parameter)
        share([state["step"] for state in states], self._steps)
        share([state["exp_avg"] for state in states], self._moments[0])
        share([state["exp_avg_sq"] for state in states], self._moments[1])
        self.shared = [self._steps, *self._moments]

    def step(self) -> None:
        """Take one step of Adam, at the torch optimiser's present learning rate."""
        self._steps += 1
        rate = float(self._optimizer.param_groups[0]["lr"])
        mlp.adam(self._theta, self._gradient, self._moments, int(self._steps[0]), rate)


class _SoapLayer:
    """A layer's part of the flat arrays, and NumPy's views of its state."""

    def __init__(self, state: soap.State, theta: Singles, gradient: Singles) -> None:
        for key in LayerState._fields:
            state[key] = state[key].contiguous()
        self.state, self.theta, self.gradient = state, theta, gradient
        self.step = state["step"].numpy()
        self.matrices = LayerState(*(state[key].numpy() for key in LayerState._fields))


class FlatSoap:
    """Updates `theta` from `gradient` as `SOAP.step` would."""

    def __init__(self, learner: Learner, theta: Singles, gradient: Singles) -> None:
        self._optimizer, self._gradient = learner.optimizer, gradient
        self._layers: list[_SoapLayer] = []
        start = 0
        for layer in soap.layers_of(learner.parameters):
            end = start + layer.shape[0] * layer.shape[1]
            state = soap.state_of(learner.optimizer, layer)
            self._layers.append(_SoapLayer(state, theta[start:end], gradient[start:end]))
            start = end
        self._mean_norm = self._layers[0].state["mean_norm"].numpy()
        longest_side = max(max(layer.matrices.exp_avg.shape) for layer in self._layers)
        self._scratch = soap_update.new_scratch(longest_side)
        self.shared: list[Singles] = []

    def step(self) -> None:
        """Take one step of SOAP, with the torch optimiser's present options."""
        group = self._optimizer.param_groups[0]
        norm = float(self._gradient @ self._gradient) ** 0.5
        scale, self._mean_norm[()] = soap.clipping(norm, float(self._mean_norm), group)
        step = int(self._layers[0].step) + 1
        settings = soap_update.Settings(
            gradient_scale=scale,
            step_size=soap.step_size(step, group),
            mean_decay=float(group["betas"][0]),
            square_decay=float(group["betas"][1]),
            eps=float(group["eps"]),
            covariance_decay=float(group["covariance_decay"]),
            gathers_covariances=soap.gathers_covariances(step, group),
        )
        renews = soap.renews_basis(step, group)
        for layer in self._layers:
            layer.step[()] = step
            soap_update.update_layer(
                layer.theta, layer.gradient, layer.matrices, self._scratch, settings
            )
            if renews:
                soap.renew_basis(layer.state)
