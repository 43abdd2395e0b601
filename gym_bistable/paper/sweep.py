"""Computes a list of points on every core, or on many machines, and keeps each one that is done.

A sweep is an Optuna study with one trial for each point, so it shares `tune`'s storages, workers
and recovery from a kill.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import optuna
from optuna.distributions import BaseDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from gym_bistable.common.progress import Progress
from gym_bistable.tuning.database import study_name
from gym_bistable.tuning.pool import run_workers
from gym_bistable.tuning.trials import first_attempt, trials_in
from gym_bistable.tuning.worker import Task

FORMAT = 1

Point = dict[str, Any]  # plain JSON, as is each result
Result = TypeVar("Result")


@dataclass(frozen=True)
class Sweeper:
    """Where the points are kept, and who computes them."""

    location: str
    workers: int
    progress: Progress

    def run(
        self, label: str, compute: Callable[[Point], Result], points: Sequence[Point]
    ) -> list[Result]:
        """`compute`, a module's own function, at each point."""
        name = study_name(label, {"format": FORMAT, "points": points})
        results: dict[int, Result] = {}
        trials = 0

        def watch(study: optuna.Study) -> None:
            for trial in trials_in(study, TrialState.COMPLETE):  # the first of a point counts
                results.setdefault(trial.params["point"], trial.user_attrs["result"])
            self.progress(len(results), len(points), label)

        # More than one round only if two workers happened to take the same point.
        while missing := len(points) - len(results):
            task = Task(
                self.location,
                name,
                trials + missing,
                _Trial(compute, points),
                _NextPoint(),
                optuna.pruners.NopPruner(),
            )
            trials = len(trials_in(run_workers(task, self.workers, watch), TrialState.COMPLETE))
        return [results[index] for index in range(len(points))]


@dataclass(frozen=True)
class _Trial:
    compute: Callable[[Point], object]
    points: Sequence[Point]

    def __call__(self, trial: optuna.Trial) -> float:
        index = trial.suggest_int("point", 0, len(self.points) - 1)
        trial.set_user_attr("result", self.compute(self.points[index]))
        return 0.0


class _NextPoint(optuna.samplers.RandomSampler):
    """The storage numbers trials without gaps, so workers need no other agreement."""

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> int:
        assert isinstance(param_distribution, IntDistribution)
        earlier = study.get_trials(deepcopy=False)[: trial.number]
        index = sum(first_attempt(x) == x.number for x in earlier[: first_attempt(trial)])
        if index <= param_distribution.high:
            return index
        # Every point has been handed out, and some failed without a retry.
        taken = {x.params.get("point") for x in earlier if x.state is not TrialState.FAIL}
        return min({*range(param_distribution.high + 1)} - taken, default=0)
