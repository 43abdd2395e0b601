"""`ReplayBuffer.sample` and `NStepReplayBuffer.sample`, compiled."""

from typing import NamedTuple

import numpy as np
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Indices
from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3.acceleration.instructions import TILE_COLUMNS, prefetch
from gym_bistable.training.sb3.acceleration.matrices import copy_row

_AHEAD = 4  # samples whose memory is on its way while one is read


class Minibatch(NamedTuple):
    """Transitions of up to n steps, with a row for each."""

    observations: Singles
    actions: Singles
    next_observations: Singles
    returns: Singles  # the discounted sum of the rewards
    discounts: Singles  # the weight of the value that follows: 0 where the episode terminated


def sample(buffer: ReplayBuffer, batch_size: int, gamma: float) -> Minibatch:
    """Draw what `buffer.sample` would. An n-step buffer has a `gamma` of its own."""
    rows = np.random.randint(0, buffer.size(), size=batch_size, dtype=np.int64)
    envs = np.random.randint(0, buffer.n_envs, size=batch_size, dtype=np.int64)
    n_steps = 1
    if isinstance(buffer, NStepReplayBuffer):
        n_steps, gamma = buffer.n_steps, buffer.gamma
    observations = np.empty((2, batch_size, *buffer.observations.shape[2:]), np.float32)
    numbers = np.empty((3, batch_size), np.float32)
    batch = Minibatch(observations[0], numbers[0], observations[1], numbers[1], numbers[2])
    transitions = buffer.observations, buffer.actions, buffer.next_observations
    outcomes = buffer.rewards, buffer.dones, buffer.timeouts
    newest = (buffer.pos - 1) % buffer.buffer_size
    _gather(transitions, outcomes, newest, n_steps, float(gamma), rows, envs, batch)
    return batch


@compiled(allocates=False)
def _gather(
    transitions: tuple[Singles, ...],
    outcomes: tuple[Singles, ...],
    newest: int,
    n_steps: int,
    gamma: float,
    rows: Indices,
    envs: Indices,
    batch: Minibatch,
) -> None:
    """Fill `batch` with the n-step transitions that begin at these `rows` and `envs`."""
    observations, actions, next_observations = transitions
    rewards, dones, timeouts = outcomes
    for j in range(len(rows)):
        if j + _AHEAD < len(rows):
            _request(transitions, outcomes, n_steps, rows[j + _AHEAD], envs[j + _AHEAD])
        row, env = rows[j], envs[j]
        copy_row(observations[row, env], batch.observations[j])
        batch.actions[j] = actions[row, env, 0]
        total, discount = rewards[row, env], gamma
        for _ in range(n_steps - 1):
            if dones[row, env] or timeouts[row, env] or row == newest:
                break
            row = row + 1 if row + 1 < len(rewards) else 0
            total += discount * rewards[row, env]
            discount *= gamma
        copy_row(next_observations[row, env], batch.next_observations[j])
        batch.returns[j] = total
        batch.discounts[j] = discount * (1 - dones[row, env] * (1 - timeouts[row, env]))


@compiled(allocates=False)
def _request(
    transitions: tuple[Singles, ...],
    outcomes: tuple[Singles, ...],
    n_steps: int,
    row: int,
    env: int,
) -> None:
    """Prefetch what a sample needs if its episode goes on: a buffer does not fit in the cache."""
    observations, actions, next_observations = transitions
    rewards, dones, timeouts = outcomes
    last_row, size = min(row + n_steps, len(rewards)) - 1, observations.shape[2]
    for column in range(0, size + TILE_COLUMNS - 1, TILE_COLUMNS):
        prefetch(observations, (row, env, min(column, size - 1)))
        prefetch(next_observations, (last_row, env, min(column, size - 1)))
    prefetch(actions, (row, env, np.int64(0)))
    for later in range(row, last_row + 1):
        prefetch(rewards, (later, env))
        prefetch(dones, (later, env))
        prefetch(timeouts, (later, env))
