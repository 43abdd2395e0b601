"""Whether the compiled update would do, for a model as it is now, just what SB3's does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box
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


class Learner(NamedTuple):
    """The actor, or the critics: networks of one shape, their targets and their optimiser."""

    parameters: list[torch.Tensor]
    targets: list[torch.Tensor]
    optimizer: Optimizer
    networks: int
    activation: str


def covered(model: TD3) -> tuple[Learner, Learner]:
    """The actor and the critics, or else `Unsupported` for the first thing that is not covered."""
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
    actor = _learner(
        [actor_layers(model.actor, learns=True)],
        [actor_layers(model.actor_target)],
        model.actor.optimizer,
        "the actor",
    )
    critic = _learner(
        critic_layers(model.critic, learns=True),
        critic_layers(model.critic_target),
        model.critic.optimizer,
        "a critic",
    )
    tensors = [*actor.parameters, *actor.targets, *critic.parameters, *critic.targets]
    if len({tensor.data_ptr() for tensor in tensors}) < len(tensors):
        raise Unsupported("some layers share their weights")
    return actor, critic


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


def _tensors(networks: Sequence[Layers]) -> list[torch.Tensor]:
    layers = [vars(layer)["_parameters"] for network in networks for layer in network.linear]
    return [layer[name] for layer in layers for name in ("weight", "bias")]


def _learner(
    networks: Sequence[Layers], targets: Sequence[Layers], optimizer: Optimizer, role: str
) -> Learner:
    own, followers = _tensors(networks), _tensors(targets)
    shapes = [x.shape for x in (*own, *followers)]
    if (
        shapes != shapes[: 2 * len(networks[0].linear)] * (2 * len(networks))
        or len(own) != len(followers)
        or len({network.activation for network in (*networks, *targets)}) > 1
    ):
        raise Unsupported(f"{role} differs in shape or activation from its twin or its target")
    for x in (*own, *followers):
        if type(x) is not nn.Parameter or x.dtype is not torch.float32 or not x.is_cpu:
            raise Unsupported(f"the weights of {role} are not float32 parameters on the CPU")
    for x in own:
        if not x.requires_grad:
            raise Unsupported(f"{role} has a frozen parameter")
        if x._backward_hooks or x._post_accumulate_grad_hooks:
            raise Unsupported(f"{role} has a hook on a gradient")
    _check_optimizer(optimizer, own, f"the optimiser of {role}")
    return Learner(own, followers, optimizer, len(networks), networks[0].activation)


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
    if type(optimizer) is SOAP:
        layers = layers_of(parameters)
        if max(max(layer.shape) for layer in layers) > MAX_ROTATED_SIZE:
            raise Unsupported(f"{role} has a layer that is too wide for SOAP to rotate")
        states = [optimizer.state.get(layer.weight) for layer in layers]
    else:
        for key, value in group.items():
            if key not in _ANY_VALUE and (value != _ADAM[key] if key in _ADAM else value):
                raise Unsupported(f"{role} has {key}={value}")
        states = [optimizer.state.get(parameter) for parameter in parameters]
    if len({float(state["step"]) if state else 0.0 for state in states}) > 1:
        raise Unsupported(f"{role} has updated some parameters more often than others")
