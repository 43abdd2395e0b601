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

_BATCH = 256

Seen = Any  # a batch of observations: an array, or whatever the wrappers make of it
Function = Callable[[Seen], ArrayLike]
EnvMaker = Callable[..., Env]


@typing.runtime_checkable
class Predictor(typing.Protocol):
    """A model as Stable-Baselines3's tools know it."""

    def predict(
        self, observation: Seen, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[ArrayLike, Any]: ...


@dataclass(frozen=True)
class Running:
    """Environments that were reset together. `step` takes actions and gives observations."""

    first: Seen
    step: Callable[[NDArray[Any]], Seen]
    observation_space: gymnasium.Space[Any]
    action_space: gymnasium.Space[Any]


Runner = Callable[[Sequence[Env]], typing.ContextManager[Running]]


@contextmanager
def gymnasium_vector(envs: Sequence[Env]) -> Iterator[Running]:
    makers = [partial(envs.__getitem__, i) for i in range(len(envs))]
    with closing(SyncVectorEnv(makers, autoreset_mode=AutoresetMode.SAME_STEP)) as vector:
        spaces = vector.single_observation_space, vector.single_action_space
        yield Running(vector.reset(seed=0)[0], lambda actions: vector.step(actions)[0], *spaces)


def env_maker(env: str | EnvMaker) -> EnvMaker:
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
    """Writes as an `Agent` does. `make` gives an environment, and `runner` steps many as one."""

    model: Predictor | Function
    make: EnvMaker
    chain: Chain
    runner: Runner = gymnasium_vector
    varies: bool = False  # then each reset asks for `chain`
    noise: Noise | None = None  # under which the true chain is judged, with a seed for each episode

    @classmethod
    def of(
        cls, model: Predictor | Function, env: str | EnvMaker, runner: Runner = gymnasium_vector
    ) -> "Policy":
        """On the environment's own chain."""
        make = env_maker(env)
        made = make()
        chain, varies = chain_env(made).settings.chain, bool(chain_env(made).settings.vary)
        made.close()
        return cls(model, make, chain, runner, varies)

    def on(self, chain: Chain | None) -> "Policy":
        """The same policy and wrappers on another chain, which `make` gets as a keyword."""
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
        return self.write_all([(start, target)])[0]

    def write_all(self, transitions: Sequence[Transition]) -> list[Protocol]:
        firsts = range(0, len(transitions), _BATCH)
        return [x for i in firsts for x in self._write_batch(transitions[i : i + _BATCH], i)]

    def _write_batch(self, transitions: Sequence[Transition], first: int) -> list[Protocol]:
        """Each transition keeps its row to the end, as a recurrent policy's state needs."""
        envs = [self.make() for _ in transitions]
        if len({id(env.unwrapped) for env in envs}) < len(envs):
            raise InputError("env must make a new environment each time that it is called")
        recorders = [
            CommandRecorder(env, transition, self.chain)
            for env, transition in zip(envs, transitions, strict=True)
        ]
        if self.noise:
            for seed, recorder in enumerate(recorders, first):
                recorder.add_noise(self.noise, seed)
        with self.runner([x.outer for x in recorders]) as running:
            _check_space(self.model, running.observation_space)
            shape = (len(recorders), *(running.action_space.shape or ()))
            seen, state, starting = running.first, None, np.ones(len(recorders), bool)
            while not all(x.build_chain for x in recorders):
                actions, state = self._ask(seen, state, starting)
                seen, starting = running.step(_checked(actions, shape)), np.zeros_like(starting)
        if any(chain_env(env).settings.chain != self.chain and not self.varies for env in envs):
            raise InputError("a score is that of one chain: env must not vary it")
        return [x.protocol() for x in recorders]

    def _ask(self, seen: Seen, state: object, starting: NDArray[np.bool_]) -> tuple[object, object]:
        if not isinstance(self.model, Predictor):
            return self.model(seen), None
        answer = self.model.predict(seen, state=state, episode_start=starting, deterministic=True)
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
    own = getattr(model, "observation_space", None)
    if isinstance(own, gymnasium.Space) and own != given:
        own, new = _outline(own), _outline(given)
        raise InputError(
            f"the policy observes {own}, and the environment gives {new}"
            f"{' with other bounds' * (own == new)}: name the environment (--env) and the chain "
            "that it was trained on"
        )


def _outline(space: gymnasium.Space[Any]) -> str:
    if isinstance(space, gymnasium.spaces.Dict):
        return f"a dictionary of {', '.join(f'{key} {x.shape}' for key, x in space.items())}"
    return f"the shape {space.shape}"


def _checked(answer: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    """Return a policy's answer as actions of this shape, or refuse it."""
    if hasattr(answer, "detach"):  # a torch tensor, which may have a graph or be on a GPU
        answer = answer.detach().cpu()
    try:
        actions = np.asarray(answer)
        unknown = np.isnan(actions)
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
    if unknown.any():
        raise InputError(f"the policy returned NaN, in row {np.argwhere(unknown)[0, 0]} of a batch")
    return actions.reshape(shape)
