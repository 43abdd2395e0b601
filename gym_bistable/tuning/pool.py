"""Keeps this machine's workers at a study until it is full, and retries the trials of dead ones.

The storage shares out the trials. A journal belongs to one command, which knows every worker. A
database may have workers on other machines, which are known only by their heartbeats.
"""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress

import optuna
from filelock import FileLock, Timeout
from optuna.exceptions import UpdateFinishedTrialError
from optuna.storages import RetryHeartbeatStaleTrialCallback
from optuna.trial import FrozenTrial, TrialState

from gym_bistable.common.errors import InputError
from gym_bistable.tuning.database import (
    RETRIES,
    is_journal,
    quiet_optuna,
    record_heartbeat,
    storage_errors,
)
from gym_bistable.tuning.trials import is_baseline, trials_in
from gym_bistable.tuning.worker import POLL_SECONDS, Worker, WorkOrder, worker_of

MAX_WORKERS = 256

Watch = Callable[[optuna.Study], None]


def run_workers(task: WorkOrder, workers: int, watch: Watch) -> optuna.Study:
    """Finish the task on this machine's cores, calling `watch` now and then."""
    with quiet_optuna(), storage_errors(task.location):
        study = task.open()
        with _journal_lock(task.location):
            pool = _Pool(task, study, size=workers)
            try:
                pool.finish(watch)
            finally:
                pool.terminate()
            watch(study)
        return study


class _Pool:
    """The workers that one command has started."""

    def __init__(self, task: WorkOrder, study: optuna.Study, size: int) -> None:
        self.task = task
        self.study = study
        self.size = size
        self.workers: list[Worker] = []
        self._is_shared = not is_journal(task.location)
        self._deaths = 0  # since a trial last finished
        self._last_exit_status: int | None = None
        self._trials_seen: set[int] = set()
        self._retry_orphans(study, dead=())

    def finish(self, watch: Watch) -> None:
        missing = self.task.missing(self.study)
        while missing:
            while len(self.workers) < min(self.size, missing):
                self.workers.append(Worker(self.task))
            self._poll(watch)
            missing_before = missing
            missing = self.task.missing(self.study)
            if missing < missing_before:
                self._deaths = 0
            if self._deaths > RETRIES * self.size:
                raise ChildProcessError(
                    f"workers keep dying, the last with status {self._last_exit_status}: "
                    "is memory short? Run the same command to go on"
                )
        # Trials beyond the last that was needed: each will finish, or be found dead.
        awaited = self._running()
        while awaited & self._running():
            self._poll(watch)

    def terminate(self) -> None:
        """Stop the workers, and spare the next command the wait for their heartbeats."""
        for worker in self.workers:
            worker.stop()
        if self.workers and self._is_shared:
            # The study is opened afresh, since Ctrl-C may have come in the middle of a transaction.
            with suppress(InputError), storage_errors(self.task.location):
                dead = [worker.token for worker in self.workers]
                self._retry_orphans(self.task.open(), dead=dead)

    def _running(self) -> set[int]:
        return {trial.number for trial in trials_in(self.study, TrialState.RUNNING)}

    def _poll(self, watch: Watch) -> None:
        """Wait a moment, and clear up after the workers that have ended."""
        if self._is_shared:
            self._retry_silent_trials()
        watch(self.study)
        time.sleep(POLL_SECONDS)
        ended = [worker for worker in self.workers if not worker.is_alive]
        for worker in ended:
            self._last_exit_status = worker.stop()
            worker.raise_its_error()
            self.workers.remove(worker)
            self._deaths += 1
            self._retry_orphans(self.study, dead=[worker.token])

    def _retry_orphans(self, study: optuna.Study, dead: Collection[str]) -> None:
        """Retry the trials of the `dead` workers. In a journal, retry all but our living workers'.

        That includes a trial that names no worker yet. Should its worker live, it takes another.
        """
        alive = [worker.token for worker in self.workers]
        for trial in trials_in(study, TrialState.RUNNING):
            token = worker_of(trial)
            is_orphan = token in dead if self._is_shared else token not in alive
            if is_orphan:
                _fail_and_retry(study, trial)

    def _retry_silent_trials(self) -> None:
        """Retry the trials whose heartbeats have stopped."""
        optuna.storages.fail_stale_trials(self.study)
        for trial in trials_in(self.study, TrialState.RUNNING):
            if trial.number not in self._trials_seen:
                # Optuna waits for ever for a trial that has never had a heartbeat.
                record_heartbeat(self.study, trial)
                self._trials_seen.add(trial.number)


def _fail_and_retry(study: optuna.Study, trial: FrozenTrial) -> None:
    max_retries = None if is_baseline(trial) else RETRIES
    # Either error says that the trial has just ended in some other way.
    with suppress(ValueError, UpdateFinishedTrialError):
        study.tell(trial.number, state=TrialState.FAIL)
        RetryHeartbeatStaleTrialCallback(max_retries)(study, trial)


@contextmanager
def _journal_lock(location: str) -> Iterator[None]:
    """Keep other commands out of a journal, which has no heartbeats to show which workers live."""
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
