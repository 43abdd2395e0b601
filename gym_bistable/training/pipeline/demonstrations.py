"""A library of planned paths, one for each transition, with room left for feedback."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gym_bistable.common.threads import cores
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import MAX_SEED, Transition
from gym_bistable.planning import multiple_shooting, paths
from gym_bistable.planning.paths import Path, steps_of, stretched
from gym_bistable.planning.planner import Planner
from gym_bistable.planning.problem import Margins
from gym_bistable.planning.settings import ROOM, ROUGH_COST, SHORT_CHAIN
from gym_bistable.training.pipeline.lqr import References, feedback_gains
from gym_bistable.training.pipeline.settings import Pipeline

_ABOUT_AS_SHORT = 1.4  # of joined paths within this ratio of lengths, any may be chosen
_HORIZON_RANGE = 0.9, 1.35  # of a fresh guess, as multiples of the steps that it must beat


class Library:
    """The cheapest path found for each transition.

    A path's price is `steps (1 + frailty_price f²)`, where `f` is the share of noisy runs in which
    the regulator fails to bring the chain along that path to its target.
    """

    def __init__(self) -> None:
        self.paths: dict[Transition, Path] = {}
        self.prices: dict[Transition, float] = {}

    def improve(
        self,
        chain: Chain,
        wanted: Sequence[Transition],
        settings: Pipeline,
        random: np.random.Generator,
    ) -> None:
        """Try once more for each of these transitions, on every core, and keep the cheapest."""
        seed = int(random.integers(MAX_SEED))

        def find_candidates(transition: Transition) -> list[Path]:
            start, target = transition
            planner = _Demonstrator(chain, start, target, seed, settings)
            most_steps = min(self.prices.get(transition, np.inf) - 1, planner.longest)
            return planner.candidates(self.paths, max(1, int(most_steps)))

        with ThreadPoolExecutor(cores()) as pool:  # the solvers release the GIL
            found = list(pool.map(find_candidates, wanted))
        offers = []
        for transition, candidates in zip(wanted, found, strict=True):
            offers += [(transition, path) for path in candidates]
        if not offers:
            return
        references = References(chain, offers, settings.tail)
        gains = feedback_gains(references, settings)
        failure_rates = 1 - references.survival(gains, settings.action_noise, random)
        prices = references.steps * (1 + settings.frailty_price * failure_rates**2)
        for (transition, path), price in zip(offers, prices.tolist(), strict=True):
            if price < self.prices.get(transition, np.inf):
                self.paths[transition] = path
                self.prices[transition] = price


class _Demonstrator(Planner):
    """A planner with a weaker drive, which leaves the rest of the drive to feedback.

    Its actions are shares of that weaker drive, and the library's are shares of the whole.
    """

    def __init__(
        self, chain: Chain, start: str, target: str, seed: int, pipeline: Pipeline
    ) -> None:
        structure = chain.structure
        self.pipeline = pipeline
        stage_room = pipeline.room if structure.is_ungrounded else ROOM
        margins = Margins(links=pipeline.room, stage=stage_room, thrust=pipeline.thrust)
        super().__init__(chain, start, target, seed, margins)
        speed_limit = slice(structure.elastic + 1, None)
        self.problem.allowed[speed_limit] = ROOM  # a stage keeps to its speed by itself
        self.solver = self.solver._replace(aim=pipeline.aim)
        self.problem.reach[structure.coupling_coordinates] *= pipeline.coupling_aim / pipeline.aim

    def candidates(self, known: Mapping[Transition, Path], most_steps: int) -> list[Path]:
        """Return paths from two `known` ones that meet in a third state, and from fresh guesses."""
        solved = self._search(known, most_steps)
        if self.uses_multiple_shooting:
            # The shortest path stays close to its limits, and rings for no reason.
            slowdown = self.pipeline.slower
            slower = [stretched(path, math.ceil(slowdown * steps_of(path))) for path in solved]
            calmed = [self._calmed(path) for path in solved + slower]
            solved = [path for path in calmed if path is not None]
        short_enough = [path for path in solved if steps_of(path) <= self.longest]
        return [_scaled(path, self.pipeline.thrust) for path in short_enough]

    def _search(self, known: Mapping[Transition, Path], most_steps: int) -> list[Path]:
        """Return the plans found by joining two `known` paths, and by solving from fresh guesses.

        A plan has at most `most_steps`, unless joining fails for a transition with no path yet.
        Then the first plan that the planner finds will do.
        """
        joined = self._joined(known, most_steps)
        found = [joined]
        if joined is None and (self.start, self.target) not in known:
            found.append(self.find_first_plan(effort=0.0))
        elif joined is None or self.chain.n <= SHORT_CHAIN:  # planning a long chain is costly
            low, high = _HORIZON_RANGE
            for factor in self.random.uniform(low, high, self.pipeline.guesses):
                steps = min(math.ceil(factor * most_steps), self.longest)
                found.append(self.try_fresh_start(steps, most_steps))
        return [path for path in found if path is not None]

    def _joined(self, known: Mapping[Transition, Path], most_steps: int) -> Path | None:
        """Return a plan whose first guess is two `known` paths that meet in a third state."""
        pairs = []
        for (start, middle), first_leg in known.items():
            if start == self.start and (middle, self.target) in known:
                pairs.append(paths.joined(first_leg, known[middle, self.target]))
        short_pairs = [pair for pair in pairs if steps_of(pair) < 2 * most_steps]
        if not short_pairs:
            return None
        handicaps = self.random.uniform(1, _ABOUT_AS_SHORT, len(short_pairs))
        lengths = np.array([steps_of(pair) for pair in short_pairs])
        chosen = short_pairs[np.argmin(lengths * handicaps)]
        path = self.solve_from(_scaled(chosen, 1 / self.pipeline.thrust))
        return None if path is None else self.plan_from_solution(path, most_steps)

    def _calmed(self, path: Path) -> Path | None:
        """Solve again with a cost on the squared actions. Return None if that fails."""
        problem = self.box(self.pipeline.aim, rough=True)
        rough, _ = multiple_shooting.solve(
            self.chain, problem, path, enough=0, action_weight=self.pipeline.calm
        )
        calm, cost = self.solve_exactly(rough)
        return calm if cost <= ROUGH_COST else None


def _scaled(path: Path, factor: float) -> Path:
    """Return `path` with its actions multiplied by `factor`."""
    return np.vstack([path[:-1], np.clip(path[-1] * factor, -1, 1)])
