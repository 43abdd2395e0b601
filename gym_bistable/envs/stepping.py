"""Compiled episodes: many chains restarted, moved, judged and observed in one call.

Column `j` of each array belongs to environment `j`, which has its own stream of random numbers.
So an environment behaves the same alone, in any batch, and on any thread.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled
from gym_bistable.envs.task import START_SPEED, SUCCESS_REWARD, observe, penalty, within
from gym_bistable.physics.kernels import Floats, Springs, advance, holds

# What `step` returns.
OK, NAN_ACTION, UNRESOLVED = range(3)

# Columns that pass through every stage of a step together, while they are in the L1 cache.
_BLOCK = 128

RULES = np.dtype(
    [
        *((name, "f8") for name in ("dt", "max_force", "hold_time", "resolved_deformation")),
        *((name, "f8") for name in ("position_tolerance", "velocity_tolerance", "start_margin")),
        *((name, "f8") for name in ("position_noise", "velocity_noise", "force_noise", "spread")),
        ("rest_share", "f8"),
        *((name, "i8") for name in ("rk4_substeps", "max_steps", "require_hold", "autoreset")),
    ]
)


class Episodes(NamedTuple):
    """The state of B environments. Kernels take it as a plain tuple, which dispatches faster."""

    rules: NDArray[np.void]  # (1,) of RULES
    nominal: Floats  # (5n,) the model's parameters
    frame: Floats  # (5, n) see `observation_frame`
    params: Floats  # (5n, B) each chain's own parameters
    states: Floats  # (2n, B)
    measured: Floats  # (2n, B) the states with sensor noise, or the same array
    bits: Floats  # (n, B) the target, as 0 and 1
    drive: Floats  # (2, B) the force (N), then the actuator's gain
    counters: NDArray[np.int64]  # (3, B) rows STEPS, ENDED, STREAM


STEPS, ENDED, STREAM = range(3)


@register_jitable
def _uniform(counters: Any, j: int) -> float:
    """The next number in [0, 1) of environment `j`, by SplitMix64."""
    z = np.uint64(counters[STREAM, j]) + np.uint64(0x9E3779B97F4A7C15)
    counters[STREAM, j] = np.int64(z)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@register_jitable
def _symmetric(counters: Any, j: int) -> float:
    return 2 * _uniform(counters, j) - 1


@register_jitable
def _normal(counters: Any, j: int) -> Any:
    radius = np.sqrt(-2 * np.log(1 - _uniform(counters, j)))
    return radius * np.cos(2 * np.pi * _uniform(counters, j))


@register_jitable(inline="always")
def _well(params: Floats, n: int, i: int, j: Any, bit: float) -> Any:
    return bit * params[2 * n + i, j] - (1 - bit) * params[n + i, j]


@register_jitable
def _restart(e: Episodes, j: int, start: Floats, target: Floats) -> None:
    """Begin an episode. `start` and `target` are bits, or empty for a random choice."""
    rules, n = e.rules[0], len(e.bits)
    e.counters[STEPS, j] = e.counters[ENDED, j] = 0
    if rules.spread > 0:
        for row in range(5 * n):
            factor = 1 + rules.spread * _symmetric(e.counters, j)
            e.params[row, j] = e.nominal[row] * (1 / factor if row // n == 3 else factor)
        e.drive[1, j] = 1 + rules.spread * _symmetric(e.counters, j)

    at_rest = len(start) > 0 or _uniform(e.counters, j) < rules.rest_share
    trivial = True
    while trivial:
        trivial = at_rest and (len(start) == 0 or len(target) == 0)
        for i in range(n):
            e.bits[i, j] = target[i] if len(target) else 1.0 * (_uniform(e.counters, j) < 0.5)
            if at_rest:
                bit = start[i] if len(start) else 1.0 * (_uniform(e.counters, j) < 0.5)
                e.states[i, j], e.states[n + i, j] = _well(e.params, n, i, j, bit), 0.0
                trivial = trivial and bit == e.bits[i, j]
            else:
                low = -e.params[n + i, j] - rules.start_margin
                high = e.params[2 * n + i, j] + rules.start_margin
                e.states[i, j] = low + (high - low) * _uniform(e.counters, j)
                fastest = START_SPEED * rules.velocity_tolerance
                e.states[n + i, j] = fastest * _symmetric(e.counters, j)


@register_jitable
def _measure(e: Episodes, j: int) -> None:
    rules, n = e.rules[0], len(e.bits)
    nearer_error = 0.0
    for i in range(n):
        # Sensors see the masses, so each error enters the two springs on either side.
        error = rules.position_noise * _normal(e.counters, j)
        e.measured[i, j] = e.states[i, j] + error - nearer_error
        e.measured[n + i, j] = e.states[n + i, j] + rules.velocity_noise * _normal(e.counters, j)
        nearer_error = error


@register_jitable
def _holds(springs: Springs, e: Episodes, j: int) -> bool:
    rules = e.rules[0]
    state, params = e.states[:, j].copy(), e.params[:, j].copy()
    return holds(springs, state, params, rules.dt / rules.rk4_substeps, rules.hold_time, 0.0)


@compiled()
def restart(
    arrays: Any, chosen: NDArray[np.bool_], start: Floats, target: Floats, observations: Any
) -> None:
    """Begin a new episode in each `chosen` environment, and observe them all.

    `start` and `target` have one row of bits for all, or one for each.
    """
    e = Episodes(*arrays)
    rules = e.rules[0]
    for j in range(len(chosen)):
        if chosen[j]:
            _restart(e, j, start[j % len(start)], target[j % len(target)])
            if rules.position_noise > 0 or rules.velocity_noise > 0:
                _measure(e, j)
        observe(e.frame, len(e.bits), e.measured, e.bits, j, observations)


@compiled()
def step(
    springs: Springs,
    arrays: Any,
    actions: Floats,
    observations: Any,
    rewards: Floats,
    endings: NDArray[np.bool_],
    first: int,
    last: int,
) -> int:
    """Take one step in environments `first` to `last`.

    `endings` (2, B) receives success, then truncation.
    """
    e = Episodes(*arrays)
    rules, _, frame, params, states, measured, bits, drive, counters = arrays
    rule, n = rules[0], len(springs)
    anywhere = e.nominal[:0]
    for j in range(first, last):
        if np.isnan(actions[j]):
            return NAN_ACTION

    resolved = True
    for low in range(first, last, _BLOCK):
        high = min(low + _BLOCK, last)
        # Unsigned indices spare every access a test for wrap-around.
        columns = range(np.uintp(low), np.uintp(high))
        for j in columns:
            drive[0, j] = min(max(actions[j], -1.0), 1.0) * rule.max_force * drive[1, j]
        if rule.force_noise > 0:
            for j in range(low, high):
                if not (rule.autoreset and counters[ENDED, j]):  # as alone, where it takes no step
                    drive[0, j] += rule.force_noise * rule.max_force * _normal(counters, j)

        advance(springs, states, drive, params, rule.dt, rule.rk4_substeps, low, high)

        for j in columns:
            cost, success = 0.0, True
            for i in range(n):
                offset = states[i, j] - _well(params, n, i, j, bits[i, j])
                velocity = states[n + i, j]
                cost += penalty(offset, rule.position_tolerance)
                cost += penalty(velocity, rule.velocity_tolerance)
                success &= within(offset, rule.position_tolerance)
                success &= within(velocity, rule.velocity_tolerance)
                resolved &= abs(states[i, j]) < rule.resolved_deformation
            rewards[j], endings[0, j] = -cost, success

        for j in columns:
            if rule.autoreset and counters[ENDED, j]:
                _restart(e, np.intp(j), anywhere, anywhere)
                rewards[j], endings[0, j], endings[1, j] = 0.0, False, False
                continue
            if endings[0, j]:
                if rule.require_hold and not _holds(springs, e, np.intp(j)):
                    endings[0, j] = False
                else:
                    rewards[j] = SUCCESS_REWARD
            counters[STEPS, j] += 1
            endings[1, j] = counters[STEPS, j] >= rule.max_steps and not endings[0, j]
            counters[ENDED, j] = endings[0, j] or endings[1, j]

        if rule.position_noise > 0 or rule.velocity_noise > 0:
            for j in range(low, high):
                _measure(e, j)
        for j in columns:
            observe(frame, n, measured, bits, j, observations)
    return OK if resolved else UNRESOLVED
