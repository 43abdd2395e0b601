import errno
import os
from pathlib import Path

import optuna
import pytest
from optuna.storages.journal import JournalFileBackend
from studies import trials_of

from gym_bistable import InputError
from gym_bistable.tuning.journal import Journal

RECORDS = [{"op_code": 2, "user_attr": {"note": "η" * n}} for n in range(3)]
NEW = {"op_code": 4}
FILE = Path("journal.log")


def stock_reading():
    return list(JournalFileBackend(str(FILE)).read_logs(0))


@pytest.mark.parametrize("padding", [b"", b"\0" * 9])
def test_a_cut_at_any_byte_loses_only_the_torn_record(padding, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda file: None)
    Journal(str(FILE)).append_logs(RECORDS)
    whole = FILE.read_bytes()
    for size in range(len(whole) + 1):
        FILE.write_bytes(whole[:size] + padding)
        kept = RECORDS[: whole[:size].count(b"\n")]
        reader, writer = Journal(str(FILE)), Journal(str(FILE))
        assert reader.read_logs(0) == kept
        writer.append_logs([NEW])
        assert reader.read_logs(len(kept)) == [NEW]
        assert stock_reading() == [*kept, NEW]


def test_a_journal_in_which_optuna_appended_to_a_torn_record_opens():
    stock = JournalFileBackend(str(FILE))
    stock.append_logs(RECORDS)
    FILE.write_bytes(FILE.read_bytes()[:-9])
    stock.append_logs([NEW, NEW])
    assert Journal(str(FILE)).read_logs(0) == [*RECORDS[:2], NEW, NEW]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("my notes", "not an Optuna journal"),
        ("1\n2\n", "not an Optuna journal"),
        ('{"op_code":4}\n{"op_c\n{"op_code":4}\n', "line 2 is damaged"),
    ],
)
def test_other_damage_is_named_and_left_alone(text, cause):
    FILE.write_text(text)
    with pytest.raises(InputError, match=cause):
        Journal(str(FILE)).append_logs([NEW])
    assert FILE.read_text() == text


def test_a_journal_that_optuna_wrote_reads_the_same():
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(FILE)))
    study = optuna.create_study(storage=storage)
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), 3)
    assert trials_of(str(FILE)) == study.trials


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_a_message(refused, monkeypatch):
    def on_a_full_disk(path, mode):
        return open("/dev/full", mode)

    monkeypatch.setattr("gym_bistable.tuning.journal.open", on_a_full_disk, raising=False)
    refused("tune --out study", "journal.log", os.strerror(errno.ENOSPC))
