"""A study goes on through faults. Each comes on a cue, so that no verdict depends on timing."""

import os
import shlex
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import studies
from studies import states_of, task, trials_of, wait_for

from gym_bistable import InputError
from gym_bistable.paper.sweep import Sweeper
from gym_bistable.tuning import pool
from gym_bistable.tuning.pool import run_workers

JOURNAL, SQLITE = "study.log", "sqlite:///study.db"

pytestmark = pytest.mark.slow
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or a shell")


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(pool, "POLL_SECONDS", 0.1)


def unwatched(study):
    pass


def age_heartbeat_of_trial_0():
    with closing(sqlite3.connect("study.db", timeout=60)) as database, database:
        database.execute(
            "UPDATE trial_heartbeats SET heartbeat = '2000-01-01 00:00:00' WHERE trial_id = 1"
        )


@pytest.mark.parametrize("location", [JOURNAL, SQLITE])
def test_a_killed_worker_is_replaced_and_its_trial_repeated(location):
    run_workers(task(location, 2, studies.dies_once), 1, unwatched)
    assert states_of(location) == ["FAIL", "COMPLETE", "COMPLETE"]
    lost, repeated, _ = trials_of(location)
    assert repeated.params == lost.params


@pytest.mark.parametrize(
    ("objective", "message"), [(studies.dies_always, "keep dying"), (studies.raises, "KeyError.*η")]
)
def test_workers_that_cannot_work_end_the_command(objective, message):
    with pytest.raises(ChildProcessError, match=message):
        run_workers(task(JOURNAL, 1, objective), 1, unwatched)


@pytest.mark.filterwarnings("ignore:Heartbeat of storage")
def test_a_worker_killed_before_its_first_heartbeat_is_not_awaited_for_ever():
    work = task(SQLITE, 1, studies.plain)
    work.open().ask()
    run_workers(work, 1, lambda study: age_heartbeat_of_trial_0())
    assert states_of(SQLITE) == ["FAIL", "COMPLETE"]


@posix
def test_a_paused_worker_loses_its_trial_and_goes_on():
    def watch(study):
        for note in Path().glob("*.paused"):
            if study.trials[0].state.name == "RUNNING":
                age_heartbeat_of_trial_0()
            elif len(study.trials) == 2 and study.trials[1].state.name == "WAITING":
                os.kill(int(note.stem), signal.SIGCONT)

    run_workers(task(SQLITE, 1, studies.pauses_once), 1, watch)
    assert states_of(SQLITE) == ["FAIL", "COMPLETE"]
    assert len({trial.user_attrs["worker"][0] for trial in trials_of(SQLITE)}) == 1


@posix
def test_workers_behind_a_launcher_are_known_to_live(monkeypatch):
    launcher = Path("python").absolute()
    launcher.write_text(f'#!/bin/sh\n{shlex.quote(sys.executable)} "$@"\nexit $?\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))
    sightings = []

    def watch(study):
        sightings.extend(Path().glob("1.began"))
        if len(sightings) > 2:
            Path("go").touch()

    run_workers(task(JOURNAL, 2, studies.waits_for_go), 2, watch)
    assert set(states_of(JOURNAL)) == {"COMPLETE"}


def test_a_killed_command_takes_its_workers_along_and_frees_the_journal():
    code = f"""import studies, {pool.__name__} as pool
pool.run_workers(studies.task({JOURNAL!r}, 1, studies.waits_for_go), 1, id)"""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    work = task(JOURNAL, 1, studies.plain)
    with subprocess.Popen([sys.executable, "-c", code], env=env, stderr=subprocess.PIPE) as command:
        try:
            wait_for(Path("0.began").exists)
            with pytest.raises(InputError, match="in use"):
                run_workers(work, 1, unwatched)
        finally:
            command.kill()
        command.communicate(timeout=120)  # the worker holds stderr open for as long as it lives
    run_workers(work, 1, unwatched)
    assert states_of(JOURNAL) == ["FAIL", "COMPLETE"]


def test_a_sweep_repeats_a_point_that_was_lost_before_it_was_drawn():
    points = [{}, {"a": 1}, {"a": 1, "b": 2}]
    sweeper = Sweeper(JOURNAL, 1, lambda *standing: None)
    assert sweeper.run("sizes", len, points) == [0, 1, 2]
    lines = Path(JOURNAL).read_bytes().splitlines(keepends=True)
    created = next(i for i, line in enumerate(lines) if line.startswith(b'{"op_code":4'))
    Path(JOURNAL).write_bytes(b"".join(lines[: created + 1]))
    assert sweeper.run("sizes", len, points) == [0, 1, 2]
    assert [trial.params.get("point") for trial in trials_of(JOURNAL)] == [None, 0, 1, 2]
