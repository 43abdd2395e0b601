"""`tune`: an Optuna study of a TD3 recipe's settings, on one chain."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import check_distribution_compatibility
from optuna.trial import TrialState

from gym_bistable.api.jobs import make_job
from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.agent import Agent
from gym_bistable.files.folder import RUNS, OutputFolder, has_marker, write_marker
from gym_bistable.files.text import PathLike, check_format
from gym_bistable.physics.chain import KEYS, Chain
from gym_bistable.policies.loading import as_agent
from gym_bistable.training.recipes import Recipe, settings_of
from gym_bistable.training.runs.folder import Job
from gym_bistable.training.td3_recipe import PLAIN_FILE
from gym_bistable.tuning import search_space
from gym_bistable.tuning.database import (
    open_storage,
    quiet_optuna,
    redact,
    storage_errors,
    study_name,
)
from gym_bistable.tuning.pool import MAX_WORKERS, run_workers
from gym_bistable.tuning.report import Tuned, report
from gym_bistable.tuning.trials import (
    FINISHED,
    RecipeFirst,
    WorseThanMedian,
    baseline_attempts,
    requeue_lost_baseline,
    trials_in,
)
from gym_bistable.tuning.worker import WorkOrder

FORMAT = 1
MAX_TRIALS = 100_000
MAX_SEEDS = 100

_STORAGE_FILES = (".log", ".db", ".sqlite", ".sqlite3", "-journal")


@dataclass
class _Trial:
    """The objective, which imports torch only in the process that runs it."""

    job: Job
    space: search_space.Space
    seconds: float
    seeds: int

    def __call__(self, trial: optuna.Trial) -> float:
        from gym_bistable.tuning.objective import objective

        return objective(trial, self.job, self.space, self.seconds, self.seeds)


@quiet_optuna()
def tune(
    chain: Chain | None = None,
    out: PathLike | None = None,
    *,
    trials: int = 40,
    storage: str | None = None,
    workers: int = 1,
    start: Agent | PathLike | None = None,
    env_id: str | None = None,
    hyperparams: PathLike | None = None,
    seconds: float | None = None,
    seeds: int | None = None,
    space: Mapping[str, Any] | PathLike = search_space.SPACE,
    progress: Progress = silent,
) -> Tuned:
    """Search a TD3 recipe's settings with Optuna, and save the best recipe.

    The first trial runs the recipe unchanged. Every trial is scored on `chain`, without noise.
    Calling this again continues the same study.

    Args:
        chain: The chain to tune for. By default, that of the recipe.
        out: The folder for `td3.yml`, the table of trials and two pictures. By default, one under
            `runs/`.
        trials: How many finished trials the study should have, counting earlier ones.
        storage: A database URL that several machines can share. By default, a journal in `out`.
        workers: How many processes run trials on this machine.
        start: An agent, or its file, that every trial starts from.
        env_id: The environment whose recipe is tuned. By default, the one that suits the chain.
        hyperparams: A zoo file to take the recipe from, in place of the shipped `td3.yml`.
        seconds: The processor time (s) of one training run. By default 10, and more for chains of
            more than three springs.
        seeds: How many training runs make one trial. By default 2.
        space: What to search, as a mapping or a YAML file. Each key is one of the recipe's, such
            as "tau", "env_kwargs.force_noise", "callback.NoiseSpread.lowest" or
            "policy_kwargs.n_critics". Its value is a list of choices, a range such as
            `{"low": 0.01, "high": 0.2, "log": True}`, or an Optuna distribution.
        progress: Called now and then with the number of finished trials.

    Returns:
        The best trial's settings and value, and those of the others.

    Raises:
        InputError: If a key or a value of `space` does not fit the recipe, if the stored study has
            another budget or other choices, or if `out` or `storage` cannot be used.
        ChildProcessError: If a worker fails, or workers keep dying.
    """
    trials = whole("trials", trials, 1, MAX_TRIALS)
    workers = whole("workers", workers, 1, MAX_WORKERS)
    asked_budget = {
        "seconds": None if seconds is None else real("seconds", seconds),
        "seeds": None if seeds is None else whole("seeds", seeds, 1, MAX_SEEDS),
    }
    job = make_job(chain, 0, as_agent(start), hyperparams, env_id)
    identity = _identity(job, has_own_recipe=bool(hyperparams))
    name = study_name("td3", identity)
    job = _with_explicit_environment(job)
    folder = Path(out or RUNS / f"tune-{name[-6:]}")
    marker = folder / "study.json"
    if not has_marker(marker, name):
        left_by_a_kill = [path.name for path in folder.glob(".partial-*")]
        OutputFolder(folder).check_unused(allowed=(*_STORAGE_FILES, *left_by_a_kill))
    distributions = _checked_space(space, job)

    location = storage or str(folder / "journal.log")
    with storage_errors(location):
        study = optuna.create_study(
            storage=open_storage(location), study_name=name, load_if_exists=True
        )
        if "budget" not in study.user_attrs:
            _describe_new_study(study, job, identity, asked_budget)
        check_format(f"the study {name}", study.user_attrs, FORMAT)
        budget = _agreed_budget(study, asked_budget)
        if not hyperparams and study.user_attrs.get("recipe") != job.recipe:
            job = _job_of_study(study, job)
            distributions = _checked_space(space, job)
        _check_same_choices(study, distributions)
        write_marker(marker, name, {"storage": redact(location), **identity, **budget})

        task = WorkOrder(
            location=location,
            name=name,
            trials=trials,
            objective=_Trial(job, distributions, budget["seconds"], int(budget["seeds"])),
            sampler=RecipeFirst(search_space.read(job.recipe, distributions)),
            pruner=WorseThanMedian(),
        )
        study = _finish_study(study, task, workers, progress)
        return report(study, job, folder)


def _identity(job: Job, has_own_recipe: bool) -> dict[str, object]:
    """Return what two commands must share to work on one study."""
    identity: dict[str, object] = {"chain": job.settings.chain.to_dict()}
    if job.start is not None:
        weights = b"".join(weight.tobytes() for weight, _ in job.start.actor)
        identity["start"] = zlib.crc32(weights)
    if job.env_id != make_job(job.settings.chain, 0, job.start).env_id:
        identity["env_id"] = job.env_id
    if has_own_recipe:
        identity["recipe"] = _recipe_with_rest_share(job)
    return identity


def _recipe_with_rest_share(job: Job) -> Recipe:
    """Return the job's recipe with its `rest_share` spelled out, since that is searched."""
    keywords = job.recipe.get("env_kwargs", {}) | {"rest_share": job.settings.rest_share}
    return job.recipe | {"env_kwargs": keywords}


