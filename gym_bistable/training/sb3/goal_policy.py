"""A TD3 policy for the goal environment, whose networks see how far the goal is."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.td3.policies import MultiInputPolicy


class GoalOffset(BaseFeaturesExtractor):
    """A features extractor that gives the offset from the goal, and then the goal itself."""

    def __init__(self, observation_space: spaces.Dict) -> None:
        goal_size = spaces.flatdim(observation_space["desired_goal"])
        super().__init__(observation_space, features_dim=2 * goal_size)

    def forward(self, observations: dict[str, torch.Tensor]) -> torch.Tensor:
        """Return the features (batch, 2 * goal size) of a batch of observations."""
        goal = observations["desired_goal"]
        offset = observations["achieved_goal"] - goal
        return torch.cat([offset, goal], dim=1)


class GoalOffsetPolicy(MultiInputPolicy):
    """TD3's `MultiInputPolicy` on `achieved_goal - desired_goal` and `desired_goal`.

    To come to rest within the tolerances, the force must all but vanish at the goal. A network
    learns that far sooner where every goal is the origin. A zoo file can name a policy's class,
    but not that of a features extractor, which is why this class exists.

    Args:
        *arguments: The positional arguments of `MultiInputPolicy`.
        **keywords: Its keyword arguments. Only the default `features_extractor_class` differs.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        keywords.setdefault("features_extractor_class", GoalOffset)
        super().__init__(*arguments, **keywords)
