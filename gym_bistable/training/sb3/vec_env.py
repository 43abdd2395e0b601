"""The batched environment as an SB3 `VecEnv`."""

import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor, ResultsWriter
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from gym_bistable.common.errors import InputError
from gym_bistable.envs.attributes import Configured
from gym_bistable.envs.batch import Batch, Flags, Observations
from gym_bistable.envs.copies import Copies, batch_of
from gym_bistable.envs.info import Info, reset_info, step_info
from gym_bistable.envs.rendering import Frame, Screen
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.arithmetic import Indices
from gym_bistable.training.sb3.swap import CannotBatchError, Env, rewrapped, shared_settings

# A batch never calls its wrappers' `step` or `reset`, which alone use these attributes.
_UNREADABLE_ATTRIBUTES = ("rewards", "_elapsed_steps")
_UNWRITABLE_ATTRIBUTES = (
    "allow_early_resets",
    "reset_keywords",
    "_max_episode_steps",
    "_elapsed_steps",
)

_ATTRIBUTES_TAKEN_OVER = ("observation_space", "action_space", "metadata", "_seeds", "_options")

_OPEN_FILES = 4096


def _allow_open_files() -> None:
    """Raise this process's limit on open files, which is only 256 on macOS.

    The zoo opens a monitor file for each of a recipe's 512 environments. It does so after importing
    `batched` and before calling it, so the limit is raised as this module is imported.
    """
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


_allow_open_files()


class _MonitoredCopies(Copies):
    """Copies that know each episode's return, and the step at which it began."""

    def __init__(self, batch: Batch, screen: Screen) -> None:
        super().__init__(batch, screen)
        self.returns = np.zeros(batch.size)
        self.began = np.zeros(batch.size, int)
        self.steps = 0

    def reset(
        self, options: Mapping[str, object] | None = None, chosen: Flags | None = None
    ) -> Observations:
        observations = super().reset(options, chosen)
        restarted = slice(None) if chosen is None else chosen
        self.returns[restarted] = 0
        self.began[restarted] = self.steps
        return observations


