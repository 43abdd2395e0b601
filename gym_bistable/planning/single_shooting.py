"""Direct single shooting: actions that bring chains into a box at a fixed time.

The actions are the only unknowns, and the states follow from them by simulation. The residual `r`
is how far the final state lies outside the box, and how far each step goes past a limit. One
sequence of actions may have to serve K chains, each with its own box.

Levenberg-Marquardt minimises `|r|²`. Most entries of `r` are zero, so its Jacobian `J` keeps only
the other rows, and a step is taken in the dual form `-Jᵀ (J Jᵀ + damping)⁻¹ r`. An array named
`rows` is `J`, with `r` as one more column.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.kernels import advance, linearise, padded
from gym_bistable.physics.model import Handle
from gym_bistable.planning import monitor
from gym_bistable.planning.least_squares import EASE, REFUSALS, STIFFEN, levenberg_marquardt
from gym_bistable.planning.problem import Problem
from gym_bistable.planning.settings import SHIFT_WEIGHT, SINGLE, SLEW_WEIGHT

# Up to this value of (numbers in a state)² times steps, an iteration takes under a third of a ms.
_SMALL_PROBLEM = 30_000
_ACTIVE_SET_SWEEPS = 5


class _Shooting(NamedTuple):
    """The fields of a `Problem` that compiled code reads, and the arrays that it writes."""

    start: Floats
    params: Floats
    gain: Floats
    jitter: Floats
    goal: Floats
    reach: Floats
    weight: Floats
    allowed: Floats
    dt: float
    substeps: int
    limit_weight: float

    states: Floats  # (S, K) at the present step
    commands: Floats  # (1, K) of the present step
    uses: Floats  # (G, K) of each limit, in the present step
    points: Floats  # (K, S + 1, padded T) each step's state and command
    residual: Floats  # (K, S + T G) the distance from the box, then each step's excess over limits


def solve(
    chain: Chain,
    problem: Problem,
    guess: Floats,
    enough: float,
    iterations: int = SINGLE.iterations,
) -> tuple[Floats, float]:
    """Return actions in [-1, 1] near `guess`, and their cost. The descent stops at `enough`."""
    size, n_chains = problem.start.shape
    shooting = _new_shooting(problem, steps=len(guess))
    is_simple = n_chains == 1 and chain.structure.unconstrained
    is_small = size**2 * len(guess) <= _SMALL_PROBLEM
    # Both loops give the same digits. The compiled one takes seconds more to compile, which pays
    # only in a pool of threads.
    if is_simple and is_small and threading.current_thread() is not threading.main_thread():
        monitor.check()
        params = shooting.params.ravel()
        weight = shooting.weight.ravel()
        stopping = enough, iterations, SINGLE.window, SINGLE.stalled
        return _compiled_levenberg_marquardt(
            chain.model.handle, shooting, params, weight, problem.coarse_substeps, stopping, guess
        )

    objective = _Objective(chain, problem, shooting)
    solver = SINGLE._replace(iterations=iterations)
    return levenberg_marquardt(objective.cost, objective.linearise, guess, enough, solver)


def _new_shooting(problem: Problem, steps: int) -> _Shooting:
    size, n_chains = problem.start.shape
    n_limits = len(problem.allowed)
    return _Shooting(
        start=problem.start,
        params=problem.params,
        gain=problem.gain,
        jitter=problem.jitter,
        goal=problem.goal,
        reach=problem.reach,
        weight=SINGLE.end_weight * problem.weight,
        allowed=problem.allowed,
        dt=problem.dt,
        substeps=problem.substeps,
        limit_weight=SINGLE.limit_weight,
        states=np.empty((size, n_chains)),
        commands=np.empty((1, n_chains)),
        uses=np.empty((n_limits, n_chains)),
        points=np.zeros((n_chains, size + 1, padded(steps))),
        residual=np.empty((n_chains, size + steps * n_limits)),
    )


class _Objective:
    """The least-squares problem, including the terms for a stage's jerk and final position."""

    def __init__(self, chain: Chain, problem: Problem, shooting: _Shooting) -> None:
        self.handle = chain.model.handle
        self.problem = problem
        self.shooting = shooting
        self.params_by_chain = shooting.params.T.copy()
        self.weight_by_chain = shooting.weight.T.copy()
        self.shift_weight = SHIFT_WEIGHT / chain.position_tolerance

    def cost(self, actions: Floats) -> float:
        """Return the cost of `actions`, and keep their states and residual for `linearise`."""
        problem = self.problem
        cost = _shoot(self.handle, self.shooting, actions)
        if problem.slew < np.inf:
            slew_residual = SLEW_WEIGHT * problem.slew_excess(actions)
            cost += float(np.sum(slew_residual**2))
        if problem.shift is not None:
            shift_error = problem.shift_row(actions)[-1]
            cost += float(self.shift_weight * shift_error) ** 2
        return cost

    def linearise(self, actions: Floats) -> Callable[[float], Floats]:
        """Return the function from a damping to the next actions. `cost` must have seen these."""
        problem = self.problem
        steps = len(actions)
        blocks = self._rows_of_chains(steps)
        if problem.slew < np.inf:
            excess = problem.slew_excess(actions)
            differences = np.eye(steps + 1, steps) - np.eye(steps + 1, steps, -1)
            blocks.append(SLEW_WEIGHT * np.column_stack([differences, excess])[excess != 0])
        if problem.shift is not None:
            blocks.append(self.shift_weight * problem.shift_row(actions)[None])
        rows = np.concatenate(blocks)
        has_limits = len(problem.allowed) > 0
        if has_limits and len(rows) > 2 * steps:
            # The triangle of a QR decomposition gives the same step from far fewer rows.
            rows = np.asarray(np.linalg.qr(rows, mode="r"))[:steps].copy()
        return partial(_take_step, actions, rows)

    def _rows_of_chains(self, steps: int) -> list[Floats]:
        """Return a block of `rows` for each chain whose residual is not zero."""
        shooting = self.shooting
        substeps = self.problem.coarse_substeps
        blocks = []
        for k, params in enumerate(self.params_by_chain):
            residual = shooting.residual[k]
            n_rows = np.count_nonzero(residual)
            if n_rows == 0:
                continue
            monitor.check()  # raises if the search is out of time
            jacobians = linearise(self.handle, shooting.points[k], params, shooting.dt, substeps)
            rows = np.empty((n_rows, steps + 1))
            weight = self.weight_by_chain[k]
            _fill_rows(jacobians, residual, weight, shooting.limit_weight, shooting.gain[k], rows)
            blocks.append(rows)
        return blocks


