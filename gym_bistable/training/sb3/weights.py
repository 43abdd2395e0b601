"""Weights between an SB3 model and an `Agent`."""

import copy
import warnings
from typing import TypedDict, cast

import numpy as np
import torch
from gymnasium.spaces import Dict
from numpy.typing import NDArray
from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from gym_bistable.common.errors import InputError, NoAgentError
from gym_bistable.control.agent import Agent, Network
from gym_bistable.envs.observations import OBSERVATIONS
from gym_bistable.envs.settings import representative_chain
from gym_bistable.training.recipes import NO_GOALS
from gym_bistable.training.sb3.env_chains import settings_of
from gym_bistable.training.sb3.inspection import (
    ACTIVATIONS,
    Layers,
    Unsupported,
    actor_layers,
    check_acting,
    critic_layers,
)
from gym_bistable.training.sb3.wrappers import check_passing


class Shape(TypedDict):
    """The `policy_kwargs` that decide the shape of the networks."""

    net_arch: dict[str, list[int]]
    n_critics: int
    activation_fn: type[nn.Module]


def agent_from_model(model: BaseAlgorithm) -> Agent:
    """Copy a model's actor and critics into an `Agent`, which acts as the model does.

    Args:
        model: A TD3 or DDPG model that has its environment.

    Returns:
        An agent for the chain that the environment's first copy has at present. With `vary`, that
        is the environment's own chain, or the centre of the ranges if they exclude it. Critics
        that an `Agent` cannot store are left out, with a warning.

    Raises:
        InputError: If the algorithm, a module, a wrapper or an observation function would make
            the model act otherwise than an `Agent` can.
    """
    if not isinstance(getattr(model, "policy", None), TD3Policy):
        raise NoAgentError(f"an agent can be made from a TD3, not from a {type(model).__name__}")
    model = cast(TD3, model)
    if model.env is None:
        raise InputError("the model has no environment to take the chain from: use model.set_env")
    if isinstance(model.env.observation_space, Dict) and model.env.has_attr("compute_reward"):
        raise NoAgentError(NO_GOALS)
    check_passing(model.env)
    settings = settings_of(model.env)
    if not isinstance(settings.observation, str) or settings.observation not in OBSERVATIONS:
        raise NoAgentError("an agent cannot hold an observation function: keep to SB3's own model")
    try:
        check_acting(model)
        actor = actor_layers(model.actor)
    except Unsupported as reason:
        raise NoAgentError(f"an agent cannot hold this model: {reason}") from None
    return Agent(
        chain=representative_chain(settings),
        actor=_arrays(actor),
        activation=actor.activation,
        observation=settings.observation,
        critics=_critics(model, actor.activation),
        vary=settings.observed,
    )


def _critics(model: TD3, activation: str) -> list[Network]:
    """Return the model's critics, or none, with a warning, if an `Agent` cannot store them."""
    try:
        critics = critic_layers(model.critic)
        if any(len(critic.linear) > 1 and critic.activation != activation for critic in critics):
            raise Unsupported("their activation is not the actor's")
    except Unsupported as reason:
        warnings.warn(f"the agent goes without the critics: {reason}", stacklevel=3)
        return []
    return [_arrays(critic) for critic in critics]


def _arrays(layers: Layers) -> Network:
    return [(_array(layer.weight), _array(layer.bias)) for layer in layers.linear]


def _array(tensor: torch.Tensor) -> NDArray[np.float32]:
    return tensor.float().numpy(force=True).copy()


def _widths(network: Network) -> list[int]:
    return [len(bias) for _, bias in network[:-1]]


def shape_of(agent: Agent) -> Shape:
    """Return networks that fit this agent. If it has no critics, two of its actor's widths."""
    critic = agent.critics[0] if agent.critics else agent.actor
    return {
        "net_arch": {"pi": _widths(agent.actor), "qf": _widths(critic)},
        "n_critics": len(agent.critics) or 2,
        "activation_fn": next(k for k, name in ACTIVATIONS.items() if name == agent.activation),
    }


def load_weights(model: TD3, agent: Agent) -> None:
    """Put the agent's actor, and any critics, into the model and into its target networks.

    They must fill the model's networks exactly, so that no part of one stays random.
    """
    try:
        pairs = _matching_networks(model, agent)
    except Unsupported as reason:
        shape = shape_of(agent)
        raise InputError(
            f"the agent does not fit the model ({reason}): it needs policy_kwargs=dict(net_arch="
            f"{shape['net_arch']}, n_critics={shape['n_critics']}, "
            f"activation_fn=nn.{shape['activation_fn'].__name__})"
        ) from None
    with torch.no_grad():
        for layers, arrays in pairs:
            for layer, (weight, bias) in zip(layers.linear, arrays, strict=True):
                layer.weight.copy_(torch.tensor(weight))
                layer.bias.copy_(torch.tensor(bias))


def _matching_networks(model: TD3, agent: Agent) -> list[tuple[Layers, Network]]:
    """Pair each of the model's networks with the agent's weights for it."""
    pairs = [(actor_layers(actor), agent.actor) for actor in (model.actor, model.actor_target)]
    if agent.critics:
        for critic in (model.critic, model.critic_target):
            networks = critic_layers(critic)
            if len(networks) != len(agent.critics):
                raise Unsupported(f"it has {len(networks)} critics")
            pairs += zip(networks, agent.critics, strict=True)
    for layers, arrays in pairs:
        shapes = [layer.weight.shape for layer in layers.linear]
        if shapes != [weight.shape for weight, _ in arrays]:
            raise Unsupported("its layers have other widths")
        if len(arrays) > 1 and layers.activation != agent.activation:
            raise Unsupported(f"its activation is {layers.activation}")
    return pairs


def fit_critics(model: TD3, updates: int) -> None:
    """Train the critics on the replay buffer, while the actor stays as it is."""
    optimizer = model.actor.optimizer
    moments = copy.deepcopy(optimizer.state_dict())
    actor = [parameter.clone() for parameter in model.actor.parameters()]
    for _ in range(updates // model.policy_delay):
        model.train(model.policy_delay, model.batch_size)
        with torch.no_grad():
            for network in (model.actor, model.actor_target):
                for parameter, kept in zip(network.parameters(), actor, strict=True):
                    parameter.copy_(kept)
    optimizer.load_state_dict(moments)
