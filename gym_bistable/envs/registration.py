"""The environments' ids."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from gym_bistable.physics.chain import Chain

RIGS = Path(__file__).parent / "rigs"

_PAPER = {"observation": "paper", "rest_share": 0.0}
# Episodes start at rest, end when a limit is broken, and succeed only if the state persists.
_WINNABLE = {"rest_share": 1.0, "require_hold": True, "end_on_breach": True, "limit_penalty": 0.0}


def _varied_ranges() -> dict[str, list[float]]:
    """Return ranges with each δ within 25% of the paper's, and stiffness and mass within 30%."""
    ranges = {"eta": [0.5, 6.0]}
    for key, values, share in (
        ("delta0", (0.050, 0.040, 0.030), 0.25),
        ("delta1", (0.050, 0.020, 0.045), 0.25),
        ("stiffness", (88.7, 88.7, 88.7), 0.3),
        ("mass", (1.0, 1.0, 1.0), 0.3),
    ):
        for cell, value in enumerate(values, start=1):
            ranges[f"{key}_{cell}"] = [round(value * (1 - share), 6), round(value * (1 + share), 6)]
    return ranges


VARIED_ID = "BistableChainVaried-v0"

IDS: dict[str, dict[str, Any]] = {
    "BistableChain-v0": {},
    "BistableChain4-v0": {"springs": 4},
    "BistableChain6-v0": {"springs": 6},
    "BistableChain8-v0": {"springs": 8, "max_steps": 400},
    "BistableChainPaper-v0": _PAPER,
    "BistableChain4Paper-v0": {"springs": 4, **_PAPER},
    VARIED_ID: {"vary": _varied_ranges(), "observe_parameters": True},
    "BistableShells-v0": {"chain": str(RIGS / "shells.toml")},
    "BistableMassInMass-v0": {"chain": str(RIGS / "mass_in_mass.toml")},
    "BistableShells-v1": {"chain": str(RIGS / "shells.toml"), **_WINNABLE},
    "BistableMassInMass-v1": {"chain": str(RIGS / "mass_in_mass.toml"), **_WINNABLE},
    "BistableTable-v0": {"chain": str(RIGS / "table.toml"), **_WINNABLE},
}
GOAL_ID = "BistableChainGoal-v0"


def register() -> None:
    """Register every id with Gymnasium."""
    # No `max_episode_steps`: its wrapper would cut short a chain with a larger `max_steps`.
    # Each environment writes its own limit into its spec.
    for name, keywords in IDS.items():
        gymnasium.register(
            name,
            entry_point="gym_bistable.envs.single:BistableChainEnv",
            vector_entry_point="gym_bistable.envs.vector:BistableChainVectorEnv",
            kwargs=keywords,
        )
    gymnasium.register(GOAL_ID, entry_point="gym_bistable.envs.goal:BistableChainGoalEnv")


def id_for(chain: "Chain | None", observation: str = "relative") -> str:
    """Return the id whose recipe suits that chain."""
    if chain and observation == "relative":
        if chain.structure.is_ungrounded:
            return "BistableMassInMass-v0"
        if chain.drive == "stage":
            return "BistableShells-v0"
    springs = "4" if chain and chain.n > 3 else ""
    variant = "Paper" if observation == "paper" else ""
    return f"BistableChain{springs}{variant}-v0"
