"""Commands that bring chains into a box at a fixed time: single shooting, by Levenberg-Marquardt.

The residual is how far the final state lies outside the box, and how far each step goes past
a limit. One protocol may have to serve many scenarios, each with its own box.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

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

# Of (numbers in a state)² times steps. Below it, an iteration takes under a third of a millisecond.
_SMALL_PROBLEM = 30_000


def solve(
    chain: Chain, p: Problem, guess: Floats, enough: float, iterations: int = SINGLE.iterations
) -> tuple[Floats, float]:
    """Return actions in [-1, 1] near `guess`, and their cost. The descent stops at `enough`."""
    handle = chain.model.handle
    p = p._replace(weight=SINGLE.end_weight * p.weight)
    size, members = p.start.shape
    steps = len(guess)
    gauges = len(p.allowed)
    problem = (*p[:-1], SINGLE.limit_weight)
    scratch = np.empty((size, members)), np.empty((1, members)), np.empty((gauges, members))
    points = np.zeros((members, size + 1, padded(steps)))
    residual = np.empty((members, size + steps * gauges))
    shooting = handle, problem, scratch, points, residual

    is_small = members == 1 and chain.structure.unconstrained and size**2 * steps <= _SMALL_PROBLEM
    # Both loops give the same digits. The compiled one takes seconds more to compile, which pays
    # only in a pool of threads.
    if is_small and threading.current_thread() is not threading.main_thread():
        monitor.check()
        own = p.params.ravel(), p.weight.ravel(), p.gain[0], p.dt, p.coarse_substeps
        stopping = enough, iterations, SINGLE.window, SINGLE.stalled
        return _descend(*shooting, own, stopping, guess)

    chains = list(zip(points, p.params.T.copy(), residual, p.weight.T.copy(), p.gain, strict=True))
    shift_weight = SHIFT_WEIGHT / chain.position_tolerance

    def evaluate(actions: Floats) -> float:
        cost = _shoot(*shooting, actions)
        if p.slew < np.inf:
            cost += float(np.sum((SLEW_WEIGHT * p.slew_excess(actions)) ** 2))
        if p.shift is not None:
            cost += float(shift_weight * p.shift_row(actions)[-1]) ** 2
        return cost

    def proposer(actions: Floats) -> Callable[[float], Floats]:
        blocks = []  # of the Jacobian, with the residual as one more column
        for motion, params, misses, weight, gain in chains:
            if count := np.count_nonzero(misses):
                monitor.check()
                local = linearise(handle, motion, params, p.dt, p.coarse_substeps)
                rows = np.empty((count, steps + 1))
                _carry_back(local, misses, weight, SINGLE.limit_weight, gain, rows)
                blocks.append(rows)
        if p.slew < np.inf:
            excess = p.slew_excess(actions)
            changes = np.eye(steps + 1, steps) - np.eye(steps + 1, steps, -1)
            blocks.append(SLEW_WEIGHT * np.column_stack([changes, excess])[excess != 0])
        if p.shift is not None:
            blocks.append(shift_weight * p.shift_row(actions)[None])
        rows = np.concatenate(blocks)
        if gauges and len(rows) > 2 * steps:  # the same steps, from no more rows than unknowns
            rows = np.asarray(np.linalg.qr(rows, mode="r"))[:steps].copy()
        return partial(_propose, actions, rows)

    solver = SINGLE._replace(iterations=iterations)
    return levenberg_marquardt(evaluate, proposer, guess, enough, solver)


@compiled()
def _descend(
    handle: Handle,
    problem: tuple[Any, ...],
    scratch: tuple[Floats, Floats, Floats],
    points: Floats,
    residual: Floats,
    own: tuple[Floats, Floats, float, float, int],
    stopping: tuple[float, int, int, float],
    guess: Floats,
) -> tuple[Floats, float]:
    """Run all of `levenberg_marquardt` for one unconstrained chain, without Python's lock.

    On a small problem each kernel takes microseconds. Threads that came back to Python after each
    would spend longer in handing that lock over than in computing.
    """
    params, weight, gain, dt, coarse_substeps = own
    limit_weight = problem[-1]
    enough, iterations, window, stalled = stopping
    best = guess
    cost = _shoot(handle, problem, scratch, points, residual, best)
    earlier_cost = cost
    damping = 1.0 + cost
    for iteration in range(1, iterations + 1):
        if not enough < cost < np.inf:
            break
        misses = 0
        for i in range(residual.shape[1]):
            misses += residual[0, i] != 0
        local = linearise(handle, points[0], params, dt, coarse_substeps)
        rows = np.empty((misses, len(guess) + 1))
        _carry_back(local, residual[0], weight, limit_weight, gain, rows)
        for _ in range(REFUSALS):
            trial = _propose(best, rows, damping)
            trial_cost = _shoot(handle, problem, scratch, points, residual, trial)
            if trial_cost < cost:
                best, cost = trial, trial_cost
                damping /= EASE
                break
            damping *= STIFFEN
        else:
            break
        if iteration % window == 0:
            if cost > stalled * earlier_cost:
                break
            earlier_cost = cost
    return best, cost


@compiled(allocates=False)
def _shoot(
    handle: Handle,
    problem: tuple[Any, ...],
    scratch: tuple[Floats, Floats, Floats],
    points: Floats,
    residual: Floats,
    actions: Floats,
) -> float:
    """Fill each step's state and command (K, S + 1, T), and the residual (K, S + T G)."""
    start, params, gain, jitter, goal, reach, weight, allowed, _, dt, substeps, limit_weight = (
        problem
    )
    states, commands, uses = scratch
    (size, members), gauges, cost = start.shape, len(allowed), 0.0
    for k in range(members):
        for i in range(size):
            states[i, k] = start[i, k]
    for t in range(len(actions)):
        for k in range(members):
            commands[0, k] = actions[t] * gain[k] + (jitter[t, k] if len(jitter) else 0.0)
            points[k, size, t] = commands[0, k]
            for i in range(size):
                points[k, i, t] = states[i, k]
        advance(handle, states, commands, params, dt, substeps, uses, 0, members)
        for g in range(gauges):
            for k in range(members):
                excess = beyond(uses[g, k], -np.inf, allowed[g, k]) * limit_weight
                residual[k, size + t * gauges + g] = excess
                cost += excess * excess
    for k in range(members):
        for i in range(size):
            residual[k, i] = (
                beyond(states[i, k] - goal[i, k], -reach[i, k], reach[i, k]) * weight[i, k]
            )
            cost += residual[k, i] * residual[k, i]
    return cost