def _with_explicit_environment(job: Job) -> Job:
    """Return the job with a recipe whose `env_kwargs` rebuild the job's own chain."""
    keywords = _recipe_with_rest_share(job)["env_kwargs"]
    own = job.settings.chain.to_dict()
    usual = settings_of(job.env_id, job.recipe).chain.to_dict()
    differences = {key: value for key, value in own.items() if value != usual.get(key)}
    has_cells_and_differs = bool(differences) and "cells" in own
    has_leftover_keys = bool(usual.keys() - own.keys())  # which no override could remove
    if has_cells_and_differs or has_leftover_keys:
        # The chain is given whole, so that nothing of the recipe's own chain stays.
        keywords = {key: value for key, value in keywords.items() if key not in KEYS}
        differences = {"chain": own}
    return replace(job, recipe=job.recipe | {"env_kwargs": keywords | differences})


def _checked_space(space: Mapping[str, Any] | PathLike, job: Job) -> search_space.Space:
    """Return the distributions to search, or refuse a key or a value that no trial could use."""
    loaded = search_space.load_space(space, job)
    narrowed = search_space.narrow(loaded, job.recipe, fixed_network=job.start is not None)
    if not narrowed:
        raise InputError("nothing in the search space has an effect on this recipe")
    if any(search_space.is_users_own(narrowed, name) for name in narrowed):
        from gym_bistable.tuning.objective import check_space

        check_space(job, narrowed)
    return narrowed


def _describe_new_study(
    study: optuna.Study,
    job: Job,
    identity: Mapping[str, object],
    asked_budget: Mapping[str, float | None],
) -> None:
    """Store what the study is about. Trials compare only on one budget, so this fixes it."""
    for key, value in {"format": FORMAT, "recipe": job.recipe, **identity}.items():
        study.set_user_attr(key, value)
    extra_springs = min(2, max(0, job.settings.chain.n - 3))
    budget = {
        "seconds": asked_budget["seconds"] or 10.0 * 6**extra_springs,
        "seeds": asked_budget["seeds"] or 2,
    }
    study.set_user_attr("budget", budget)


def _agreed_budget(study: optuna.Study, asked: Mapping[str, float | None]) -> dict[str, float]:
    budget: dict[str, float] = study.user_attrs["budget"]
    for key, value in asked.items():
        if value not in (None, budget[key]):
            raise InputError(
                f"this study runs with {key} = {budget[key]:g}, not {value:g}: use another storage"
            )
    return budget


def _check_same_choices(study: optuna.Study, space: search_space.Space) -> None:
    """Refuse a change that Optuna cannot follow within one study. A range may move."""
    for trial in study.get_trials(deepcopy=False):
        for name in trial.distributions.keys() & space.keys():
            stored = trial.distributions[name]
            try:
                check_distribution_compatibility(stored, space[name])
            except ValueError:
                raise InputError(
                    f"this study searches {name} as {stored}. Its choices, type and scale cannot "
                    "change: keep them, or begin a new study in another folder or storage"
                ) from None


def _job_of_study(study: optuna.Study, job: Job) -> Job:
    """Return the job with the shipped recipe that the study began with. Ours may have changed."""
    if "recipe" in study.user_attrs:
        recipe = study.user_attrs["recipe"]
        settings = replace(settings_of(job.env_id, recipe), chain=job.settings.chain)
        return replace(job, recipe=recipe, settings=settings)
    # Releases up to 0.3 stored no recipe. Theirs is the paper's, or the one in the plain file.
    if job.settings.observation == "paper":
        return job
    return _with_explicit_environment(
        make_job(job.settings.chain, 0, job.start, PLAIN_FILE, job.env_id)
    )


def _finish_study(
    study: optuna.Study, task: WorkOrder, workers: int, progress: Progress
) -> optuna.Study:
    """Run workers until the study has its trials, and the baseline is among them."""
    watch = partial(_show_progress, trials=task.trials, progress=progress)
    while True:
        requeue_lost_baseline(study)
        study = run_workers(task, workers, watch)
        if any(trial.state in FINISHED for trial in baseline_attempts(study)):
            return study
        task = replace(task, trials=len(trials_in(study, *FINISHED)) + 1)


def _show_progress(study: optuna.Study, trials: int, progress: Progress) -> None:
    values = [trial.values[0] for trial in trials_in(study, TrialState.COMPLETE)]
    finished = len(trials_in(study, *FINISHED))
    note = f"best objective {min(values):.1f}" if values else ""
    progress(finished, max(trials, finished), note)
