"""Compiled functions that move one chain or a batch, and that give exact derivatives.

A state has S numbers, ordered as `structure.py` says, and a batch has one state in each column.
`handle` and `params` are those of a `Model`, and `params` may have a column for each chain.

`uses` has a row for each of a chain's G limits. A use is the share of a limit that the motion
takes up, so the limit is broken above 1. Each row keeps the highest use at the end of any substep.

A function whose first argument is `code` is turned into machine code by `tracing.traced`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Dual, Floats, Number, choose, larger, largest
from gym_bistable.physics.dynamics.tracing import LANES, Code, constant, traced
from gym_bistable.physics.equations import (
    Numbers,
    System,
    energy,
    limit_uses,
    rk4,
    spring_energy,
)
from gym_bistable.physics.model import Handle, Signature

MAX_UTILISATION = 1 + 1e-9  # the highest use that is within a limit: the excess is rounding

SUBSTEP_ROUNDING = 1e-6  # a duration this far past a whole number of substeps needs no further one

_ESCAPE_TEST_INTERVAL = 32  # substeps between two tests of whether a chain is trapped for good
_GUESSED_ENERGY_FACTOR = 3.0  # a curve's guessed branch may store more energy than its law says
_SETTLED_STAGE = 1e-12  # a stage's squared distance from its command, as a share of `delta0`²


class Sizes(NamedTuple):
    """The facts about a chain's structure that compiled code can use as constants."""

    cells: int
    n_limits: int
    stage: bool
    biased: bool
    delta0_row: int  # the row of `params` that has the first cell's `delta0`
    delta1_row: int


@constant
def sizes(signature: Signature) -> Sizes:
    """Return a chain's `Sizes`. Callers pass its handle, from which `constant` finds the rest."""
    structure = signature.structure
    return Sizes(
        cells=structure.cells,
        n_limits=structure.n_limits,
        stage=structure.stage,
        biased=structure.biased,
        delta0_row=signature.rows["delta0"].start,
        delta1_row=signature.rows["delta1"].start,
    )


def _substep(system: System, state_and_uses: Numbers, command: Number, h: Number) -> Numbers:
    """Take one RK4 step of `h` seconds, and update the highest uses, which follow the state."""
    state_size = 2 * system.structure.size
    state = rk4(system, state_and_uses[:state_size], command, h)
    highest_uses = map(larger, state_and_uses[state_size:], limit_uses(system, state))
    return [*state, *highest_uses]


def control_step(
    code: Code, system: System, state: Numbers, command: Number, h: Number, times: Any
) -> tuple[list[Number], list[Number]]:
    """Return the state after `times` substeps of `h` seconds, and the highest uses on the way."""

    def substep(state_and_uses: Numbers) -> Numbers:
        return _substep(system, state_and_uses, command, h)

    no_uses = [0.0] * system.structure.n_limits
    end = list(code.repeat(times, substep, [*state, *no_uses]))
    return end[: len(state)], end[len(state) :]


def _move(
    code: Code, states: Any, commands: Any, params: Any, h: Any, substeps: Any, uses: Any
) -> None:
    """Advance `states` in place by `substeps` of `h` seconds, and store the highest `uses`."""
    (command,) = code.load(commands, 1)
    (substep_length,) = code.load(h, 1)
    start = code.load(states, 2 * code.structure.size)
    system = code.system(params)
    end, highest_uses = control_step(code, system, start, command, substep_length, substeps)
    code.store(states, end)
    code.store(uses, highest_uses)


def _differentiate(
    code: Code, point: Any, direction: Any, params: Any, h: Any, substeps: Any, out: Any
) -> None:
    """Store in `out` the derivative of a control step's state and uses along a `direction`.

    `point` and `direction` each have a state, then a command.
    """
    system = code.system(params)
    (substep_length,) = code.load(h, 1)
    state_size = 2 * system.structure.size
    *state, command = code.load(point, state_size + 1)
    *state_slopes, command_slope = code.load(direction, state_size + 1)
    no_uses = [0.0] * system.structure.n_limits
    n_values = state_size + len(no_uses)

    def substep(values_and_slopes: Numbers) -> Numbers:
        duals = list(map(Dual, values_and_slopes[:n_values], values_and_slopes[n_values:]))
        after = _substep(system, duals, Dual(command, command_slope), substep_length)
        return [dual.value for dual in after] + [dual.slope for dual in after]

    end = code.repeat(substeps, substep, [*state, *no_uses, *state_slopes, *no_uses])
    code.store(out, end[n_values:])


