"""The rules for a study's trials: which is the baseline, what it is given, and which are pruned.

The *baseline* runs the recipe unchanged, so that the others can be measured against it. It is
trial 0, or a retry of trial 0.
"""

import copy
import statistics
from collections.abc import Mapping

import optuna
from optuna.distributions import BaseDistribution
from optuna.storages import RetryHeartbeatStaleTrialCallback
from optuna.trial import FrozenTrial, TrialState

FINISHED = (TrialState.COMPLETE, TrialState.PRUNED)

RANDOM_TRIALS = 8  # before the sampler begins to learn from the results
FIRST_PRUNED_SCORING = 4
MIN_RIVALS = 4  # complete trials, before their median means something


def trials_in(study: optuna.Study, *states: TrialState) -> list[FrozenTrial]:
    """Return the study's trials that are in one of these states."""
    return study.get_trials(deepcopy=False, states=states)


def first_attempt(trial: FrozenTrial) -> int:
    """Return the number of the trial that this one repeats, or else its own."""
    return trial.system_attrs.get("failed_trial", trial.number)


def is_baseline(trial: FrozenTrial) -> bool:
    """Return whether this trial runs the recipe unchanged."""
    return first_attempt(trial) == 0


def baseline_attempts(study: optuna.Study) -> list[FrozenTrial]:
    """Return trial 0, and every retry of it."""
    return [trial for trial in study.get_trials(deepcopy=False) if is_baseline(trial)]


def requeue_lost_baseline(study: optuna.Study) -> None:
    """Queue the baseline again if every attempt has failed. Other trials would be given up."""
    attempts = baseline_attempts(study)
    if attempts and all(trial.state is TrialState.FAIL for trial in attempts):
        retry = copy.deepcopy(attempts[-1])
        retry.params = {}
        retry.distributions = {}
        RetryHeartbeatStaleTrialCallback()(study, retry)


class RecipeFirst(optuna.samplers.TPESampler):
    """Gives the baseline the recipe's own values, and samples the other trials by TPE.

    Enqueuing those values instead would run them once on each machine.
    """

    def __init__(self, recipe_values: Mapping[str, object]) -> None:
        super().__init__(n_startup_trials=RANDOM_TRIALS)  # workers with one seed would draw alike
        self.recipe_values = recipe_values

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """Return the parameters that TPE samples jointly. The baseline has none."""
        if is_baseline(trial):
            return {}
        return super().infer_relative_search_space(study, trial)

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> object:
        """Return one parameter's value, which for the baseline is the recipe's."""
        if is_baseline(trial):
            return self.recipe_values[param_name]
        return super().sample_independent(study, trial, param_name, param_distribution)


class WorseThanMedian(optuna.pruners.BasePruner):
    """Prunes a trial whose latest report is worse than the median of the complete trials'.

    Optuna's own pruners judge a trial's best report, which one lucky seed can set.
    """

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        """Return whether to stop this trial early. A report is a cost, so higher is worse."""
        step = trial.last_step  # counts the trial's scorings, and not training steps
        if step is None or step < FIRST_PRUNED_SCORING or is_baseline(trial):
            return False
        reports = [other.intermediate_values for other in trials_in(study, TrialState.COMPLETE)]
        rivals = [values[step] for values in reports if step in values]
        if len(rivals) < MIN_RIVALS:
            return False
        return trial.intermediate_values[step] > statistics.median(rivals)
