"""Reads and changes the chains that a model's environments simulate."""

from collections.abc import Sequence
from typing import Any

import gymnasium
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from gym_bistable.envs.settings import Settings
from gym_bistable.physics.chain import Chain

AnyEnv = VecEnv | gymnasium.Env[Any, Any]


def _attribute_of_each(env: AnyEnv, name: str) -> list[Any]:
    return env.get_attr(name) if isinstance(env, VecEnv) else [env.get_wrapper_attr(name)]


def chains_of(env: AnyEnv) -> list[Chain]:
    """Return each copy's present chain. With `vary`, that is the chain before any values are drawn.

    Copies that equal the first share its object, and so whatever it has computed.
    """
    chains = [settings.chain for settings in _attribute_of_each(env, "settings")]
    first = chains[0]
    return [first if chain is first or chain == first else chain for chain in chains]


def settings_of(env: VecEnv) -> Settings:
    """Return the first copy's settings, with the chain that this copy has at present."""
    settings: Settings = env.get_attr("settings", 0)[0]
    return settings


def set_parameter(env: AnyEnv, name: str, value: float) -> None:
    """Give every copy this value."""
    if isinstance(env, VecEnv):
        env.env_method("set_parameter", name, value)
    else:
        env.get_wrapper_attr("set_parameter")(name, value)


def set_chains(env: AnyEnv, chains: Sequence[Chain]) -> None:
    """Give each copy its chain, which has the structure of its present one. Episodes go on."""
    if not isinstance(env, VecEnv):
        env.get_wrapper_attr("_set_chain")(chains[0])
    elif all(chain is chains[0] for chain in chains):
        env.env_method("_set_chain", chains[0])
    else:
        for index, chain in enumerate(chains):
            env.env_method("_set_chain", chain, indices=index)


def note_rung(model: BaseAlgorithm, name: str, value: float | None) -> None:
    """Store a ladder's present value on the model, so that a zoo run opens on the right chain.

    None says that the environment has the value with which it was made.
    """
    if value is None:
        vars(model).pop(f"bistable_{name}", None)
    else:
        setattr(model, f"bistable_{name}", value)
