"""Analytic policy gradient (Freeman et al., 2021): descent through the simulator.

A rollout pays for its distance from the target during a window of steps, and always for going near
a limit. The window depends on how its transition has been doing:

- If the transition holds, the window opens a little before the step at which it now arrives.
- If it fails and has a planned path, the window opens where that path ends. Until then, the rollout
  pays for its distance from the path.
- If it fails and has no path, the window is wide, and opens at about the usual time of arrival.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gym_bistable.control.score import Score
from gym_bistable.envs.batch import Batch, Flags
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.dynamics.kernels import padded
from gym_bistable.physics.dynamics.motion import at_rest
from gym_bistable.physics.states import Transition, parse_state
from gym_bistable.training.mlp import Net, Singles
from gym_bistable.training.pipeline.backprop import Cost, Tape
from gym_bistable.training.pipeline.demonstrations import Library
from gym_bistable.training.pipeline.lqr import References
from gym_bistable.training.pipeline.settings import Pipeline

MAX_HORIZON = 2000

_LATEST_WEIGHT = 0.4  # of the latest score, in a transition's running failure rate
_HELD_BELOW = 0.2  # a transition with a lower failure rate counts as held
_LOST_FROM = 0.5  # from this failure rate on, the steps that once held are no guide
_USUAL_QUANTILE = 0.9  # of the transitions' steps, which is "the usual time"
_UNGUIDED_OPENING = 0.5, 0.8  # the shares of that time between which an unguided window opens
_UNGUIDED_WIDTH = 0.6  # of that window, as a share of that time
_EXTRA_WIDTH = 5  # steps that are added to every window
_BUCKETS = 4  # rollouts are sorted by length into this many batches, of which one is run


def untried(transitions: int) -> Floats:
    """Return a first `standing` (2, transitions): failure rates, and the steps that last held."""
    return np.array([np.ones(transitions), np.zeros(transitions)])


def review(standing: Floats, score: Score) -> None:
    """Update the `standing` of each transition with its latest `score`."""
    failure_rates, held_steps = standing
    failed = np.array([not protocol.holds for protocol in score.transitions])
    failure_rates += _LATEST_WEIGHT * (failed - failure_rates)
    held_steps[:] = np.where(failed, held_steps, score.costs)


class _Rollouts(NamedTuple):
    """What each of B rollouts is to do."""

    transitions: Indices
    starts_anywhere: Flags  # and not at rest in its transition's start
    follows_path: Flags
    opens: Floats  # the step at which its window opens
    widths: Floats  # of that window, in steps


class PolicyGradient:
    """Draws batches of rollouts, and gives the gradient of their cost by the policy's weights."""

    def __init__(
        self,
        net: Net,
        env: Settings,
        transitions: Sequence[Transition],
        library: Library,
        settings: Pipeline,
    ) -> None:
        chain = env.chain
        self.settings = settings
        self.batch = Batch(replace(env, require_hold=False), padded(settings.n_envs))
        self.longest = min(chain.max_steps, MAX_HORIZON)
        self.tape = Tape(net, self.batch, self.longest, chain.rough_substeps)
        self.starts = np.array([at_rest(chain, start) for start, _ in transitions])
        self.bits = np.array([parse_state(target, chain.n) for _, target in transitions], float)

        # A transition with no planned path gets the index -1.
        index_of_path = {transition: index for index, transition in enumerate(library.paths)}
        self.path_indices = np.array([index_of_path.get(ends, -1) for ends in transitions])
        self.paths = None
        self.planned_steps = np.zeros(len(transitions))
        if library.paths:
            self.paths = References(chain, list(library.paths.items()), settings.tail)
            has_path = self.path_indices >= 0
            self.planned_steps[has_path] = self.paths.steps[self.path_indices[has_path]]

        weights = settings.ratio ** -np.arange(chain.n)  # of each spring, from the wall outwards
        self.cost = Cost(
            weights=weights / weights.mean(),
            speed=settings.speed,
            floor=settings.floor,
            knee=settings.knee,
            clip=settings.clip,
            limits=settings.limits,
            free_use=settings.free_use,
            gentle=settings.gentle,
        )

    def gradient(self, standing: Floats, random: np.random.Generator) -> tuple[Singles, int, Flags]:
        """Return one batch's gradient, its steps in all, and which rollouts met with success."""
        rollouts = self._draw_rollouts(standing, random)
        widths = rollouts.widths
        horizon = int(np.clip((rollouts.opens + widths).max(), 1, self.longest))
        opens = np.minimum(rollouts.opens, horizon - widths)
        clock = np.arange(1, horizon + 1)[:, None]
        in_window = (clock >= opens) & (clock <= opens + widths)

        self.batch.seed(int(random.integers(2**62)))
        self.batch.reset()
        starts = self.starts[rollouts.transitions]
        bits = self.bits[rollouts.transitions]
        observations = self.batch.place(starts, bits, chosen=~rollouts.starts_anywhere)
        successes = self.tape.roll(observations, horizon)

        weights, wanted = self._track_paths(rollouts, in_window / widths, is_early=clock < opens)
        _, gradient = self.tape.gradient(self.cost, weights, wanted)
        return gradient, horizon * self.batch.size, successes

    def _draw_rollouts(self, standing: Floats, random: np.random.Generator) -> _Rollouts:
        """Draw transitions, failing ones more often, and give each its window."""
        settings = self.settings
        failure_rates, held_steps = standing
        count = _BUCKETS * self.batch.size
        odds = 1 + settings.priority * failure_rates
        drawn = random.choice(len(odds), count, p=odds / odds.sum())
        starts_anywhere = random.random(count) < settings.free_starts
        holds = failure_rates[drawn] < _HELD_BELOW
        follows_path = (self.path_indices[drawn] >= 0) & ~holds & ~starts_anywhere
        is_unguided = starts_anywhere | (~follows_path & (failure_rates[drawn] >= _LOST_FROM))

        known_steps = np.where(held_steps > 0, held_steps, self.longest)
        usual_steps = np.quantile(known_steps, _USUAL_QUANTILE)
        earliest, latest = _UNGUIDED_OPENING
        opens = np.where(holds, settings.hurry, 1.0) * held_steps[drawn]
        opens = np.where(follows_path, self.planned_steps[drawn], opens)
        opens = np.where(is_unguided, usual_steps * random.uniform(earliest, latest, count), opens)
        widths = np.where(is_unguided, _UNGUIDED_WIDTH * usual_steps, settings.window * opens)
        widths += _EXTRA_WIDTH

        # A batch runs for as long as its longest rollout, so rollouts of like length go together.
        buckets = np.argsort(opens + widths).reshape(_BUCKETS, -1)
        bucket = buckets[random.integers(_BUCKETS)]
        every = _Rollouts(drawn, starts_anywhere, follows_path, opens, widths)
        return _Rollouts._make(values[bucket] for values in every)

    def _track_paths(
        self, rollouts: _Rollouts, weights: Floats, is_early: Flags
    ) -> tuple[Floats, Floats | None]:
        """Return the weights (T, B) and the wanted states, where rollouts follow their paths.

        A rollout that leaves its path counts no further.
        """
        if not (self.paths and rollouts.follows_path.any()):
            return weights, None
        clock = np.arange(1, len(weights) + 1)
        path_steps = np.minimum(clock, self.paths.states.shape[1] - 1)
        states = self.paths.states[self.path_indices[rollouts.transitions], path_steps[:, None]]
        errors = self.tape.points[clock, :-1].mT - states
        distances = np.abs(errors / self.paths.extent).max(axis=2)
        is_astray = rollouts.follows_path & (distances > self.settings.tube)
        strayed_earlier = is_astray.cumsum(axis=0) > is_astray

        is_tracked = rollouts.follows_path & is_early
        weights = weights + np.where(is_tracked, self.settings.tracking, 0.0)
        wanted = np.where(is_tracked[..., None], states, np.nan).mT
        return np.where(strayed_earlier, 0.0, weights), wanted