@compiled()
def _compiled_levenberg_marquardt(
    handle: Handle,
    shooting: _Shooting,
    params: Floats,
    weight: Floats,
    coarse_substeps: int,
    stopping: tuple[float, int, int, float],
    guess: Floats,
) -> tuple[Floats, float]:
    """Run all of `levenberg_marquardt` for one unconstrained chain, without Python's lock.

    On a small problem each kernel takes microseconds. Threads that came back to Python after each
    would spend longer in handing that lock over than in computing.

    `stopping` has the cost that is enough, the most iterations, the iterations between two checks
    of progress, and the share of the cost above which such a check gives up.
    """
    enough, iterations, window, stalled = stopping
    residual = shooting.residual[0]
    best = guess
    cost = _shoot(handle, shooting, best)
    earlier_cost = cost
    damping = 1.0 + cost
    for iteration in range(1, iterations + 1):
        if not enough < cost < np.inf:
            break
        n_rows = 0
        for i in range(len(residual)):
            if residual[i] != 0:
                n_rows += 1
        jacobians = linearise(handle, shooting.points[0], params, shooting.dt, coarse_substeps)
        rows = np.empty((n_rows, len(guess) + 1))
        _fill_rows(jacobians, residual, weight, shooting.limit_weight, shooting.gain[0], rows)
        for _ in range(REFUSALS):
            trial = _take_step(best, rows, damping)
            trial_cost = _shoot(handle, shooting, trial)
            if trial_cost < cost:
                best = trial
                cost = trial_cost
                damping /= EASE
                break
            damping *= STIFFEN
        else:  # every step was refused
            break
        if iteration % window == 0:
            if cost > stalled * earlier_cost:
                break
            earlier_cost = cost
    return best, cost


@compiled(allocates=False)
def _shoot(handle: Handle, shooting: _Shooting, actions: Floats) -> float:
    """Simulate every chain, fill `points` and `residual`, and return the squared residual."""
    states = shooting.states
    commands = shooting.commands
    uses = shooting.uses
    params = shooting.params
    size, n_chains = states.shape
    n_limits = len(uses)
    for k in range(n_chains):
        for i in range(size):
            states[i, k] = shooting.start[i, k]

    cost = 0.0
    for t in range(len(actions)):
        for k in range(n_chains):
            jitter = shooting.jitter[t, k] if len(shooting.jitter) else 0.0
            commands[0, k] = actions[t] * shooting.gain[k] + jitter
            shooting.points[k, size, t] = commands[0, k]
            for i in range(size):
                shooting.points[k, i, t] = states[i, k]
        advance(handle, states, commands, params, shooting.dt, shooting.substeps, uses, 0, n_chains)
        for limit in range(n_limits):
            for k in range(n_chains):
                excess = beyond(uses[limit, k], -np.inf, shooting.allowed[limit, k])
                excess *= shooting.limit_weight
                shooting.residual[k, size + t * n_limits + limit] = excess
                cost += excess * excess

    for k in range(n_chains):
        for i in range(size):
            offset = states[i, k] - shooting.goal[i, k]
            reach = shooting.reach[i, k]
            miss = beyond(offset, -reach, reach) * shooting.weight[i, k]
            shooting.residual[k, i] = miss
            cost += miss * miss
    return cost


