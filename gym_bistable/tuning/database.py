"""Optuna's storages, opened so that workers can die and passwords stay secret."""

import hashlib
import json
import logging
import re
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import cast
from urllib.parse import unquote

import optuna
import sqlalchemy
from optuna.storages import (
    BaseStorage,
    JournalStorage,
    RDBStorage,
    RetryHeartbeatStaleTrialCallback,
)
from optuna.trial import FrozenTrial

from gym_bistable.common.errors import InputError
from gym_bistable.tuning.journal import Journal

HEARTBEAT_SECONDS = 5
GRACE_SECONDS = 20  # of silence, after which a worker counts as dead
RETRIES = 2

_CONNECT_SECONDS = 10
_SQLITE_LOCK_SECONDS = 60
_OPENING_ATTEMPTS = 3
# Up to the last "@", since people do leave an "@" in a password unescaped.
_IN_USER = re.compile(r"(://[^:/@]*:)(.*)(?=@)")
_IN_QUERY = re.compile(r"(\b(?:password|passwd|pwd)=)([^&;]*)", re.IGNORECASE)


@contextmanager
def quiet_optuna() -> Iterator[None]:
    """Silence Optuna's log and its routine warnings, and give the caller's settings back after."""
    logger = logging.getLogger("optuna")
    callers_level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
            warnings.filterwarnings("ignore", "Heartbeat of storage")  # our workers send their own
            yield
    finally:
        logger.setLevel(callers_level)


def record_heartbeat(study: optuna.Study, trial: optuna.Trial | FrozenTrial) -> None:
    """Tell the study's database that `trial` is still running."""
    cast(RDBStorage, study._storage).record_heartbeat(trial._trial_id)


def redact(url: str) -> str:
    """Return `url` with any password replaced by stars."""
    return _IN_QUERY.sub(r"\1***", _IN_USER.sub(r"\1***", url))


def is_journal(location: str) -> bool:
    """Return whether a study's storage is a journal file, and not a database."""
    return "://" not in location and location.endswith(".log")


def study_name(kind: str, identity: Mapping[str, object]) -> str:
    """Return one name for each `identity`, so that a storage never mixes two chains."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return f"gym-bistable-{kind}-{digest[:12]}"


@contextmanager
def storage_errors(location: str) -> Iterator[None]:
    """Turn a database's failure into a short error without the password."""
    try:
        yield
    except (sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
        cause = error.__cause__ if isinstance(error.__cause__, sqlalchemy.exc.DBAPIError) else error
        raise _unusable(location, getattr(cause, "orig", cause)) from None


def _unusable(location: str, cause: object) -> InputError:
    text = (str(cause).strip().splitlines() or ["unknown cause"])[0]
    for _, password in [*_IN_USER.findall(location), *_IN_QUERY.findall(location)]:
        if password:
            text = text.replace(password, "***").replace(unquote(password), "***")
    return InputError(f"cannot use the storage {redact(location)}: {text}")


@quiet_optuna()
def open_storage(location: str) -> BaseStorage:
    """Open a database by its URL, or a journal by a path that ends in `.log`."""
    try:
        if is_journal(location):
            return JournalStorage(Journal(location))
        if "://" not in location:
            raise ValueError("give a URL such as sqlite:///study.db, or a path that ends in .log")
        if location.partition("://")[2].count("@") > 1:
            raise ValueError("write an @ in the password as %40")
        with storage_errors(location):
            return _database(location)
    except ImportError as error:
        driver = error.name or "its driver"
        if location.startswith("postgres"):
            driver = '"psycopg[binary]"'
        raise _unusable(location, f"the driver is missing: pip install {driver}") from None
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise _unusable(location, error) from None


def _database(location: str) -> RDBStorage:
    url = re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", location)
    if url.startswith("sqlite") and sqlalchemy.make_url(url).database in (None, "", ":memory:"):
        raise ValueError("a study in memory would be lost: name a file")
    timeouts = {}
    if url.startswith("sqlite"):
        timeouts["timeout"] = _SQLITE_LOCK_SECONDS
    elif url.startswith("postgresql"):
        timeouts["connect_timeout"] = _CONNECT_SECONDS
    engine = {"pool_pre_ping": True, "connect_args": timeouts}
    for attempt in range(1, _OPENING_ATTEMPTS + 1):
        try:
            return RDBStorage(
                url,
                engine_kwargs=engine,
                heartbeat_interval=HEARTBEAT_SECONDS,
                grace_period=GRACE_SECONDS,
                heartbeat_stale_trial_callback=RetryHeartbeatStaleTrialCallback(RETRIES),
            )
        except (sqlalchemy.exc.DBAPIError, AssertionError) as error:
            # Two workers that find an empty database both create its tables, and one loses.
            lost_the_race = isinstance(error, AssertionError) or "already exists" in str(error)
            if attempt == _OPENING_ATTEMPTS or not lost_the_race:
                raise
            time.sleep(1)
    raise AssertionError("unreachable")
