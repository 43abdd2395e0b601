"""A study's journal: Optuna's file of one JSON record to a line, kept whole through any kill.

Optuna's own backend appends to a half-written record, which spoils the file for good, and its
lock outlives a killed holder. This one writes the same format.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedRandom
from pathlib import Path

from filelock import FileLock
from optuna.storages.journal import BaseJournalBackend

from gym_bistable.common.errors import InputError

Record = dict[str, object]

_OPENING = b'{"op_code":'


class Journal(BaseJournalBackend):
    """Optuna's journal in a file, with one JSON record on each line.

    A record counts once its line has ended. What follows the last such line is dropped.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = FileLock(f"{path}.record.lock")
        self._offsets = [0]  # of each record seen so far, and of the next

    def read_logs(self, log_number_from: int) -> list[Record]:
        """Return the records from this number on."""
        with self._open() as file:
            return self._read(file, log_number_from)

    def append_logs(self, logs: list[Record]) -> None:
        """Add records, in place of any unfinished line that a killed process left."""
        text = "".join(json.dumps(log, separators=(",", ":")) + "\n" for log in logs)
        with self._open() as file:
            self._read(file, len(self._offsets) - 1)
            if file.seek(0, os.SEEK_END) > self._offsets[-1]:
                file.truncate(self._offsets[-1])
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())

    @contextmanager
    def _open(self) -> Iterator[BufferedRandom]:
        try:
            Path(self._path).parent.mkdir(parents=True, exist_ok=True)
            with self._lock, open(self._path, "a+b") as file:
                yield file
        except OSError as error:
            raise self._unusable(error.strerror or str(error)) from None

    def _read(self, file: BufferedRandom, first: int) -> list[Record]:
        size = file.seek(0, os.SEEK_END)
        if size < self._offsets[-1]:
            raise self._unusable("it was cut short while in use; run the same command to go on")
        file.seek(self._offsets[first])
        *lines, rest = file.read(size - self._offsets[first]).split(b"\n")
        records = []
        for index, line in enumerate(lines, first):
            records.append(self._parse(line, index))
            if index + 1 == len(self._offsets):
                self._offsets.append(self._offsets[-1] + len(line) + 1)
        # A power cut can leave zeros. Anything else is somebody's own text, and must stay.
        if not _OPENING.startswith(rest.rstrip(b"\0")[: len(_OPENING)]):
            raise self._damaged(first + len(lines))
        return records

    def _parse(self, line: bytes, index: int) -> Record:
        # Where Optuna has appended to a torn record, the line ends with a whole one.
        for text in (line, line[max(0, line.rfind(_OPENING)) :]):
            try:
                record = json.loads(text)
            except ValueError:
                continue
            if isinstance(record, dict) and "op_code" in record:
                return record
        raise self._damaged(index)

    def _damaged(self, index: int) -> InputError:
        if index == 0:
            return self._unusable("it is not an Optuna journal")
        # Records name trials by their order, so skipping one could misplace all that follow.
        return self._unusable(f"line {index + 1} is damaged; delete from there to the end to go on")

    def _unusable(self, cause: str) -> InputError:
        return InputError(f"cannot use the storage {self._path}: {cause}")