@register_jitable(_nrt=False)
def beyond(x: float, low: float, high: float) -> float:
    """Return how far `x` lies outside an interval, with a sign. NaN stays NaN."""
    if low <= x <= high:
        return 0.0
    nearest = low if x < low else high
    return x - nearest


@compiled()
def _fill_rows(
    jacobians: Floats,
    residual: Floats,
    weight: Floats,
    limit_weight: float,
    gain: float,
    rows: Floats,
) -> None:
    """Fill a row for each nonzero entry of one chain's residual, by the discrete adjoint method.

    An entry's adjoint is its derivative by a step's state and command. Each step's Jacobian takes
    it one step back in time.
    """
    size = len(weight)
    n_rows = len(rows)
    steps = rows.shape[1] - 1
    n_limits = jacobians.shape[1] - size
    entry_of_row = np.empty(n_rows, np.intp)
    adjoint = np.zeros((size + 1, n_rows))
    earlier = np.zeros((size + 1, n_rows))

    row = 0
    for i in range(len(residual)):
        if residual[i] != 0:
            entry_of_row[row] = i
            rows[row, steps] = residual[i]
            if i < size:  # a distance from the box depends on the final state
                adjoint[i, row] = weight[i]
            row += 1

    for t in range(steps - 1, -1, -1):
        for j in range(size + 1):
            for row in range(n_rows):  # the adjoint of an excess over a limit begins at its step
                limit = entry_of_row[row] - size - t * n_limits
                begins = limit >= 0 and limit < n_limits
                earlier[j, row] = limit_weight * jacobians[j, size + limit, t] if begins else 0.0
            for i in range(size):
                derivative = jacobians[j, i, t]
                for row in range(n_rows):
                    earlier[j, row] += derivative * adjoint[i, row]
        for row in range(n_rows):
            rows[row, t] = earlier[size, row] * gain
        adjoint, earlier = earlier, adjoint


@register_jitable(_nrt=False, fastmath={"reassoc", "contract"})
def _dot(a: Floats, b: Floats, count: int) -> float:
    """Return the dot product of the first `count` entries."""
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@register_jitable(_nrt=False, error_model="numpy")
def _cholesky_solve(jacobian: Floats, damping: float, factor: Floats, y: Floats) -> None:
    """Replace `y` by `(J Jᵀ + damping)⁻¹ y`. At this size, a call of LAPACK would cost more."""
    n_rows, steps = jacobian.shape
    for i in range(n_rows):
        for j in range(i + 1):
            entry = _dot(jacobian[i], jacobian[j], steps) - _dot(factor[i], factor[j], j)
            if j < i:
                factor[i, j] = entry / factor[j, j]
            else:
                positive_part = entry * (entry > 0)  # rounding can make a pivot negative
                factor[i, i] = (positive_part + damping) ** 0.5
        y[i] = (y[i] - _dot(factor[i], y, i)) / factor[i, i]  # forward substitution
    for i in range(n_rows - 1, -1, -1):  # back substitution
        y[i] /= factor[i, i]
        for j in range(i):
            y[j] -= factor[i, j] * y[i]


@compiled()
def _take_step(actions: Floats, rows: Floats, damping: float) -> Floats:
    """Return the actions after a damped Gauss-Newton step, kept in [-1, 1] by an active-set method.

    An action that reaches its bound is pinned there, and the step is solved again without it.
    """
    n_rows = len(rows)
    steps = len(actions)
    jacobian = np.zeros((n_rows, steps))  # the columns of pinned actions are set to zero
    wanted = np.zeros(n_rows)  # the change of the residual that the free actions should make
    for row in range(n_rows):
        wanted[row] = -rows[row, steps]
        for t in range(steps):
            jacobian[row, t] = rows[row, t]

    cholesky_factor = np.zeros((n_rows, n_rows))
    multipliers = np.zeros(n_rows)
    is_pinned = np.zeros(steps)  # 0 or 1
    proposal = actions.copy()
    for sweep in range(_ACTIVE_SET_SWEEPS):
        # The first sweep only pins the actions that the gradient presses against their bound.
        takes_step = sweep > 0
        for row in range(n_rows):
            multipliers[row] = wanted[row]
        if takes_step:
            _cholesky_solve(jacobian, damping, cholesky_factor, multipliers)
        pinned_more = False
        for t in range(steps):
            if is_pinned[t]:
                continue
            change = 0.0
            for row in range(n_rows):
                change += jacobian[row, t] * multipliers[row]
            if takes_step:
                proposal[t] = actions[t] + change
                if proposal[t] > 1:
                    proposal[t] = 1.0
                elif proposal[t] < -1:
                    proposal[t] = -1.0
            if abs(proposal[t]) == 1.0 and change * proposal[t] > 0:
                is_pinned[t] = 1.0
                pinned_more = True
                for row in range(n_rows):
                    wanted[row] -= jacobian[row, t] * (proposal[t] - actions[t])
                    jacobian[row, t] = 0.0
        if takes_step and not pinned_more:
            break
    return proposal
