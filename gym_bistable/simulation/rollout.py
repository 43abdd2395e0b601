"""Drive a batch of chains, let go of each, and follow it until it comes to rest."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.simulation import kernels
from gym_bistable.simulation.batch import ChainBatch
from gym_bistable.simulation.streams import Flags

# Moves the chains on to the next moment at which a drive may end. It is told which drives are
# still running, and returns those that end.
Driver = Callable[[Flags], Flags]

_HOLD_TIMES = 10  # the longest that a chain with losses is given to settle
_FIRST_ROUND = 8  # control steps before the first look at whether a chain has settled
_ROUND_GROWTH = 1.25  # each wait between two looks is this much longer than the last
_LONGEST_ROUND = 256
_STILL = 1e-3  # velocity tolerances, below which a chain under constant loads has settled


def rollout(chains: ChainBatch, driver: Driver) -> ChainBatch:
    """Run `driver` until every drive has ended, and return each chain as it was when let go."""
    released = ChainBatch(chains.chain, chains.size)
    running = np.ones(chains.size, bool)
    while running.any():
        ending = np.flatnonzero(running & driver(running))
        if len(ending):
            released.put(ending, chains, ending)
            running[ending] = False
    return released


def open_loop(
    chains: ChainBatch, commands: Floats, lengths: Indices, jitter: Floats | None
) -> Driver:
    """Return the driver that plays the first `lengths[j]` control steps of `commands[:, j]`.

    Any `jitter` (T, B) is added to the `commands` (T, B). A stage keeps to its `max_speed`.
    """
    chain = chains.chain
    played = 0

    def play_to_next_end(running: Flags) -> Flags:
        nonlocal played
        end = int(lengths[running].min())
        chains.play(
            commands[played:end],
            np.full(end - played, chain.dt),
            jitter=None if jitter is None else jitter[played:end],
            max_speed=chain.model.drive.max_speed,
        )
        played = end
        return lengths == end

    return play_to_next_end


class Settling(NamedTuple):
    """For each chain: whether its bits can change no more, and how long (s) that took."""

    settled: Flags
    times: Floats


def settle(chains: ChainBatch) -> Settling:
    """Stop any stage, and then let the chains move freely until their bits can change no more."""
    chain = chains.chain
    settled = np.zeros(chains.size, bool)
    times = np.zeros(chains.size)
    if chain.structure.stage:
        speeds = np.where(chains.diverged, 0.0, chains.states[-1, : chains.size])
        for commands in stopping_commands(chain, speeds):
            chains.hold(commands, chain.dt)
            times += chain.dt

    longest = chain.hold_time * (_HOLD_TIMES if _has_losses(chain) else 1)
    columns = np.arange(chains.size)
    moving = chains
    elapsed = 0.0
    steps = _FIRST_ROUND
    while True:
        # Every chain coasts before it is judged, since one under loads may start from a standstill.
        moving.hold(np.zeros(moving.size), steps * chain.dt)
        elapsed += steps * chain.dt
        steps = min(math.ceil(_ROUND_GROWTH * steps), _LONGEST_ROUND)
        trapped = is_trapped(moving) & ~moving.diverged
        finished = trapped | moving.diverged | (elapsed >= longest)
        if not finished.any():
            continue
        chains.put(columns[finished], moving, np.flatnonzero(finished))
        settled[columns[trapped]] = True
        times[columns[finished]] += elapsed
        if finished.all():
            return Settling(settled, times)
        columns = columns[~finished]
        moving = moving.take(np.flatnonzero(~finished))


def stopping_commands(chain: Chain, speeds: Floats) -> Floats:
    """Return the accelerations (K, B) that stop stages at these `speeds` (B,) in K control steps.

    Each brakes as hard as it may, or harder if it would still be moving after `hold_time`.
    """
    hardest = np.maximum(chain.max_command, np.abs(speeds) / chain.hold_time)
    steps = np.ceil(np.abs(speeds) / (hardest * chain.dt) - 1e-9)
    is_braking = np.arange(steps.max())[:, None] < steps
    return np.where(is_braking, -speeds / (np.maximum(steps, 1) * chain.dt), 0.0)


def _has_losses(chain: Chain) -> bool:
    keys = ("eta", "dashpot", "friction", "loop", "coupling_dashpot")
    return any(getattr(part, key) for part in chain.parts for key in keys)


def is_trapped(chains: ChainBatch) -> Flags:
    """Return whether each free chain can neither leave its wells nor reach a limit."""
    chain = chains.chain
    if chain.structure.biased:  # the energy of each barrier is unknown, so wait for stillness
        speeds = chains.states[chain.structure.size :, : chains.size]
        return np.abs(speeds).max(axis=0) < _STILL * chain.velocity_tolerance
    margins = np.empty((1, chains.size))
    kernels.escape_margins(chain.model.handle, chains.states, chains.params, margins)
    return margins[0] < 0