def _escape(code: Code, states: Any, params: Any, clearance: Any, out: Any) -> None:
    """Store in `out` a margin that is negative only if the undriven chain is trapped for good.

    It is trapped if its energy is too low to take a spring to a limit or to the edge of its well.
    That edge lies at the share `clearance` of the way from the barrier to the well.
    """
    system = code.system(params)
    (edge_share,) = code.load(clearance, 1)
    structure = system.structure
    p = system.p
    state = code.load(states, 2 * structure.size)

    spare_energy = energy(system, state)
    escape_energies = list(p.quiet_energy)
    for cell in range(structure.cells):
        well = choose(state[cell], p.delta1[cell], -p.delta0[cell])
        well_energy = spring_energy(system, cell, well)
        spare_energy = spare_energy - well_energy
        escape_energies.append(spring_energy(system, cell, well * edge_share) - well_energy)
    if "shape" in structure.terms:
        spare_energy = spare_energy * _GUESSED_ENERGY_FACTOR
    margins = [spare_energy - needed for needed in escape_energies]

    for stiffness in p.servo_stiffness:  # a stage does work until it has caught up with its command
        speed = state[structure.size + structure.driven]
        behind = state[structure.servo_coordinate]
        unsettled = behind * behind * stiffness + speed * speed
        margins.append(unsettled - p.delta0[0] * p.delta0[0] * stiffness * _SETTLED_STAGE)
    code.store(out, [largest(margins)])


move_one = traced(_move, lanes=1)
move_lanes = traced(_move, lanes=LANES)
differentiate_lanes = traced(_differentiate, lanes=LANES, copies=2)
escape = traced(_escape, lanes=1)


@register_jitable
def padded(columns: int) -> int:
    """Round a number of columns up to a multiple of `LANES`."""
    return (columns + LANES - 1) // LANES * LANES


@compiled(allocates=False)
def advance(
    handle: Handle,
    states: Floats,
    commands: Floats,
    params: Floats,
    dt: float,
    substeps: int,
    uses: Floats,
    first: int,
    last: int,
) -> None:
    """Move columns `first` to `last` of `states` (S, B) on by `dt`, under `commands` (1, B)."""
    h = dt / substeps
    first_leftover = last - (last - first) % LANES
    for column in range(first, first_leftover, LANES):
        move_lanes(handle, column, states, commands, params, h, substeps, uses)
    for column in range(first_leftover, last):
        move_one(handle, column, states, commands, params, h, substeps, uses)


@compiled()
def trajectory(
    handle: Handle,
    start: Floats,
    commands: Floats,
    durations: Floats,
    params: Floats,
    max_substep: float,
) -> tuple[Floats, Floats]:
    """Return the states (T + 1, S) and the uses (T, G) of one chain under T commands."""
    states = np.empty((len(commands) + 1, len(start)))
    uses = np.empty((len(commands), sizes(handle).n_limits))
    state = start.copy()
    for t in range(len(commands) + 1):
        for i in range(len(state)):
            states[t, i] = state[i]
        if t < len(commands):
            substeps = max(1, int(np.ceil(durations[t] / max_substep - SUBSTEP_ROUNDING)))
            h = durations[t] / substeps
            move_one(handle, 0, state, commands[t], params, h, substeps, uses[t])
    return states, uses


@compiled()
def linearise(handle: Handle, points: Floats, params: Floats, dt: float, substeps: int) -> Floats:
    """Return the exact Jacobian of one control step at each column of `points` (S + 1, B).

    A point is a state, then the command, and B must be `padded`. The outputs are the next state,
    then the uses. Entry `[j, i]` of the result (S + 1, S + G, B) is the derivative of output `i`
    by component `j` of the point.
    """
    point_size, n_columns = points.shape
    n_outputs = point_size - 1 + sizes(handle).n_limits
    jacobians = np.empty((point_size, n_outputs, n_columns))
    h = dt / substeps
    direction = np.zeros(point_size)
    for j in range(point_size):
        direction[j] = 1.0
        derivatives = jacobians[j]
        for column in range(0, n_columns, LANES):
            differentiate_lanes(handle, column, points, direction, params, h, substeps, derivatives)
        direction[j] = 0.0
    return jacobians


@compiled()
def holds(
    handle: Handle,
    start: Floats,
    params: Floats,
    dt: float,
    substeps: int,
    hold_time: float,
    clearance: float,
) -> bool:
    """Return whether, with the drive off, no spring flips or breaks a limit in `hold_time`.

    A stage that still moves is stopped in one control step. With a `clearance` above 0, each spring
    must also keep that share of its well's distance from the barrier.
    """
    structure = sizes(handle)
    h = dt / substeps
    state = start.copy()
    out = np.zeros(structure.n_limits + 1)  # takes the uses, or the one margin of `escape`
    braking_command = -start[-1] / dt if structure.stage else 0.0
    total_substeps = int(np.ceil(hold_time / h - SUBSTEP_ROUNDING))
    for substep in range(total_substeps + 1):
        for cell in range(structure.cells):
            if start[cell] > 0:
                well = params[structure.delta1_row + cell]
            else:
                well = -params[structure.delta0_row + cell]
            if not state[cell] / well > clearance:  # NaN fails too
                return False
        command = braking_command if substep < substeps else 0.0
        # With the drive off the energy never rises, so a trapped chain holds for ever.
        if substep % _ESCAPE_TEST_INTERVAL == 0 and command == 0 and not structure.biased:
            escape(handle, 0, state, params, clearance, out)
            if out[0] < 0:
                return True
        move_one(handle, 0, state, command, params, h, 1, out)
        for limit in range(structure.n_limits):
            if out[limit] > MAX_UTILISATION:
                return False
    return True
