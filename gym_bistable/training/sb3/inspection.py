"""Reads a model's real modules, and accepts only what it knows to be SB3's and torch's own.

`Accelerate` asks before every update, so these read `vars` rather than walk torch's iterators.
"""

from collections.abc import Collection
from functools import cache
from typing import NamedTuple, cast

from stable_baselines3 import TD3
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.td3.policies import Actor
from torch import nn

ACTIVATIONS: dict[type[nn.Module], str] = {nn.ReLU: "relu", nn.SiLU: "silu", nn.Tanh: "tanh"}

_LIBRARIES = ("stable_baselines3.", "torch.", "gym_bistable.training.soap")


class Unsupported(Exception):
    """A part of a model is not what stock SB3 builds. The message says which."""


class Layers(NamedTuple):
    """Linear layers with one activation between each two."""

    linear: list[nn.Linear]
    activation: str


@cache
def _methods(kind: type) -> frozenset[str]:
    return frozenset(name for name in dir(kind) if callable(getattr(kind, name, None)))


def check_kind(thing: object, kinds: Collection[type], role: str) -> None:
    """`thing` is of exactly one of `kinds`, and has replaced none of its methods."""
    if type(thing) not in kinds:
        raise Unsupported(f"{role} has a {type(thing).__name__} where SB3's usual part is expected")
    if not (methods := _methods(cast(type, type(thing)))).isdisjoint(vars(thing)):
        raise Unsupported(f"{role} has a {min(methods.intersection(vars(thing)))} of its own")


def check_methods(thing: object, *names: str) -> None:
    """Neither a subclass nor a patch has replaced these methods."""
    for name in names:
        home = getattr(getattr(thing, name), "__globals__", {}).get("__name__", "")
        if not home.startswith(_LIBRARIES):
            kind = thing if isinstance(thing, type) else type(thing)
            raise Unsupported(f"{kind.__name__}.{name} has been replaced")


def _parts(module: nn.Module, kinds: Collection[type], role: str, learns: bool) -> list[nn.Module]:
    """The submodules of a module that does only what its class does."""
    check_kind(module, kinds, role)
    own = vars(module)
    backward = learns and (own["_backward_hooks"] or own["_backward_pre_hooks"])
    if own["_forward_hooks"] or own["_forward_pre_hooks"] or backward:
        raise Unsupported(f"{role} has a hook")
    expected = 2 if type(module) is nn.Linear else 0
    if len(own["_parameters"]) != expected or own["_buffers"]:
        raise Unsupported(f"{role} has tensors other than its layers' weights and biases")
    return list(own["_modules"].values())


def _networks(owner: nn.Module, kind: type, role: str, learns: bool) -> list[nn.Module]:
    extractor, *networks = _parts(owner, (kind,), role, learns)
    if type(extractor) is not FlattenExtractor:
        raise Unsupported(f"{role} has a features extractor")
    for part in _parts(extractor, (FlattenExtractor,), role, learns):
        _parts(part, (nn.Flatten,), role, learns)
    return networks


def _layers(modules: list[nn.Module], role: str, learns: bool) -> Layers:
    for place, module in enumerate(modules):
        if place % 2 and type(module) not in ACTIVATIONS:
            raise Unsupported(
                f"{role} has {type(module).__name__} between its layers, "
                "where activation_fn must be ReLU, SiLU or Tanh"
            )
        _parts(module, ACTIVATIONS if place % 2 else (nn.Linear,), role, learns)
        if not place % 2 and vars(module)["_parameters"]["bias"] is None:
            raise Unsupported(f"{role} has a layer without a bias")
    kinds = {ACTIVATIONS[type(module)] for module in modules[1::2]} or {"relu"}
    if len(kinds) > 1 or len(modules) % 2 == 0:
        raise Unsupported(f"{role} does not have one activation between each two layers")
    return Layers(cast(list[nn.Linear], modules[::2]), kinds.pop())


def actor_layers(actor: Actor, learns: bool = False) -> Layers:
    """All but the final tanh. If the actor `learns`, its backward pass must be plain too."""
    role = "the actor"
    if len(networks := _networks(actor, Actor, role, learns)) != 1:
        raise Unsupported(f"{role} has modules beside its network")
    *modules, squash = _parts(networks[0], (nn.Sequential,), role, learns)
    _parts(squash, (nn.Tanh,), role, learns)
    return _layers(modules, role, learns)


def critic_layers(critic: ContinuousCritic, learns: bool = False) -> list[Layers]:
    role = "a critic"
    if _networks(critic, ContinuousCritic, role, learns) != critic.q_networks:
        raise Unsupported(f"{role} has modules beside its networks")
    return [
        _layers(_parts(network, (nn.Sequential,), role, learns), role, learns)
        for network in critic.q_networks
    ]


def check_acting(model: TD3) -> None:
    """The model's action is its actor's output for the observation, as they are."""
    policy = model.policy
    check_methods(model, "predict")
    check_methods(policy, "predict", "_predict", "obs_to_tensor", "scale_action", "unscale_action")
    check_methods(model.actor, "forward", "extract_features")
    if policy.actor is not model.actor or not policy.squash_output:
        raise Unsupported("the policy does not act through the model's actor")
    if nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks:
        raise Unsupported("torch has a hook on every module")
    for space in (model.action_space, policy.action_space):
        if [*getattr(space, "low", ()), *getattr(space, "high", ())] != [-1, 1]:
            raise Unsupported("the action is not one number in [-1, 1]")
