"""Direct multiple shooting (Bock and Plitt, 1984): actions for one chain, from a guessed path.

Single shooting seldom finds its way through stiff wells and limits, since a small change early on
changes everything after it. Here the state `x[t]` of every step is an unknown too, beside its
action `a[t]`. With `F` for one control step, Levenberg-Marquardt minimises the weighted sum

    Σ |F(x[t], a[t]) - x[t+1]|²  +  Σ |excess over the limits|²  +  |distance of x[T] from the box|²

The first terms are the *defects*. The first state is fixed. A step couples only to its neighbours,
so the normal equations `(JᵀJ + damping) δ = -Jᵀr` are block tridiagonal. Their upper half is stored
in an array `normal`, where `normal[t, j]` is the equation of unknown `j` of step `t`. It contains:

- S + 1 coefficients of the unknowns of step `t`, which are its state and then its action;
- S + 1 coefficients of the unknowns of step `t + 1`;
- the right-hand side;
- for an action, a copy of the right-hand side, which elimination leaves unchanged.
"""

from collections.abc import Callable

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.kernels import advance, linearise, padded
from gym_bistable.planning.least_squares import levenberg_marquardt
from gym_bistable.planning.paths import Path, steps_of
from gym_bistable.planning.problem import Problem
from gym_bistable.planning.settings import ACTION_DAMPING, DEFECT_WEIGHTS, MULTIPLE, SLEW_WEIGHT
from gym_bistable.planning.single_shooting import beyond

_FIXED = 1e30  # on the diagonal, this keeps an unknown from moving
_RIGHT_SIDES = slice(-2, None)  # of an equation: the right-hand side and its copy


def solve(
    chain: Chain,
    problem: Problem,
    guess: Path,
    enough: float,
    action_weight: float = 0.0,
    iterations: int = MULTIPLE.iterations,
) -> tuple[Path, float]:
    """Return a path near `guess` and its cost. The descent stops once the cost is `enough`.

    The cost is the squared residual, plus `action_weight` times the sum of the squared actions.
    """
    objective = _Objective(chain, problem, steps_of(guess), action_weight)
    solver = MULTIPLE._replace(iterations=iterations)
    return levenberg_marquardt(
        objective.cost, objective.linearise, guess, enough, solver, damping=1.0
    )


