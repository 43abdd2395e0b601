"""The state of many episodes, and all that is left to chance in them: starts, errors and noise.

Column `j` of each array belongs to environment `j`, which has its own stream of random numbers.
So an environment behaves the same alone, in any batch, and on any thread.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Floats

Flags = NDArray[np.bool_]
Counters = NDArray[np.int64]

COMMAND, GAIN = range(2)
STEPS, ENDED, STREAM = range(3)

# Each copy remembers this many states, from about its last `_VISITED_STEPS` steps. A slot is a flag
# that says whether it is filled, and then a state.
VISITED_SLOTS = 32
_VISITED_STEPS = 1024


class Episodes(NamedTuple):
    """Of B environments, in the first B columns of each array."""

    params: Floats  # (P, B) each chain's own parameters
    states: Floats  # (S, B)
    measured: Floats  # (S, B) the states as sensors give them, or the same array
    bits: Floats  # (n, B) the target, as 0 and 1
    shifts: Floats  # (2 S, B) of the target under loads, true and then modelled; or no rows
    drive: Floats  # (2, B) rows COMMAND, GAIN
    counters: Counters  # (3, B) rows STEPS, ENDED, STREAM
    uses: Floats  # (G, B) of each limit, in the last step
    peak_use: Floats  # (1, B) of any limit, in the episode
    late: Floats  # (delay * S, B) readings that have yet to come in
    memory: Floats  # (M, B) the `Estimator`'s, or no rows
    varied: Floats  # (V, B) the values drawn for `vary`
    visited: Floats  # (VISITED_SLOTS * (1 + S), B) earlier states to start from, or no rows


@register_jitable(_nrt=False)
def _uniform(counters: Counters, j: int) -> float:
    """The next number in [0, 1) of environment `j`, by SplitMix64."""
    z = np.uint64(counters[STREAM, j]) + np.uint64(0x9E3779B97F4A7C15)
    counters[STREAM, j] = np.int64(z)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.float64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@register_jitable(_nrt=False)
def _normal(counters: Counters, j: int) -> float:
    radius = np.sqrt(-2 * np.log(1 - _uniform(counters, j)))
    return radius * np.cos(2 * np.pi * _uniform(counters, j))


@compiled(allocates=False)
def draw_values(chosen: Flags, counters: Counters, low: Floats, high: Floats, out: Floats) -> None:
    """For each `chosen` environment, a number from each range."""
    for j in range(len(chosen)):
        for i in range(len(low) if chosen[j] else 0):
            out[i, j] = low[i] + (high[i] - low[i]) * _uniform(counters, j)


@compiled(allocates=False)
def draw_errors(
    chosen: Flags,
    counters: Counters,
    spread: float,
    nominal: Floats,
    sensitivity: Floats,
    params: Floats,
    gains: Floats,
) -> None:
    """New `params` for each `chosen` chain. `gains` is the drive's row, or empty for a stage.

    `nominal` has a column for each chain, or one for all.
    """
    for j in range(len(chosen)):
        if not chosen[j]:
            continue
        own = min(j, nominal.shape[1] - 1)
        for row in range(len(nominal)):
            if sensitivity[row] != 0:
                factor = 1 + spread * (2 * _uniform(counters, j) - 1)
                factor = factor if sensitivity[row] > 0 else 1 / factor
                params[row, j] = nominal[row, own] * factor
        if len(gains):
            gains[j] = 1 + spread * (2 * _uniform(counters, j) - 1)


@compiled(allocates=False)
def draw_starts(
    chosen: Flags,
    counters: Counters,
    start: Floats,
    target: Floats,
    wells: Floats,
    states: Floats,
    bits: Floats,
    uses: Floats,
    peak_use: Floats,
    rest_share: float,
    reach: Floats,
    free: int,
) -> None:
    """Begin an episode in each `chosen` environment.

    `start` and `target` are bits (n, B), with no rows for a random choice. `wells` (2n, B) is
    `delta0`, then `delta1`. A start that is not at rest lies up to a margin past the wells, and
    each of the `free` masses of a cell has a speed. `reach` (2, B or 1) bounds those two.
    """
    n, links = len(bits), len(states) // 2
    for j in range(len(chosen)):
        if not chosen[j]:
            continue
        own = min(j, reach.shape[1] - 1)
        margin, fastest = reach[0, own], reach[1, own]
        counters[STEPS, j] = counters[ENDED, j] = 0
        peak_use[0, j] = 0.0
        for i in range(len(uses)):
            uses[i, j] = 0.0
        for i in range(2 * links):
            states[i, j] = 0.0
        at_rest = len(start) > 0 or _uniform(counters, j) < rest_share
        trivial = True
        while trivial:
            trivial = at_rest and len(start) * len(target) == 0
            for i in range(n):
                bits[i, j] = target[i, j] if len(target) else 1.0 * (_uniform(counters, j) < 0.5)
                low, high = -wells[i, j], wells[n + i, j]
                if at_rest:
                    bit = start[i, j] if len(start) else 1.0 * (_uniform(counters, j) < 0.5)
                    states[i, j] = high if bit else low
                    trivial &= bit == bits[i, j]
                else:
                    low, high = low - margin, high + margin
                    states[i, j] = low + (high - low) * _uniform(counters, j)
                    if i < free:
                        states[links + i, j] = fastest * (2 * _uniform(counters, j) - 1)


@compiled(allocates=False)
def remember_states(chosen: Flags, counters: Counters, states: Floats, visited: Floats) -> None:
    """Now and then, keep the state of a `chosen` copy in a random one of its `visited` slots."""
    for j in range(len(chosen)):
        if not chosen[j]:
            continue
        slot = int(_uniform(counters, j) * _VISITED_STEPS)
        if slot < VISITED_SLOTS:
            flag = slot * (1 + len(states))
            visited[flag, j] = 1.0
            for i in range(len(states)):
                visited[flag + 1 + i, j] = states[i, j]


@compiled(allocates=False)
def revisit_states(
    chosen: Flags, counters: Counters, share: float, visited: Floats, states: Floats
) -> None:
    """Move a `share` of the `chosen` copies to a state that they have `visited` before."""
    for j in range(len(chosen)):
        if not chosen[j] or _uniform(counters, j) >= share:
            continue
        slot = int(_uniform(counters, j) * VISITED_SLOTS)
        flag = slot * (1 + len(states))
        if visited[flag, j]:
            for i in range(len(states)):
                states[i, j] = visited[flag + 1 + i, j]


@compiled(allocates=False)
def draw_jitter(chosen: Flags, counters: Counters, deviation: float, jitter: Floats) -> None:
    """What is added to the next action of each `chosen` environment."""
    for j in range(len(chosen)):
        if chosen[j]:
            jitter[j] = deviation * _normal(counters, j)


@compiled(allocates=False)
def measure(
    chosen: Flags,
    counters: Counters,
    position_noise: float,
    velocity_noise: float,
    incidence: Floats,
    states: Floats,
    measured: Floats,
) -> None:
    """Sensors see the free masses, whose columns of the `incidence` matrix are given."""
    links, free = incidence.shape
    for j in range(len(chosen)):
        if not chosen[j]:
            continue
        for i in range(2 * links):
            measured[i, j] = states[i, j]
        for mass in range(free):
            error = position_noise * _normal(counters, j)
            measured[links + mass, j] += velocity_noise * _normal(counters, j)
            for i in range(links):
                measured[i, j] += error * incidence[i, mass]
