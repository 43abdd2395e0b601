"""Compiled episodes: many chains restarted, moved, judged and observed in one call.

Column `j` of each array belongs to environment `j`, which has its own stream of random numbers.
So an environment behaves the same alone, in any batch, and on any thread.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled
from gym_bistable.envs import task
from gym_bistable.envs.task import observe
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.kernels import advance, holds, sizes
from gym_bistable.physics.model import Rig
from gym_bistable.physics.tracing import constant

# What `step` returns.
OK, NAN_ACTION, UNRESOLVED = range(3)

# Columns that pass through every stage of a step together, while they are in the L1 cache.
_BLOCK = 128

RULES = np.dtype(
    [
        *((name, "f8") for name in ("dt", "max_command", "hold_time", "resolved_deformation")),
        *((name, "f8") for name in ("position_tolerance", "velocity_tolerance", "start_margin")),
        *((name, "f8") for name in ("position_noise", "velocity_noise", "force_noise", "spread")),
        *((name, "f8") for name in ("rest_share", "max_speed")),
        *((name, "i8") for name in ("rk4_substeps", "max_steps", "require_hold", "autoreset")),
    ]
)


class Episodes(NamedTuple):
    """The state of B environments. Kernels take it as a plain tuple, which dispatches faster."""

    rules: NDArray[np.void]  # (1,) of RULES
    nominal: Floats  # (P,) the model's parameters
    sensitivity: Floats  # (P,) see `Model`
    frame: Floats  # see `observation_frame`
    params: Floats  # (P, B) each chain's own parameters
    states: Floats  # (S, B)
    measured: Floats  # (S, B) the states with sensor noise, or the same array
    bits: Floats  # (n, B) the target, as 0 and 1
    drive: Floats  # (2, B) rows COMMAND, GAIN
    counters: NDArray[np.int64]  # (3, B) rows STEPS, ENDED, STREAM
    uses: Floats  # (G, B) of each limit, in the last step
    peak_use: Floats  # (1, B) of any limit, in the episode


COMMAND, GAIN = range(2)
STEPS, ENDED, STREAM = range(3)

_links = constant(lambda structure: structure.links)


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
def _well(rig: Rig, params: Floats, i: int, j: Any, bit: float) -> Any:
    s = sizes(rig)
    return bit * params[s.delta1 + i, j] - (1 - bit) * params[s.delta0 + i, j]


@register_jitable
def _restart(rig: Rig, e: Episodes, j: int, start: Floats, target: Floats) -> None:
    """Begin an episode. `start` and `target` are bits, or empty for a random choice."""
    rules, s = e.rules[0], sizes(rig)
    e.counters[STEPS, j] = e.counters[ENDED, j] = 0
    e.peak_use[0, j] = 0.0
    if rules.spread > 0:
        for row in range(len(e.nominal)):
            power = e.sensitivity[row]
            if power != 0:
                factor = 1 + rules.spread * _symmetric(e.counters, j)
                e.params[row, j] = e.nominal[row] * (factor if power > 0 else 1 / factor)
        if not s.stage:  # which goes where it is told
            e.drive[GAIN, j] = 1 + rules.spread * _symmetric(e.counters, j)

    for i in range(2 * s.links):
        e.states[i, j] = 0.0
    at_rest = len(start) > 0 or _uniform(e.counters, j) < rules.rest_share
    trivial = True
    while trivial:
        trivial = at_rest and (len(start) == 0 or len(target) == 0)
        for i in range(s.cells):
            e.bits[i, j] = target[i] if len(target) else 1.0 * (_uniform(e.counters, j) < 0.5)
            if at_rest:
                bit = start[i] if len(start) else 1.0 * (_uniform(e.counters, j) < 0.5)
                e.states[i, j] = _well(rig, e.params, i, j, bit)
                trivial = trivial and bit == e.bits[i, j]
            else:
                low = -e.params[s.delta0 + i, j] - rules.start_margin
                high = e.params[s.delta1 + i, j] + rules.start_margin
                e.states[i, j] = low + (high - low) * _uniform(e.counters, j)
                if i < s.free:
                    fastest = task.START_SPEED * rules.velocity_tolerance
                    e.states[s.links + i, j] = fastest * _symmetric(e.counters, j)


@register_jitable
def _measure(rig: Rig, e: Episodes, j: int) -> None:
    """Sensors see the free masses, so each error enters every link that touches that mass."""
    rules, s, links = e.rules[0], sizes(rig), _links(rig)
    for i in range(2 * s.links):
        e.measured[i, j] = e.states[i, j]
    for mass in range(s.free):
        error = rules.position_noise * _normal(e.counters, j)
        e.measured[s.links + mass, j] += rules.velocity_noise * _normal(e.counters, j)
        for i, (near, far) in enumerate(links):
            e.measured[i, j] += error * ((far == mass) - (near == mass))


@register_jitable
def _holds(rig: Rig, e: Episodes, j: int) -> bool:
    rules = e.rules[0]
    state, params = e.states[:, j].copy(), e.params[:, j].copy()
    return holds(rig, state, params, rules.dt, rules.rk4_substeps, rules.hold_time, 0.0)


@register_jitable
def _wreck(rig: Rig, e: Episodes, j: int) -> None:
    """A stage can stretch cubics past what any step resolves. That ends the episode, as broken."""
    rules, s = e.rules[0], sizes(rig)
    furthest = 0.9 * rules.resolved_deformation
    for i in range(s.links):
        e.states[i, j], e.states[s.links + i, j] = min(max(e.states[i, j], -furthest), furthest), 0
    e.counters[STEPS, j], e.peak_use[0, j] = max(e.counters[STEPS, j], rules.max_steps - 1), np.inf


@compiled()
def restart(
    rig: Rig,
    arrays: Any,
    chosen: NDArray[np.bool_],
    start: Floats,
    target: Floats,
    observations: NDArray[np.float32],
) -> None:
    """Begin a new episode in each `chosen` environment, and observe them all.

    `start` and `target` have one row of bits for all, or one for each.
    """
    e, s = Episodes(*arrays), sizes(rig)
    rules = e.rules[0]
    for j in range(len(chosen)):
        if chosen[j]:
            _restart(rig, e, j, start[j % len(start)], target[j % len(target)])
            if rules.position_noise > 0 or rules.velocity_noise > 0:
                _measure(rig, e, j)
        observe(e.frame, s.links, s.cells, e.measured, e.bits, j, observations)


@compiled()
def step(
    rig: Rig,
    arrays: Any,
    actions: Floats,
    observations: NDArray[np.float32],
    rewards: Floats,
    endings: NDArray[np.bool_],
    first: int,
    last: int,
) -> int:
    """Take one step in environments `first` to `last`.

    `endings` (2, B) receives arrival at the target, then truncation.
    """
    e, s = Episodes(*arrays), sizes(rig)
    rules, _, _, frame, params, states, measured, bits, drive, counters, uses, peak_use = arrays
    rule, anywhere = rules[0], e.nominal[:0]
    for j in range(first, last):
        if np.isnan(actions[j]):
            return NAN_ACTION

    all_resolved = True
    for low in range(first, last, _BLOCK):
        high = min(low + _BLOCK, last)
        # Unsigned indices spare every access a test for wrap-around.
        columns = range(np.uintp(low), np.uintp(high))
        for j in columns:
            drive[COMMAND, j] = min(max(actions[j], -1.0), 1.0) * rule.max_command * drive[GAIN, j]
        if rule.force_noise > 0:
            for j in range(low, high):
                if not (rule.autoreset and counters[ENDED, j]):  # as alone, where it takes no step
                    drive[COMMAND, j] += rule.force_noise * rule.max_command * _normal(counters, j)
        if s.stage:
            for j in columns:
                speed = states[2 * s.links - 1, j]
                drive[COMMAND, j] = task.governed(drive[COMMAND, j], speed, rule.max_speed, rule.dt)

        advance(rig, states, drive, params, rule.dt, rule.rk4_substeps, uses, low, high)

        for j in columns:
            cost, success, resolved = 0.0, True, True
            for i in range(s.links):
                offset, velocity = states[i, j] * (i < s.placed), states[s.links + i, j]
                if i < s.cells:
                    resolved &= abs(offset) < rule.resolved_deformation
                    offset -= _well(rig, params, i, j, bits[i, j])
                cost += task.penalty(offset, rule.position_tolerance)
                cost += task.penalty(velocity, rule.velocity_tolerance)
                success &= task.within(offset, rule.position_tolerance)
                success &= task.within(velocity, rule.velocity_tolerance)
            for i in range(s.gauges):
                cost += task.limit_penalty(uses[i, j])
                peak_use[0, j] = max(peak_use[0, j], uses[i, j])
            rewards[j], endings[0, j] = -cost, success
            if not s.stage:
                all_resolved &= resolved
            elif not resolved:
                _wreck(rig, e, np.intp(j))

        for j in columns:
            if rule.autoreset and counters[ENDED, j]:
                _restart(rig, e, np.intp(j), anywhere, anywhere)
                rewards[j], endings[0, j], endings[1, j] = 0.0, False, False
                continue
            if endings[0, j]:
                if rule.require_hold and not _holds(rig, e, np.intp(j)):
                    endings[0, j] = False
                else:
                    rewards[j] = task.SUCCESS_REWARD
            counters[STEPS, j] += 1
            endings[1, j] = counters[STEPS, j] >= rule.max_steps and not endings[0, j]
            counters[ENDED, j] = endings[0, j] or endings[1, j]

        if rule.position_noise > 0 or rule.velocity_noise > 0:
            for j in range(low, high):
                _measure(rig, e, j)
        for j in columns:
            observe(frame, s.links, s.cells, measured, bits, j, observations)
    return OK if all_resolved else UNRESOLVED
