"""Commands for one chain within its limits, from a guess of the whole path: multiple shooting.

Single shooting seldom finds its way through stiff wells and limits, since a small change early on
changes everything after it. Here every step's state is an unknown too, and the gap between one
step's end and the next one's start is a residual: a ghost force that helps the guess along, until
Levenberg-Marquardt has driven it to zero. Steps couple only to their neighbours, so the normal
equations are banded.

A path (S + 1, T + 1) has each step's state and action in a column. Its first state is fixed.
"""

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.control.shooting import Problem, dot
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.kernels import advance, linearise, padded, sizes
from gym_bistable.physics.model import Rig

_FIXED = 1e30  # on the diagonal, for an unknown that must not move


@compiled()
def _residual(rig: Rig, p: Problem, gap_weight: Floats, path: Floats) -> tuple[Floats, Floats]:
    """The points for `linearise`, and each step's gaps and excess uses, then the final miss."""
    size, steps, gauges = len(p.start), path.shape[1] - 1, sizes(rig).gauges
    points = np.zeros((size + 1, padded(steps)))
    for i in range(size + 1):
        for t in range(steps):
            points[i, t] = path[i, t] * (p.gain[0] if i == size else 1.0)
    ends, uses = points.copy(), np.empty((gauges, padded(steps)))
    params = p.params[:, 0].copy()
    advance(rig, ends, ends[size:], params, p.dt, p.substeps, uses, 0, padded(steps))
    residual = np.zeros((steps + 1, size + gauges))
    for t in range(steps):
        for i in range(size):
            residual[t, i] = (ends[i, t] - path[i, t + 1]) * gap_weight[i]
        for g in range(gauges):
            residual[t, size + g] = max(uses[g, t] - p.allowed[g, 0], 0.0) * p.limit_weight
    for i in range(size):
        nearest = min(max(path[i, steps], p.low[i, 0]), p.high[i, 0])
        residual[steps, i] = (path[i, steps] - nearest) * p.weight[i, 0]
    return points, residual


@compiled(fastmath={"reassoc", "contract"})
def _normal_equations(
    p: Problem, gap_weight: Floats, local: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """Each step's blocks `JᵀJ` and `JᵀE` (T + 1, 2, S + 1, S + 1), and the gradient `Jᵀr`.

    `J` is the derivative of a step's residual by its own column, and `E` by the next one.
    """
    size, steps = len(p.start), len(residual) - 1
    blocks, gradient = np.zeros((steps + 1, 2, size + 1, size + 1)), np.zeros((steps + 1, size + 1))
    row = np.empty(size + 1)
    for t in range(steps):
        for i in range(residual.shape[1]):
            if i >= size and residual[t, i] == 0:
                continue
            weight = gap_weight[i] if i < size else p.limit_weight
            for j in range(size + 1):
                row[j] = weight * local[j, i, t]
            row[size] *= p.gain[0]
            for j in range(size + 1):
                gradient[t, j] += row[j] * residual[t, i]
                for k in range(size + 1):
                    blocks[t, 0, j, k] += row[j] * row[k]
            if i < size:
                gradient[t + 1, i] -= weight * residual[t, i]
                blocks[t + 1, 0, i, i] += weight * weight
                for j in range(size + 1):
                    blocks[t, 1, j, i] = -weight * row[j]
    for i in range(size):
        blocks[0, 0, i, i] = _FIXED
        if residual[steps, i] != 0:
            gradient[steps, i] += p.weight[i, 0] * residual[steps, i]
            blocks[steps, 0, i, i] += p.weight[i, 0] ** 2
    return blocks, gradient


@compiled(fastmath={"reassoc", "contract"})
def _propose(path: Floats, blocks: Floats, gradient: Floats, damping: Floats) -> Floats:
    """The damped Gauss-Newton step, by block Cholesky. Actions at their bound stay there."""
    columns, width = gradient.shape
    # Row j of a step: its part of the triangular factor, the next step's part, the right side.
    rows = np.zeros((columns, width, 2 * width + 1))
    for t in range(columns):
        own = rows[t]
        for j in range(width):
            for k in range(width):
                own[j, k] += blocks[t, 0, j, k]
                own[j, width + k] = blocks[t, 1, j, k]
            own[j, j] += damping[j]
            own[j, -1] -= gradient[t, j]
        if abs(path[-1, t]) == 1 and path[-1, t] * gradient[t, -1] < 0:
            own[-1, width - 1] = _FIXED
        for j in range(width):
            pivot = own[j]
            scale = max(pivot[j], 1e-30) ** -0.5
            for k in range(2 * width + 1):
                pivot[k] *= scale
            for i in range(j + 1, width):
                factor = pivot[i]
                for k in range(2 * width + 1):
                    own[i, k] -= factor * pivot[k]
            for i in range(width if t + 1 < columns else 0):
                factor = pivot[width + i]
                for k in range(width):
                    rows[t + 1, i, k] -= factor * pivot[width + k]
                rows[t + 1, i, -1] -= factor * pivot[-1]
    move, proposal = np.zeros((columns + 1) * width), path.copy()
    for t in range(columns - 1, -1, -1):
        for j in range(width - 1, -1, -1):
            known = dot(rows[t, j, j + 1 : 2 * width], move[t * width + j + 1 : (t + 2) * width])
            move[t * width + j] = (rows[t, j, -1] - known) / rows[t, j, j]
            proposal[j, t] += move[t * width + j]
        proposal[-1, t] = min(max(proposal[-1, t], -1.0), 1.0)
    return proposal


@compiled()
def relax(
    rig: Rig,
    p: Problem,
    gap_weight: Floats,
    stiffness: Floats,
    guess: Floats,
    iterations: int,
    goal: float,
    patience: float,
) -> tuple[Floats, float]:
    """A path near `guess`, and its squared residual, which stops at `goal`.

    `gap_weight` (S,) makes a gap dimensionless. `stiffness` (S + 1,) is how much each number of a
    column resists a step. It gives up once ten iterations leave more than `patience` of the cost.
    """
    path = guess
    points, residual = _residual(rig, p, gap_weight, path)
    cost = earlier_cost = dot(residual.ravel(), residual.ravel())
    damping = 1.0
    for iteration in range(1, iterations + 1):
        if not goal < cost < np.inf:
            break
        local = linearise(rig, points, p.params[:, 0].copy(), p.dt, p.substeps)
        blocks, gradient = _normal_equations(p, gap_weight, local, residual)
        for _ in range(12):
            trial = _propose(path, blocks, gradient, damping * stiffness)
            trial_points, trial_residual = _residual(rig, p, gap_weight, trial)
            trial_cost = dot(trial_residual.ravel(), trial_residual.ravel())
            if trial_cost < cost:
                path, points, residual, cost = trial, trial_points, trial_residual, trial_cost
                damping /= 3
                break
            damping *= 4
        else:
            break
        if iteration % 10 == 0:
            if cost > patience * earlier_cost:
                break
            earlier_cost = cost
    return path, cost
