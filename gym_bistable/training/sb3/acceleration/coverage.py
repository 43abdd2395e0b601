"""Whether the compiled update would do, for a model as it is now, just what SB3's does.

Each check raises `Unsupported` for the first thing that is not covered.
"""

import operator
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, flatdim
from stable_baselines3 import TD3
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from torch import nn
from torch.optim import Adam, Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from gym_bistable.training.sb3.inspection import (
    Layers,
    Unsupported,
    actor_layers,
    check_acting,
    check_kind,
    check_methods,
    critic_layers,
)
from gym_bistable.training.soap import MAX_ROTATED_SIZE, SOAP, layers_of

# Any other option of Adam's must be off, even one that a later torch adds.
_ADAM = {"betas": (0.9, 0.999), "eps": 1e-8}
_ANY_VALUE = {"params", "param_names", "lr", "initial_lr", "foreach", "fused"}
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


class Learner(NamedTuple):
    """The actor, or the critics: networks of one shape, their targets and their optimiser."""

    parameters: list[torch.Tensor]
    targets: list[torch.Tensor]
    optimizer: Optimizer
    networks: int
    activation: str
    role: str  # what a warning calls it


class ModuleSnapshot:
    """Tells quickly whether `find_learners` would still meet the same modules and parameters."""

    def __init__(self, model: TD3) -> None:
        self._model = model
        self._modules = [module for root in self._roots() for module in root.modules()]
        attributes = [vars(module) for module in self._modules]
        members = [own[name] for own in attributes for name in ("_modules", "_parameters")]
        extras = [own[name] for own in attributes for name in ("_buffers", *_HOOKS)]
        self._members = [dictionary for dictionary in members if dictionary]
        self._dictionaries = [*attributes, *members, *extras]
        self._lengths = list(map(len, self._dictionaries))
        self._objects = self._present_objects()

    def _roots(self) -> list[nn.Module]:
        model = self._model
        return [model.actor, model.actor_target, model.critic, model.critic_target]

    def _present_objects(self) -> list[object]:
        model = self._model
        return [
            *self._roots(),
            model.actor.optimizer,
            model.critic.optimizer,
            *map(type, self._modules),
            *chain.from_iterable(dictionary.values() for dictionary in self._members),
            *getattr(model.critic, "q_networks", ()),
            *getattr(model.critic_target, "q_networks", ()),
        ]

    def is_current(self) -> bool:
        """Return whether no module, parameter, hook or method has changed since the snapshot."""
        # A new hook, or a method set on an instance, shows in the length of a dictionary.
        if list(map(len, self._dictionaries)) != self._lengths:
            return False
        objects = self._present_objects()
        return len(objects) == len(self._objects) and all(map(operator.is_, objects, self._objects))


def check_algorithm(model: TD3) -> None:
    """Check all that lies outside the networks and their optimisers."""
    check_kind(model, (type(model),), "the model")
    check_methods(TD3, "train", "_sample_action")
    check_methods(model.critic, "forward", "q1_forward", "extract_features")
    check_acting(model)
    _check_data(model)
    hooks = nn.modules.module._global_backward_hooks, nn.modules.module._global_backward_pre_hooks
    if any(hooks) or _global_optimizer_pre_hooks or _global_optimizer_post_hooks:
        raise Unsupported("torch has a hook on every module or optimiser")
    if torch.is_autocast_enabled("cpu") or not torch.is_grad_enabled():
        raise Unsupported("torch is under autocast or no_grad")


def _check_data(model: TD3) -> None:
    buffer, space = model.replay_buffer, model.observation_space
    if model.get_vec_normalize_env() is not None:
        raise Unsupported("the environment is under VecNormalize")
    if not isinstance(space, Box) or space.dtype != np.float32 or len(space.shape) != 1:
        raise Unsupported("observations are not a float32 vector")
    check_kind(buffer, (ReplayBuffer, NStepReplayBuffer), "the replay buffer")
    check_methods(buffer, "sample", "_get_samples")
    assert buffer is not None
    if buffer.optimize_memory_usage:
        raise Unsupported("the replay buffer has optimize_memory_usage")
    if buffer.obs_shape != space.shape or buffer.action_dim != 1:
        raise Unsupported("the replay buffer is for other spaces")


