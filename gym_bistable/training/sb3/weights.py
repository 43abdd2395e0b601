"""Weights between an SB3 model and an `Agent`."""

import copy
from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import torch
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecFrameStack, is_vecenv_wrapped

from gym_bistable.common.errors import InputError
from gym_bistable.control.agent import ACTIVATIONS, Agent, Network
from gym_bistable.envs.settings import Settings

_TORCH_NAMES = {"relu": "ReLU", "silu": "SiLU", "tanh": "Tanh"}


def activation_of(model: Any) -> str:
    return str(model.policy.activation_fn.__name__.lower())


def check_exportable(model: Any) -> None:
    """Refuse a model whose actor an agent file cannot hold."""
    if activation_of(model) not in ACTIVATIONS:
        raise InputError(f"activation_fn must be one of {', '.join(_TORCH_NAMES.values())}")
    if (
        model.get_vec_normalize_env() is not None
        or is_vecenv_wrapped(model.env, VecFrameStack)
        or model.policy.features_extractor_class is not FlattenExtractor
    ):
        raise InputError("an agent file cannot hold normalize, frame_stack or a features extractor")


def agent_from_tensors(tensors: Mapping[str, Any], activation: str, settings: Settings) -> Agent:
    """The agent in the state dict of a TD3 policy."""

    def network(name: str) -> Network:
        layers = takewhile(lambda x: f"{x}.weight" in tensors, (f"{name}.{i}" for i in count(0, 2)))
        return [
            (tensors[f"{x}.weight"].cpu().numpy().copy(), tensors[f"{x}.bias"].cpu().numpy().copy())
            for x in layers
        ]

    critics = list(takewhile(len, (network(f"critic.qf{i}") for i in count())))
    return Agent(settings.chain, network("actor.mu"), activation, settings.observation, critics)


def agent_from_model(model: Any) -> Agent:
    """A copy of a TD3 model's actor and critics, for the chain that it is training on."""
    check_exportable(model)
    settings = model.env.get_attr("settings", 0)[0]
    return agent_from_tensors(model.policy.state_dict(), activation_of(model), settings)


def policy_kwargs_for(agent: Agent) -> str:
    """The zoo's `policy_kwargs` for networks of this agent's shape."""
    actor, critic = (
        [len(bias) for _, bias in network[:-1]]
        for network in (agent.actor, [*agent.critics, agent.actor][0])
    )
    return (
        f"dict(net_arch=dict(pi={actor}, qf={critic}), n_critics={len(agent.critics) or 2}, "
        f"activation_fn=nn.{_TORCH_NAMES[agent.activation]})"
    )


def load_weights(model: Any, agent: Agent) -> None:
    """Put the agent's actor, and any critics, into the model and into its target networks."""
    networks = {"actor{}.mu": agent.actor}
    networks |= {f"critic{{}}.qf{i}": critic for i, critic in enumerate(agent.critics)}
    tensors = {
        f"{name.format(role)}.{2 * i}.{part}": torch.from_numpy(array)
        for name, network in networks.items()
        for role in ("", "_target")
        for i, layer in enumerate(network)
        for part, array in zip(("weight", "bias"), layer, strict=True)
    }
    own = model.policy.state_dict()
    fits = all(key in own and own[key].shape == tensor.shape for key, tensor in tensors.items())
    if not fits or activation_of(model) != agent.activation:
        raise InputError(f"this agent needs a model with policy_kwargs={policy_kwargs_for(agent)}")
    model.policy.load_state_dict(tensors, strict=False)


def fit_critics(model: Any, updates: int) -> None:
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
