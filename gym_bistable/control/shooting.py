"""Commands that bring chains into a box at a fixed time: single shooting, by Levenberg-Marquardt.

The residual is how far the final state lies outside the box, and how far each step goes past
a limit. One protocol may have to serve a whole ensemble of chains, each with its own box. The loop
is compiled because a plan takes thousands of iterations on matrices so small that SciPy's would
spend its time on overhead.
"""

from typing import NamedTuple

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.kernels import advance, linearise, padded, sizes
from gym_bistable.physics.model import Rig


class Problem(NamedTuple):
    """An ensemble of K chains, one in each column, and where each should end."""

    start: Floats  # (S, K)
    params: Floats  # (P, K)
    gain: Floats  # (K,) the command for an action of 1
    jitter: Floats  # (T, K) added to each command; T may be 0 or longer than the protocol
    low: Floats  # (S, K) the box
    high: Floats
    weight: Floats  # (S, K) makes each component of the residual dimensionless
    allowed: Floats  # (G, K) the highest use of each limit
    limit_weight: float
    dt: float
    substeps: int


@compiled()
def _shoot(rig: Rig, p: Problem, actions: Floats) -> tuple[Floats, Floats]:
    """The state and command (S + 1, T, K) in each step, and the residual (S + T G, K)."""
    (size, members), gauges = p.start.shape, sizes(rig).gauges
    points = np.empty((size + 1, len(actions), members))
    residual = np.empty((size + len(actions) * gauges, members))
    states, commands, uses = p.start.copy(), np.empty((1, members)), np.empty((gauges, members))
    for t in range(len(actions)):
        for k in range(members):
            commands[0, k] = actions[t] * p.gain[k] + (p.jitter[t, k] if len(p.jitter) else 0.0)
            points[size, t, k] = commands[0, k]
            for i in range(size):
                points[i, t, k] = states[i, k]
        advance(rig, states, commands, p.params, p.dt, p.substeps, uses, 0, members)
        for g in range(gauges):
            for k in range(members):
                excess = max(uses[g, k] - p.allowed[g, k], 0.0)
                residual[size + t * gauges + g, k] = excess * p.limit_weight
    for i in range(size):
        for k in range(members):
            nearest = min(max(states[i, k], p.low[i, k]), p.high[i, k])
            residual[i, k] = (states[i, k] - nearest) * p.weight[i, k]
    return points, residual


