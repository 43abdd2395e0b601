"""Many chains as one compiled Gymnasium vector environment."""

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
from gym_bistable.envs.rendering import METADATA, Frame, Screen
from gym_bistable.envs.settings import ADJUSTABLE
from gym_bistable.envs.specs import Origin
from gym_bistable.physics.arithmetic import Floats

MAX_THREADS = 1024


class BistableChainVectorEnv(Configured, VectorEnv[Observations, ArrayLike, NDArray[np.generic]]):
    """Many copies of `BistableChainEnv`, stepped in one compiled call.

    `gymnasium.make_vec(id, num_envs)` returns it. See `BistableChainEnv` for the actions,
    observations, rewards and `info`, each of which gains a first axis of length `num_envs`.

    It behaves as a `SyncVectorEnv` does: after `reset(seed=s)`, copy `j` runs as a single
    environment with the seed `s + j`. The copies share their arguments, except for the chain.

    Args:
        num_envs: The number of copies.
        render_mode: "rgb_array", or "human" for a window that shows the first copy.
        autoreset_mode: When a copy restarts after its episode ends, as an `AutoresetMode` or its
            value. "NextStep" is Gymnasium's default. "SameStep" suits loops in CleanRL's style,
            and puts the last observation in `info["final_obs"]`. With "Disabled", restart copies
            yourself, by `reset(options={"reset_mask": mask})`.
        threads: The most threads that a large batch may use. By default, one for each core.
        max_episode_steps: Gymnasium's name for `max_steps`. Given both, the shorter applies.
        chains: A list with a chain for each copy. They must have the same layout, terms and
            curves, and cannot be combined with `vary`, `delay` or `positions_only`.
        **keywords: The other arguments of `BistableChainEnv`.

    Raises:
        InputError: If an argument cannot be used. For an unknown one it is also a `TypeError`.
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
        self._mode = _checked_mode(autoreset_mode)
        self._resets_in_same_step = self._mode is AutoresetMode.SAME_STEP
        resets_in_next_step = self._mode is AutoresetMode.NEXT_STEP
        self.batch = batch_of(num_envs, max_episode_steps, keywords, autoreset=resets_in_next_step)
        if threads is not None:
            self.threads = threads
        self.num_envs = self.batch.size
        self._everyone = np.ones(self.num_envs, bool)
        self._nobody = np.zeros(self.num_envs, bool)
        self._screen = Screen(render_mode)
        self._copies = Copies(self.batch, self._screen)
        self.single_observation_space = self._copies.observation_space
        self.single_action_space = self._copies.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.metadata = {**self._copies.metadata, "autoreset_mode": self._mode}

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """When a copy restarts after its episode ends."""
        return self._mode

    @property
    def threads(self) -> int:
        """The most threads that a step may use."""
        return self.batch.max_threads

    @threads.setter
    def threads(self, count: int) -> None:
        self.batch.max_threads = whole("threads", count, 1, MAX_THREADS)

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record, from which `gymnasium.make_vec` rebuilds the copies as they are."""
        if self._origin is None:
            return None
        return self._origin.spec_of_vector(self.settings, self._chains_of_copies())

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._origin = None if spec is None else Origin(spec, self.settings)
        self._copies.origin = self._origin

    def reset(
        self, *, seed: Seeds = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Begin an episode in every copy, or in some.

        Args:
            seed: One number, to which each copy adds its index, or a list with a seed for each.
            options: Those of `BistableChainEnv.reset`, where "start" and "target" may be lists
                with a state for each copy. "reset_mask" (num_envs,) chooses the copies to restart.

        Returns:
            The observations of all copies, and `info`.
        """
        options = dict(options or {})
        chosen = self._checked_mask(options.pop("reset_mask", None))
        if seed is not None and not isinstance(seed, Iterable):
            super().reset(seed=whole("seed", seed, 0, 2**128))
        elif not self._copies.started:
            self._copies.seed(int(self.np_random.integers(2**63)))
        self._copies.seed(seed, chosen)
        observations = self._copies.reset(options, chosen)
        if self.render_mode == "human":
            self._screen.show(self.batch, 0)
        return observations, self._info(arrived=self._nobody, reporting=chosen)

    def _checked_mask(self, reset_mask: ArrayLike | None) -> Flags:
        if reset_mask is None:
            return self._everyone
        chosen = np.array(reset_mask, bool)
        if chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must have one entry for each of {self.num_envs} copies")
        return chosen

    def step(self, actions: ArrayLike) -> tuple[Observations, Floats, Flags, Flags, Info]:
        """Apply one action to each copy for one control step.

        Args:
            actions: Numbers of shape (num_envs, 1) or (num_envs,), which are clipped to [-1, 1].

        Returns:
            The observations, the rewards, `terminated`, `truncated` and `info`.
        """
        self._copies.take(actions)
        observations, rewards, endings = self.batch.step()
        terminated, truncated = endings[0], endings[1]
        if self._resets_in_same_step and np.count_nonzero(endings):
            observations, info = self._restart(terminated, truncated, observations)
        else:
            info = self._info(terminated, self._everyone)
        if self._screen.mode == "human":
            self._screen.show(self.batch, 0)
        return observations, rewards, terminated, truncated, info

    def _begun(self) -> None:
        self._copies.started = True

    def _info(self, arrived: Flags, reporting: Flags) -> Info:
        """Return `info`, with Gymnasium's mask of the reporting copies beside each key."""
        info = step_info(self.batch, arrived, np.ndarray.copy)
        masks = {"_" + key: reporting.copy() for key in info}
        return info | masks

    def _restart(
        self, terminated: Flags, truncated: Flags, last_observations: Observations
    ) -> tuple[Observations, Info]:
        """Reset in the same step, leaving the last observations where Gymnasium expects them."""
        ended = terminated | truncated
        final_observations = np.empty(self.num_envs, object)
        for j in ended.nonzero()[0].tolist():
            final_observations[j] = last_observations[j]
        final: Info = {
            "final_obs": final_observations,
            "_final_obs": ended.copy(),
            "final_info": self._info(arrived=terminated, reporting=ended),
            "_final_info": ended,
        }
        observations = self.batch.reset(chosen=ended)
        info = self._info(arrived=self._nobody, reporting=self._everyone)
        return observations, info | final

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """Return each copy's attribute `name`, or its result if it is a method."""
        results = []
        with self._copies.broadcasting(True):
            for j in range(self.num_envs):
                attribute = getattr(self._copies[j], name)
                # A reward or an observation may be a function, and yet is no method.
                is_method = callable(attribute) and name not in ("reward", "observation")
                results.append(attribute(*args, **kwargs) if is_method else attribute)
        return tuple(results)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return each copy's attribute `name`."""
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Set an attribute of each copy, to one value or to a list or tuple with one for each."""
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs:
            raise InputError(f"{name} must have one value for each of {self.num_envs} copies")
        are_alike = all(_is_same(value, each[0]) for value in each)
        if name in ADJUSTABLE:
            setting: Any = each[0] if are_alike else dict(enumerate(each))
            self.batch.set_parameter(name, setting)
            return
        with self._copies.broadcasting(are_alike):
            for j, value in enumerate(each):
                setattr(self._copies[j], name, value)

    def render(self) -> tuple[Frame | None, ...]:  # type: ignore[override]
        """Return each copy's frame in the mode "rgb_array", or show the first in "human"."""
        return self.call("render")

    def close_extras(self, **kwargs: object) -> None:
        """Close the window, if one is open."""
        self._screen.close()


def _checked_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        names = ", ".join(repr(known.value) for known in AutoresetMode)
        raise InputError(f"autoreset_mode must be one of {names}, not {mode!r}") from None


def _is_same(one: object, other: object) -> bool:
    if one is other:
        return True
    return np.isscalar(one) and np.isscalar(other) and bool(one == other)
