"""One limit on an episode's steps, under our name `max_steps` and under Gymnasium's."""

import dataclasses
import inspect

import gymnasium
from gymnasium.envs.registration import EnvSpec

from gym_bistable.common.errors import whole
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.parameters import MAX_STEPS


def limited(settings: Settings, max_episode_steps: int | None, only_shorten: bool) -> Settings:
    """Return `settings` with that limit. `only_shorten` is for a caller who gave `max_steps`."""
    if max_episode_steps in (None, -1):  # Gymnasium's two ways to ask for no limit of its own
        return settings
    steps = whole("max_episode_steps", max_episode_steps, 1, MAX_STEPS)
    if only_shorten:
        steps = min(steps, settings.chain.max_steps)
    return dataclasses.replace(settings, chain=settings.chain.replace(max_steps=steps))


def limit_given_to_make() -> int | None:
    """Return the `max_episode_steps` of the `gymnasium.make` call in progress, if there is one.

    `make` keeps that argument for its `TimeLimit`, which can end an episode sooner but not later,
    and has no hook that passes it on. Registering a limit instead would cut short every chain with
    a longer `max_steps`. That leaves reading the argument from the call itself.
    """
    make_code = inspect.unwrap(gymnasium.make).__code__
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not make_code:
        frame = frame.f_back
    if frame is None:
        return None
    limit: int | None = frame.f_locals.get("max_episode_steps")
    if limit is not None:
        return limit
    spec = frame.f_locals.get("id")
    if not isinstance(spec, EnvSpec):
        env_id = str(spec).split(":")[-1]  # an id may begin with a module to import
        spec = gymnasium.registry.get(env_id)
    return None if spec is None else spec.max_episode_steps