class _Objective:
    """The least-squares problem for one horizon, with the arrays that its iterations reuse."""

    def __init__(self, chain: Chain, problem: Problem, steps: int, action_weight: float) -> None:
        self.handle = chain.model.handle
        self.problem = problem
        self.steps = steps
        self.action_weight = action_weight
        self.size = len(problem.start)
        self.gain = float(problem.gain[0])
        self.has_slew_limit = problem.slew < np.inf

        # A problem has a column for each chain, and here there is only one.
        self.params = problem.params[:, 0].copy()
        self.allowed = problem.allowed[:, 0].copy()
        self.box_low = problem.goal[:, 0] - problem.reach[:, 0]
        self.box_high = problem.goal[:, 0] + problem.reach[:, 0]
        self.box_weights = MULTIPLE.end_weight * problem.weight[:, 0]

        n_coordinates = self.size // 2
        n_limits = len(problem.allowed)
        length = sum(part.spacing for part in chain.parts) / chain.n
        time = chain.scales.swing_time
        state_units = np.repeat([length, length / time], n_coordinates)
        defect_weights = np.repeat(DEFECT_WEIGHTS, n_coordinates) * (time / problem.dt)
        limit_weights = [MULTIPLE.limit_weight] * n_limits
        self.step_weights = np.append(defect_weights / state_units, limit_weights)
        self.damping_scales = np.append(state_units**-2, ACTION_DAMPING)

        # All steps are simulated side by side, one in each column.
        self.columns = padded(steps)
        self.points = np.zeros((self.size + 1, self.columns))  # a state, and then the command
        self.uses = np.empty((n_limits, self.columns))
        # Single shooting also gives each column its parameters, so both share one compilation.
        self.column_params = np.tile(self.params[:, None], self.columns)
        self.residual = np.zeros((steps + 1, self.size + n_limits))

    def cost(self, path: Path) -> float:
        """Return the cost of `path`, and keep its points and its residual for `linearise`."""
        problem = self.problem
        self.points[:, : self.steps] = path[:, : self.steps]
        self.points[-1] *= self.gain
        ends = self.points.copy()  # `advance` moves these states on by one step
        commands = ends[self.size :]
        advance(
            self.handle,
            ends,
            commands,
            self.column_params,
            problem.dt,
            problem.substeps,
            self.uses,
            0,
            self.columns,
        )
        cost = _fill_residual(
            path,
            ends,
            self.uses,
            self.step_weights,
            self.box_low,
            self.box_high,
            self.box_weights,
            self.allowed,
            self.residual,
        )
        actions = path[-1]
        if self.has_slew_limit:
            slew_residual = SLEW_WEIGHT * problem.slew_excess(actions[:-1])
            cost += float(np.sum(slew_residual**2))
        return cost + self.action_weight * float(actions @ actions)

    def linearise(self, path: Path) -> Callable[[float], Path]:
        """Return the function from a damping to the next path. `cost` has just seen `path`."""
        normal = self._normal_equations(path)
        # A state depends on the step before it. An action does so only under a slew limit.
        n_coupled = self.size + 1 if self.has_slew_limit else self.size

        def propose(damping: float) -> Path:
            proposal = path.copy()
            change = np.zeros((self.steps + 2) * (self.size + 1))
            _take_step(normal.copy(), damping * self.damping_scales, n_coupled, change, proposal)
            return proposal

        return propose

    def _normal_equations(self, path: Path) -> Floats:
        problem = self.problem
        size = self.size
        jacobians = linearise(
            self.handle, self.points, self.params, problem.dt, problem.coarse_substeps
        )
        # One spare step at the end lets the elimination treat the last state like the others.
        normal = np.zeros((self.steps + 2, size + 1, 2 * (size + 1) + 2))
        scratch = np.zeros(size + 1)
        _fill_normal_equations(
            jacobians,
            self.residual,
            self.step_weights,
            self.box_weights,
            self.gain,
            scratch,
            normal,
        )
        actions = path[-1]
        action_equations = normal[:-1, size]
        if self.action_weight:
            action_equations[:, size] += self.action_weight
            action_equations[:, _RIGHT_SIDES] -= self.action_weight * actions[:, None]
        if self.has_slew_limit:
            _add_slew_penalty(action_equations, problem.slew_excess(actions[:-1]), size)
        return normal


def _add_slew_penalty(action_equations: Floats, excess: Floats, size: int) -> None:
    """Add the penalty for exceeding `max_jerk` to the actions' normal equations, in place.

    `excess` (T + 1,) is how far the change into each action goes past that limit. Where it is not
    zero, the penalty couples the action to the one before. `size` is S, the length of a state.
    """
    own_action = size
    next_action = 2 * size + 1
    coupling_before = SLEW_WEIGHT**2 * (excess != 0)
    coupling_after = np.append(coupling_before[1:], _FIXED)  # a path's last action stays 0
    action_equations[:, own_action] += coupling_before + coupling_after
    action_equations[:-1, next_action] = -coupling_after[:-1]
    action_equations[:-1, _RIGHT_SIDES] += SLEW_WEIGHT**2 * np.diff(excess)[:, None]


@compiled(allocates=False)
def _fill_residual(
    path: Floats,
    ends: Floats,
    uses: Floats,
    step_weights: Floats,
    box_low: Floats,
    box_high: Floats,
    box_weights: Floats,
    allowed: Floats,
    residual: Floats,
) -> float:
    """Fill `residual` (T + 1, S + G), and return the sum of its squares.

    Row `t` has that step's S defects, and then its excess over each of G limits. The last row has
    the final state's distance from the box.
    """
    size = len(box_low)
    steps = len(residual) - 1
    cost = 0.0
    for t in range(steps):
        for i in range(len(step_weights)):
            if i < size:
                error = ends[i, t] - path[i, t + 1]
            else:
                error = beyond(uses[i - size, t], -np.inf, allowed[i - size])
            residual[t, i] = error * step_weights[i]
            cost += residual[t, i] * residual[t, i]
    for i in range(size):
        residual[steps, i] = beyond(path[i, steps], box_low[i], box_high[i]) * box_weights[i]
        cost += residual[steps, i] * residual[steps, i]
    return cost


