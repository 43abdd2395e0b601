"""Compiled motion: of one chain, of a batch, and their exact sensitivities.

A state is `(u_1..u_n, v_1..v_n)`, and a batch has one state per column. `params` is
`Chain.parameters`, or one column of them per chain. `springs` is a tuple of length n, which
makes Numba compile and cache each kernel once for each length of chain.
"""

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled
from gym_bistable.physics.equations import spring_energy
from gym_bistable.physics.tracing import LANES, differentiate_lanes, integrate_lanes, integrate_one

Floats = NDArray[np.float64]
Springs = tuple[int, ...]

register_jitable(spring_energy)


@register_jitable
def padded(columns: int) -> int:
    """`columns`, rounded up to whole vectors."""
    return (columns + LANES - 1) // LANES * LANES


@compiled()
def advance(
    springs: Springs,
    states: Floats,
    forces: Floats,
    params: Floats,
    dt: float,
    substeps: int,
    first: int,
    last: int,
) -> None:
    """Move columns `first` to `last` of `states` (2n, B) on by `dt`, under `forces` (1, B)."""
    split = last - (last - first) % LANES
    for column in range(first, split, LANES):
        integrate_lanes(springs, states, forces, params, dt / substeps, substeps, column)
    for column in range(split, last):
        integrate_one(springs, states, forces, params, dt / substeps, substeps, column)


@compiled()
def trajectory(
    springs: Springs,
    start: Floats,
    forces: Floats,
    durations: Floats,
    params: Floats,
    max_substep: float,
) -> Floats:
    """The states (T + 1, 2n) of one chain that feels each of T forces for its duration."""
    states = np.empty((len(forces) + 1, len(start)))
    state = start.copy()
    for t in range(len(forces) + 1):
        for i in range(len(state)):
            states[t, i] = state[i]
        if t < len(forces):
            substeps = max(1, int(np.ceil(durations[t] / max_substep - 1e-6)))
            integrate_one(springs, state, forces[t], params, durations[t] / substeps, substeps, 0)
    return states


@compiled()
def linearise(springs: Springs, points: Floats, params: Floats, dt: float, substeps: int) -> Floats:
    """The exact Jacobian of one control step at each column of `points` (2n + 1, B).

    A point is a state, then the force; B must be `padded`. In the result (2n + 1, 2n, B), entry
    `[j, i]` is the derivative of the next state's component `i` by the point's component `j`.
    """
    size, columns = points.shape
    jacobians = np.empty((size, size - 1, columns))
    direction = np.zeros(size)
    for j in range(size):
        direction[j] = 1.0
        out = jacobians[j]
        for column in range(0, columns, LANES):
            differentiate_lanes(
                springs, points, direction, params, dt / substeps, substeps, column, out
            )
        direction[j] = 0.0
    return jacobians


@register_jitable
def _trapped(state: Floats, params: Floats, clearance: float) -> bool:
    """Whether the chain lacks the energy to bring any spring to the edge of its well."""
    n = len(state) // 2
    excess, lowest_edge = 0.0, np.inf
    for i in range(n):
        k, delta0, delta1 = params[i], params[n + i], params[2 * n + i]
        well = delta1 if state[i] > 0 else -delta0
        floor = spring_energy(well, k, delta0, delta1)
        excess += spring_energy(state[i], k, delta0, delta1) - floor
        excess += 0.5 * state[n + i] ** 2 / params[3 * n + i]
        lowest_edge = min(lowest_edge, spring_energy(clearance * well, k, delta0, delta1) - floor)
    return excess < lowest_edge


@compiled()
def holds(
    springs: Springs, start: Floats, params: Floats, h: float, hold_time: float, clearance: float
) -> bool:
    """Whether no spring changes sign in `hold_time` without force, judged every `h` seconds.

    With a `clearance` above 0, each must also stay that share of its well's distance from zero.
    """
    n = len(springs)
    state = start.copy()
    for substep in range(int(np.ceil(hold_time / h - 1e-6)) + 1):
        for i in range(n):
            well = params[2 * n + i] if start[i] > 0 else -params[n + i]
            if not state[i] / well > clearance:
                return False
        # Without force the energy never rises, so a trapped chain holds for ever.
        if substep % 32 == 0 and _trapped(state, params, clearance):
            return True
        integrate_one(springs, state, 0.0, params, h, 1, 0)
    return True