@compiled()
def _jacobian(rig: Rig, p: Problem, points: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """The residual's non-zero components (R,), and their derivatives (R, T) by the actions."""
    size, steps, gauges = len(p.start), points.shape[1], sizes(rig).gauges
    count = np.count_nonzero(residual)
    values, jacobian = np.empty(count), np.empty((count, steps))
    own, row = np.zeros((size + 1, padded(steps))), 0
    for k in range(residual.shape[1]):
        outside = np.flatnonzero(residual[:, k])
        if len(outside) == 0:
            continue
        for i in range(size + 1):
            for t in range(steps):
                own[i, t] = points[i, t, k]
        local = linearise(rig, own, p.params[:, k].copy(), p.dt, p.substeps)
        adjoint, earlier = np.zeros((size + 1, len(outside))), np.empty((size + 1, len(outside)))
        for r, part in enumerate(outside):
            values[row + r] = residual[part, k]
            if part < size:
                adjoint[part, r] = p.weight[part, k]
        for t in range(steps - 1, -1, -1):
            earlier.fill(0.0)
            for r, part in enumerate(outside):
                gauge = part - size - t * gauges
                if gauge >= 0 and gauge < gauges:
                    for j in range(size + 1):
                        earlier[j, r] = p.limit_weight * local[j, size + gauge, t]
            for j in range(size + 1):
                for i in range(size):
                    entry = local[j, i, t]
                    for r in range(len(outside)):
                        earlier[j, r] += entry * adjoint[i, r]
            for r in range(len(outside)):
                jacobian[row + r, t] = earlier[size, r] * p.gain[k]
            adjoint, earlier = earlier, adjoint
        row += len(outside)
    return values, jacobian


@compiled(fastmath={"reassoc", "contract"})
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled()
def _least_norm(jacobian: Floats, wanted: Floats, damping: float) -> Floats:
    """`y` in `(J Jᵀ + damping) y = wanted`, by Cholesky: calling LAPACK costs more at this size."""
    count = len(wanted)
    factor, y = np.zeros((count, count)), wanted.copy()
    for i in range(count):
        for j in range(i + 1):
            entry = dot(jacobian[i], jacobian[j]) - dot(factor[i, :j], factor[j, :j])
            factor[i, j] = entry / factor[j, j] if j < i else np.sqrt(max(entry, 0.0) + damping)
        y[i] = (y[i] - dot(factor[i, :i], y[:i])) / factor[i, i]
    for i in range(count - 1, -1, -1):
        y[i] /= factor[i, i]
        for j in range(i):
            y[j] -= factor[i, j] * y[i]
    return y


@compiled()
def _condensed(values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
    """A least-squares problem with the same steps, and no more rows than unknowns."""
    count = jacobian.shape[1]
    columns, factor, y = jacobian.T.copy(), np.zeros((count, count)), np.empty(count)
    for i in range(count):
        for j in range(i + 1):
            square = dot(columns[i], columns[j])
            entry = square - dot(factor[i, :j], factor[j, :j])
            floor = 1e-12 * square + 1e-200
            factor[i, j] = entry / factor[j, j] if j < i else np.sqrt(max(entry, 0.0) + floor)
        y[i] = (dot(columns[i], values) - dot(factor[i, :i], y[:i])) / factor[i, i]
    return y, factor.T.copy()


@compiled()
def _propose(actions: Floats, values: Floats, jacobian: Floats, damping: float) -> Floats:
    """The damped Gauss-Newton step, with actions that reach their bound held there."""
    free, wanted, proposal = jacobian.copy(), -values, actions.copy()
    pinned = np.zeros(len(actions), np.bool_)
    for sweep in range(5):
        # The first sweep only pins the actions that the gradient presses against their bound.
        y = _least_norm(free, wanted, damping) if sweep else wanted
        settled = sweep > 0
        for t in range(len(actions)):
            if pinned[t]:
                continue
            move = 0.0
            for r in range(len(y)):
                move += free[r, t] * y[r]
            if sweep:
                proposal[t] = min(max(actions[t] + move, -1.0), 1.0)
            if abs(proposal[t]) == 1.0 and move * proposal[t] > 0:
                pinned[t], settled = True, False
                for r in range(len(y)):
                    wanted[r] -= free[r, t] * (proposal[t] - actions[t])
                    free[r, t] = 0.0
        if settled:
            break
    return proposal


@compiled()
def solve(
    rig: Rig, p: Problem, guess: Floats, iterations: int, goal: float
) -> tuple[Floats, float]:
    """Actions in [-1, 1] near `guess`, and their squared residual, which stops at `goal`."""
    actions = guess
    points, residual = _shoot(rig, p, actions)
    cost = earlier_cost = dot(residual.ravel(), residual.ravel())
    damping = 1.0 + cost
    for iteration in range(1, iterations + 1):
        if not goal < cost < np.inf:
            break
        values, jacobian = _jacobian(rig, p, points, residual)
        if len(values) > 2 * len(actions) and sizes(rig).gauges:
            values, jacobian = _condensed(values, jacobian)
        for _ in range(12):
            trial = _propose(actions, values, jacobian, damping)
            trial_points, trial_residual = _shoot(rig, p, trial)
            trial_cost = dot(trial_residual.ravel(), trial_residual.ravel())
            if trial_cost < cost:
                actions, points, residual, cost = trial, trial_points, trial_residual, trial_cost
                damping /= 3
                break
            damping *= 4
        else:
            break
        if iteration % 15 == 0:
            if cost > 0.9 * earlier_cost:  # a local minimum: another start is the better bet
                break
            earlier_cost = cost
    return actions, cost
