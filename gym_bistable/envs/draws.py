"""The compiled random draws of episodes: varied values, starts, targets and revisited states."""

from numba.extending import register_jitable

from gym_bistable.common.jit import compiled
from gym_bistable.envs.episodes import ENDED, STEPS, VISITED_SLOTS, Counters
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.simulation.streams import Flags, Streams, uniform

_VISITED_STEPS = 1024  # a copy's visited states come from about this many of its last steps
_KEPT_TARGETS = 0.5  # the share of revisits that keep the target of the earlier episode


@compiled(allocates=False)
def draw_values(chosen: Flags, streams: Streams, low: Floats, high: Floats, out: Floats) -> None:
    """Draw a number from each range, for each `chosen` copy."""
    for j in range(len(chosen)):
        if chosen[j]:
            for i in range(len(low)):
                out[i, j] = low[i] + (high[i] - low[i]) * uniform(streams, j)


@register_jitable(_nrt=False)
def _given_or_random_bit(given: Floats, i: int, streams: Streams, j: int) -> float:
    if len(given):
        return given[i, j]
    return 1.0 if uniform(streams, j) < 0.5 else 0.0


@compiled(allocates=False)
def draw_starts(
    chosen: Flags,
    streams: Streams,
    start: Floats,
    target: Floats,
    wells: Floats,
    rest_share: float,
    reach: Floats,
    free_masses: int,
    states: Floats,
    bits: Floats,
    counters: Counters,
    uses: Floats,
    peak_use: Floats,
) -> None:
    """Give each `chosen` copy a start and a target, and clear its counts.

    `wells` (2n, B) is `delta0`, then `delta1`. A start that is not at rest lies up to a margin past
    the wells, and each free mass of a cell has a speed. `reach` (2, B or 1) bounds those two.
    """
    n, links = len(bits), len(states) // 2
    is_given_whole = len(start) > 0 and len(target) > 0
    for j in range(len(chosen)):
        if not chosen[j]:
            continue
        counters[STEPS, j] = counters[ENDED, j] = 0
        peak_use[0, j] = 0.0
        for i in range(len(uses)):
            uses[i, j] = 0.0
        for i in range(len(states)):
            states[i, j] = 0.0

        if len(start) > 0 or uniform(streams, j) < rest_share:
            draws_again = True
            while draws_again:  # until the start differs from the target
                draws_again = not is_given_whole
                for i in range(n):
                    bits[i, j] = _given_or_random_bit(target, i, streams, j)
                    bit = _given_or_random_bit(start, i, streams, j)
                    states[i, j] = wells[n + i, j] if bit else -wells[i, j]
                    draws_again &= bit == bits[i, j]
            continue

        column = min(j, reach.shape[1] - 1)
        margin, fastest = reach[0, column], reach[1, column]
        for i in range(n):
            bits[i, j] = _given_or_random_bit(target, i, streams, j)
            low, high = -wells[i, j] - margin, wells[n + i, j] + margin
            states[i, j] = low + (high - low) * uniform(streams, j)
            if i < free_masses:
                states[links + i, j] = fastest * (2 * uniform(streams, j) - 1)


@compiled(allocates=False)
def remember_states(
    chosen: Flags, streams: Streams, states: Floats, bits: Floats, visited: Floats
) -> None:
    """Now and then, keep a `chosen` copy's state and target in a random slot of `visited`."""
    for j in range(len(chosen)):
        if not chosen[j]:
            continue
        slot = int(uniform(streams, j) * _VISITED_STEPS)
        if slot >= VISITED_SLOTS:
            continue
        flag = slot * (1 + len(states) + len(bits))
        visited[flag, j] = 1.0
        for i in range(len(states)):
            visited[flag + 1 + i, j] = states[i, j]
        for i in range(len(bits)):
            visited[flag + 1 + len(states) + i, j] = bits[i, j]


@compiled(allocates=False)
def revisit_states(
    chosen: Flags,
    streams: Streams,
    share: float,
    may_keep_target: bool,
    visited: Floats,
    states: Floats,
    bits: Floats,
) -> None:
    """Move a `share` of the `chosen` copies to a visited state, some with its old target too."""
    for j in range(len(chosen)):
        if not chosen[j] or uniform(streams, j) >= share:
            continue
        slot = int(uniform(streams, j) * VISITED_SLOTS)
        flag = slot * (1 + len(states) + len(bits))
        if not visited[flag, j]:
            continue
        for i in range(len(states)):
            states[i, j] = visited[flag + 1 + i, j]
        if may_keep_target and uniform(streams, j) < _KEPT_TARGETS:
            for i in range(len(bits)):
                bits[i, j] = visited[flag + 1 + len(states) + i, j]
