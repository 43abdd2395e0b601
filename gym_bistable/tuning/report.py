"""What a study leaves behind: its best recipe, a table of its trials, and two pictures."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import optuna
from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances
from optuna.trial import TrialState

from gym_bistable.common.errors import InputError
from gym_bistable.files.text import write_csv
from gym_bistable.training.recipes import save_recipe
from gym_bistable.training.runs.folder import Job
from gym_bistable.tuning import search_space
from gym_bistable.tuning.trials import FINISHED, is_baseline, trials_in


@dataclass(frozen=True, repr=False)
class Tuned:
    """A study's outcome. Values are in steps, and lower is better.

    Attributes:
        study: The study's name in its storage.
        trials: How many trials have finished, the pruned ones included.
        pruned: How many trials were stopped early.
        best_trial: The number of the best trial.
        best_value: That trial's value.
        best_params: That trial's settings, by the names of the search space.
        baseline: The value of the unchanged recipe, or None if it diverged.
        hyperparams: The path of a zoo file with the best recipe.
        values: The number and the value of each complete trial.
        pruned_values: The number and the last value of each pruned trial.
        importance: Each setting's share of the differences between the trials.
        learned: Whether any trial held a transition. If none did, the best came nearest.
    """

    study: str
    trials: int
    pruned: int
    best_trial: int
    best_value: float
    best_params: search_space.Point
    baseline: float | None
    hyperparams: str
    values: list[tuple[int, float | None]]
    pruned_values: list[tuple[int, float | None]]
    importance: dict[str, float]
    learned: bool

    def __repr__(self) -> str:
        if not self.learned:
            return (
                f"Nothing was learned yet: none of {self.trials} trials held a transition. Trial "
                f"{self.best_trial} came nearest, and its settings are in {self.hyperparams}. "
                "Try more --seconds, in a new --out, or start --from an agent"
            )
        against = "" if self.baseline is None else f", against {self.baseline:.1f} for the recipe"
        return (
            f"Trial {self.best_trial} of {self.trials} is best, at {self.best_value:.1f} steps"
            f"{against}. Its settings are in {self.hyperparams}"
        )


def report(study: optuna.Study, job: Job, folder: Path) -> Tuned:
    """Write the study's files into `folder`, and return its outcome."""
    finished = trials_in(study, *FINISHED)
    complete = trials_in(study, TrialState.COMPLETE)
    if not complete:
        raise InputError("every trial diverged: run more trials, or narrow the search space")
    best = study.best_trial
    baseline = next(filter(is_baseline, complete), None)
    learned = _has_learned(study, job)

    standing = "best" if learned else "nearest to holding a transition"
    comment = (
        f"Trial {best.number}, the {standing} of {len(finished)} in the study {study.study_name}."
    )
    recipe_file = folder / "td3.yml"
    save_recipe(recipe_file, job.env_id, search_space.apply(job.recipe, best.params), comment)
    _save_table(study, folder / "trials.csv")

    # The picture draws its line for the recipe from trial 0, so a retry of that stands there too.
    values = sorted((0 if is_baseline(trial) else trial.number, trial.value) for trial in complete)
    pruned = [(trial.number, trial.value) for trial in trials_in(study, TrialState.PRUNED)]
    tuned = Tuned(
        study=study.study_name,
        trials=len(finished),
        pruned=len(pruned),
        best_trial=best.number,
        best_value=float(best.values[0]),
        best_params=best.params,
        baseline=baseline.value if baseline else None,
        hyperparams=str(recipe_file),
        values=values,
        pruned_values=pruned,
        importance=_importance(study),
        learned=learned,
    )
    _save_pictures(tuned, folder)
    return tuned


def _has_learned(study: optuna.Study, job: Job) -> bool:
    """Return whether any complete trial held a transition."""
    for trial in trials_in(study, TrialState.COMPLETE):
        if any(run["held"] for run in trial.user_attrs.get("runs", ())):
            return True
    # Older studies kept no runs. A failure costs less than one step under `max_steps`.
    return study.best_value <= job.settings.chain.max_steps - 1


def _save_table(study: optuna.Study, path: Path) -> None:
    trials = study.get_trials(deepcopy=False)
    names = list(dict.fromkeys(name for trial in trials for name in trial.params))
    rows = []
    for trial in trials:
        settings = [trial.params.get(name) for name in names]
        rows.append([trial.number, trial.state.name, trial.value, *settings])
    write_csv(path, ["trial", "state", "objective", *names], rows)


def _save_pictures(tuned: Tuned, folder: Path) -> None:
    from gym_bistable.plots.style import new_figure, save
    from gym_bistable.plots.tuning import draw_history, draw_importance

    history = new_figure(7, 4)
    draw_history(history, tuned.values, tuned.pruned_values)
    save(history, folder / "history.png")
    importance = new_figure(7, 4)
    draw_importance(importance, tuned.importance)
    save(importance, folder / "importance.png")


def _importance(study: optuna.Study) -> dict[str, float]:
    """Estimate how much each setting matters. The result is empty if the trials cannot tell."""
    complete = trials_in(study, TrialState.COMPLETE)
    # The baseline lacks any setting for which the recipe's own value lies outside the space.
    sampled = [trial for trial in complete if not is_baseline(trial)]
    names = optuna.search_space.intersection_search_space(sampled).keys()
    values = {trial.value for trial in complete if names <= trial.params.keys()}
    if not names or len(values) < 2:
        return {}
    with warnings.catch_warnings(action="ignore"):  # that a short study has few trials
        # The evaluator is named, because Optuna 4's default needs scikit-learn.
        return get_param_importances(
            study, evaluator=PedAnovaImportanceEvaluator(), params=list(names)
        )
