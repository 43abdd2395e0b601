"""Reads and replaces the chains that the copies of an SB3 `VecEnv` simulate."""

import dataclasses
from collections.abc import Sequence

from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv

from gym_bistable.common.errors import InputError
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.chain import Chain
from gym_bistable.training.sb3.vec_env import batches_of


def chains_of(env: VecEnv) -> list[Chain]:
    """Return each copy's present chain. With `vary`, that is the chain whose values are drawn anew.

    Copies that equal the first share its object, and so whatever it has computed.
    """
    shared: Settings = env.get_attr("settings", 0)[0]
    if shared.vary:
        chains = [settings.chain for settings in env.get_attr("settings")]
    else:
        chains = env.get_attr("chain")
    return [chains[0] if chain is chains[0] or chain == chains[0] else chain for chain in chains]


def settings_of(env: VecEnv) -> Settings:
    """Return the first copy's settings, with the chain that this copy has at present."""
    settings: Settings = env.get_attr("settings", 0)[0]
    if settings.vary:
        return settings
    return dataclasses.replace(settings, chain=env.get_attr("chain", 0)[0])


def set_chains(env: VecEnv, chains: Sequence[Chain]) -> None:
    """Give each copy its chain, which has the structure of its present one. Episodes go on."""
    if isinstance(env.unwrapped, SubprocVecEnv):
        raise InputError("a ramp cannot reach other processes: use BatchedVecEnv or DummyVecEnv")
    first = 0
    for batch in batches_of(env):
        own = chains[first : first + batch.size]
        first += batch.size
        before = batch.described.params
        batch._adopt(dataclasses.replace(batch.settings, chain=own[0]))
        batch.follow_varied(0, batch.size)
        if any(chain is not own[0] for chain in own):
            batch.described.assign(dict(enumerate(own)))
            batch._prepare()
        batch._follow(before)
