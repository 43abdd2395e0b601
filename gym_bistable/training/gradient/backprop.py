"""The gradient of a policy's cost, carried back through the simulator and the network."""

from typing import NamedTuple

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.envs.batch import Batch, Flags, Observations
from gym_bistable.physics.kernels import Floats, linearise
from gym_bistable.training import mlp
from gym_bistable.training.mlp import GRADIENT, VALUE, Net, Singles


class Cost(NamedTuple):
    """The cost of one step: `Σ_k weights[k] log(1 + distance_k / knee)`.

    `distance_k` is how far the k springs nearest the wall are from rest in the target, in the
    units of the "relative" observation. Force passes along the chain as the cube of a deformation,
    so an inner spring moves only while the outer ones swing wide. A plain distance charges for
    those swings, and a policy settles for writing the outer bits. Nested under a logarithm, they
    are cheap for as long as an inner spring is wrong.
    """

    weights: Floats  # (n,)
    speed: float  # the weight of a squared velocity in a squared distance
    floor: float  # added to each distance in quadrature, which makes it smooth at zero
    knee: float
    clip: float  # the largest norm of one rollout's adjoint


@compiled()
def _add_cost(cost: Cost, share: float, errors: Floats, scales: Floats, adjoint: Floats) -> float:
    """One step's cost. Its gradient by the scaled state is added to `adjoint` (2n, B)."""
    total, n = 0.0, len(cost.weights)
    pulls = np.empty(n)
    for j in range(adjoint.shape[1]):
        squares = cost.floor**2
        for i in range(n):
            squares += (errors[i, j] * scales[i]) ** 2
            squares += cost.speed * (errors[n + i, j] * scales[n + i]) ** 2
            distance = np.sqrt(squares)
            total += share * cost.weights[i] * np.log1p(distance / cost.knee)
            pulls[i] = share * cost.weights[i] / (distance * (cost.knee + distance))
        pull = norm = 0.0
        for i in range(n - 1, -1, -1):
            pull += pulls[i]
            adjoint[i, j] += pull * errors[i, j] * scales[i]
            adjoint[n + i, j] += pull * cost.speed * errors[n + i, j] * scales[n + i]
            norm += adjoint[i, j] ** 2 + adjoint[n + i, j] ** 2
        # One rollout that balances on a barrier would otherwise outweigh all the others.
        if norm > cost.clip**2:
            for i in range(len(scales)):
                adjoint[i, j] *= cost.clip / np.sqrt(norm)
    return total


@compiled()
def _step_back(
    net: Net,
    work: Singles,
    jacobians: Floats,
    gains: Floats,
    scales: Floats,
    adjoint: Floats,
    gradient: Singles,
) -> Floats:
    """The adjoint one step earlier. This step's gradient by the weights goes to `gradient`."""
    size, count = adjoint.shape
    earlier = np.zeros((size + 1, count))
    for k in range(size + 1):
        for i in range(size):
            ratio = scales[i] / scales[k] if k < size else scales[i]
            for j in range(count):
                earlier[k, j] += ratio * jacobians[k, i, j] * adjoint[i, j]
    for j in range(count):
        work[GRADIENT, -1, j] = earlier[size, j] * gains[j] / count
    mlp.backward(net, work, gradient)
    for i in range(size):
        for j in range(count):
            earlier[i, j] += work[GRADIENT, i, j] * count
    return earlier[:size]


class Tape:
    """Rollouts of up to `steps` steps, in a batch whose size is a multiple of `LANES`.

    The rollouts use the chain's own substeps, and their Jacobians use `substeps`.
    """

    def __init__(self, net: Net, batch: Batch, steps: int, substeps: int) -> None:
        self.net, self.batch, self.substeps = net, batch, substeps
        self.works = [mlp.workspace(net, batch.size) for _ in range(steps)]
        self.points = np.empty((steps + 1, 2 * len(batch.springs) + 1, batch.size))

    def roll(self, observations: Observations, steps: int) -> Flags:
        """Run the policy in the environments. Returns which of them met with success."""
        batch, e = self.batch, self.batch.episodes
        successes = np.empty((steps, batch.size), bool)
        for t, work in enumerate(self.works[:steps]):
            self.points[t, :-1] = e.states[:, : batch.size]
            work[VALUE, : observations.shape[1]] = observations.T
            batch.actions[:] = mlp.forward(self.net, work, True)
            observations, _, (successes[t], _) = batch.step()
            self.points[t, -1] = e.drive[0, : batch.size]
        self.points[steps, :-1] = e.states[:, : batch.size]
        return np.any(successes, axis=0)

    def gradient(self, cost: Cost, shares: Floats) -> tuple[float, Singles]:
        """The mean cost of the last rollouts, whose steps count by `shares`, and its gradient."""
        batch, chain, n = self.batch, self.batch.settings.chain, len(self.batch.springs)
        e = batch.episodes
        params, bits = e.params[:, : batch.size].copy(), e.bits[:, : batch.size]
        goals = np.vstack([np.where(bits, params[2 * n : 3 * n], -params[n : 2 * n]), 0 * bits])
        scales, gains = e.frame[2:4].ravel(), e.drive[1, : batch.size] * chain.max_force
        adjoint, loss = np.zeros_like(goals), 0.0
        total, part = np.zeros((2, len(self.net[0])), np.float32)
        for t in reversed(range(len(shares))):
            loss += _add_cost(cost, shares[t], self.points[t + 1, :-1] - goals, scales, adjoint)
            jacobians = linearise(batch.springs, self.points[t], params, chain.dt, self.substeps)
            adjoint = _step_back(self.net, self.works[t], jacobians, gains, scales, adjoint, part)
            total += part
        return loss / batch.size, total
