"""The time-varying linear-quadratic regulator (LQR) that keeps a chain on each of many paths."""

from collections.abc import Sequence

import numpy as np

from gym_bistable.envs.batch import Batch
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.task import tolerances
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import at_rest, jacobians, step_each
from gym_bistable.physics.states import Transition, parse_state
from gym_bistable.planning.paths import Path, actions_of, steps_of
from gym_bistable.training.pipeline.settings import Pipeline

_SETTLING = 40  # more steps of the recursion at rest, so that the feedback there is steady
_LEAST_HEADROOM = 0.1  # a correction costs more, the less room its action has left
_SHAKES = np.linspace(0.1, 1, 16)  # shares of the strongest noise, in the trials of a path


class References:
    """P paths, filled up to T steps with rest in the target.

    `steps` (P,) are their own lengths, and `bits` (P, n) their targets. `states` is (P, T, S) and
    `actions` is (P, T). `extent` (S,) is how much each number of a state varies along them.
    """

    def __init__(self, chain: Chain, given: Sequence[tuple[Transition, Path]], tail: int) -> None:
        paths, targets = [path for _, path in given], [target for (_, target), _ in given]
        self.chain, self.steps = chain, np.array([steps_of(path) for path in paths])
        length = self.steps.max() + tail
        self.bits = np.array([parse_state(target, chain.n) for target in targets], float)
        self.states = np.repeat([[at_rest(chain, target)] for target in targets], length, axis=1)
        self.actions = np.zeros((len(paths), length))
        floating = ~chain.structure.judged  # where such a rig ends is of no account
        for states, actions, path in zip(self.states, self.actions, paths, strict=True):
            states[:, floating] = path[:-1, -1][floating]
            states[: steps_of(path)], actions[: steps_of(path)] = path[:-1, :-1].T, actions_of(path)
        self.moving = np.arange(length) < self.steps[:, None]
        self.extent = np.maximum(self.states[self.moving].std(axis=0), tolerances(chain))

    def feedback(
        self, gains: Floats, batch: Batch, p: Indices, t: Indices
    ) -> tuple[Floats, Floats]:
        """For chains near step `t` of the paths `p`: the actions, and how far off they are."""
        at = p, np.minimum(t, self.states.shape[1] - 1)
        error = batch.chains.states[:, : batch.size].T - self.states[at]
        actions = self.actions[at] - (gains[at] * error).sum(axis=1)
        return np.clip(actions, -1, 1), np.abs(error / self.extent).max(axis=1)

    def survival(self, gains: Floats, noise: float, random: np.random.Generator) -> Floats:
        """For each path, the share of runs with noisy actions that arrive within the limits."""
        p = np.repeat(np.arange(len(self.steps)), len(_SHAKES))
        batch, home = Batch(Settings(self.chain), len(p)), np.zeros(len(p), bool)
        batch.place(self.states[p, 0], self.bits[p])
        for t, moving in enumerate(self.moving.T):
            actions = self.feedback(gains, batch, p, np.full(len(p), t))[0]
            batch.actions[:] = random.normal(actions, noise * np.outer(moving, _SHAKES).ravel())
            home |= batch.step()[2][0] & batch.within_limits
        return home.reshape(-1, len(_SHAKES)).mean(axis=1)


def feedback_gains(paths: References, s: Pipeline) -> Floats:
    """The gains (P, T, S), by Riccati's recursion."""
    chain, (count, length, size) = paths.chain, paths.states.shape
    structure, gains = chain.structure, np.empty_like(paths.states)
    on_the_way = np.diag(1 / paths.extent**2)
    at_the_end = np.diag((s.end_weight / tolerances(chain)) ** 2)
    value = np.tile(s.tail * at_the_end + on_the_way, (count, 1, 1))
    for t in [length - 1] * _SETTLING + [*reversed(range(length))]:
        actions = paths.actions[:, t]
        points = np.column_stack([paths.states[:, t], actions * chain.max_command])
        local = jacobians(chain, points, chain.rough_substeps)
        local[..., -1] *= chain.max_command
        nearness = np.clip(step_each(chain, points, chain.rough_substeps)[1], 0, 1)
        nearness[:, structure.elastic + structure.floats :] = 0.0
        moves, gauges = local[:, :size], s.limit_weight * nearness[..., None] * local[:, size:]
        cost = moves.mT @ value @ moves + gauges.mT @ gauges
        effort = s.action_weight / np.maximum(1 - actions**2, _LEAST_HEADROOM)
        gains[:, t] = cost[:, -1, :-1] / (effort + cost[:, -1, -1])[:, None]
        value = cost[:, :-1, :-1] - cost[:, :-1, -1:] * gains[:, t, None]
        value = (value + value.mT) / 2 + on_the_way + at_the_end * ~paths.moving[:, t, None, None]
    return gains
