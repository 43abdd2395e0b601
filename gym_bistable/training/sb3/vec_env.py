"""The batched environment as an SB3 `VecEnv`."""

import time
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.monitor import Monitor, ResultsWriter
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from gym_bistable.common.errors import InputError
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.single import BistableChainEnv


class BatchedVecEnv(VecEnv):
    """`num_envs` environments in one compiled batch, with `Monitor`'s episode statistics.

    The keywords are those of `BistableChainEnv`. All the copies share them, so `get_attr` and
    `env_method` answer for all alike.
    """

    def __init__(self, num_envs: int, **keywords: Any) -> None:
        self.batch = Batch(Settings.from_keywords(**keywords), num_envs)
        self.render_mode = None
        self.results_writer: ResultsWriter | None = None
        super().__init__(num_envs, *self.batch.spaces())
        self.seed()
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, int)
        self._began = time.time()

    @property
    def settings(self) -> Settings:
        return self.batch.settings

    @property
    def chain(self) -> Any:
        return self.settings.chain

    def set_eta(self, value: float) -> None:
        self.batch.set_eta(value)

    def reset(self) -> Any:
        if self._seeds[0] is not None:
            self.batch.seed(self._seeds[0])
        observations = self.batch.reset(self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = self._lengths[:] = 0
        return observations

    def step_async(self, actions: Any) -> None:
        self.batch.actions[:] = np.ravel(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, (success, truncated) = self.batch.step()
        self._returns += rewards
        self._lengths += 1
        dones = success | truncated
        infos: list[dict[str, Any]] = [{"is_success": False} for _ in range(self.num_envs)]
        if dones.any():
            for j in np.flatnonzero(dones):
                infos[j] = {
                    "is_success": bool(success[j]),
                    "TimeLimit.truncated": bool(truncated[j]),
                    "terminal_observation": observations[j],
                    "episode": self._close_episode(j),
                }
            observations = self.batch.reset(chosen=dones)
        return observations, rewards.astype(np.float32), dones, infos

    def _close_episode(self, j: Any) -> dict[str, float]:
        episode = {
            "r": round(float(self._returns[j]), 6),
            "l": int(self._lengths[j]),
            "t": round(time.time() - self._began, 6),
        }
        self._returns[j] = self._lengths[j] = 0
        if self.results_writer is not None:
            self.results_writer.write_row(episode)
        return episode

    def close(self) -> None:
        if self.results_writer is not None:
            self.results_writer.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"cannot set {attr_name!r} on a batch: use env_method('set_eta', value)")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if len(list(self._get_indices(indices))) != self.num_envs:
            raise InputError(f"{method_name} acts on the whole batch, not on some indices")
        return [getattr(self, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def batched(venv: VecEnv) -> VecEnv:
    """For a zoo file's `vec_env_wrapper`: swap the zoo's list of environments for one batch.

    Environments that render, run in subprocesses or have wrappers of their own stay as they are.
    """
    if not isinstance(venv, DummyVecEnv) or venv.render_mode or not _is_bare(venv.envs[0]):
        return venv
    batch = BatchedVecEnv(venv.num_envs, **venv.get_attr("settings", 0)[0].keywords())
    batch.seed(venv._seeds[0])
    if isinstance(monitor := venv.envs[0], Monitor):  # its file goes on, for every episode
        batch.results_writer, monitor.results_writer = monitor.results_writer, None
    venv.close()
    return batch


def _is_bare(env: Any) -> bool:
    harmless = (Monitor, gymnasium.wrappers.OrderEnforcing, gymnasium.wrappers.PassiveEnvChecker)
    while isinstance(env, harmless):
        env = env.env
    return type(env) is BistableChainEnv


def batches_of(venv: VecEnv) -> list[Batch]:
    """The arrays behind a `VecEnv` that lives in this process."""
    return list(dict.fromkeys(venv.get_attr("batch")))
