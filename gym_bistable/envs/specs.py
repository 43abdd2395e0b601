"""Keeps Gymnasium's `EnvSpec` true to an environment, so that it rebuilds the same motion."""

import enum
import inspect
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from gym_bistable.envs.settings import Settings
from gym_bistable.physics.chain import KEYS, Chain

# Together these arguments decide the chain.
_CHAIN_ARGUMENTS = frozenset({*KEYS, "chain", "chains", "springs", "max_episode_steps"})
# These may hold a local path or an object, which JSON cannot take to another machine.
_UNPORTABLE_ARGUMENTS = ("chains", "cells", "errors")
_VECTOR_ARGUMENTS = ("num_envs", "vectorization_mode", "autoreset_mode", "threads")

_wrappers_with_cached_specs: weakref.WeakSet[gymnasium.Wrapper[Any, Any, Any, Any]]
_wrappers_with_cached_specs = weakref.WeakSet()


@dataclass(frozen=True)
class Origin:
    """The spec that an environment was made from, and the settings that it had then."""

    spec: EnvSpec
    settings: Settings

    def spec_of_single(self, settings: Settings) -> EnvSpec:
        """Return the spec of one environment, or of one copy, that has these `settings`."""
        arguments = self._arguments(settings)
        for name in _VECTOR_ARGUMENTS:
            arguments.pop(name, None)
        return replace(self.spec, max_episode_steps=settings.chain.max_steps, kwargs=arguments)

    def spec_of_vector(self, settings: Settings, chains: Sequence[Chain]) -> EnvSpec:
        """Return the spec of a vector environment. `chains` is empty if its copies share one."""
        arguments = self._arguments(settings)
        limit: int | None = settings.chain.max_steps
        if chains:
            arguments = _without_chain(arguments)
            arguments["chains"] = [chain.to_dict() for chain in chains]
            if any(chain.max_steps != limit for chain in chains):
                limit = None  # `make_vec` would impose one limit on every copy
        return replace(self.spec, max_episode_steps=limit, kwargs=arguments)

    def _arguments(self, settings: Settings) -> dict[str, Any]:
        """Return the arguments that were given, updated with whatever has changed since."""
        arguments = {name: _portable(value) for name, value in self.spec.kwargs.items()}
        is_unportable = any(arguments.get(name) is not None for name in _UNPORTABLE_ARGUMENTS)
        if is_unportable or settings.chain != self.settings.chain:
            arguments = _without_chain(arguments)
            arguments["chain"] = settings.chain.to_dict()
        elif arguments.get("chain") is not None:
            arguments["chain"] = settings.chain.to_dict()

        original = self.settings.task_keywords()
        for name, value in settings.task_keywords().items():
            if value != original.get(name):
                arguments[name] = _portable(value)
        return arguments


def _without_chain(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in _CHAIN_ARGUMENTS}


def _portable(value: Any) -> Any:
    """Convert NumPy's values and enumerations into what JSON can store."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, enum.Enum):
        return value.value
    return value


def note_wrappers_reading_spec() -> None:
    """Remember the wrappers through which the caller's `spec` is being read.

    Gymnasium's `Wrapper.spec` reads `self.env.spec` once and caches it, so the cache goes stale
    when a setting changes. An environment has no reference to its wrappers. But while its `spec`
    is being read, the call stack has one `spec` frame for each of them, whose `self` is that
    wrapper. Call this directly from a property named `spec`.
    """
    frame = inspect.currentframe()
    frame = frame.f_back if frame else None  # the environment's own `spec`
    while frame is not None and frame.f_code.co_name == "spec":
        reader = frame.f_locals.get("self")
        if isinstance(reader, gymnasium.Wrapper):
            _wrappers_with_cached_specs.add(reader)
        frame = frame.f_back


def forget_cached_specs() -> None:
    """Clear the cached spec of every noted wrapper, since some environment has changed."""
    while _wrappers_with_cached_specs:
        _wrappers_with_cached_specs.pop()._cached_spec = None
