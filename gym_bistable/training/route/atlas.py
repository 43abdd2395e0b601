"""The best path that is known for each transition: short, and one that feedback can keep to."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gym_bistable.common.threads import cores
from gym_bistable.control.protocol import Protocol
from gym_bistable.files.npz import Arrays
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import MAX_SEED, Transition
from gym_bistable.training.route.guides import Guides
from gym_bistable.training.route.paths import mended, new_paths, path_of

_USUAL, _WARY = 0.08, 0.2  # the strongest noise on an action that a path is tried with


class Atlas:
    """A path's price is its steps, and more the less shaking it bears."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.paths: dict[Transition, Floats] = {}
        self.prices: dict[Transition, float] = {}

    def search(
        self, transitions: Sequence[Transition], random: np.random.Generator, wary: bool = False
    ) -> None:
        """Try once more for each of these. A `wary` search asks a path to bear more."""
        seed = int(random.integers(MAX_SEED))

        def attempt(transition: Transition) -> list[Floats]:
            most = min(self.prices.get(transition, np.inf) - 1, self.chain.max_steps)
            return new_paths(self.chain, transition, self.paths, max(1, int(most)), seed)

        with ThreadPoolExecutor(cores()) as pool:  # the solvers release the GIL
            found = dict(zip(transitions, pool.map(attempt, transitions), strict=True))
        self._offer(found, _WARY if wary else _USUAL, random)

    def reconsider(self, failures: Sequence[Protocol], random: np.random.Generator) -> None:
        """Doubt the paths that a policy has not learned, and prefer its own attempts, mended."""
        doubted, own = {}, {}
        for failure in failures:
            transition = failure.start, failure.target
            steps = int(self.prices.pop(transition, self.chain.max_steps) * 1.3)
            doubted[transition] = [self.paths[transition]] if transition in self.paths else []
            actions = np.divide(failure.commands[:steps], self.chain.max_command)
            attempt = path_of(self.chain, failure.start, actions)
            own[transition] = mended(self.chain, transition, attempt)
        self._offer(doubted, _WARY, random, 1.15)
        self._offer(own, _WARY, random, 0.9)

    def _offer(
        self,
        found: Mapping[Transition, list[Floats]],
        shake: float,
        random: np.random.Generator,
        factor: float = 1.0,
    ) -> None:
        if not (offers := [(x, path) for x, paths in found.items() for path in paths]):
            return
        guides = Guides.along(self.chain, offers)
        frailty = 1 - guides.sturdiness(shake, random)
        prices = factor * guides.steps * (1 + 0.7 * frailty**2 + (frailty > 0.9))
        for (transition, path), price in zip(offers, prices.tolist(), strict=True):
            if price < self.prices.get(transition, np.inf):
                self.paths[transition], self.prices[transition] = path, price

    def pack(self) -> tuple[list[tuple[str, str, float]], Arrays]:
        arrays = {f"path{i}": path for i, path in enumerate(self.paths.values())}
        return [(*transition, self.prices[transition]) for transition in self.paths], arrays

    def restore(self, entries: Sequence[tuple[str, str, float]], arrays: Arrays) -> None:
        for i, (start, target, price) in enumerate(entries):
            self.paths[start, target], self.prices[start, target] = arrays[f"path{i}"], price
