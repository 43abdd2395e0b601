"""Finds the layers of a TD3 model, and refuses a model that is not as stock SB3 builds it.

An `Agent` and the compiled update both replace torch's modules by plain matrices. That is right
only if no subclass, patch or hook changes what those modules do. `Accelerate` checks before every
update, so these functions read `vars`, which is faster than torch's iterators.

Throughout, `role` is what an error calls the thing that is checked, such as "the actor". `learns`
says that the network will be trained, so that hooks on its backward pass matter too.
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

_TRUSTED_MODULES = ("stable_baselines3.", "torch.", "gym_bistable.training.soap")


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
    """Refuse `thing` unless its class is exactly one of `kinds`, and no method is patched."""
    if type(thing) not in kinds:
        raise Unsupported(f"{role} has a {type(thing).__name__} where SB3's usual part is expected")
    methods = _methods(cast(type, type(thing)))
    if not methods.isdisjoint(vars(thing)):
        patched = min(methods.intersection(vars(thing)))
        raise Unsupported(f"{role} has a {patched} of its own")


def check_methods(thing: object, *names: str) -> None:
    """Refuse `thing` if a subclass or a patch has replaced any of these methods."""
    for name in names:
        method = getattr(thing, name)
        defining_module = getattr(method, "__globals__", {}).get("__name__", "")
        if not defining_module.startswith(_TRUSTED_MODULES):
            kind = thing if isinstance(thing, type) else type(thing)
            raise Unsupported(f"{kind.__name__}.{name} has been replaced")


def _check_module(module: nn.Module, kinds: Collection[type], role: str, learns: bool) -> None:
    """Refuse a module that is not one of `kinds`, or that has hooks or tensors added to it."""
    check_kind(module, kinds, role)
    attributes = vars(module)
    forward_hooks = attributes["_forward_hooks"] or attributes["_forward_pre_hooks"]
    backward_hooks = attributes["_backward_hooks"] or attributes["_backward_pre_hooks"]
    if forward_hooks or (learns and backward_hooks):
        raise Unsupported(f"{role} has a hook")
    n_parameters = 2 if type(module) is nn.Linear else 0  # a weight and a bias
    if len(attributes["_parameters"]) != n_parameters or attributes["_buffers"]:
        raise Unsupported(f"{role} has tensors other than its layers' weights and biases")


def _checked_children(module: nn.Module, kind: type, role: str, learns: bool) -> list[nn.Module]:
    """Check that `module` is a plain `kind`, and return its submodules."""
    _check_module(module, (kind,), role, learns)
    return list(vars(module)["_modules"].values())


def _networks(owner: nn.Module, kind: type, role: str, learns: bool) -> list[nn.Module]:
    """Return the networks of an actor or a critic, whose features extractor may only flatten."""
    extractor, *networks = _checked_children(owner, kind, role, learns)
    if type(extractor) is not FlattenExtractor:
        raise Unsupported(f"{role} has a features extractor")
    for child in _checked_children(extractor, FlattenExtractor, role, learns):
        _check_module(child, (nn.Flatten,), role, learns)
    return networks


def _layers(modules: list[nn.Module], role: str, learns: bool) -> Layers:
    """Read modules that must alternate between a linear layer and one kind of activation."""
    for place, module in enumerate(modules):
        if place % 2 == 0:
            _check_module(module, (nn.Linear,), role, learns)
            if vars(module)["_parameters"]["bias"] is None:
                raise Unsupported(f"{role} has a layer without a bias")
        elif type(module) in ACTIVATIONS:
            _check_module(module, ACTIVATIONS, role, learns)
        else:
            raise Unsupported(
                f"{role} has {type(module).__name__} between its layers, "
                "where activation_fn must be ReLU, SiLU or Tanh"
            )
    activations = {ACTIVATIONS[type(module)] for module in modules[1::2]}
    ends_with_linear = len(modules) % 2 == 1
    if len(activations) > 1 or not ends_with_linear:
        raise Unsupported(f"{role} does not have one activation between each two layers")
    activation = activations.pop() if activations else "relu"  # a single layer never uses it
    return Layers(cast(list[nn.Linear], modules[::2]), activation)


def actor_layers(actor: Actor, learns: bool = False) -> Layers:
    """Return the actor's layers, without the tanh that ends them."""
    role = "the actor"
    networks = _networks(actor, Actor, role, learns)
    if len(networks) != 1:
        raise Unsupported(f"{role} has modules beside its network")
    *modules, final_tanh = _checked_children(networks[0], nn.Sequential, role, learns)
    _check_module(final_tanh, (nn.Tanh,), role, learns)
    return _layers(modules, role, learns)


def critic_layers(critic: ContinuousCritic, learns: bool = False) -> list[Layers]:
    """Return the layers of each of the critic's Q-networks."""
    role = "a critic"
    if _networks(critic, ContinuousCritic, role, learns) != critic.q_networks:
        raise Unsupported(f"{role} has modules beside its networks")
    layers = []
    for network in critic.q_networks:
        modules = _checked_children(network, nn.Sequential, role, learns)
        layers.append(_layers(modules, role, learns))
    return layers


def check_acting(model: TD3) -> None:
    """Refuse a model that changes the observation before its actor, or the action after it."""
    policy = model.policy
    check_methods(model, "predict")
    check_methods(policy, "predict", "_predict", "obs_to_tensor", "scale_action", "unscale_action")
    check_methods(model.actor, "forward", "extract_features")
    if policy.actor is not model.actor or not policy.squash_output:
        raise Unsupported("the policy does not act through the model's actor")
    if nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks:
        raise Unsupported("torch has a hook on every module")
    for space in (model.action_space, policy.action_space):
        low = list(getattr(space, "low", ()))
        high = list(getattr(space, "high", ()))
        if low != [-1] or high != [1]:
            raise Unsupported("the action is not one number in [-1, 1]")