class BatchedVecEnv(Configured, VecEnv):
    """Many chains in one compiled batch, as a Stable-Baselines3 `VecEnv`.

    It behaves as a `DummyVecEnv` of `Monitor`-wrapped `BistableChainEnv`s does, with two
    differences: `set_attr` reaches through the wrappers, and the monitors keep each episode's
    total but no list of its `rewards`.

    Args:
        num_envs: The number of copies.
        render_mode: "rgb_array", or "human" for a window that shows the first copy.
        max_episode_steps: Gymnasium's name for `max_steps`. Given both, the shorter applies.
        **keywords: The arguments of `BistableChainEnv`, which all copies share, and `chains`, a
            list with a chain for each copy.

    Attributes:
        results_writer: Assign an SB3 `ResultsWriter` to log every copy's episodes to one file.

    Raises:
        InputError: If an argument is unknown or cannot be used.
    """

    results_writer: ResultsWriter | None = None

    def __init__(
        self,
        num_envs: int,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        self.batch = batch_of(num_envs, max_episode_steps, keywords)
        self._screen = Screen(render_mode)
        self._copies = _MonitoredCopies(self.batch, self._screen)
        self._envs: list[Env] = [Monitor(self._copies[j]) for j in range(self.batch.size)]
        super().__init__(self.batch.size, self._copies.observation_space, self._copies.action_space)
        self.metadata = self._copies.metadata
        self._copies.seed(self.seed())

    @property
    def envs(self) -> list[Env]:
        """Each copy inside its wrappers. A copy does everything but step alone."""
        return self._selected_envs(None)

    def _selected_envs(self, indices: VecEnvIndices) -> list[Env]:
        """Return these copies, with the counters of their wrappers brought up to date."""
        envs = [self._envs[j] for j in self._get_indices(indices)]
        for env in envs:
            if isinstance(env, Monitor):
                env.total_steps = self._copies.steps
                env.needs_reset = not self._copies.started
            if self._copies.started:  # `OrderEnforcing` never saw the reset, and would not render
                env.set_wrapper_attr("_has_reset", True, force=False)
        return envs

    def reset(self) -> Observations:
        """Restart every copy, with any pending seeds and options, and return the observations."""
        if len(self._options) != self.num_envs:
            raise InputError(f"set_options needs one dict for each of {self.num_envs} copies")
        self._copies.seed(self._seeds)
        copies_by_options: dict[str, list[int]] = {}
        for j, options in enumerate(self._options):
            copies_by_options.setdefault(repr(options), []).append(j)
        self._copies.started = True  # between them, the groups cover the batch
        for group in copies_by_options.values():
            chosen = np.isin(np.arange(self.num_envs), group)
            observations = self._copies.reset(self._options[group[0]], chosen)
        self.reset_infos = [reset_info(self.batch) for _ in range(self.num_envs)]
        self._reset_seeds()
        self._reset_options()
        if self.render_mode == "human":
            self._screen.show(self.batch, 0)
        return observations

    def _begun(self) -> None:
        self._copies.started = True

    def step_async(self, actions: ArrayLike) -> None:
        """Store the actions, one for each copy, for `step_wait`."""
        self._copies.take(actions)

    def step_wait(self) -> VecEnvStepReturn:
        """Step every copy, and restart those whose episode ends."""
        observations, rewards, endings = self.batch.step()
        terminated = endings[0]
        dones = terminated | endings[1]
        self._copies.returns += rewards
        self._copies.steps += 1
        infos = self._infos(terminated)
        if self._screen.mode == "human":
            self._screen.show(self.batch, 0)
        if np.count_nonzero(dones):
            self._finish_episodes(dones.nonzero()[0], terminated, observations, infos)
            observations = self._copies.reset(chosen=dones)
        return observations, rewards.astype(np.float32), dones, infos

    def _infos(self, terminated: Flags) -> list[Info]:
        """Return a dict for each copy. Most values are as after a reset, so copy those."""
        usual = reset_info(self.batch)
        usual["TimeLimit.truncated"] = False
        infos = list(map(dict.copy, [usual] * self.num_envs))
        for key, column in step_info(self.batch, terminated, np.asarray).items():
            unusual = (column != usual[key]).nonzero()[0]
            if len(unusual):
                for j, value in zip(unusual.tolist(), column[unusual].tolist(), strict=True):
                    infos[j][key] = value
        return infos

    def _finish_episodes(
        self, ended: Indices, terminated: Flags, observations: Observations, infos: list[Info]
    ) -> None:
        """Add what SB3 expects to the `infos` of the `ended` copies, and tell their monitors."""
        returns = self._copies.returns[ended].tolist()
        lengths = (self._copies.steps - self._copies.began[ended]).tolist()
        now = time.time()
        for j, episode_return, length in zip(ended.tolist(), returns, lengths, strict=True):
            info = infos[j]
            info["TimeLimit.truncated"] = not terminated[j]
            info["terminal_observation"] = observations[j]
            monitor = self._envs[j]
            if isinstance(monitor, Monitor):
                self._record_episode(monitor, info, episode_return, length, now)

    def _record_episode(
        self, monitor: Monitor[Any, Any], info: Info, episode_return: float, length: int, now: float
    ) -> None:
        """Do what `Monitor.step` does when an episode ends."""
        elapsed = now - monitor.t_start
        episode = {"r": round(episode_return, 6), "l": length, "t": round(elapsed, 6)}
        for key in monitor.info_keywords:
            episode[key] = info[key]
        info["episode"] = episode
        monitor.episode_returns.append(episode_return)
        monitor.episode_lengths.append(length)
        monitor.episode_times.append(elapsed)
        if monitor.results_writer is not None:
            monitor.results_writer.write_row(episode)
        if self.results_writer is not None:
            self.results_writer.write_row(episode)

    def close(self) -> None:
        """Close the monitors' files and the window."""
        for env in self._envs:
            env.close()
        if self.results_writer is not None:
            self.results_writer.close()
        self._screen.close()

    def get_images(self) -> Sequence[Frame | None]:
        """Return a frame of each copy, if the render mode is "rgb_array"."""
        if self.render_mode != "rgb_array":
            warnings.warn(
                f"images need the render mode 'rgb_array', not {self.render_mode!r}", stacklevel=2
            )
            return [None] * self.num_envs
        return self.env_method("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute of the copies at `indices`, by default of all."""
        if attr_name in _UNREADABLE_ATTRIBUTES:
            raise AttributeError(f"a batch does not keep its wrappers' {attr_name} step by step")
        return [env.get_wrapper_attr(attr_name) for env in self._selected_envs(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute of the copies at `indices`, by default of all.

        Unlike `DummyVecEnv.set_attr`, this reaches through the wrappers, so `eta` takes effect.
        """
        if attr_name in _UNWRITABLE_ATTRIBUTES:
            raise InputError(f"a batch cannot change its wrappers' {attr_name}: use DummyVecEnv")
        self.env_method("set_wrapper_attr", attr_name, value, indices=indices)

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> list[Any]:
        """Call a method of the copies at `indices`, by default of all, and return its results."""
        envs = self._selected_envs(indices)
        reaches_every_copy = len({id(env) for env in envs}) == self.num_envs
        with self._copies.broadcasting(reaches_every_copy):
            return [env.get_wrapper_attr(method_name)(*args, **kwargs) for env in envs]

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        """Return whether each copy at `indices` is inside a wrapper of this class."""
        return [is_wrapped(env, wrapper_class) for env in self._selected_envs(indices)]


def batched(venv: VecEnv) -> VecEnv:
    """Replace a `DummyVecEnv` of chains with one compiled batch, which steps much faster.

    Name it as the `vec_env_wrapper` of a zoo file. The batch takes over the monitors and their
    files, the time limits, and any pending seeds and options.

    Args:
        venv: Copies of `BistableChainEnv` with the same arguments, under any registered id.

    Returns:
        A `BatchedVecEnv`. Where a batch would behave differently, as under a wrapper of your own,
        it returns `venv` unchanged, and a warning says why.
    """
    if isinstance(venv.unwrapped, BatchedVecEnv):
        return venv
    try:
        settings = shared_settings(venv)
    except CannotBatchError as reason:
        warnings.warn(f"the copies will step one by one, which is slow: {reason}", stacklevel=2)
        return venv
    assert isinstance(venv, DummyVecEnv)
    batch = batch_in_place_of(venv, settings)
    for name in _ATTRIBUTES_TAKEN_OVER:
        setattr(batch, name, getattr(venv, name))
    return batch


def batch_in_place_of(venv: DummyVecEnv | BatchedVecEnv, settings: Settings) -> BatchedVecEnv:
    """Return a batch with these `settings`, whose copies are inside the wrappers of `venv`'s."""
    batch = BatchedVecEnv(venv.num_envs, venv.render_mode, **settings.keywords())
    batch._envs = [rewrapped(env, batch._copies[j]) for j, env in enumerate(venv.envs)]
    return batch


def batches_of(venv: VecEnv) -> list[Batch]:
    """Return the batches behind a `VecEnv` that lives in this process."""
    return list(dict.fromkeys(venv.get_attr("batch")))