@register_jitable(_nrt=False)
def beyond(x: float, low: float, high: float) -> float:
    """How far `x` lies outside an interval, with a sign. NaN stays NaN."""
    return 0.0 if low <= x <= high else x - (low if x < low else high)


@compiled()
def _carry_back(
    local: Floats, residual: Floats, weight: Floats, limit_weight: float, gain: float, rows: Floats
) -> None:
    """For each residual of one chain that is not 0, fill its derivatives by the actions, and it.

    This is the discrete adjoint method.
    """
    size, count, steps = len(weight), len(rows), rows.shape[1] - 1
    gauges, outside, r = local.shape[1] - size, np.empty(count, np.intp), 0
    adjoint, earlier = np.zeros((size + 1, count)), np.zeros((size + 1, count))
    for i in range(len(residual)):
        if residual[i] != 0:
            outside[r], rows[r, steps] = i, residual[i]
            if i < size:
                adjoint[i, r] = weight[i]
            r += 1
    for t in range(steps - 1, -1, -1):
        for j in range(size + 1):
            for r in range(count):
                gauge = outside[r] - size - t * gauges
                begins = gauge >= 0 and gauge < gauges
                earlier[j, r] = limit_weight * local[j, size + gauge, t] if begins else 0.0
            for i in range(size):
                entry = local[j, i, t]
                for r in range(count):
                    earlier[j, r] += entry * adjoint[i, r]
        for r in range(count):
            rows[r, t] = earlier[size, r] * gain
        adjoint, earlier = earlier, adjoint


@register_jitable(_nrt=False, fastmath={"reassoc", "contract"})
def _dot(a: Floats, b: Floats, count: int) -> float:
    """Of the first `count` entries."""
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@register_jitable(_nrt=False, error_model="numpy")
def _least_norm(jacobian: Floats, damping: float, factor: Floats, y: Floats) -> None:
    """Replace `y` by `(J Jᵀ + damping)⁻¹ y`, by Cholesky: LAPACK costs more at this size."""
    count, steps = jacobian.shape
    for i in range(count):
        for j in range(i + 1):
            entry = _dot(jacobian[i], jacobian[j], steps) - _dot(factor[i], factor[j], j)
            factor[i, j] = entry / factor[j, j] if j < i else (entry * (entry > 0) + damping) ** 0.5
        y[i] = (y[i] - _dot(factor[i], y, i)) / factor[i, i]
    for i in range(count - 1, -1, -1):
        y[i] /= factor[i, i]
        for j in range(i):
            y[j] -= factor[i, j] * y[i]


@compiled()
def _propose(actions: Floats, rows: Floats, damping: float) -> Floats:
    """The damped Gauss-Newton step, by active sets: actions at their bound are held there."""
    count, steps = len(rows), len(actions)
    free, work = np.zeros((count, steps)), np.zeros((count, count))
    wanted, y, pinned, proposal = np.zeros(count), np.zeros(count), np.zeros(steps), actions.copy()
    for r in range(count):
        wanted[r] = -rows[r, steps]
        for t in range(steps):
            free[r, t] = rows[r, t]
    for sweep in range(5):
        for r in range(len(y)):
            y[r] = wanted[r]
        # The first sweep only pins the actions that the gradient presses against their bound.
        if sweep:
            _least_norm(free, damping, work, y)
        settled = sweep > 0
        for t in range(len(actions)):
            if pinned[t]:
                continue
            move = 0.0
            for r in range(len(y)):
                move += free[r, t] * y[r]
            if sweep:
                moved = actions[t] + move
                proposal[t] = 1.0 if moved > 1 else -1.0 if moved < -1 else moved
            if abs(proposal[t]) == 1.0 and move * proposal[t] > 0:
                pinned[t], settled = 1.0, False
                for r in range(len(y)):
                    wanted[r] -= free[r, t] * (proposal[t] - actions[t])
                    free[r, t] = 0.0
        if settled:
            break
    return proposal