@compiled(allocates=False, fastmath={"contract"})
def _fill_normal_equations(
    jacobians: Floats,
    residual: Floats,
    step_weights: Floats,
    box_weights: Floats,
    gain: float,
    row: Floats,
    normal: Floats,
) -> None:
    """Sum `JᵀJ` and `-Jᵀr` into `normal`, one row of `J` at a time. `row` is scratch space."""
    size = len(box_weights)
    steps = len(residual) - 1
    unknowns = size + 1  # of one step
    right_side = 2 * unknowns
    for t in range(steps):
        for i in range(len(step_weights)):
            is_defect = i < size
            if not is_defect and residual[t, i] == 0:  # this limit is not active
                continue
            weight = step_weights[i]
            for j in range(unknowns):
                row[j] = weight * jacobians[j, i, t]
            row[size] *= gain  # the unknown is the action, and not the command
            for j in range(unknowns):
                equation = normal[t, j]
                entry = row[j]
                equation[right_side] -= entry * residual[t, i]
                for k in range(unknowns):
                    equation[k] += entry * row[k]
                if is_defect:  # its derivative by the next step's state `i` is `-weight`
                    equation[unknowns + i] = -weight * entry
            if is_defect:
                normal[t + 1, i, right_side] += weight * residual[t, i]
                normal[t + 1, i, i] += weight * weight
    for i in range(size):
        normal[0, i, i] = _FIXED
        if residual[steps, i] != 0:
            normal[steps, i, right_side] -= box_weights[i] * residual[steps, i]
            normal[steps, i, i] += box_weights[i] * box_weights[i]
    for t in range(steps + 1):
        normal[t, size, right_side + 1] = normal[t, size, right_side]


@compiled(allocates=False, fastmath={"reassoc", "contract"})
def _take_step(
    normal: Floats, damping: Floats, n_coupled: int, change: Floats, path: Floats
) -> None:
    """Add the damped Gauss-Newton step to `path`, by symmetric banded Gaussian elimination.

    This overwrites `normal`, and leaves the step in `change`, which must be zero at first. Only the
    first `n_coupled` unknowns of a step appear in the equations of the step before.
    """
    unknowns, columns = path.shape
    action = unknowns - 1
    right_side = 2 * unknowns

    # Forward elimination. Unsigned indices need no check for wrapping, so the loops vectorise.
    for t in range(columns):
        downhill = normal[t, action, right_side + 1]
        if abs(path[action, t]) == 1 and path[action, t] * downhill > 0:
            normal[t, action, action] = _FIXED  # the action presses against its bound
        for j in range(unknowns):
            pivot_row = normal[t, j]
            pivot_row[j] = abs(pivot_row[j]) + damping[j]
            inverse_pivot = 1 / pivot_row[j]
            for i in range(j + 1, unknowns):
                equation = normal[t, i]
                factor = pivot_row[i] * inverse_pivot
                for k in range(np.uintp(i), np.uintp(right_side + 1)):
                    equation[k] -= factor * pivot_row[k]
            of_next_step = pivot_row[unknowns:]
            for i in range(n_coupled):
                equation = normal[t + 1, i]
                factor = of_next_step[i] * inverse_pivot
                for k in range(np.uintp(i), np.uintp(n_coupled)):
                    equation[k] -= factor * of_next_step[k]
                equation[right_side] -= factor * pivot_row[right_side]

    # Back substitution.
    for t in range(columns - 1, -1, -1):
        change_from_here = change[t * unknowns :]
        for j in range(action, -1, -1):
            equation = normal[t, j]
            known_terms = 0.0
            for k in range(np.uintp(j + 1), np.uintp(right_side)):
                known_terms += equation[k] * change_from_here[k]
            change_from_here[j] = (equation[right_side] - known_terms) / equation[j]
            path[j, t] += change_from_here[j]
        if abs(path[action, t]) > 1:  # clip the action to [-1, 1]
            path[action, t] /= abs(path[action, t])
