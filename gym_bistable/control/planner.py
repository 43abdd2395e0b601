"""Minimum-time writing, by optimal control through the simulator.

From seeded random forces, `shooting.solve` finds a protocol of some length. The horizon then
shrinks, each solution starting the next, until none is found. That ends in a local minimum, so
the search begins again from other forces, at horizons around the best so far.
"""

import math
from dataclasses import dataclass

import numpy as np

from gym_bistable.common.errors import real, whole
from gym_bistable.control import shooting
from gym_bistable.control.protocol import Protocol, judge
from gym_bistable.envs.task import check_tolerances, succeeded
from gym_bistable.physics import kernels
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.kernels import Floats
from gym_bistable.physics.motion import at_rest, holds
from gym_bistable.physics.states import MAX_SEED

MAX_HORIZON = 5000

# A planned state must stay this share of each well's distance away from zero while it is held,
# so that holding does not hang on the last digits of one integrator.
CLEARANCE = 0.1

# The solver aims inside the success rule, and stops this far (in tolerances) outside its aim.
_AIM, _SLACK = 0.96, 0.03
# Where a state does not hold, the aim tightens by these factors in turn.
_TIGHTER = (1.0, 0.7, 0.5, 0.35, 0.22, 0.14, 0.08, 0.04, 0.015, 0.004)
_ITERATIONS = 300
_SHORT_CHAIN = 3
_FIRST_TRIES = 40
_FEWEST_TRIES = 18  # at any effort: the early tries may all have too short a horizon
_RESTARTS = 15  # for three springs; fewer for long chains, where each costs far more


def plan(chain: Chain, start: str, target: str, seed: int = 0, effort: float = 1.0) -> Protocol:
    """The shortest protocol found that writes `target` and holds it.

    `effort` scales the number of fresh starts. If none is found, the result is the nearest miss,
    and its `holds` is false.
    """
    check_tolerances(chain)
    effort = min(real("effort", effort), 1e6)
    search = Search.of(chain, start, target, seed)
    if start == target:
        return judge(chain, start, target, [0.0], "planner")
    best = search.first(max(_FEWEST_TRIES, math.ceil(_FIRST_TRIES * effort * max(1, chain.n / 3))))
    if best is None:
        return judge(chain, start, target, search.nearest * chain.max_force, "planner")
    for attempt in range(math.ceil(_RESTARTS * effort * min(1, (3 / chain.n) ** 3))):
        # A little more time than the best lets a new family of protocols in.
        steps = min(round(len(best) * (1.0, 1.15, 1.35)[attempt % 3]), search.longest)
        if (found := search.settle(search.guess(steps))) is not None:
            best = min(best, search.shorten(found), key=len)
    return judge(chain, start, target, best * chain.max_force, "planner")


