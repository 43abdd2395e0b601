"""The task with Gymnasium-Robotics' goal interface, for hindsight replay and its kin."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.envs.batch import Observations
from gym_bistable.envs.info import Info
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.envs.task import PER_METRE, PER_SPEED, outside, tolerances
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.dynamics.motion import at_rest

REWARD_TYPES = ("sparse", "dense")

GoalObservation = dict[str, Observations]


class BistableChainGoalEnv(BistableChainEnv):
    """`BistableChainEnv` with its target as a goal, and a reward that can be computed afterwards.

    Use it with SB3's `HerReplayBuffer` and other goal-conditioned methods. The actions, starts,
    ends and `info` are those of `BistableChainEnv`.

    ## Observation space

    | key | content |
    |---|---|
    | `observation` | the measured state: `u / 0.05`, then `v / 0.1` |
    | `achieved_goal` | the same, without the position of a rig that is not tied to the ground |
    | `desired_goal` | the `achieved_goal` of the chain at rest in the target |

    ## Rewards

    | `reward_type` | value of a step |
    |---|---|
    | "sparse" | 0 if the two goals agree within the tolerances, and otherwise -1 |
    | "dense" | `-d / (1 + d)`, where `d` is their mean distance in tolerances |

    The dense reward is bounded because an inner spring flips only while the outer ones swing wide.
    Charged by the plain distance, those swings would cost more than leaving the bit wrong.

    The reward depends on the goals alone. Noise, a broken limit and `require_hold` show only in
    `terminated` and `is_success`, which judge the true state. For a reward of your own, override
    `compute_reward` in a subclass.

    Args:
        reward_type: "sparse" or "dense".
        **keywords: The arguments of `BistableChainEnv`, except `reward`, `observation` and
            `observe_parameters`.

    Raises:
        InputError: If an argument cannot be used. For an unknown one it is also a `TypeError`.
    """

    def __init__(self, reward_type: str = "sparse", **keywords: Any) -> None:
        if reward_type not in REWARD_TYPES:
            raise InputError(f"reward_type is {' or '.join(REWARD_TYPES)}, not {reward_type!r}")
        if keywords.get("reward", "paper") != "paper":
            raise InputError(
                "The goal environment takes no reward=, because hindsight replay computes rewards "
                "from the goals alone. Choose a reward_type, or override compute_reward."
            )
        observation = keywords.get("observation", "relative")
        if observation != "relative" or keywords.get("observe_parameters"):
            raise InputError(
                "The goal environment has one observation, a dictionary with the goals. Leave out "
                "observation= and observe_parameters=."
            )
        super().__init__(**keywords)
        self._reward_type = reward_type
        self._scale = self.batch.frame[[PER_METRE, PER_SPEED]].ravel()
        scaled_tolerances = tolerances(self.chain) * self._scale
        self._is_judged = np.isfinite(scaled_tolerances)
        self._tolerances = scaled_tolerances[self._is_judged]
        self._goal = np.zeros(len(self._tolerances), np.float32)

        largest = np.finfo(np.float32).max
        state_space = spaces.Box(-largest, largest, self._scale.shape)
        goal_space = spaces.Box(-largest, largest, self._goal.shape)
        self.observation_space = spaces.Dict(  # type: ignore[assignment]
            {"observation": state_space, "achieved_goal": goal_space, "desired_goal": goal_space}
        )

    @property
    def reward_type(self) -> str:
        """Which of the two rewards a step gives: "sparse" or "dense"."""
        return self._reward_type

    def reset(  # type: ignore[override]
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[GoalObservation, Info]:
        """Begin an episode, with the arguments of `BistableChainEnv.reset`."""
        _, info = super().reset(seed=seed, options=options)
        self._update_goal()
        return self._observe(), info

    def set_state(self, state: ArrayLike) -> GoalObservation:  # type: ignore[override]
        """Continue from what `get_state` returned, and return its observation."""
        super().set_state(state)
        self._update_goal()
        return self._observe()

    def step(  # type: ignore[override]
        self, action: ArrayLike
    ) -> tuple[GoalObservation, float, bool, bool, Info]:
        """Apply an action for one control step, as `BistableChainEnv.step` does."""
        _, _, terminated, truncated, info = super().step(action)
        seen = self._observe()
        reward = self.compute_reward(seen["achieved_goal"], seen["desired_goal"], info)
        return seen, float(reward), terminated, truncated, info

    def compute_reward(
        self, achieved_goal: ArrayLike, desired_goal: ArrayLike, info: object = None
    ) -> Floats:
        """Return the rewards (...,) for goals (..., size). `info` is not needed."""
        if self._reward_type == "sparse":
            return np.where(self.compute_terminated(achieved_goal, desired_goal), 0.0, -1.0)
        offsets = np.subtract(achieved_goal, desired_goal)
        distance = np.abs(offsets / self._tolerances).mean(axis=-1)
        return -distance / (1 + distance)

    def compute_terminated(
        self, achieved_goal: ArrayLike, desired_goal: ArrayLike, info: object = None
    ) -> NDArray[np.bool_]:
        """Return whether goals (..., size) meet the success rule."""
        offsets = np.subtract(achieved_goal, desired_goal)
        return (outside(offsets, self._tolerances) < 0).all(axis=-1)

    def compute_truncated(
        self, achieved_goal: ArrayLike, desired_goal: ArrayLike, info: object = None
    ) -> NDArray[np.bool_]:
        """Return False for all goals (..., size), since only the count of steps truncates."""
        return np.zeros(np.shape(achieved_goal)[:-1], bool)

    def _update_goal(self) -> None:
        scaled_rest = at_rest(self.chain, self.target) * self._scale
        self._goal[:] = scaled_rest[self._is_judged]

    def _observe(self) -> GoalObservation:
        state = (self.batch.episodes.measured[:, 0] * self._scale).astype(np.float32)
        return {
            "observation": state,
            "achieved_goal": state[self._is_judged],
            "desired_goal": self._goal.copy(),
        }
