"""One compiled step of many episodes: the command, the motion, the reward and the observation."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled
from gym_bistable.envs import task
from gym_bistable.envs.episodes import ENDED, STEPS, Counters
from gym_bistable.physics.arithmetic import Floats, Number, choose, clip, larger, largest, magnitude
from gym_bistable.physics.dynamics.kernels import MAX_UTILISATION, control_step
from gym_bistable.physics.dynamics.tracing import LANES, Code, traced
from gym_bistable.physics.equations import System, total
from gym_bistable.physics.model import Handle
from gym_bistable.simulation.batch import GAIN
from gym_bistable.simulation.streams import Flags

Observations = NDArray[np.float32]

# What `step` returns: a sum of these, for what happened in any environment.
ARRIVED, UNRESOLVED, NAN_ACTION = 1, 2, 4

# The rows of a step's `work`. `MISS` is negative on arrival, and `RESOLVED` is usually positive.
WORK_ROWS = 5
COST, MISS, RESOLVED, ACTION, JITTER = range(WORK_ROWS)

TERMINATED, TRUNCATED = range(2)  # the rows of a step's `endings`


class Rules(NamedTuple):
    """The numbers of a step. Kernels take them in one array, with the observation's frame."""

    dt: Number
    substep: Number
    max_command: Number
    max_speed: Number
    position_tolerance: Number
    velocity_tolerance: Number
    resolved_deformation: Number
    limit_weight: Number


def _act(
    code: Code,
    numbers: Any,
    substeps: Any,
    work: Any,
    params: Any,
    states: Any,
    bits: Any,
    shifts: Any,
    drive: Any,
    uses: Any,
    peak_use: Any,
) -> None:
    """Apply the action for one control step, and store the step's cost and outcome in `work`."""
    system, structure = code.system(params), code.structure
    rules = Rules(*code.load(numbers, len(Rules._fields)))
    action, jitter = code.load(work, WORK_ROWS)[ACTION:]
    gain = code.load(drive, GAIN + 1)[GAIN]
    state = code.load(states, 2 * structure.size)
    command = clip(action, -1.0, 1.0) * rules.max_command * gain + jitter * rules.max_command
    if structure.stage:
        command = task.clip_to_max_speed(command, state[-1], rules.max_speed, rules.dt)
    state, used = control_step(code, system, state, command, rules.substep, substeps)

    offsets = _offsets_from_target(code, system, state, bits, shifts)
    tolerances = [rules.position_tolerance] * structure.size
    tolerances += [rules.velocity_tolerance] * structure.size
    judged = list(compress(zip(offsets, tolerances, strict=True), structure.judged))
    costs = [task.penalty(offset, tolerance) for offset, tolerance in judged]
    costs += [rules.limit_weight * task.limit_penalty(use) for use in used]
    miss = largest([task.outside(offset, tolerance) for offset, tolerance in judged])
    swing = largest([magnitude(deformation) for deformation in state[: structure.cells]])

    code.store(work, [total(costs), miss, rules.resolved_deformation - swing])
    code.store(states, state)
    code.store(drive, [command])
    if used:
        (earlier_peak,) = code.load(peak_use, 1)
        code.store(uses, used)
        code.store(peak_use, [larger(earlier_peak, largest(used))])


def _offsets_from_target(
    code: Code, system: System, state: list[Number], bits: Any, shifts: Any
) -> list[Number]:
    structure, p, _ = system
    offsets = list(state)
    for cell, bit in enumerate(code.load(bits, structure.cells)):
        offsets[cell] = state[cell] - choose(bit, p.delta1[cell], -p.delta0[cell])
    if structure.has_shifted_equilibria:
        true_shifts = code.load(shifts, len(state))
        offsets = [offset - shift for offset, shift in zip(offsets, true_shifts, strict=True)]
    return offsets


def _observe(code: Code, numbers: Any, states: Any, bits: Any, shifts: Any, out: Any) -> None:
    structure, links = code.structure, code.structure.size
    rule_count = len(Rules._fields)
    flat_frame = code.load(numbers, rule_count + task.FRAME_ROWS * links)[rule_count:]
    frame = [flat_frame[first : first + links] for first in range(0, len(flat_frame), links)]
    state = code.load(states, 2 * links)
    if structure.has_shifted_equilibria:
        modelled_shifts = code.load(shifts, 2 * len(state))[len(state) :]
        state = [value - shift for value, shift in zip(state, modelled_shifts, strict=True)]
    code.store_as_rows(out, task.observation(frame, state, code.load(bits, structure.cells)))


_act_lanes, _act_one = traced(_act, LANES), traced(_act, 1)
_observe_lanes, _observe_one = traced(_observe, LANES), traced(_observe, 1)


@compiled(allocates=False)
def observe(
    handle: Handle,
    chosen: Flags,
    numbers: Floats,
    states: Floats,
    bits: Floats,
    shifts: Floats,
    out: Observations,
) -> None:
    """Fill the `chosen` rows of `out` (B, size)."""
    for j in range(len(chosen)):
        if chosen[j]:
            _observe_one(handle, j, numbers, states, bits, shifts, out)


@compiled(allocates=False)
def step(
    handle: Handle,
    numbers: Floats,
    substeps: int,
    max_steps: Counters,
    end_on_breach: bool,
    actions: Floats,
    work: Floats,
    params: Floats,
    states: Floats,
    bits: Floats,
    shifts: Floats,
    drive: Floats,
    counters: Counters,
    uses: Floats,
    peak_use: Floats,
    observations: Observations,
    rewards: Floats,
    endings: Flags,
    first: int,
    last: int,
) -> int:
    """Take one step in the copies `first` to `last`, observe them, and return the events."""
    # Unsigned indices spare every access a test for wrap-around.
    copies = range(np.uintp(first), np.uintp(last))
    has_nan = False
    for j in copies:
        work[ACTION, j] = actions[j]
        has_nan |= np.isnan(actions[j])
    if has_nan:
        return NAN_ACTION

    end_of_vectors = last - (last - first) % LANES
    arrays = params, states, bits, shifts, drive, uses, peak_use
    for j in range(first, end_of_vectors, LANES):
        _act_lanes(handle, j, numbers, substeps, work, *arrays)
        _observe_lanes(handle, j, numbers, states, bits, shifts, observations)
    for j in range(end_of_vectors, last):
        _act_one(handle, j, numbers, substeps, work, *arrays)
        _observe_one(handle, j, numbers, states, bits, shifts, observations)

    any_arrived = any_unresolved = False
    for j in copies:
        steps = counters[STEPS, j] + 1
        arrived = work[MISS, j] < 0
        terminated = arrived
        truncated = steps >= max_steps[j]
        rewards[j] = task.SUCCESS_REWARD if arrived else -work[COST, j]
        if end_on_breach and peak_use[0, j] > MAX_UTILISATION:
            terminated = True
            rewards[j] = -task.BREACH_STEPS * work[COST, j]
        endings[TERMINATED, j] = terminated
        endings[TRUNCATED, j] = truncated
        counters[STEPS, j] = steps
        counters[ENDED, j] = terminated | truncated
        any_arrived |= arrived
        any_unresolved |= not work[RESOLVED, j] > 0  # which includes NaN
    return (ARRIVED if any_arrived else 0) | (UNRESOLVED if any_unresolved else 0)
