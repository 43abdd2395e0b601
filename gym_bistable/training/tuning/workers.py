"""Worker processes for an Optuna study. The storage alone shares out the trials.

Each worker is a fresh interpreter, so a user's script needs no `__main__` guard, and one that is
killed takes no other with it. Its task comes through a pipe, which keeps a password out of the
list of processes; when that pipe closes, its parent is gone and it stops.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import optuna
from filelock import FileLock, Timeout
from optuna.storages import RetryHeartbeatStaleTrialCallback
from optuna.trial import FrozenTrial, TrialState

from gym_bistable.common.errors import InputError
from gym_bistable.training.tuning.database import RETRIES, is_journal, open_storage, storage_errors

MAX_WORKERS = 256
FINISHED = (TrialState.COMPLETE, TrialState.PRUNED)

_POLL_SECONDS = 0.5
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_BAD_INPUT = 2


@dataclass(frozen=True)
class Task:
    """Run `objective` until the study has `trials` finished trials, by whomever."""

    location: str
    name: str
    trials: int
    objective: Callable[[optuna.Trial], float]
    sampler: optuna.samplers.BaseSampler
    pruner: optuna.pruners.BasePruner

    def open(self) -> optuna.Study:
        return optuna.create_study(
            storage=open_storage(self.location),
            study_name=self.name,
            sampler=self.sampler,
            pruner=self.pruner,
            load_if_exists=True,
        )


def trials_in(study: optuna.Study, *states: TrialState) -> list[FrozenTrial]:
    return study.get_trials(deepcopy=False, states=states)


def run_workers(task: Task, workers: int, watch: Callable[[optuna.Study], None]) -> optuna.Study:
    """Finish the task on this machine's cores, calling `watch` now and then."""
    with storage_errors(task.location), _sole_user(task.location), ExitStack() as stack:
        study = task.open()
        _retry_dead(task, study, alive=set())
        missing = task.trials - len(trials_in(study, *FINISHED))
        crew = [stack.enter_context(_worker(task)) for _ in range(min(workers, missing))]
        while alive := {worker.pid for worker in crew if worker.poll() is None}:
            watch(study)
            _retry_dead(task, study, alive)
            for worker in crew:
                if worker.returncode is not None and worker.returncode > 0:
                    raise _failure(worker)
            time.sleep(_POLL_SECONDS)
        _retry_dead(task, study, alive)
        if len(trials_in(study, *FINISHED)) < task.trials:
            raise _failure(crew[0])
        # Trials of other machines: each will finish, or miss its heartbeat and be failed.
        awaited = {trial.number for trial in trials_in(study, TrialState.RUNNING)}
        while awaited & {trial.number for trial in trials_in(study, TrialState.RUNNING)}:
            optuna.storages.fail_stale_trials(study)
            time.sleep(_POLL_SECONDS)
        watch(study)
        return study


def _failure(worker: "subprocess.Popen[bytes]") -> Exception:
    assert worker.stdout is not None
    if worker.returncode == _BAD_INPUT:
        return InputError(worker.stdout.read().decode().strip())
    return ChildProcessError(
        f"a worker ended with status {worker.returncode}; run the same command to go on"
    )


@contextmanager
def _sole_user(location: str) -> Iterator[None]:
    """A journal has no heartbeat, so one command owns it and knows which workers live."""
    with ExitStack() as stack:
        if is_journal(location):
            try:
                stack.enter_context(FileLock(f"{location}.owner", timeout=0))
            except Timeout:
                raise InputError(
                    f"the journal {location} is in use: share a database between commands"
                ) from None
            except OSError as error:
                raise InputError(f"cannot use the storage {location}: {error.strerror}") from None
        yield


def _retry_dead(task: Task, study: optuna.Study, alive: set[int]) -> None:
    """For a journal, do what a database's heartbeat does."""
    if is_journal(task.location):
        for trial in trials_in(study, TrialState.RUNNING):
            # A retry inherits the attributes of the dead trial, until its worker signs it.
            owner, signed = trial.user_attrs.get("worker", (None, None))
            if not alive or (signed == trial.number and owner not in alive):
                study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
                RetryHeartbeatStaleTrialCallback(RETRIES)(study, trial)


@contextmanager
def _worker(task: Task) -> Iterator["subprocess.Popen[bytes]"]:
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    with subprocess.Popen(
        [sys.executable, "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **_ONE_THREAD, "PYTHONPATH": paths},
    ) as process:
        try:
            assert process.stdin is not None
            pickle.dump(task, process.stdin)
            process.stdin.flush()
            yield process
        finally:
            process.terminate()


def serve() -> None:
    """A worker's whole life."""
    to_parent, sys.stdout = sys.stdout, sys.stderr
    try:
        task = pickle.load(sys.stdin.buffer)
        threading.Thread(target=lambda: os.read(0, 1) or os._exit(1), daemon=True).start()
        with storage_errors(task.location):
            _work(task)
    except InputError as error:
        print(error, file=to_parent)
        sys.exit(_BAD_INPUT)
    except KeyboardInterrupt:
        pass


def _work(task: Task) -> None:
    def objective(trial: optuna.Trial) -> float:
        trial.set_user_attr("worker", [os.getpid(), trial.number])
        return task.objective(trial)

    study = task.open()
    optuna.logging.set_verbosity(optuna.logging.CRITICAL)
    while (finished := len(trials_in(study, *FINISHED))) < task.trials:
        optuna.storages.fail_stale_trials(study)
        if finished + len(trials_in(study, TrialState.RUNNING)) < task.trials:
            study.optimize(objective, n_trials=1, gc_after_trial=True)
        else:  # stay, in case another worker dies
            time.sleep(_POLL_SECONDS)
