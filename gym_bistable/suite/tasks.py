"""The suite's tasks. A task's name means the same chain and transitions in every release."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from gym_bistable.common.errors import InputError
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Transition, transitions

STORED = Path(__file__).parent / "planner"


@dataclass(frozen=True)
class Task:
    """`gymnasium.make(env_id, **keywords)`, scored on every transition or on a fixed `sample`."""

    name: str
    env_id: str
    keywords: Mapping[str, float] = field(default_factory=dict)
    sample: int | None = None

    @property
    def chain(self) -> Chain:
        return Settings.of_id(self.env_id, self.keywords).chain

    @property
    def transitions(self) -> list[Transition]:
        return transitions(self.chain.n, self.sample)

    @property
    def planner_steps(self) -> dict[Transition, int]:
        """For each transition that the planner wrote and held."""
        with open(STORED / f"{self.name}.csv", newline="", encoding="utf-8") as file:
            rows = [row for row in csv.DictReader(file) if row["holds"] == "True"]
        return {(row["start"], row["target"]): int(row["steps"]) for row in rows}


TASKS = {
    task.name: task
    for task in (
        Task("three", "BistableChain-v0"),
        Task("undamped", "BistableChain-v0", {"eta": 0.0}),
        Task("four", "BistableChain4-v0"),
        Task("six", "BistableChain-v0", {"springs": 6}, 40),
        Task("eight", "BistableChain-v0", {"springs": 8, "max_steps": 400}, 20),
        Task("shells", "BistableShells-v0"),
        Task("mass-in-mass", "BistableMassInMass-v0"),
    )
}


def find_task(name: str) -> Task:
    if name not in TASKS:
        raise InputError(f"unknown task {name!r}: the tasks are {', '.join(TASKS)}")
    return TASKS[name]
