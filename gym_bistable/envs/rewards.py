"""The built-in rewards. They have the same form as a user's own reward function."""

import numpy as np

from gym_bistable.envs.readings import StepReadings
from gym_bistable.envs.task import BREACH_STEPS
from gym_bistable.physics.arithmetic import Floats

KNEE = 10.0  # the distance, in tolerances, beyond which the cost grows as a logarithm
FAR = 2.0  # the distance, in spacings of the wells, at which the cost is 1
TIME_COST = 0.3  # what every step costs, however near the target it ends
STEP_WEIGHT = 0.1  # keeps returns within about ten, which a new critic can reach quickly
SUCCESS_BONUS = 1.0
INNER_WEIGHT = 1.4  # how much more a spring counts than the next one out from the wall


def bounded_reward(step: StepReadings) -> Floats:
    """Charge each step for time and for the logarithm of its distance from the target.

    An inner spring moves only while the outer ones swing wide. A plain distance would charge so
    much for those swings that a policy would leave the inner bits wrong. A step that breaks a limit
    costs as much as `BREACH_STEPS` steps at that distance, so ending an episode early never pays.
    """
    if step._structure.unconstrained:
        distance_cost = _nested_log_distance(step)
    else:
        distance_cost = _log_distance(step)
    cost = distance_cost / np.log1p(FAR * step._well_spacing / KNEE) + TIME_COST
    steps_charged = np.where(step.cost > 0, BREACH_STEPS, 1.0)
    return SUCCESS_BONUS * step.success - STEP_WEIGHT * steps_charged * cost


def _log_distance(step: StepReadings) -> Floats:
    judged = step._balanced_offsets[step._structure.judged]
    distance = np.sqrt((judged**2).sum(axis=0))
    return np.log1p(distance / KNEE)


def _nested_log_distance(step: StepReadings) -> Floats:
    """Average the log distances of the first spring, the first two springs, and so on."""
    springs = step._structure.cells
    squares = step._balanced_offsets**2
    squares_by_spring = squares[:springs] + squares[springs:]
    distances = np.sqrt(np.cumsum(squares_by_spring, axis=0))
    weights = INNER_WEIGHT ** -np.arange(springs)
    shares = weights[:, None] / weights.sum()
    return (shares * np.log1p(distances / KNEE)).sum(axis=0)


# The compiled step computes the paper's reward itself.
REWARDS = {"paper": None, "bounded": bounded_reward}
