"""A TD3 policy for the goal environment, whose networks see how far the goal is."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.td3.policies import MultiInputPolicy


class GoalOffset(BaseFeaturesExtractor):
    def __init__(self, observation_space: spaces.Dict) -> None:
        super().__init__(observation_space, 2 * spaces.flatdim(observation_space["desired_goal"]))

    def forward(self, observations: dict[str, torch.Tensor]) -> torch.Tensor:
        goal = observations["desired_goal"]
        return torch.cat([observations["achieved_goal"] - goal, goal], dim=1)


class GoalOffsetPolicy(MultiInputPolicy):
    """TD3's `MultiInputPolicy` on `achieved_goal - desired_goal` and `desired_goal`.

    To come to rest within the tolerances, the force must all but vanish at the goal. A network
    learns that far sooner where every goal is the origin. A zoo file can name a policy's class,
    but not that of a features extractor.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **{"features_extractor_class": GoalOffset, **keywords})
