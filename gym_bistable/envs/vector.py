"""Many chains as one compiled Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from gym_bistable.common.errors import InputError, whole
from gym_bistable.envs.batch import Batch, Flags, Observations
from gym_bistable.envs.rendering import METADATA, Screen
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.kernels import Floats


class BistableChainVectorEnv(VectorEnv[Observations, Any, Any]):
    """`num_envs` copies of `BistableChainEnv`, which has the same arguments, stepped in one call.

    After `reset(seed=s)`, copy `j` runs exactly as a single environment with seed `s + j` does.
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
        if max_episode_steps is not None:
            keywords["max_steps"] = max_episode_steps
        mode = AutoresetMode(autoreset_mode)
        settings = Settings.from_keywords(**keywords)
        self.batch = Batch(settings, num_envs, autoreset=mode is AutoresetMode.NEXT_STEP)
        if threads is not None:
            self.batch.max_threads = whole("threads", threads, 1, 1024)
        self.num_envs = self.batch.size
        self.single_observation_space, self.single_action_space = self.batch.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        self.metadata = {**METADATA, "render_fps": 1 / self.chain.dt, "autoreset_mode": mode}
        self._screen = Screen(render_mode)
        self._seeded = False

    @property
    def chain(self) -> Chain:
        return self.batch.settings.chain

    def set_eta(self, value: float) -> None:
        """Change the damping (kg/s) of every copy, from the next step on."""
        self.batch.set_eta(value)

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        options = dict(options or {})
        chosen = options.pop("reset_mask", None)
        for name, values in (("reset_mask", chosen), ("seed", seed)):
            if np.ndim(values) and np.shape(values) != (self.num_envs,):  # type: ignore[arg-type]
                raise InputError(f"{name} must have one entry for each of {self.num_envs} copies")
        if isinstance(seed, int):
            super().reset(seed=seed)
        if seed is not None or not self._seeded:
            self.batch.seed(int(self.np_random.integers(2**63)) if seed is None else seed)
            self._seeded = True
        chosen = None if chosen is None else np.array(chosen, bool)
        return self.batch.reset(options, chosen), {}

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        if not self._seeded:
            raise ResetNeeded("call reset before step")
        if np.size(actions) != self.num_envs:
            raise InputError(f"expected {self.num_envs} actions, not {np.size(actions)}")
        self.batch.actions[:] = np.ravel(actions)
        observations, rewards, endings = self.batch.step()
        terminated, truncated = endings[0], endings[1]
        info = {"is_success": terminated.copy(), "_is_success": np.ones(self.num_envs, bool)}
        if self.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP and endings.any():
            observations = self._restart(terminated | truncated, observations, info)
        if self.render_mode == "human":
            self.render()
        return observations, rewards, terminated, truncated, info

    def _restart(self, ended: Flags, last: Observations, info: dict[str, Any]) -> Observations:
        """Reset in the same step, leaving the last observations where Gymnasium expects them."""
        final = np.full(self.num_envs, None)
        for j in np.flatnonzero(ended):
            final[j] = last[j]
        final_info = {"is_success": info["is_success"].copy(), "_is_success": ended}
        info.update(final_obs=final, _final_obs=ended, final_info=final_info, _final_info=ended)
        return self.batch.reset(chosen=ended)

    def render(self) -> Any:
        if self.render_mode == "rgb_array":
            return tuple(self._screen.show(self.batch, j) for j in range(self.num_envs))
        return self._screen.show(self.batch, 0)

    def close_extras(self, **kwargs: Any) -> None:
        self._screen.close()
