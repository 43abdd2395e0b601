"""The copies in a batch, each seen as an environment, for `get_attr`, `call` and their kin."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError, whole
from gym_bistable.envs.attributes import OneChain
from gym_bistable.envs.batch import Batch, Flags, Observations
from gym_bistable.envs.info import Info, reset_info
from gym_bistable.envs.rendering import Frame, Screen, metadata_of
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.specs import Origin, forget_cached_specs
from gym_bistable.envs.time_limit import limited
from gym_bistable.physics.chain import Chain

Seeds = int | Sequence[int | None] | None


def batch_of(
    size: int, max_episode_steps: int | None, keywords: Mapping[str, Any], autoreset: bool = False
) -> Batch:
    """Build a batch from a vector environment's arguments, which may include `chains`."""
    shared = dict(keywords)
    chains = shared.pop("chains", None)

    def settings_with(**own: Any) -> Settings:
        settings = Settings.from_keywords(**(shared | own))
        return limited(settings, max_episode_steps, only_shorten="max_steps" in shared)

    if chains is None:
        return Batch(settings_with(), size, autoreset)
    if not isinstance(chains, list | tuple) or len(chains) != size or not chains:
        raise InputError(f"chains must be a list with one chain for each of {size} copies")
    batch = Batch(settings_with(chain=chains[0]), size, autoreset)
    batch.assign({j: settings_with(chain=chain).chain for j, chain in enumerate(chains)})
    return batch


class Copies:
    """Seeds and resets any part of a batch, and hands out its copies by index."""

    def __init__(self, batch: Batch, screen: Screen) -> None:
        self.batch = batch
        self.screen = screen
        self.observation_space, self.action_space = batch.spaces()
        self.metadata = metadata_of(batch.settings.chain)
        self.origin: Origin | None = None
        self.seeds = np.zeros(batch.size, np.uint64)
        self.started = False
        self.is_broadcasting = batch.size == 1
        self._made: dict[int, Copy] = {}  # on demand, since a batch may hold millions

    def __getitem__(self, index: int) -> "Copy":
        if index not in self._made:
            self._made[index] = Copy(self, index)
        return self._made[index]

    def seed(self, seeds: Seeds, chosen: Flags | None = None) -> None:
        """Seed the `chosen` copies that have a seed. One number gives copy `j` that plus `j`."""
        if seeds is None:
            return
        size = self.batch.size
        if chosen is None:
            chosen = np.ones(size, bool)
        if isinstance(seeds, Iterable):
            if len(seeds) != size:
                raise InputError(f"seed must have one entry for each of {size} copies")
            chosen = chosen & [seed is not None for seed in seeds]
            keys = [_as_64_bits(seed or 0) for seed in seeds]
            self.batch.seed(keys, chosen)
            self.seeds[chosen] = np.array(keys, np.uint64)[chosen]
        else:
            first_key = _as_64_bits(seeds)
            self.batch.seed(first_key, chosen)
            self.seeds[chosen] = np.flatnonzero(chosen).astype(np.uint64) + np.uint64(first_key)
        for index, copy in self._made.items():
            if chosen[index]:
                copy._np_random = None

    def reset(
        self, options: Mapping[str, object] | None = None, chosen: Flags | None = None
    ) -> Observations:
        """Restart the `chosen` copies, by default all, and observe every copy."""
        if not self.started and chosen is not None and not chosen.all():
            raise ResetNeeded("the first reset of a batch must reset every copy")
        observations = self.batch.reset(options, chosen)
        self.started = True
        return observations

    def take(self, actions: ArrayLike) -> None:
        """Make `actions` those of the next step."""
        if not self.started:
            raise ResetNeeded("call reset before step")
        flat = np.asarray(actions).ravel()
        if len(flat) != self.batch.size:
            raise InputError(f"expected {self.batch.size} actions, not {len(flat)}")
        self.batch.actions[:] = flat

    @contextmanager
    def broadcasting(self, reaches_every_copy: bool) -> Iterator[None]:
        """While the same call goes to every copy, let each change what they all share."""
        before = self.is_broadcasting
        self.is_broadcasting = before or reaches_every_copy
        try:
            yield
        finally:
            self.is_broadcasting = before


def _as_64_bits(seed: int) -> int:
    return whole("seed", seed, -(2**128), 2**128) % 2**64


class Copy(OneChain, gymnasium.Env[Observations, ArrayLike]):
    """One copy in a batch. It does what `BistableChainEnv` does, except step alone."""

    def __init__(self, copies: Copies, index: int) -> None:
        self._copies = copies
        self._index = index
        self._screen = copies.screen
        self._origin = copies.origin
        self.batch = copies.batch
        self.observation_space = copies.observation_space
        self.action_space = copies.action_space
        self.metadata = copies.metadata

    @property
    def np_random_seed(self) -> int:
        """The seed that this copy was last given."""
        return int(self._copies.seeds[self._index])

    @property
    def np_random(self) -> np.random.Generator:
        """A generator with this copy's seed, for wrappers. The simulation has its own."""
        if self._np_random is None:
            self._np_random = np.random.default_rng(self.np_random_seed)
        return self._np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        raise InputError("a copy in a batch cannot take a generator: give it a seed")

    def _change(self, name: str, value: float) -> None:
        if self._copies.is_broadcasting:
            self.batch.set_parameter(name, value)
        else:
            self.batch.set_parameter(name, {self._index: value})

    def _set_chain(self, chain: Chain) -> None:
        if self._copies.is_broadcasting:
            super()._set_chain(chain)
        elif chain != self.settings.chain:
            self.batch.assign({self._index: chain})
            forget_cached_specs()

    def _before_change(self, name: str) -> None:
        if not self._copies.is_broadcasting:
            raise InputError(
                f"the copies in a batch share one {name}: give them all the same value in one "
                "call, or use SyncVectorEnv or DummyVecEnv"
            )

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Restart this copy alone."""
        chosen = np.arange(self.batch.size) == self._index
        if seed is not None:
            self._copies.seed(seed - self._index, chosen)  # which adds the index again
        observations = self._copies.reset(options, chosen)
        return observations[self._index], reset_info(self.batch)

    def step(self, action: ArrayLike) -> NoReturn:
        """Refuse, since only the whole batch can step."""
        raise InputError("a copy in a batch cannot step alone: step the whole batch")

    def render(self) -> Frame | None:
        """Return this copy's frame. The one window of the mode "human" shows the first copy."""
        if self.render_mode == "human" and self._index > 0:
            return None
        return self._screen.show(self.batch, self._index)
