"""The time-varying linear-quadratic regulator (LQR) that keeps a chain on each of many paths.

On a path with states `x*` and actions `a*`, the regulator's action is `a* - K (x - x*)`. Let `A`
and `B` be a step's derivatives by the state and by the action, and `Q` and `R` the costs of an
error and of a correction. The gains `K` follow from the Riccati recursion, backwards in time:

    K = (R + Bᵀ V B)⁻¹ Bᵀ V A
    V = Q + Aᵀ V A - Aᵀ V B K

Where the path comes near a limit, a change in the use of that limit has a quadratic cost too.
"""

from collections.abc import Sequence

import numpy as np

from gym_bistable.envs.batch import Batch
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.task import tolerances
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import at_rest, jacobians, step_from_each
from gym_bistable.physics.states import Transition, parse_state
from gym_bistable.planning.paths import Path, actions_of, steps_of
from gym_bistable.training.pipeline.settings import Pipeline

_SETTLING_STEPS = 40  # more steps of the recursion at rest, so that the feedback there is steady
_LEAST_HEADROOM = 0.1  # a correction costs more, the less room its action has left
_NOISE_SHARES = np.linspace(0.1, 1, 16)  # of the strongest noise, in the trials of a path


class References:
    """P paths for a regulator to follow, each filled up to T steps with rest in its target.

    Attributes:
        steps: (P,), each path's own length.
        bits: (P, n), the targets.
        states: (P, T, S).
        actions: (P, T).
        moving: (P, T), whether a step belongs to the path itself.
        extent: (S,), how much each number of a state varies along the paths.
    """

    def __init__(self, chain: Chain, given: Sequence[tuple[Transition, Path]], tail: int) -> None:
        paths = [path for _, path in given]
        targets = [target for (_, target), _ in given]
        self.chain = chain
        self.steps = np.array([steps_of(path) for path in paths])
        length = self.steps.max() + tail
        self.bits = np.array([parse_state(target, chain.n) for target in targets], float)
        self.states = np.repeat([[at_rest(chain, target)] for target in targets], length, axis=1)
        self.actions = np.zeros((len(paths), length))
        unjudged = ~chain.structure.judged  # an ungrounded rig stays wherever its path ends
        for index, (path, steps) in enumerate(zip(paths, self.steps, strict=True)):
            path_states = path[:-1].T
            self.states[index][:, unjudged] = path_states[-1, unjudged]
            self.states[index, :steps] = path_states[:-1]
            self.actions[index, :steps] = actions_of(path)
        self.moving = np.arange(length) < self.steps[:, None]
        self.extent = np.maximum(self.states[self.moving].std(axis=0), tolerances(chain))

    def feedback(
        self, gains: Floats, batch: Batch, paths: Indices, steps: Indices
    ) -> tuple[Floats, Floats]:
        """Return the regulator's action for each chain of `batch`, and its distance from its path.

        Chain `i` should be at step `steps[i]` of path `paths[i]`. Distances are in extents.
        """
        place = paths, np.minimum(steps, self.states.shape[1] - 1)
        errors = batch.chains.states[:, : batch.size].T - self.states[place]
        actions = self.actions[place] - (gains[place] * errors).sum(axis=1)
        distances = np.abs(errors / self.extent).max(axis=1)
        return np.clip(actions, -1, 1), distances

    def survival(self, gains: Floats, noise: float, random: np.random.Generator) -> Floats:
        """Return each path's share of runs with noisy actions that arrive within the limits."""
        paths = np.repeat(np.arange(len(self.steps)), len(_NOISE_SHARES))
        batch = Batch(Settings(self.chain), len(paths))
        batch.place(self.states[paths, 0], self.bits[paths])
        survived = np.zeros(len(paths), bool)
        for step, moving in enumerate(self.moving.T):
            actions, _ = self.feedback(gains, batch, paths, np.full(len(paths), step))
            deviations = noise * np.outer(moving, _NOISE_SHARES).ravel()
            batch.actions[:] = random.normal(actions, deviations)
            _, _, (arrived, _) = batch.step()
            survived |= arrived & batch.within_limits
        return survived.reshape(-1, len(_NOISE_SHARES)).mean(axis=1)


def feedback_gains(paths: References, settings: Pipeline) -> Floats:
    """Return the gains (P, T, S), by Riccati's recursion from the end of each path."""
    n_paths, length, _ = paths.states.shape
    running_cost = np.diag(1 / paths.extent**2)
    final_cost = np.diag((settings.end_weight / tolerances(paths.chain)) ** 2)
    value = np.tile(settings.tail * final_cost + running_cost, (n_paths, 1, 1))
    gains = np.empty_like(paths.states)
    settling_steps = [length - 1] * _SETTLING_STEPS
    for step in [*settling_steps, *reversed(range(length))]:
        dynamics, limit_terms = _linearised(paths, step, settings.limit_weight)
        # The quadratic cost of a state and, in the last row and column, of the action.
        cost = dynamics.mT @ value @ dynamics + limit_terms.mT @ limit_terms
        headroom = np.maximum(1 - paths.actions[:, step] ** 2, _LEAST_HEADROOM)
        action_cost = settings.action_weight / headroom + cost[:, -1, -1]
        gains[:, step] = cost[:, -1, :-1] / action_cost[:, None]

        value = cost[:, :-1, :-1] - cost[:, :-1, -1:] * gains[:, step, None]
        has_arrived = ~paths.moving[:, step, None, None]
        value = (value + value.mT) / 2  # rounding must not spoil the symmetry
        value = value + running_cost + np.where(has_arrived, final_cost, 0.0)
    return gains


def _linearised(paths: References, step: int, limit_weight: float) -> tuple[Floats, Floats]:
    """Return the derivatives, by the state and the action, of the next state and of the limits.

    Each limit is weighted by how near the path comes to it.
    """
    chain = paths.chain
    structure = chain.structure
    size = paths.states.shape[2]
    points = np.column_stack([paths.states[:, step], paths.actions[:, step] * chain.max_command])
    derivatives = jacobians(chain, points, chain.rough_substeps)
    derivatives[..., -1] *= chain.max_command
    _, uses = step_from_each(chain, points, chain.rough_substeps)
    nearness = np.clip(uses, 0, 1)
    # Of a stage's own limits, only the travel of an ungrounded rig needs guarding.
    guarded = structure.elastic + 1 if structure.is_ungrounded else structure.elastic
    nearness[:, guarded:] = 0.0
    return derivatives[:, :size], limit_weight * nearness[..., None] * derivatives[:, size:]
