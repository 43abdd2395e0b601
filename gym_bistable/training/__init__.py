"""Everything that learns: SB3's TD3, rl-zoo3, Optuna, and training through the simulator."""

from typing import TYPE_CHECKING

from gym_bistable.lazy import lazy_names

if TYPE_CHECKING:
    from gym_bistable.training.accelerate import Accelerate
    from gym_bistable.training.evaluation_env import MatchEvaluation
    from gym_bistable.training.exploration import NoiseSpread
    from gym_bistable.training.restart import Restart
    from gym_bistable.training.transfer import TransferCallback
    from gym_bistable.training.vec_env import BatchedVecEnv, batched
    from gym_bistable.training.weights import agent_from_model

__all__ = [
    "Accelerate",
    "BatchedVecEnv",
    "MatchEvaluation",
    "NoiseSpread",
    "Restart",
    "TransferCallback",
    "agent_from_model",
    "batched",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Accelerate": "accelerate",
        "BatchedVecEnv": "vec_env",
        "MatchEvaluation": "evaluation_env",
        "NoiseSpread": "exploration",
        "Restart": "restart",
        "TransferCallback": "transfer",
        "agent_from_model": "weights",
        "batched": "vec_env",
    },
)
