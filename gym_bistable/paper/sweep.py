"""Computes a list of points on every core, or on many machines, and keeps each one that is done.

A sweep is an Optuna study with one trial for each point, so it shares `tune`'s storages, workers
and recovery from a kill.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import optuna
from optuna.storages import RetryHeartbeatStaleTrialCallback
from optuna.trial import TrialState

from gym_bistable.common.progress import Progress
from gym_bistable.training.tuning.database import study_name
from gym_bistable.training.tuning.workers import Task, run_workers, trials_in

FORMAT = 1

Point = dict[str, Any]  # plain JSON, as is each result


@dataclass(frozen=True)
class Sweeper:
    """Where the points are kept, and who computes them."""

    location: str
    workers: int
    progress: Progress

    def run(
        self, label: str, compute: Callable[[Point], Any], points: Sequence[Point]
    ) -> list[Any]:
        """`compute`, a module's own function, at each point."""
        name = study_name(label, {"format": FORMAT, "points": points})
        results: dict[int, Any] = {}
        trials = 0

        def watch(study: optuna.Study) -> None:
            results.update(_results(study))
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


def _results(study: optuna.Study) -> dict[int, Any]:
    done = reversed(trials_in(study, TrialState.COMPLETE))  # the first of a point counts
    return {trial.params["point"]: trial.user_attrs["result"] for trial in done}


@dataclass(frozen=True)
class _Trial:
    compute: Callable[[Point], Any]
    points: Sequence[Point]

    def __call__(self, trial: optuna.Trial) -> float:
        index = trial.suggest_int("point", 0, len(self.points) - 1)
        trial.set_user_attr("result", self.compute(self.points[index]))
        return 0.0


class _NextPoint(optuna.samplers.RandomSampler):
    """The storage numbers trials without gaps, so workers need no other agreement."""

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> int:
        earlier = study.get_trials(deepcopy=False)[: trial.number]
        retried = RetryHeartbeatStaleTrialCallback.retried_trial_number
        index = sum(retried(other) is None for other in earlier)
        if index <= param_distribution.high:
            return index
        # Every point has been handed out, and some failed without a retry.
        taken = {x.params.get("point") for x in earlier if x.state is not TrialState.FAIL}
        return min({*range(param_distribution.high + 1)} - taken, default=0)
