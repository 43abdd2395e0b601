"""The suite's tasks. A task's name means the same chain and transitions in every release."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.envs.registration import VARIED_ID
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.task import Noise
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.family import Family
from gym_bistable.physics.states import Transition, transitions

STORED = Path(__file__).parent / "planner"

_MEMBERS, _SEED = 100, 2205  # of the chains that a task draws from a family
_TRIALS = 10  # of each transition, under noise
_ROUGH = {"position_noise": 0.003, "velocity_noise": 0.006, "force_noise": 0.06, "spread": 0.15}


def _fixed_members(family: Family) -> list[Chain]:
    """Draw the same chains on any NumPy, which promises PCG64's bits but not `uniform`'s values."""
    bits = np.random.PCG64(_SEED).random_raw((_MEMBERS, len(family.names)))
    shares = (bits >> np.uint64(11)) / 2**53  # a float64 has 53 bits
    return [family.member(values) for values in family.low + (family.high - family.low) * shares]


@dataclass(frozen=True)
class Task:
    """`gymnasium.make(env_id, **keywords)`, scored on every transition or on a fixed `sample`.

    Under noise, the planner's figures are those of the task named `clean`.
    """

    name: str
    env_id: str
    keywords: Mapping[str, float] = field(default_factory=dict)
    sample: int | None = None
    clean: str | None = None

    @property
    def chain(self) -> Chain:
        return Settings.of_id(self.env_id, self.keywords).chain

    @property
    def noise(self) -> Noise | None:
        return Settings.of_id(self.env_id, self.keywords).noise if self.clean else None

    @property
    def cases(self) -> list[tuple[Chain, list[Transition]]]:
        """Each chain, with its transitions."""
        settings = Settings.of_id(self.env_id, self.keywords)
        chains = _fixed_members(settings.family) if settings.family else [settings.chain]
        repeats = _TRIALS if self.clean else 1
        return [(x, transitions(x.n, self.sample, i) * repeats) for i, x in enumerate(chains)]

    @property
    def transitions(self) -> list[Transition]:
        return [transition for _, own in self.cases for transition in own]

    @property
    def planned(self) -> list[int | None]:
        """The planner's steps for each of `transitions`, or None where it held nothing."""
        with open(STORED / f"{self.clean or self.name}.csv", newline="", encoding="utf-8") as file:
            rows = [*csv.DictReader(file)] * (_TRIALS if self.clean else 1)
        return [int(row["steps"]) if row["holds"] == "True" else None for row in rows]

    @property
    def planner_steps(self) -> dict[Transition, int]:
        """For each transition that the planner held, on the last chain that has it."""
        return {ends: x for ends, x in zip(self.transitions, self.planned, strict=True) if x}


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
        Task("table", "BistableTable-v0"),
        Task("unseen", VARIED_ID, sample=8),
        Task("noisy", "BistableChain-v0", _ROUGH, clean="three"),
    )
}


def find_task(name: str) -> Task:
    if name not in TASKS:
        raise InputError(f"unknown task {name!r}: the tasks are {', '.join(TASKS)}")
    return TASKS[name]
