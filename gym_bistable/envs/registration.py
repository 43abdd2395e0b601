"""The environments' ids."""

from typing import Any

import gymnasium

_PAPER = {"observation": "paper", "rest_share": 0.0}

IDS: dict[str, dict[str, Any]] = {
    "BistableChain-v0": {},
    "BistableChain4-v0": {"springs": 4},
    "BistableChainPaper-v0": _PAPER,
    "BistableChain4Paper-v0": {"springs": 4, **_PAPER},
}


def register() -> None:
    # No `max_episode_steps`: its wrapper would cut short a chain with a larger `max_steps`.
    # Each environment writes its own limit into its spec.
    for name, keywords in IDS.items():
        gymnasium.register(
            name,
            entry_point="gym_bistable.envs.single:BistableChainEnv",
            vector_entry_point="gym_bistable.envs.vector:BistableChainVectorEnv",
            kwargs=keywords,
        )


def id_for(springs: int, observation: str = "relative") -> str:
    """The id whose recipe suits a chain of that length."""
    return f"BistableChain{'4' * (springs > 3)}{'Paper' * (observation == 'paper')}-v0"
