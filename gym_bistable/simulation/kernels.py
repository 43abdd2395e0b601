"""The compiled loops of a `ChainBatch`. Each array has a column for each chain."""

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.dynamics.kernels import (
    LANES,
    MAX_UTILISATION,
    escape,
    move_lanes,
    move_one,
    sizes,
)
from gym_bistable.physics.model import Handle

NO_BREACH = -1

_SUBSTEPS_PER_LOOK = 32  # the most that pass between two looks at the springs' swing


@compiled(allocates=False)
def note_breaches(uses: Floats, breached: Indices, first: int, last: int) -> None:
    """Record in `breached` the first gauge whose limit each of these chains breaks."""
    for gauge in range(len(uses)):
        for j in range(first, last):
            if uses[gauge, j] > MAX_UTILISATION and breached[j] == NO_BREACH:
                breached[j] = gauge


@compiled(allocates=False)
def play(
    handle: Handle,
    commands: Floats,
    durations: Floats,
    longest_substep: float,
    max_speed: float,
    params: Floats,
    states: Floats,
    drive: Floats,
    uses: Floats,
    breached: Indices,
    swings: Floats,
    history: Floats,
) -> None:
    """Hold each row of `commands` (T, B) for its duration (s).

    The first row of `drive` receives the command in force, which keeps a stage within `max_speed`.
    `swings` keeps the largest deformation of each chain. `history` (B, T, S) receives the state
    after each command, unless it is empty.
    """
    size = commands.shape[1]
    for first in range(0, size, LANES):
        last = min(first + LANES, size)
        fills_vector = first + LANES <= states.shape[1]
        for t in range(len(durations)):
            for j in range(first, last):
                drive[0, j] = commands[t, j]
            if max_speed < np.inf:
                for j in range(first, last):
                    lowest = (-max_speed - states[-1, j]) / durations[t]
                    highest = (max_speed - states[-1, j]) / durations[t]
                    drive[0, j] = min(max(drive[0, j], lowest), highest)

            remaining = max(1, int(np.ceil(durations[t] / longest_substep - 1e-6)))
            substep = durations[t] / remaining
            while remaining:
                count = min(remaining, _SUBSTEPS_PER_LOOK)
                remaining -= count
                if fills_vector:
                    move_lanes(handle, first, states, drive, params, substep, count, uses)
                else:
                    for j in range(first, last):
                        move_one(handle, j, states, drive, params, substep, count, uses)
                note_breaches(uses, breached, first, last)
                for i in range(sizes(handle).cells):
                    for j in range(first, last):
                        swings[j] = max(swings[j], abs(states[i, j]))

            if len(history):
                for j in range(first, last):
                    for i in range(len(states)):
                        history[j, t, i] = states[i, j]


@compiled(allocates=False)
def escape_margins(handle: Handle, states: Floats, params: Floats, margins: Floats) -> None:
    """Fill `margins` (1, B). One is negative if its chain lacks the energy to leave its wells."""
    for j in range(margins.shape[1]):
        escape(handle, j, states, params, 0.0, margins)
