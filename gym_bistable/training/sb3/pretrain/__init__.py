"""The two ways in which the pipeline's agent passes to TD3.

In `callback`, TD3's `learn` runs the pipeline first. In `handover`, the pipeline runs TD3 last.
"""

from gym_bistable.training.sb3.pretrain.callback import Pretrain

__all__ = ["Pretrain"]
