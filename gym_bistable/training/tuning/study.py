"""`tune`: an Optuna study of TD3's hyperparameters on one chain."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna
from optuna.trial import TrialState

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.agent import Agent
from gym_bistable.control.loading import as_agent
from gym_bistable.envs.registration import IDS
from gym_bistable.envs.settings import Settings
from gym_bistable.files.text import PathLike, check_format, write_csv
from gym_bistable.physics.chain import Chain
from gym_bistable.training.recipes import Recipe, save_recipe
from gym_bistable.training.runs.folder import RUNS, Job, RunFolder, mark_study, marks_study
from gym_bistable.training.runs.launch import make_job
from gym_bistable.training.tuning import search_space
from gym_bistable.training.tuning.database import storage_errors, study_name
from gym_bistable.training.tuning.passwords import redact
from gym_bistable.training.tuning.workers import FINISHED, MAX_WORKERS, Task, run_workers, trials_in

FORMAT = 1
MAX_TRIALS = 100_000


@dataclass(frozen=True)
class Tuned:
    """A study's outcome. Values are in steps, lower being better. `baseline` is trial 0's."""

    study: str
    trials: int
    pruned: int
    best_trial: int
    best_value: float
    best_params: dict[str, Any]
    baseline: float | None
    hyperparams: str


class _RecipeFirst(optuna.samplers.TPESampler):
    """Trial 0 is the current recipe. Enqueuing it would run it once for each machine."""

    def __init__(self, first: dict[str, Any]) -> None:
        super().__init__(n_startup_trials=8)  # unseeded: workers that share a seed draw alike
        self.first = first

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        if trial.number == 0 and param_name in self.first:
            return self.first[param_name]
        return super().sample_independent(study, trial, param_name, param_distribution)


@dataclass
class _Trial:
    """The objective, which brings in torch only where it runs."""

    job: Job
    space: search_space.Space
    seconds: float
    seeds: int

    def __call__(self, trial: optuna.Trial) -> float:
        from gym_bistable.training.tuning.objective import objective

        return objective(trial, self.job, self.space, self.seconds, self.seeds)


def tune(
    chain: Chain | None = None,
    out: PathLike | None = None,
    *,
    trials: int = 40,
    storage: str | None = None,
    workers: int = 1,
    start: Agent | PathLike | None = None,
    seconds: float | None = None,
    seeds: int | None = None,
    space: search_space.Space = search_space.SPACE,
    progress: Progress = silent,
) -> Tuned:
    """Bring the chain's study up to `trials` finished trials, and leave the best recipe in `out`.

    Each trial trains for `seconds` of processor time on each of `seeds` seeds, from nothing or
    from the agent `start`. `storage` is an Optuna URL; by default a journal in `out`.
    """
    whole("trials", trials, 1, MAX_TRIALS)
    whole("workers", workers, 1, MAX_WORKERS)
    asked = {
        "seconds": None if seconds is None else real("seconds", seconds),
        "seeds": None if seeds is None else whole("seeds", seeds, 1, 100),
    }
    job = make_job(chain, 0, as_agent(start))
    if job.settings.observation != "relative":
        raise InputError("tune cannot start from an agent of a Paper environment")
    identity: dict[str, Any] = {"chain": job.settings.chain.to_dict()}
    if job.start is not None:
        identity["start"] = zlib.crc32(b"".join(w.tobytes() for w, _ in job.start.actor))
        space = {name: x for name, x in space.items() if name not in search_space.NETWORK}
    name = study_name("td3", identity)
    folder = Path(out or RUNS / f"tune-{name[-6:]}")
    marker = folder / "study.json"
    if not marks_study(marker, name):
        RunFolder(folder).check_unused(allowed=(".log", ".db", ".sqlite", ".sqlite3"))

    location = storage or str(folder / "journal.log")
    objective = _Trial(job, space, 0, 0)
    pruner = optuna.pruners.PercentilePruner(50, n_startup_trials=4, n_warmup_steps=4)
    task = Task(
        location, name, trials, objective, _RecipeFirst(search_space.read(job.recipe)), pruner
    )
    with storage_errors(location):
        budget = _agree_on_budget(task.open(), identity, asked, job.settings.chain.n)
        objective.seconds, objective.seeds = budget["seconds"], budget["seeds"]
        mark_study(marker, name, {"storage": redact(location), **identity, **budget})
        study = run_workers(task, workers, lambda study: progress(*_standing(study, trials)))
        return _report(study, job, folder)


def _agree_on_budget(
    study: optuna.Study, identity: dict[str, Any], asked: dict[str, Any], springs: int
) -> dict[str, Any]:
    """Trials can be compared only on one budget, so the first command fixes it."""
    if "budget" not in study.user_attrs:
        usual = {"seconds": 10.0 * 6 ** min(2, max(0, springs - 3)), "seeds": 2}
        for key, value in {"format": FORMAT, **identity}.items():
            study.set_user_attr(key, value)
        study.set_user_attr("budget", {key: asked[key] or usual[key] for key in usual})
    check_format(f"the study {study.study_name}", study.user_attrs, FORMAT)
    budget: dict[str, Any] = study.user_attrs["budget"]
    for key, value in asked.items():
        if value not in (None, budget[key]):
            raise InputError(
                f"this study runs with {key} = {budget[key]:g}, not {value:g}: use another storage"
            )
    return budget


def _standing(study: optuna.Study, trials: int) -> tuple[int, int, str]:
    values = [trial.values[0] for trial in trials_in(study, TrialState.COMPLETE)]
    finished = len(trials_in(study, *FINISHED))
    return finished, max(trials, finished), f"best objective {min(values):.1f}" if values else ""


def _with_chain(recipe: Recipe, job: Job) -> Recipe:
    """The recipe, with whatever sets this chain apart from the id's own as `env_kwargs`."""
    own = job.settings.chain.to_dict()
    usual = Settings.from_keywords(**IDS[job.env_id]).chain.to_dict()
    recipe["env_kwargs"] |= {key: value for key, value in own.items() if value != usual.get(key)}
    return recipe


def _report(study: optuna.Study, job: Job, folder: Path) -> Tuned:
    from gym_bistable.plots.tuning import plot_history, plot_importance

    finished, complete = trials_in(study, *FINISHED), trials_in(study, TrialState.COMPLETE)
    if not complete:
        raise InputError("every trial diverged: run more trials, or narrow the search space")
    best, path = study.best_trial, folder / "td3.yml"
    comment = f"Trial {best.number}, the best of {len(finished)} in the study {study.study_name}."
    save_recipe(
        path, job.env_id, _with_chain(search_space.apply(job.recipe, best.params), job), comment
    )

    names = list(best.params)
    rows = [(t.number, t.state.name, t.value, *map(t.params.get, names)) for t in study.trials]
    write_csv(folder / "trials.csv", ["trial", "state", "objective", *names], rows)
    pruned = [(t.number, t.value) for t in finished if t.state is TrialState.PRUNED]
    plot_history([(t.number, t.value) for t in complete], pruned, folder / "history.png")
    varied = len({trial.value for trial in complete}) > 1
    importance = optuna.importance.get_param_importances(study) if varied else {}
    plot_importance(importance, folder / "importance.png")

    baseline = next((trial.value for trial in complete if trial.number == 0), None)
    counts = len(finished), len(pruned)
    return Tuned(
        study.study_name, *counts, best.number, best.values[0], best.params, baseline, str(path)
    )
