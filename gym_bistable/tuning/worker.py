"""One worker: the task that it works on, and its process as seen from both ends.

Each worker is a fresh interpreter, so a user's script needs no `__main__` guard, and one that is
killed takes no other with it. Its task comes through stdin, which keeps a password out of the list
of processes. A second pipe leads back, and each end knows the other to be gone when it breaks.

Two things are avoided for the sake of Windows. A venv's `python.exe` is only a launcher, so process
ids say nothing. And loading a DLL can hang while a thread waits on stdin (numpy#24290).
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import optuna
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import FrozenTrial, TrialState

from gym_bistable.common.errors import InputError
from gym_bistable.tuning.database import (
    HEARTBEAT_SECONDS,
    is_journal,
    open_storage,
    quiet_optuna,
    record_heartbeat,
    storage_errors,
)
from gym_bistable.tuning.trials import FINISHED, trials_in

POLL_SECONDS = 0.5

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Ctrl-C reaches every process of a terminal. The command alone answers it.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"from {__name__} import serve; serve()"
)

# What a worker writes to its command. Each kind of error is followed by its message.
_PING = b"\0"
_BAD_INPUT = b"\1"
_FAULT = b"\2"
_PING_SECONDS = 0.2


@dataclass(frozen=True)
class WorkOrder:
    """Run `objective` until the study has `trials` finished trials, counting other workers'."""

    location: str
    name: str
    trials: int
    objective: Callable[[optuna.Trial], float]
    sampler: optuna.samplers.BaseSampler
    pruner: optuna.pruners.BasePruner

    def open(self) -> optuna.Study:
        """Open the study in its storage, and create it if it is new."""
        return optuna.create_study(
            storage=open_storage(self.location),
            study_name=self.name,
            sampler=self.sampler,
            pruner=self.pruner,
            load_if_exists=True,
        )

    def missing(self, study: optuna.Study) -> int:
        """Count the trials that have yet to finish."""
        return max(0, self.trials - len(trials_in(study, *FINISHED)))

    def work(self, token: str) -> None:
        """Run trials as the worker that `token` names."""
        study = self.open()
        while self.missing(study):
            if len(trials_in(study, *FINISHED, TrialState.RUNNING)) < self.trials:
                # A worker that was paused may find that its trial has gone to another.
                with suppress(UpdateFinishedTrialError):
                    self._run(study, study.ask(), token)
                gc.collect()  # cycles would keep each trial's replay buffer
            else:  # stay, in case another worker dies
                time.sleep(POLL_SECONDS)

    def _run(self, study: optuna.Study, trial: optuna.Trial, token: str) -> None:
        """Run one trial. `Study.optimize` would break down if another process failed the trial."""
        # The number goes with the token, because a retry inherits its original's attributes.
        trial.set_user_attr("worker", [token, trial.number])
        value = None
        state = TrialState.FAIL
        try:
            with self._heartbeats(study, trial):
                value = self.objective(trial)
                state = TrialState.COMPLETE
        except optuna.TrialPruned:
            state = TrialState.PRUNED
        finally:
            study.tell(trial, value, state, skip_if_finished=True)

    @contextmanager
    def _heartbeats(self, study: optuna.Study, trial: optuna.Trial) -> Iterator[None]:
        """Tell a database, again and again, that the trial is still running."""
        is_over = threading.Event()

        def beat() -> None:
            while not is_over.wait(HEARTBEAT_SECONDS):
                with suppress(InputError), storage_errors(self.location):  # the next may arrive
                    record_heartbeat(study, trial)

        if not is_journal(self.location):
            record_heartbeat(study, trial)
            threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            is_over.set()


def worker_of(trial: FrozenTrial) -> str | None:
    """Return the token of the worker that has taken `trial`, if one has."""
    token, number = trial.user_attrs.get("worker", (None, None))
    return token if number == trial.number else None


class Worker:
    """A worker's process, as the command that starts it sees it."""

    def __init__(self, task: WorkOrder) -> None:
        self.token = uuid.uuid4().hex
        self._received = b""
        self._stopped = False
        payload = pickle.dumps((task, self.token))
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD, "PYTHONPATH": paths},
        )
        self._listener = threading.Thread(target=self._communicate, args=[payload], daemon=True)
        self._listener.start()

    def _communicate(self, payload: bytes) -> None:
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        with suppress(OSError), self._process.stdin as pipe:  # it may be dead already
            pipe.write(payload)
        with self._process.stdout as pipe:
            while not self._stopped:
                chunk = os.read(pipe.fileno(), 4096)
                if not chunk:
                    return
                self._received += chunk.replace(_PING, b"")

    @property
    def is_alive(self) -> bool:
        """Whether the process is still running, judged by its output being open."""
        return self._listener.is_alive()

    def stop(self) -> int:
        """End the process, if it has not ended, and return its exit status."""
        self._stopped = True
        self._process.kill()
        return self._process.wait()

    def raise_its_error(self) -> None:
        """Raise what a worker that has ended reported. One that was killed reports nothing."""
        for mark, kind in ((_BAD_INPUT, InputError), (_FAULT, ChildProcessError)):
            if mark in self._received:
                _, _, message = self._received.partition(mark)
                raise kind(message.decode(errors="replace"))


def serve() -> None:
    """Be a worker: read the task from stdin, work on it, and report any error to the command."""
    payload = sys.stdin.buffer.read()
    to_command = os.dup(1)
    with suppress(OSError):  # there is no stderr under pythonw
        os.dup2(2, 1)
    threading.Thread(target=_exit_with_command, args=[to_command], daemon=True).start()
    if not payload:  # the command was killed first
        return
    try:
        task, token = pickle.loads(payload)
        with quiet_optuna(), storage_errors(task.location):
            task.work(token)
    except InputError as error:
        os.write(to_command, _BAD_INPUT + str(error).encode(errors="replace"))
    except Exception as error:
        traceback.print_exc()
        os.write(to_command, _FAULT + f"a worker failed: {error!r}".encode(errors="replace"))


def _exit_with_command(to_command: int) -> None:
    """Ping the command, and end this process when the pipe breaks."""
    with suppress(OSError):
        while os.write(to_command, _PING):
            time.sleep(_PING_SECONDS)
    os._exit(1)