@dataclass
class Search:
    """One transition, and the moves of the search. Protocols are actions in [-1, 1]."""

    chain: Chain
    problem: shooting.Problem  # with a box of no width, on the target
    generator: np.random.Generator
    nearest: Floats  # the best miss so far
    nearest_cost: float = np.inf

    @classmethod
    def of(cls, chain: Chain, start: str, target: str, seed: int) -> "Search":
        origin, goal = at_rest(chain, start)[:, None], at_rest(chain, target)[:, None]
        tolerances = np.repeat([chain.position_tolerance, chain.velocity_tolerance], chain.n)
        problem = shooting.Problem(
            origin,
            chain.parameters[:, None],
            np.array([chain.max_force]),
            np.empty((0, 1)),
            goal,
            goal,
            1 / tolerances[:, None],
            chain.dt,
            chain.rk4_substeps,
        )
        entropy = [whole("seed", seed, 0, MAX_SEED), int(start, 2), int(target, 2)]
        return cls(chain, problem, np.random.default_rng(entropy), np.zeros(1))

    @property
    def longest(self) -> int:
        return min(self.chain.max_steps, MAX_HORIZON)

    @property
    def usual(self) -> float:
        """About the steps that a transition takes, from the chain's time scales."""
        chain = self.chain
        swing = (chain.max_force / chain.stiffness) ** (1 / 3)
        inertial = (chain.mass * swing / chain.max_force) ** 0.5
        time = inertial + chain.eta * swing / chain.max_force / 3
        return max(2 * chain.n, 0.5 * chain.n**2 * time / chain.dt)

    def guess(self, steps: int) -> Floats:
        """Random forces that wander over a few swings."""
        n, choose = self.chain.n, self.generator.choice
        strength = choose([0.1, 0.4, 1.0] if n <= _SHORT_CHAIN else [0.4, 1.0, 3.0])
        knots = self.generator.normal(0, strength, self.generator.integers(3, 4 + 2 * n))
        actions = np.clip(stretch(knots, steps), -1, 1)
        if n <= _SHORT_CHAIN:
            return actions
        # In a long chain the solver would write the easy outer springs and stop there. So it is
        # shown the spring at the wall alone, then one more at a time, each with a later deadline.
        # This is only a guess, so a rough integration will do.
        rough, earliest = max(3, self.chain.rk4_substeps // 3), choose([0.5, 0.65, 0.8, 1.0])
        for shown in range(1, n + 1):
            width, iterations = (2.0, 20) if shown < n else (_AIM, _ITERATIONS)
            seen = np.arange(2 * n)[:, None] % n < shown
            box = self._box(np.where(seen, width / self.problem.weight, np.inf))
            part = actions[: math.ceil(steps * (earliest + (1 - earliest) * shown / n))]
            part[:], _ = shooting.solve(
                self.chain.springs, box._replace(substeps=rough), part, iterations, 0.01
            )
        return actions

    def _box(self, reach: Floats) -> shooting.Problem:
        return self.problem._replace(low=self.problem.low - reach, high=self.problem.high + reach)

    def first(self, tries: int) -> Floats | None:
        """A shortened protocol within the limit, from horizons that grow from the chain's own.

        They grow past the limit, since a protocol is easier to find with time to spare.
        """
        for attempt in range(tries):
            cap = self.longest * (1.2 if attempt % 6 == 5 else 1.0)
            steps = round(min(self.usual * 1.4 ** (attempt % 6 + attempt // 12), cap))
            found = self.settle(self.guess(steps))
            if found is not None and len(found := self.shorten(found)) <= self.longest:
                return found
        return None

    def shorten(self, actions: Floats) -> Floats:
        cut = max(1, len(actions) // 6)
        while cut and len(actions) > cut:
            shorter = self.settle(stretch(actions, len(actions) - cut))
            if shorter is None:
                cut //= 2
            else:
                actions = shorter
        return actions

    def settle(self, actions: Floats) -> Floats | None:
        """A protocol of the same length that succeeds and holds, or None."""
        chain, p = self.chain, self.problem
        for share in _TIGHTER:
            box, goal = self._box(share * _AIM / p.weight), (share * _SLACK) ** 2
            actions, cost = shooting.solve(chain.springs, box, actions, _ITERATIONS, goal)
            if share == 1.0 and cost < self.nearest_cost and len(actions) <= self.longest:
                self.nearest, self.nearest_cost = actions, cost
            if not cost <= goal:
                return None
            # The action space is float32, so this protocol passes through it unchanged.
            actions = actions.astype(np.float32).astype(float)
            if self.works(actions):
                return actions
        return None

    def works(self, actions: Floats) -> bool:
        chain, p = self.chain, self.problem
        forces, durations = actions * chain.max_force, np.full(len(actions), chain.dt)
        states = kernels.trajectory(
            chain.springs, p.start[:, 0], forces, durations, p.params[:, 0], chain.substep
        )
        return bool(
            np.abs(states[:, : chain.n]).max() < chain.resolved_deformation
            and succeeded(chain, states[-1], p.low[: chain.n, 0])
            and holds(chain, states[-1], CLEARANCE)
        )


def stretch(actions: Floats, steps: int) -> Floats:
    """The same shape over another number of steps."""
    old, new = ((np.arange(count) + 0.5) / count for count in (len(actions), steps))
    return np.interp(new, old, actions)
