"""Objectives that cost nothing, and suffer a fault on cue. Workers import this file."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import optuna

from gym_bistable.tuning import search_space
from gym_bistable.tuning.database import open_storage
from gym_bistable.tuning.worker import WorkOrder


def trials_of(location):
    storage = open_storage(location)
    return [
        trial
        for name in optuna.get_all_study_names(storage)
        for trial in optuna.load_study(study_name=name, storage=storage).trials
    ]


def states_of(location):
    return [trial.state.name for trial in trials_of(location)]


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def task(location, trials, objective):
    sampler, pruner = optuna.samplers.RandomSampler(), optuna.pruners.NopPruner()
    return WorkOrder(location, "study", trials, objective, sampler, pruner)


def plain(trial):
    return trial.suggest_float("x", 0, 1)


def dies_always(trial):
    os._exit(1)


def dies_once(trial):
    value = plain(trial)
    return dies_always(trial) if trial.number == 0 else value


def raises(trial):
    raise KeyError("η")


def pauses_once(trial):
    value = plain(trial)
    if trial.number == 0:
        Path(f"{os.getpid()}.paused").touch()
        os.kill(os.getpid(), signal.SIGSTOP)
        trial.report(value, 1)
    return value


def waits_for_go(trial):
    value = plain(trial)
    Path(f"{trial.number}.began").touch()
    wait_for(Path("go").exists)
    return value


@dataclass
class Untrained:
    """Stands in for `tune`'s objective. It hangs while a file named `hang` exists."""

    job: object
    space: dict
    seconds: float
    seeds: int

    def __call__(self, trial):
        point = search_space.suggest(trial, self.space, self.job.recipe)
        if Path("hang").exists():
            Path("hanging").touch()
            time.sleep(240)
        return 100 + point["tau"]
