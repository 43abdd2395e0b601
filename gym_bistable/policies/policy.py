"""Anybody's policy, with the environment through which it sees and drives a chain."""

import dataclasses
import inspect
import reprlib
import typing
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.control.protocol import Protocol
from gym_bistable.envs.task import Noise
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Transition
from gym_bistable.policies.recorder import CommandRecorder, Env, chain_env

_BATCH = 256  # the most episodes that run side by side

Observations = Any  # a batch of observations: an array, or whatever the wrappers make of it
Function = Callable[[Observations], ArrayLike]
EnvMaker = Callable[..., Env]


@typing.runtime_checkable
class Predictor(typing.Protocol):
    """A model as Stable-Baselines3's tools know it."""

    def predict(
        self, observation: Observations, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[ArrayLike, Any]:
        """Return the actions for a batch of observations, and the next recurrent state."""


@dataclass(frozen=True)
class Running:
    """Environments that were reset together. `step` takes actions and gives observations."""

    first_observations: Observations
    step: Callable[[NDArray[Any]], Observations]
    observation_space: gymnasium.Space[Any]
    action_space: gymnasium.Space[Any]


Runner = Callable[[Sequence[Env]], typing.ContextManager[Running]]


@contextmanager
def gymnasium_vector(envs: Sequence[Env]) -> Iterator[Running]:
    """Step `envs` together in Gymnasium's `SyncVectorEnv`."""
    makers = [partial(envs.__getitem__, i) for i in range(len(envs))]
    with closing(SyncVectorEnv(makers, autoreset_mode=AutoresetMode.SAME_STEP)) as vector:
        observations, _ = vector.reset(seed=0)
        yield Running(
            first_observations=observations,
            step=lambda actions: vector.step(actions)[0],
            observation_space=vector.single_observation_space,
            action_space=vector.single_action_space,
        )


def env_maker(env: str | EnvMaker) -> EnvMaker:
    """Return a function that makes the environment, given its id or such a function."""
    if callable(env):
        return env
    if not isinstance(env, str):
        raise InputError(f"env is an id, or a function that makes an environment, not {env}")
    if env not in gymnasium.registry:
        ours = ", ".join(name for name in gymnasium.registry if name.startswith("Bistable"))
        raise InputError(f"unknown environment {env!r}: the ids are {ours}")
    return partial(gymnasium.make, env, disable_env_checker=True)


@dataclass(frozen=True, eq=False)
class Policy:
    """A user's function or model, which writes states as an `Agent` does.

    Attributes:
        model: Maps a batch of observations to a batch of actions.
        make: Makes one new environment, with the user's wrappers.
        chain: The chain on which states are written.
        runner: Steps many environments as one.
        varies: Whether the environment draws its chain. Each reset then asks for `chain`.
        noise: The noise under which success is judged, with a seed for each episode.
    """

    model: Predictor | Function
    make: EnvMaker
    chain: Chain
    runner: Runner = gymnasium_vector
    varies: bool = False
    noise: Noise | None = None

    @classmethod
    def of(
        cls, model: Predictor | Function, env: str | EnvMaker, runner: Runner = gymnasium_vector
    ) -> "Policy":
        """Return `model` as a policy on the chain that `env` has by default."""
        make = env_maker(env)
        made = make()
        settings = chain_env(made).settings
        made.close()
        return cls(model, make, settings.chain, runner, varies=bool(settings.vary))

    def on(self, chain: Chain | None) -> "Policy":
        """Return the same policy and wrappers on another chain, which `make` gets by keyword."""
        if chain is None or chain == self.chain:
            return self
        if self.varies:
            return dataclasses.replace(self, chain=chain)
        make = partial(self.make, chain=chain)
        if not _takes_chain(self.make) or Policy.of(self.model, make).chain != chain:
            raise InputError(
                "env makes another chain than the one to be written: let the function take "
                "**keywords, and pass them on to gymnasium.make"
            )
        return dataclasses.replace(self, make=make, chain=chain)

    def write(self, start: str, target: str) -> Protocol:
        """Run one episode from the state `start` to `target`, and return its protocol."""
        return self.write_all([(start, target)])[0]

    def write_all(self, transitions: Sequence[Transition]) -> list[Protocol]:
        """Run one episode for each transition, and return the protocols in the same order."""
        protocols: list[Protocol] = []
        for first in range(0, len(transitions), _BATCH):
            protocols += self._write_batch(transitions[first : first + _BATCH], first_seed=first)
        return protocols

    def _write_batch(self, transitions: Sequence[Transition], first_seed: int) -> list[Protocol]:
        """Run an episode for each transition, side by side, and return the protocols."""
        envs = [self.make() for _ in transitions]
        if len({id(env.unwrapped) for env in envs}) < len(envs):
            raise InputError("env must make a new environment each time that it is called")
        recorders = [
            CommandRecorder(env, transition, self.chain)
            for env, transition in zip(envs, transitions, strict=True)
        ]
        if self.noise:
            for seed, recorder in enumerate(recorders, start=first_seed):
                recorder.add_noise(self.noise, seed)
        self._run_episodes(recorders)
        if any(chain_env(env).settings.chain != self.chain and not self.varies for env in envs):
            raise InputError("a score is that of one chain: env must not vary it")
        return [recorder.protocol() for recorder in recorders]

    def _run_episodes(self, recorders: Sequence[CommandRecorder]) -> None:
        """Step until all episodes are over. Each keeps its row, as a recurrent policy needs."""
        with self.runner([recorder.outer for recorder in recorders]) as running:
            _check_space(self.model, running.observation_space)
            action_shape = running.action_space.shape or ()
            batch_shape = (len(recorders), *action_shape)
            observations = running.first_observations
            state: object = None
            episode_start = np.ones(len(recorders), bool)
            while not all(recorder.is_over for recorder in recorders):
                actions, state = self._predict(observations, state, episode_start)
                observations = running.step(_checked(actions, batch_shape))
                episode_start = np.zeros_like(episode_start)

    def _predict(
        self, observations: Observations, state: object, episode_start: NDArray[np.bool_]
    ) -> tuple[object, object]:
        """Return the model's actions and its recurrent state, which is None for a function."""
        if not isinstance(self.model, Predictor):
            return self.model(observations), None
        answer = self.model.predict(
            observations, state=state, episode_start=episode_start, deterministic=True
        )
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError("a policy's predict must return a pair: the actions, and its state")
        return answer


def _takes_chain(make: EnvMaker) -> bool:
    try:
        inspect.signature(make).bind(chain=None)
    except TypeError:
        return False
    return True


def _check_space(model: object, given: gymnasium.Space[Any]) -> None:
    """Refuse a model that was trained on another observation space than `given`."""
    expected = getattr(model, "observation_space", None)
    if not isinstance(expected, gymnasium.Space) or expected == given:
        return
    expected_text = _outline(expected)
    given_text = _outline(given)
    if given_text == expected_text:
        given_text += " with other bounds"
    raise InputError(
        f"the policy observes {expected_text}, and the environment gives {given_text}: "
        "name the environment (--env) and the chain that it was trained on"
    )


def _outline(space: gymnasium.Space[Any]) -> str:
    """Describe the shape of `space`, for an error message."""
    if isinstance(space, gymnasium.spaces.Dict):
        entries = ", ".join(f"{key} {entry.shape}" for key, entry in space.items())
        return f"a dictionary of {entries}"
    return f"the shape {space.shape}"


def _checked(answer: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    """Return a policy's answer as actions of this shape, or refuse it."""
    if hasattr(answer, "detach"):  # a torch tensor, which may have a graph or be on a GPU
        answer = answer.detach().cpu()
    try:
        actions = np.asarray(answer)
        is_nan = np.isnan(actions)
    except (TypeError, ValueError, RuntimeError):  # the last is torch's, for a list of tensors
        raise InputError(
            f"the policy must return an array of numbers of shape {shape}, "
            f"not {' '.join(reprlib.repr(answer).split())}"
        ) from None
    if actions.shape != shape and (*actions.shape, 1) != shape:
        raise InputError(
            f"the policy returned actions of shape {actions.shape} for a batch of {shape[0]} "
            f"observations: the shape must be {shape}"
        )
    if is_nan.any():
        raise InputError(f"the policy returned NaN, in row {np.argwhere(is_nan)[0, 0]} of a batch")
    return actions.reshape(shape)