def find_learners(model: TD3) -> tuple[Learner, Learner]:
    """Walk through the model's modules, and return the actor and the critics."""
    actor = _learner(
        networks=[actor_layers(model.actor, learns=True)],
        targets=[actor_layers(model.actor_target)],
        optimizer=model.actor.optimizer,
        role="the actor",
    )
    critic = _learner(
        networks=critic_layers(model.critic, learns=True),
        targets=critic_layers(model.critic_target),
        optimizer=model.critic.optimizer,
        role="a critic",
    )
    observations = flatdim(model.observation_space)
    _check_sizes(actor, inputs=observations)
    _check_sizes(critic, inputs=observations + 1)
    tensors = [*actor.parameters, *actor.targets, *critic.parameters, *critic.targets]
    if len({tensor.data_ptr() for tensor in tensors}) < len(tensors):
        raise Unsupported("some layers share their weights")
    return actor, critic


def _check_sizes(learner: Learner, inputs: int) -> None:
    """Refuse layers that do not fit together, since compiled code checks no bounds."""
    first_network = learner.parameters[: len(learner.parameters) // learner.networks]
    for weight, bias in zip(first_network[::2], first_network[1::2], strict=True):
        if weight.shape != (*bias.shape, inputs):
            raise Unsupported(f"{learner.role} has a layer that does not fit its input")
        inputs = len(bias)
    if inputs != 1:
        raise Unsupported(f"{learner.role} has more than one output")


def _tensors(networks: Sequence[Layers]) -> list[torch.Tensor]:
    layers = [layer for network in networks for layer in network.linear]
    return [tensor for layer in layers for tensor in (layer.weight, layer.bias)]


def _learner(
    networks: Sequence[Layers], targets: Sequence[Layers], optimizer: Optimizer, role: str
) -> Learner:
    """Gather networks into a `Learner`, if they have one shape and float32 weights on the CPU."""
    parameters, target_parameters = _tensors(networks), _tensors(targets)
    forms = {
        (network.activation, *(tensor.shape for tensor in _tensors([network])))
        for network in (*networks, *targets)
    }
    if len(forms) > 1 or len(networks) != len(targets):
        raise Unsupported(f"{role} differs in shape or activation from its twin or its target")
    for x in (*parameters, *target_parameters):
        if type(x) is not nn.Parameter or x.dtype is not torch.float32 or not x.is_cpu:
            raise Unsupported(f"the weights of {role} are not float32 parameters on the CPU")
    if type(optimizer) is SOAP:
        longest_side = max(max(layer.shape) for layer in layers_of(parameters))
        if longest_side > MAX_ROTATED_SIZE:
            raise Unsupported(f"{role} has a layer that is too wide for SOAP to rotate")
    activation = networks[0].activation
    return Learner(parameters, target_parameters, optimizer, len(networks), activation, role)


def check_learner(learner: Learner) -> None:
    """Check what can change without a new module or tensor: flags, hooks and options."""
    for parameter in learner.parameters:
        if not parameter.requires_grad:
            raise Unsupported(f"{learner.role} has a frozen parameter")
        if parameter._backward_hooks or parameter._post_accumulate_grad_hooks:
            raise Unsupported(f"{learner.role} has a hook on a gradient")
    _check_optimizer(learner.optimizer, learner.parameters, f"the optimiser of {learner.role}")


def _check_optimizer(optimizer: Optimizer, parameters: list[torch.Tensor], role: str) -> None:
    if type(optimizer) not in (Adam, SOAP):
        raise Unsupported(f"{role} is {type(optimizer).__name__}, not Adam or SOAP")
    check_kind(optimizer, (Adam, SOAP), role)
    check_methods(optimizer, "step", "zero_grad")
    if optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks:
        raise Unsupported(f"{role} has a hook")
    group, *others = optimizer.param_groups
    if others or list(map(id, group["params"])) != list(map(id, parameters)):
        raise Unsupported(f"{role} does not hold just its parameters, in one group")
    if type(optimizer) is Adam:
        for key, value in group.items():
            if key in _ANY_VALUE:
                continue
            is_unsupported = value != _ADAM[key] if key in _ADAM else bool(value)
            if is_unsupported:
                raise Unsupported(f"{role} has {key}={value}")
    # SOAP keeps a layer's state under its weight.
    stateful = parameters[::2] if type(optimizer) is SOAP else parameters
    states = [optimizer.state.get(parameter) for parameter in stateful]
    if len({float(state["step"]) if state else 0.0 for state in states}) > 1:
        raise Unsupported(f"{role} has updated some parameters more often than others")
