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
from gym_bistable.tuning.worker import WorkOrder

FORMAT = 1

Point = dict[str, Any]  # plain JSON, as is each result
Result = TypeVar("Result")


@dataclass(frozen=True)
class Sweeper:
    """Computes points in `workers` processes, and stores them in the Optuna storage `location`."""

    location: str
    workers: int
    progress: Progress

    def run(
        self, label: str, compute: Callable[[Point], Result], points: Sequence[Point]
    ) -> list[Result]:
        """Return `compute(point)` for each point, reusing the results that are already stored.

        Other processes import `compute`, so it must be a function at the top level of a module.
        """
        name = study_name(label, {"format": FORMAT, "points": points})
        results: dict[int, Result] = {}
        n_complete_trials = 0

        def collect_results(study: optuna.Study) -> None:
            for trial in trials_in(study, TrialState.COMPLETE):
                # If a point was computed twice, its first result counts.
                results.setdefault(trial.params["point"], trial.user_attrs["result"])
            self.progress(len(results), len(points), label)

        # More than one round only if two workers happened to take the same point.
        while n_missing := len(points) - len(results):
            task = WorkOrder(
                location=self.location,
                name=name,
                trials=n_complete_trials + n_missing,
                objective=_PointObjective(compute, points),
                sampler=_NextPointSampler(),
                pruner=optuna.pruners.NopPruner(),
            )
            study = run_workers(task, self.workers, collect_results)
            n_complete_trials = len(trials_in(study, TrialState.COMPLETE))
        return [results[index] for index in range(len(points))]


@dataclass(frozen=True)
class _PointObjective:
    """An Optuna objective that computes one point, and stores the result in its trial."""

    compute: Callable[[Point], object]
    points: Sequence[Point]

    def __call__(self, trial: optuna.Trial) -> float:
        index = trial.suggest_int("point", 0, len(self.points) - 1)
        trial.set_user_attr("result", self.compute(self.points[index]))
        return 0.0  # Optuna needs a value, but nothing is optimised


class _NextPointSampler(optuna.samplers.RandomSampler):
    """Gives the k-th new trial the k-th point, and a retry the point of its first attempt.

    The storage numbers trials without gaps, so workers need no other agreement.
    """

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> int:
        assert isinstance(param_distribution, IntDistribution)
        n_points = param_distribution.high + 1
        earlier = study.get_trials(deepcopy=False)[: trial.number]
        before_first_attempt = earlier[: first_attempt(trial)]
        new_trials = [
            other for other in before_first_attempt if first_attempt(other) == other.number
        ]
        if len(new_trials) < n_points:
            return len(new_trials)

        # Every point has been handed out, and some failed without a retry.
        not_failed = [other for other in earlier if other.state is not TrialState.FAIL]
        taken = {other.params.get("point") for other in not_failed}
        return min(set(range(n_points)) - taken, default=0)
