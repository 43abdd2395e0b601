"""A task's name means the same chains and transitions in every release."""

import csv

import numpy as np
import pytest

from gym_bistable.envs.settings import Settings
from gym_bistable.suite.tasks import STORED, TASKS


def test_the_unseen_chains_are_those_of_release_0_3():
    task = TASKS["unseen"]
    family = Settings.of_id(task.env_id, task.keywords).family
    cases = task.cases
    values = np.array([family.values_of(chain) for chain, _ in cases])
    assert values[0, :2] == pytest.approx([3.00466107367924, 0.055120884544265], rel=1e-12)
    # This sum changes with any one value, and with the order of the chains.
    weighted_sum = (np.arange(100) @ np.log(values)).sum()
    assert weighted_sum == pytest.approx(-26102.653026079664, rel=1e-12)

    with open(STORED / "unseen.csv", newline="") as file:
        planned = [(row["start"], row["target"]) for row in csv.DictReader(file)]
    assert [ends for _, transitions in cases for ends in transitions] == planned
