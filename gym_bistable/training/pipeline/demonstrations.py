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

_ABOUT_AS_SHORT = 1.4  # among such pairs of paths, chance decides which is joined
_HORIZONS = 0.9, 1.35  # of a fresh guess, beside the steps that it must beat


class Library:
    """The cheapest path found for each transition.

    A path's price is its steps, raised by the share of noisy runs that its feedback fails to save.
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
            planner = _Demonstrator(chain, *transition, seed, settings)
            most_steps = min(self.prices.get(transition, np.inf) - 1, planner.longest)
            return planner.candidates(self.paths, max(1, int(most_steps)))

        with ThreadPoolExecutor(cores()) as pool:  # the solvers release the GIL
            found = zip(wanted, pool.map(find_candidates, wanted), strict=True)
            offers = [(transition, path) for transition, own in found for path in own]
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
        stage_room = pipeline.room if structure.floats else ROOM
        margins = Margins(pipeline.room, stage_room, pipeline.thrust)
        super().__init__(chain, start, target, seed, margins)
        self.problem.allowed[structure.elastic + 1 :] = ROOM  # a stage keeps to its speed by itself
        self.solver = self.solver._replace(aim=pipeline.aim)
        self.problem.reach[structure.coupling_coordinates] *= pipeline.coupling_aim / pipeline.aim

    def candidates(self, known: Mapping[Transition, Path], most_steps: int) -> list[Path]:
        """Return paths from two `known` ones that meet in a third state, and from fresh guesses."""
        joined = self._joined(known, most_steps)
        found = [joined]
        if joined is None and (self.start, self.target) not in known:
            found.append(self.first(0.0))
        elif joined is None or self.chain.n <= SHORT_CHAIN:  # planning a long chain is costly
            for horizon in self.random.uniform(*_HORIZONS, self.pipeline.guesses) * most_steps:
                found.append(self.attempt(min(math.ceil(horizon), self.longest), most_steps))
        solved = [path for path in found if path is not None]
        if self.multiple:  # the shortest rides its limits, and rings for no reason
            slowdown = self.pipeline.slower
            slower = [stretched(path, math.ceil(slowdown * steps_of(path))) for path in solved]
            calmed = [self._calmed(path) for path in solved + slower]
            solved = [path for path in calmed if path is not None]
        short_enough = [path for path in solved if steps_of(path) <= self.longest]
        return [_scaled(path, self.pipeline.thrust) for path in short_enough]

    def _joined(self, known: Mapping[Transition, Path], most_steps: int) -> Path | None:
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
        path = self.solved(_scaled(chosen, 1 / self.pipeline.thrust))
        return None if path is None else self.finished(path, most_steps)

    def _calmed(self, path: Path) -> Path | None:
        box = self.box(self.pipeline.aim, rough=True)
        rough = multiple_shooting.solve(self.chain, box, path, 0, self.pipeline.calm)[0]
        calm, cost = self.exact(rough)
        return calm if cost <= ROUGH_COST else None


def _scaled(path: Path, factor: float) -> Path:
    """Return `path` with its actions multiplied by `factor`."""
    return np.vstack([path[:-1], np.clip(path[-1] * factor, -1, 1)])
