"""What an SB3 model has learned at one moment, to be scored or put back later."""

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import recursive_getattr
from stable_baselines3.common.vec_env import VecEnv

from gym_bistable.control.protocol import Protocol
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.task import Noise
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.family import Ranges
from gym_bistable.physics.states import Transition
from gym_bistable.policies.policy import Policy, Running
from gym_bistable.policies.recorder import Env
from gym_bistable.training.sb3.scoring.env_copies import (
    copy_env,
    copy_vec_env,
    first_env,
    fits_any_size,
)

_STATISTICS = ("obs_rms", "ret_rms")  # of a `VecNormalize`


class Snapshot:
    """A copy of a model's networks, its entropy coefficient, and its `VecNormalize` statistics.

    It leaves out the optimisers and the replay buffer.
    """

    def __init__(self, model: BaseAlgorithm) -> None:
        self.model = model
        self._tensors = [tensor.detach().clone() for tensor in _learned_tensors(model)]
        self._statistics: dict[str, Any] = {}
        if normaliser := model.get_vec_normalize_env():
            own = vars(normaliser)
            self._statistics = copy.deepcopy({key: own[key] for key in _STATISTICS if key in own})

    def restore(self) -> None:
        """Put the model back as it was."""
        with torch.no_grad():
            for tensor, kept in zip(_learned_tensors(self.model), self._tensors, strict=True):
                tensor.copy_(kept)
        if normaliser := self.model.get_vec_normalize_env():
            vars(normaliser).update(copy.deepcopy(self._statistics))

    def is_current(self) -> bool:
        """Return whether the model's weights are still these."""
        return all(map(torch.equal, _learned_tensors(self.model), self._tensors))

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Put the model back as it was, for the length of a block."""
        present = Snapshot(self.model)
        try:
            self.restore()
            yield
        finally:
            present.restore()


def _learned_tensors(model: BaseAlgorithm) -> list[torch.Tensor]:
    _, variables = model._get_torch_save_params()
    extras = [recursive_getattr(model, name) for name in variables]
    return [*model.policy.state_dict().values(), *extras]


def reset_targets(model: BaseAlgorithm) -> None:
    """Make each target network equal to the network that it follows."""
    for name in ("actor", "critic"):
        target = getattr(model.policy, f"{name}_target", None)
        if target is not None:
            target.load_state_dict(getattr(model.policy, name).state_dict())


@dataclass(frozen=True, eq=False)
class SnapshotWriter:
    """Writes transitions as an `Agent` does, with a snapshot behind its model's own wrappers."""

    snapshot: Snapshot
    env: VecEnv
    settings: Settings
    chain: Chain

    @property
    def vary(self) -> Ranges | None:
        """The ranges of the parameters that the model observes."""
        return self.settings.observed

    def on(self, chain: Chain) -> "SnapshotWriter":
        """Return the same writer on another member of the family that it observes."""
        return dataclasses.replace(self, chain=chain)

    def check(self) -> None:
        """Refuse wrappers through which the model cannot be scored, before it trains."""
        # Scoring needs copies of the wrappers, and making them raises if that is impossible.
        env = copy_env(first_env(self.env, self.settings), self.settings)
        copy_vec_env(self.env, [env])

    def write_all(self, transitions: Sequence[Transition]) -> list[Protocol]:
        """Run each transition closed loop, from rest and without noise, and judge it."""
        settings = dataclasses.replace(
            self.settings,
            chain=self.chain,
            vary=self.vary,
            noise=Noise(),
            require_hold=False,
            end_on_breach=False,
            revisit_share=0.0,
        )
        policy = _WrappedPolicy(
            model=self.snapshot.model,
            make=partial(copy_env, first_env(self.env, settings), settings),
            chain=self.chain,
            runner=partial(_run_wrapped, self.env),
            varies=bool(self.vary),
        )
        with self.snapshot.in_place():
            if fits_any_size(self.env):
                return policy.write_all(transitions)
            return policy.write_in_groups(transitions, self.env.num_envs)


class _WrappedPolicy(Policy):
    def write_in_groups(self, transitions: Sequence[Transition], size: int) -> list[Protocol]:
        """Run exactly `size` environments at a time, for wrappers that keep a row for each."""
        protocols = []
        for first in range(0, len(transitions), size):
            group = list(transitions[first : first + size])
            padding = [group[0]] * (size - len(group))
            protocols += self._write_batch(group + padding, first)[: len(group)]
        return protocols


@contextmanager
def _run_wrapped(training_env: VecEnv, envs: Sequence[Env]) -> Iterator[Running]:
    # The copy is never closed, since that would close the files that it shares with the original.
    venv = copy_vec_env(training_env, envs)

    def step(actions: np.ndarray) -> Any:
        return venv.step(actions)[0]

    yield Running(venv.reset(), step, venv.observation_space, venv.action_space)
