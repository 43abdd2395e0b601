"""One chain as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.envs.batch import Batch, Observations
from gym_bistable.envs.rendering import METADATA, Screen
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.kernels import Floats


class BistableChainEnv(gymnasium.Env[Observations, Any]):
    """Write a target state into a chain of `n` bistable springs, by pushing its free end.

    | | |
    |---|---|
    | action | one number, clipped to [-1, 1], times `max_force`, held for `dt`; NaN is an error |
    | observation, "relative" | `(u - target) / 0.05`, `v / 0.1`, the target's bits as ±1 |
    | observation, "paper" | positions `x` (m), velocities `v` (m/s), the target's bits as 0 or 1 |
    | reward | 50 on success, otherwise `-Σ abs(u - target) - 0.5 Σ abs(v)` |
    | terminated | on success: every `abs(u - target) < 0.005` m and `abs(v) < 0.01` m/s |
    | truncated | after `max_steps` steps without success |
    | start | at rest in another state, or with `u` up to 0.2 m past the wells and `v` to 0.1 m/s |
    | `info` | `is_success` |

    Lengths and speeds are those of the default tolerances, and scale with them.
    `reset(options={"start": "111", "target": "010"})` starts a transition; either key may stand
    alone. Stepping on after a success is allowed, and goes on with the same motion.

    | argument | meaning |
    |---|---|
    | `chain` | a `Chain`, or the path of a chain file |
    | `springs` | without `chain`: how many of the built-in springs, 1 to 8 |
    | `eta`, `mass`, `delta0`, ... | any field of `Chain`, laid over the chain |
    | `observation` | "relative" or "paper" |
    | `rest_share` | the share of episodes that start at rest |
    | `require_hold` | count a success only if the state would then hold without force |
    | `position_noise`, `velocity_noise`, `force_noise`, `spread` | see `Noise`; off by default |
    | `render_mode` | "rgb_array" or "human" |
    """

    metadata = METADATA

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        self.batch = Batch(Settings.from_keywords(**keywords), 1)
        self.observation_space, self.action_space = self.batch.spaces()
        self.render_mode = render_mode
        self.metadata = {**METADATA, "render_fps": 1 / self.chain.dt}
        self._screen = Screen(render_mode)
        self._reward, self._ending = np.zeros(1), np.zeros((2, 1), bool)
        self._seeded_by: np.random.Generator | None = None

    @property
    def settings(self) -> Settings:
        return self.batch.settings

    @property
    def chain(self) -> Chain:
        return self.settings.chain

    @property
    def deformations(self) -> Floats:
        """The true deformations (m), free of sensor noise."""
        return self.batch.episodes.states[: self.chain.n, 0].copy()

    @property
    def velocities(self) -> Floats:
        """The masses' true velocities (m/s)."""
        return self.batch.episodes.states[self.chain.n :, 0].copy()

    @property
    def target(self) -> str:
        return self.batch.target(0)

    def set_eta(self, value: float) -> None:
        """Change the damping (kg/s), from the next step on."""
        self.batch.set_eta(value)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        super().reset(seed=seed)
        if self._seeded_by is not self.np_random:
            self.batch.seed(int(self.np_random.integers(2**63)) if seed is None else seed)
            self._seeded_by = self.np_random
        observation = self.batch.reset(options)[0]
        if self.render_mode == "human":
            self.render()
        return observation, {}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        batch = self.batch
        try:
            batch.actions[:] = action
        except (TypeError, ValueError):
            raise InputError(f"an action is one number, not {action!r}") from None
        observation = np.empty((1, 3 * len(batch.springs)), np.float32)
        batch.step_into(observation, self._reward, self._ending)
        if self.render_mode == "human":
            self.render()
        success = self._ending.item(0)
        reward, truncated = self._reward.item(), self._ending.item(1)
        return observation[0], reward, success, truncated, {"is_success": success}

    def render(self) -> Any:
        return self._screen.show(self.batch, 0)

    def close(self) -> None:
        self._screen.close()
