import os
import shutil
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import studies
from studies import states_of, task, trials_of, wait_for

from gym_bistable import tune
from gym_bistable.tuning import database
from gym_bistable.tuning.database import redact
from gym_bistable.tuning.pool import run_workers
from gym_bistable.tuning.worker import Worker

PASSWORD = "s3cret-word"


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


def test_an_unreachable_storage_is_a_clear_error(refused):
    with socket.socket() as taken:  # no server can have a port that is ours and does not listen
        taken.bind(("127.0.0.1", 0))
        url = f"postgresql://me:{PASSWORD}@127.0.0.1:{taken.getsockname()[1]}/db"
        assert PASSWORD not in refused(f"tune --storage {url}", "cannot use the storage").err
    assert list(Path().iterdir()) == []


@pytest.fixture
def postgres():
    """The URL of a new PostgreSQL server. Its socket is a file, so no port can be taken."""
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
        run("initdb", "-U", "me", "-A", "scram-sha-256", "--pwfile=password", "--no-sync")
        run("pg_ctl", "start", "-w", "-l", "log", "-o", f"-h '' -k {folder}")
        try:
            yield f"postgresql://me:{PASSWORD}@/postgres?host={folder}"
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


@pytest.mark.slow
@pytest.mark.long
def test_two_machines_share_postgres_and_one_dies(postgres, refused, monkeypatch):
    # However slow the machine, a worker is silent for too long only on cue.
    monkeypatch.setattr(database, "GRACE_SECONDS", 3600)
    work = task(postgres, 3, studies.waits_for_go)
    study = work.open()
    elsewhere = Worker(work)
    with ThreadPoolExecutor() as pool:
        try:
            wait_for(Path("0.began").exists)
            here = pool.submit(run_workers, work, 1, lambda study: None)
            wait_for(Path("1.began").exists)
        finally:
            elsewhere.stop()
            Path("go").touch()
        wait_for(lambda: here.done() or work.missing(study) == 1)
        engine = database.open_storage(postgres).engine

        def done_after_silence():  # again and again: a command's first look renews a heartbeat
            with engine.begin() as connection:
                connection.exec_driver_sql(
                    "UPDATE trial_heartbeats SET heartbeat = '2000-01-01' WHERE trial_id = 1"
                )
            return here.done()

        wait_for(done_after_silence)
        here.result()
    # One more, since the idle worker may have begun a new trial just before the retry was queued.
    run_workers(task(postgres, 4, studies.plain), 1, lambda study: None)
    assert states_of(postgres) == ["FAIL", *["COMPLETE"] * 4]
    lost, *done = (trial.params for trial in trials_of(postgres))
    assert done.count(lost) == 1

    monkeypatch.setattr("gym_bistable.tuning.study._Trial", studies.Untrained)
    assert tune(out="study", trials=1, storage=postgres).trials == 1
    assert not [x for x in Path().rglob("*") if x.is_file() and PASSWORD.encode() in x.read_bytes()]
    wrong = refused(f"tune --storage {postgres.replace(PASSWORD, 'not-it')}", "authentication")
    assert "not-it" not in wrong.err
