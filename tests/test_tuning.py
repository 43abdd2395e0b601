import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import optuna
import pytest
from optuna.trial import TrialState

from gym_bistable import Chain, train, tune
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.score import Score
from gym_bistable.training.recipes import load_recipe
from gym_bistable.training.tuning import search_space
from gym_bistable.training.tuning.database import open_storage
from gym_bistable.training.tuning.passwords import redact

QUICK = "--seconds 0.4 --seeds 2"
PASSWORD = "s3cret-word"


def test_the_current_recipe_is_a_point_of_the_space():
    _, recipe = load_recipe("BistableChain-v0")
    point = {name: search_space.read(recipe)[name] for name in search_space.SPACE}
    assert all(
        values.low <= point[name] <= values.high for name, values in search_space.SPACE.items()
    )
    recipe["env_kwargs"]["rest_share"] = 0.5
    assert search_space.apply(recipe, point) == recipe
    for name, values in search_space.SPACE.items():
        other = values.low if point[name] != values.low else values.high
        assert search_space.read(search_space.apply(recipe, {name: other}))[name] == pytest.approx(
            other
        )


def test_the_cost_ranks_agents_that_fall_short():
    def score(*steps):
        return Score(
            [Protocol(Chain(), "0", "1", (0,) * abs(x), True, x > 0, "agent") for x in steps]
        )

    assert [sum(score(*x).costs) / 2 for x in ([30, 30], [30, 50], [30, -10], [-10, -10])] == [
        30,
        40,
        115,
        200,
    ]


def trials_of(location):
    storage = open_storage(location)
    return [
        t
        for name in optuna.get_all_study_names(storage)
        for t in optuna.load_study(study_name=name, storage=storage).trials
    ]


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not (found := condition()):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def command(line):
    arguments = [sys.executable, "-m", "gym_bistable", *line.split()]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, start_new_session=True)


@pytest.mark.slow
def test_a_killed_study_goes_on_and_leaves_a_recipe(cli, refused):
    line = f"tune --trials 3 --eta 3 --out study {QUICK} --json"
    with command(line) as process:
        wait_for(lambda: Path("study/study.json").exists(), process)
        wait_for(
            lambda: any(t.intermediate_values for t in trials_of("study/journal.log")[1:]), process
        )
        os.killpg(process.pid, signal.SIGSTOP)
        try:
            refused(line, "in use")
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    first = trials_of("study/journal.log")[0]

    assert cli(f"{line} --workers 2").json["trials"] >= 3
    trials = trials_of("study/journal.log")
    assert trials[0] == first
    assert TrialState.RUNNING not in {trial.state for trial in trials}
    current = search_space.read(load_recipe("BistableChain-v0")[1])
    assert first.params == {name: current[name] for name in search_space.SPACE}
    assert len(first.user_attrs["runs"]) == 2
    assert {x.name for x in Path("study").iterdir()} >= {
        "history.png",
        "importance.png",
        "trials.csv",
    }
    assert train(out="run", hyperparams="study/td3.yml", timesteps=100).eta == 3
    refused("tune --eta 4 --out study", "another chain")
    refused("tune --eta 3 --out study --seeds 5", "seeds = 2")


@pytest.mark.slow
def test_one_database_keeps_chains_apart():
    options = {"trials": 1, "storage": "sqlite:///both.db", "seconds": 0.2, "seeds": 1}
    one, other = (tune(Chain(eta=eta), **options) for eta in (2, 3))
    assert one.study != other.study
    assert one.hyperparams != other.hyperparams
    assert tune(Chain(eta=2), **options) == one
    assert len(trials_of(options["storage"])) == 2


def test_a_study_of_format_1_opens():
    shutil.copytree(Path(__file__).parent / "data/format1/study", "study")
    assert tune(out="study", trials=1).best_trial == 0


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("postgresql://me:p@ss:w/rd@host/db", "postgresql://me:***@host/db"),
        ("mysql://host/db?password=abc&ssl=1", "mysql://host/db?password=***&ssl=1"),
        ("postgresql://host:5432/db", "postgresql://host:5432/db"),
    ],
)
def test_redaction(url, shown):
    assert redact(url) == shown


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def test_an_unreachable_storage_is_a_clear_error(refused):
    url = f"postgresql://me:{PASSWORD}@127.0.0.1:{free_port()}/db"
    assert PASSWORD not in refused(f"tune --storage {url}", "cannot use the storage", "refused").err
    assert list(Path().iterdir()) == []


@pytest.fixture
def postgres():
    """The URL of a new PostgreSQL server on loopback."""
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")][0]
    if found is None:
        pytest.skip("no PostgreSQL server is installed")
    user = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            path = Path(found).resolve().with_name(program)
            subprocess.run(
                [path, "-D", f"{folder}/data", *arguments], user=user, cwd=folder, check=True
            )

        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
        port = free_port()
        run("initdb", "-U", "me", "-A", "scram-sha-256", "--pwfile=password", "--no-sync")
        run("pg_ctl", "start", "-w", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}")
        try:
            yield f"postgresql://me:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


@pytest.mark.slow
def test_two_machines_share_postgres_and_one_dies(postgres, refused):
    line = f"tune --trials 5 --storage {postgres} --seconds 1 --seeds 2 --json --out"
    with command(f"{line} one") as victim, command(f"{line} two") as survivor:
        try:
            wait_for(lambda: Path("one/study.json").exists(), victim)

            def victims_trial():
                trials = trials_of(postgres)
                for trial in trials if any(t.state.is_finished() for t in trials) else []:
                    if (
                        trial.state is TrialState.RUNNING
                        and 0 < len(trial.intermediate_values) < 10
                    ):
                        ours = os.getpgid(trial.user_attrs["worker"][0]) == victim.pid
                        if ours:
                            return trial
                return None

            killed = wait_for(victims_trial, victim)
            os.killpg(victim.pid, signal.SIGKILL)
            finished = [t for t in trials_of(postgres) if t.state.is_finished()]
            result = json.loads(survivor.communicate(timeout=240)[0])
        finally:
            victim.kill(), survivor.kill()

    trials = trials_of(postgres)
    done = [t for t in trials if t.state in (TrialState.COMPLETE, TrialState.PRUNED)]
    assert result["trials"] == len(done) >= 5
    assert all(trial in trials for trial in finished)
    assert [t.number for t in trials if t not in done] == [killed.number]
    assert trials[killed.number].state is TrialState.FAIL
    assert killed.params in [trial.params for trial in done]  # it was tried again
    assert len({str(sorted(trial.params.items())) for trial in done}) == len(done)
    assert not [x for x in Path().rglob("*") if x.is_file() and PASSWORD.encode() in x.read_bytes()]
    wrong = refused(f"tune --storage {postgres.replace(PASSWORD, 'not-it')}", "authentication")
    assert "not-it" not in wrong.err
