"""Backpropagation through time (the adjoint method), through the simulator and the policy.

A rollout follows `x[t+1] = F(x[t], π(x[t]))`, and each state has a cost `c`. The *adjoint* `λ[t]`
is the derivative by `x[t]` of all costs from step `t` on. From the last step to the first:

    λ[t] = ∂c/∂x + (∂F/∂x + ∂F/∂a ∂π/∂x)ᵀ λ[t+1]
    gradient += (∂F/∂a ∂π/∂θ)ᵀ λ[t+1]

States and adjoints are in the units of the "relative" observation. Arrays have T steps, S numbers
in a state, and B rollouts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled
from gym_bistable.envs.batch import Batch, Flags, Observations
from gym_bistable.envs.task import PER_METRE, PER_SPEED
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.dynamics.kernels import linearise
from gym_bistable.training import mlp
from gym_bistable.training.mlp import GRADIENT, VALUE, Net, Singles

_NEARLY_ONE = 1 - 1e-9  # a stage at its top speed may fall short of it by rounding


class Cost(NamedTuple):
    """The cost of one step: `Σ_k weights[k] log(1 + distance_k / knee)`.

    `distance_k` is how far the k springs nearest the wall are from rest in the target, in the
    units of the "relative" observation. Force passes along the chain as the cube of a deformation,
    so an inner spring moves only while the outer ones swing wide. A plain distance charges for
    those swings, and a policy settles for writing the outer bits. Nested under a logarithm, they
    are cheap for as long as an inner spring is wrong. A step also pays for its use of each limit
    past a share that is free.
    """

    weights: Floats  # (n,)
    speed: float  # the weight of a squared velocity in a squared distance
    floor: float  # added to each distance in quadrature, which makes it smooth at zero
    knee: float
    clip: float  # the largest norm of one rollout's adjoint
    limits: float  # the weight of a limit's use beyond `free_use`
    free_use: float  # the share of the room to a limit that costs nothing
    gentle: float  # an excess below this costs as its square


@compiled()
def _add_cost(
    cost: Cost, shares: Floats, cells: NDArray[np.intp], errors: Floats, adjoint: Floats
) -> float:
    """Return one step's cost from the scaled `errors` (S, B), and add its gradient to `adjoint`.

    `shares` (B,) weighs this step in each rollout. `cells` (S,) has the cell of each number of a
    state. Those of cell -1 fall into a spare slot, and cost nothing.
    """
    n = len(cost.weights)
    size = len(cells)
    first_velocity = size // 2
    total = 0.0
    squares = np.zeros(n + 1)
    slopes = np.zeros(n + 1)  # of the cost, by half of each cell's squared distance
    for j in range(adjoint.shape[1]):
        squares[:] = 0.0
        for i in range(size):
            error_weight = 1.0 if i < first_velocity else cost.speed
            squares[cells[i]] += errors[i, j] ** 2 * error_weight

        nested_square = cost.floor**2
        for k in range(n):
            nested_square += squares[k]
            distance = np.sqrt(nested_square)
            weight = shares[j] * cost.weights[k]
            total += weight * np.log1p(distance / cost.knee)
            slopes[k] = weight / (distance * (cost.knee + distance))
        for k in range(n - 1, -1, -1):  # a cell counts in its own distance and in every outer one
            slopes[k] += slopes[k + 1]

        squared_norm = 0.0
        for i in range(size):
            error_weight = 1.0 if i < first_velocity else cost.speed
            adjoint[i, j] += slopes[cells[i]] * errors[i, j] * error_weight
            squared_norm += adjoint[i, j] ** 2
        # One rollout that balances on a barrier would otherwise outweigh all the others.
        if squared_norm > cost.clip**2:
            for i in range(size):
                adjoint[i, j] *= cost.clip / np.sqrt(squared_norm)
    return total


@compiled()
def _step_back(
    net: Net,
    work: Singles,
    jacobians: Floats,
    gains: Floats,
    scales: Floats,
    adjoint: Floats,
    by_use: Floats,
    gradient: Singles,
) -> Floats:
    """Return the adjoint one step earlier, and put this step's part of the gradient in `gradient`.

    `gains` (B,) has the command for an action of 1, or 0 for a stage that is held at its top speed.
    `scales` (S,) turns a state into the observation's units. `by_use` (G, B) is the derivative of
    the cost by the use of each limit.
    """
    size, n_rollouts = adjoint.shape
    command = size  # the rows of `earlier` are those of a state, and then that of the command
    stage_speed = size - 1

    # Back through the simulator.
    earlier = np.zeros((size + 1, n_rollouts))
    for k in range(size + 1):
        input_scale = 1.0 if k == command else scales[k]
        for i in range(size):
            scale_ratio = scales[i] / input_scale
            for j in range(n_rollouts):
                earlier[k, j] += scale_ratio * jacobians[k, i, j] * adjoint[i, j]
        for i in range(len(by_use)):
            for j in range(n_rollouts):
                earlier[k, j] += jacobians[k, size + i, j] * by_use[i, j] / input_scale

    # Back through the policy, whose gradient is the mean over the rollouts.
    for j in range(n_rollouts):
        work[GRADIENT, -1, j] = earlier[command, j] * gains[j] / n_rollouts
        if gains[j] == 0:  # the command then depends on the stage's speed, and not on the policy
            speed_per_command = jacobians[command, stage_speed, j]
            earlier[stage_speed, j] -= earlier[command, j] / speed_per_command / scales[stage_speed]
    mlp.backward(net, work, gradient)
    for i in range(size):
        for j in range(n_rollouts):
            earlier[i, j] += work[GRADIENT, i, j] * n_rollouts
    return earlier[:size]


class Tape:
    """A record of rollouts of up to `steps` steps, which can then be differentiated.

    The batch's size must be a multiple of `LANES`. The rollouts use the chain's own substeps, and
    their Jacobians use `substeps`.
    """

    def __init__(self, net: Net, batch: Batch, steps: int, substeps: int) -> None:
        self.net = net
        self.batch = batch
        self.substeps = substeps
        self.works = [mlp.workspace(net, batch.size) for _ in range(steps)]
        # A point is a state, and then the command that was applied in it.
        self.points = np.empty((steps + 1, len(batch.chains.states) + 1, batch.size))
        self.uses = np.empty((steps, len(batch.chains.uses), batch.size))

    def roll(self, observations: Observations, steps: int) -> Flags:
        """Run the policy in the environments, and return which of them met with success."""
        batch = self.batch
        chains = batch.chains
        succeeded = np.zeros(batch.size, bool)
        for t, work in enumerate(self.works[:steps]):
            self.points[t, :-1] = chains.states[:, : batch.size]
            work[VALUE, : observations.shape[1]] = observations.T
            batch.actions[:] = mlp.forward(self.net, work, squash=True)
            observations, _, (arrived, _) = batch.step()
            succeeded |= arrived & batch.within_limits
            self.points[t, -1] = chains.commands
            self.uses[t] = chains.uses[:, : batch.size]
        self.points[steps, :-1] = chains.states[:, : batch.size]
        return succeeded

    def gradient(
        self, cost: Cost, shares: Floats, wanted: Floats | None = None
    ) -> tuple[float, Singles]:
        """Return the mean cost of the last rollouts, and its gradient.

        Each step counts by its `shares` (T, B). `wanted` (T, S, B) has the state to be in after
        each step, or NaN for the target.
        """
        batch = self.batch
        chain = batch.settings.chain
        steps = len(shares)
        params = batch.chains.params[:, : batch.size].copy()
        goals = batch.goals
        scales = batch.frame[[PER_METRE, PER_SPEED]].ravel()
        reached = self.points[1 : steps + 1, :-1]
        wanted = goals if wanted is None else np.where(np.isnan(wanted), goals, wanted)
        errors = (reached - wanted) * scales[:, None]
        at_top_speed = np.abs(reached[:, -1]) > chain.model.drive.max_speed * _NEARLY_ONE
        gains = np.where(at_top_speed, 0.0, batch.chains.gains * chain.max_command)
        loss, by_use = self._cost_of_limits(cost, shares)

        adjoint = np.zeros(goals.shape)
        gradient = np.zeros_like(self.net.theta)
        of_step = np.zeros_like(self.net.theta)
        for t in reversed(range(steps)):
            loss += _add_cost(cost, shares[t], chain.structure.state_cells, errors[t], adjoint)
            jacobians = linearise(batch.handle, self.points[t], params, chain.dt, self.substeps)
            adjoint = _step_back(
                self.net, self.works[t], jacobians, gains[t], scales, adjoint, by_use[t], of_step
            )
            gradient += of_step
        return loss / batch.size, gradient

    def _cost_of_limits(self, cost: Cost, shares: Floats) -> tuple[float, Floats]:
        """Return what the rollouts pay for nearing limits, and its derivative by each use."""
        structure = self.batch.settings.chain.structure
        excess = np.maximum(self.uses[: len(shares)] - cost.free_use, 0.0)
        if structure.stage:
            excess[:, -1:] = 0.0  # a stage keeps to its speed by itself
        # Limits count up to the last step that has a share in the cost.
        counts_later = np.logical_or.accumulate(shares[::-1] > 0)[::-1]
        excess *= counts_later[:, None]
        # The pseudo-Huber loss is a square at first, and then linear, so that one wild rollout
        # does not outweigh the rest.
        softened = np.hypot(cost.gentle, excess)
        total = cost.limits * float((softened - cost.gentle).sum())
        by_use = cost.limits * excess / softened
        return total, by_use
