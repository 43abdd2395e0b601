"""Many chains as one compiled Gymnasium vector environment."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common.errors import InputError, whole
from gym_bistable.envs.attributes import Configured
from gym_bistable.envs.batch import Flags, Observations
from gym_bistable.envs.copies import Copies, Seeds, batch_of
from gym_bistable.envs.info import Info, step_info
from gym_bistable.envs.rendering import METADATA, Screen
from gym_bistable.envs.settings import CARRIED
from gym_bistable.envs.single import Frame
from gym_bistable.physics.arithmetic import Floats

_NEXT_STEP, _SAME_STEP = AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP  # slow to look up
_VECTOR_KEYWORDS = ("num_envs", "vectorization_mode", "autoreset_mode", "threads", "chains")


class BistableChainVectorEnv(Configured, VectorEnv[Observations, ArrayLike, NDArray[np.generic]]):
    """`num_envs` copies of `BistableChainEnv`, which has the same arguments, stepped in one call.

    It behaves as a `SyncVectorEnv` of them does, except that the copies share their arguments,
    unless `chains` lists a chain for each.
    `autoreset_mode` is any of Gymnasium's three. Large batches use up to `threads` threads, by
    default one for each core. Rendering as "human" shows the first copy.
    """

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        self._mode = AutoresetMode(autoreset_mode)
        self.batch = batch_of(num_envs, max_episode_steps, keywords, self._mode is _NEXT_STEP)
        if threads is not None:
            self.threads = threads
        self.num_envs = self.batch.size
        self._everyone = np.ones(self.num_envs, bool)
        self._screen = Screen(render_mode)
        self._copies = Copies(self.batch, self._screen)
        self.single_observation_space = self._copies.observation_space
        self.single_action_space = self._copies.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.metadata = {**self._copies.metadata, "autoreset_mode": self._mode}
        self._spec: EnvSpec | None = None

    @property
    def autoreset_mode(self) -> AutoresetMode:
        return self._mode

    @property
    def threads(self) -> int:
        return self.batch.max_threads

    @threads.setter
    def threads(self, count: int) -> None:
        self.batch.max_threads = whole("threads", count, 1, 1024)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and self._described(spec)
        if self._spec is not None:
            own = {k: v for k, v in self._spec.kwargs.items() if k not in _VECTOR_KEYWORDS}
            self._copies.spec = dataclasses.replace(self._spec, kwargs=own)

    def reset(
        self, *, seed: Seeds = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        options = dict(options or {})
        chosen = options.pop("reset_mask", None)
        if chosen is not None:
            chosen = np.array(chosen, bool)
            if chosen.shape != (self.num_envs,):
                raise InputError(
                    f"reset_mask must have one entry for each of {self.num_envs} copies"
                )
        if seed is not None and not isinstance(seed, Iterable):
            super().reset(seed=whole("seed", seed, 0, 2**128))
        elif not self._copies.started:
            self._copies.seed(int(self.np_random.integers(2**63)))
        self._copies.seed(seed, chosen)
        observations = self._copies.reset(options, chosen)
        if self.render_mode == "human":
            self._screen.show(self.batch, 0)
        return observations, self._info(
            ~self._everyone, self._everyone if chosen is None else chosen
        )

    def step(self, actions: ArrayLike) -> tuple[Observations, Floats, Flags, Flags, Info]:
        self._copies.take(actions)
        batch = self.batch
        observations, rewards, endings = batch.step()
        terminated, truncated = endings[0], endings[1]
        info = self._info(terminated, self._everyone)
        if self._mode is _SAME_STEP and np.count_nonzero(endings):
            observations, info = self._restart(terminated, truncated, observations)
        if self._screen.mode == "human":
            self._screen.show(batch, 0)
        return observations, rewards, terminated, truncated, info

    def _begun(self) -> None:
        self._copies.started = True

    def _info(self, arrived: Flags, reporting: Flags) -> Info:
        """Gymnasium gives each key a mask of the copies that report it."""
        info = step_info(self.batch, arrived, np.ndarray.copy)
        return info | {"_" + key: reporting.copy() for key in info}

    def _restart(
        self, terminated: Flags, truncated: Flags, last: Observations
    ) -> tuple[Observations, Info]:
        """Reset in the same step, leaving the last observations where Gymnasium expects them."""
        ended, final = terminated | truncated, np.empty(self.num_envs, object)
        for j in ended.nonzero()[0].tolist():
            final[j] = last[j]
        info: Info = {"final_obs": final, "_final_obs": ended.copy(), "_final_info": ended}
        info["final_info"] = self._info(terminated, ended)
        observations = self.batch.reset(chosen=ended)
        return observations, self._info(~self._everyone, self._everyone) | info

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """Each copy's attribute `name`, or its result if it is a method."""
        with self._copies.broadcasting(True):
            found = [getattr(self._copies[j], name) for j in range(self.num_envs)]
            return tuple(x(*args, **kwargs) if callable(x) else x for x in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Set an attribute of each copy, to one value or to a list or tuple with one for each."""
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs:
            raise InputError(f"{name} must have one value for each of {self.num_envs} copies")
        alike = all(x is each[0] or _same(x, each[0]) for x in each)
        if name in CARRIED:
            return self.batch.set_parameter(name, each[0] if alike else dict(enumerate(each)))  # type: ignore[arg-type]
        with self._copies.broadcasting(alike):
            for j, value in enumerate(each):
                setattr(self._copies[j], name, value)

    def render(self) -> tuple[Frame | None, ...]:  # type: ignore[override]
        return self.call("render")

    def close_extras(self, **kwargs: object) -> None:
        self._screen.close()


def _same(one: object, other: object) -> bool:
    return np.isscalar(one) and np.isscalar(other) and bool(one == other)
