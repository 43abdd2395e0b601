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

STORED = Path(__file__).parent / "planner"  # the planner's results, in a CSV file for each task

# The chains that a task draws from a family.
_N_MEMBERS = 100
_MEMBER_SEED = 2205

_NOISY_TRIALS = 10  # of each transition
_NOISE = {"position_noise": 0.003, "velocity_noise": 0.006, "force_noise": 0.06, "spread": 0.15}


def _fixed_members(family: Family) -> list[Chain]:
    """Draw the same chains on any NumPy, which promises PCG64's bits but not `uniform`'s values."""
    bits = np.random.PCG64(_MEMBER_SEED).random_raw((_N_MEMBERS, len(family.names)))
    shares = (bits >> np.uint64(11)) / 2**53  # a float64 has 53 bits
    parameter_values = family.low + (family.high - family.low) * shares
    return [family.member(values) for values in parameter_values]


@dataclass(frozen=True)
class Task:
    """One task of the benchmark: an environment, and the transitions that are scored on it.

    Attributes:
        name: The task's name, such as "three".
        env_id: The Gymnasium id. `gymnasium.make(env_id, **keywords)` makes the environment.
        keywords: The environment's keyword arguments.
        sample: How many transitions of each chain are scored, or None for all of them.
        noiseless_name: For a task with noise, the name of the same task without noise. The two
            share the planner's results. For any other task, None.
    """

    name: str
    env_id: str
    keywords: Mapping[str, float] = field(default_factory=dict)
    sample: int | None = None
    noiseless_name: str | None = None

    @property
    def chain(self) -> Chain:
        """The environment's nominal chain."""
        return self._settings.chain

    @property
    def noise(self) -> Noise | None:
        """The noise under which a policy is scored, or None."""
        return self._settings.noise if self._is_noisy else None

    @property
    def cases(self) -> list[tuple[Chain, list[Transition]]]:
        """Each chain of the task, with the (start, target) pairs that are scored on it."""
        settings = self._settings
        chains = _fixed_members(settings.family) if settings.family else [settings.chain]
        cases = []
        for index, chain in enumerate(chains):
            chosen = transitions(chain.n, self.sample, seed=index)
            cases.append((chain, chosen * self._repeats))
        return cases

    @property
    def transitions(self) -> list[Transition]:
        """The (start, target) pairs of all `cases`, in the order in which they are scored."""
        return [transition for _, chosen in self.cases for transition in chosen]

    @property
    def planned(self) -> list[int | None]:
        """The planner's steps for each of `transitions`, or None where its state did not hold."""
        path = STORED / f"{self.noiseless_name or self.name}.csv"
        with open(path, newline="", encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        steps = [int(row["steps"]) if row["holds"] == "True" else None for row in rows]
        return steps * self._repeats

    @property
    def planner_steps(self) -> dict[Transition, int]:
        """The planner's steps by (start, target), for the transitions that it held.

        If several chains have the same transition, the last one counts.
        """
        pairs = zip(self.transitions, self.planned, strict=True)
        return {transition: steps for transition, steps in pairs if steps}

    @property
    def _settings(self) -> Settings:
        return Settings.of_id(self.env_id, self.keywords)

    @property
    def _is_noisy(self) -> bool:
        return bool(self.noiseless_name)

    @property
    def _repeats(self) -> int:
        return _NOISY_TRIALS if self._is_noisy else 1


TASKS = {
    task.name: task
    for task in (
        Task("three", "BistableChain-v0"),
        Task("undamped", "BistableChain-v0", {"eta": 0.0}),
        Task("four", "BistableChain4-v0"),
        Task("six", "BistableChain-v0", {"springs": 6}, sample=40),
        Task("eight", "BistableChain-v0", {"springs": 8, "max_steps": 400}, sample=20),
        Task("shells", "BistableShells-v1"),
        Task("mass-in-mass", "BistableMassInMass-v1"),
        Task("table", "BistableTable-v0"),
        Task("unseen", VARIED_ID, sample=8),
        Task("noisy", "BistableChain-v0", _NOISE, noiseless_name="three"),
    )
}


def find_task(name: str) -> Task:
    """Return the task of that name, or raise an `InputError` that lists the tasks."""
    if name not in TASKS:
        raise InputError(f"unknown task {name!r}: the tasks are {', '.join(TASKS)}")
    return TASKS[name]
