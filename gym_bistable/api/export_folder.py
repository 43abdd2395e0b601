"""The folder of an export: its waveforms, its settings, and a table for people to read.

`export.json` lists each waveform with a digest of its file, and an export resumes from that list.
The table is only written, so a spreadsheet may save it in any way. Format 1 had no such list.
"""

import csv
import hashlib
import json
import math
import re
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from gym_bistable.api.sampling import playback_fault
from gym_bistable.common.errors import InputError
from gym_bistable.control.playback import replay
from gym_bistable.control.scales import EXPORT_FORMAT, EXPORT_SETTINGS, read_export_settings
from gym_bistable.files.folder import OutputFolder, versions
from gym_bistable.files.numbers import parse_number
from gym_bistable.files.text import PathLike, read_text, write_csv, write_json
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Transition

TABLE = "waveforms.csv"

# A spreadsheet takes the state 0010 for the number 10, but leaves the text of `transition` alone.
_HEADINGS = (
    "start",
    "target",
    "file",
    "duration_s",
    "peak_load_N",
    "survival",
    "fault",
    "transition",
)
_FILE_NAME = re.compile(r"([01]+)_([01]+)\.csv")
_TABLE_MEGABYTES = 100
_MOST_NAMED = 10  # files in a warning


@dataclass(frozen=True)
class Waveform:
    """The outcome of exporting one transition.

    Attributes:
        start: The bits from which it begins.
        target: The bits that it writes.
        file: The path of its file, or None if none was saved.
        duration: How long it lasts (s), or None without a file.
        peak_load: The largest elastic force (N) in any spring of the model, or None without a file.
        survival: The share of trials that it survived, or 0 if there was nothing to try.
        fault: Why no file was saved, or "" if one was.
    """

    start: str
    target: str
    file: str | None = None
    duration: float | None = None
    peak_load: float | None = None
    survival: float = 0.0
    fault: str = ""


class ExportFolder(OutputFolder):
    """The waveforms of one `chain`, made with one set of `settings`."""

    def __init__(self, path: PathLike, chain: Chain, settings: dict[str, Any]) -> None:
        super().__init__(path)
        self.chain = chain
        self.settings = {"chain": chain.to_dict(), **settings}
        self.study = hashlib.sha256(json.dumps(self.settings).encode()).hexdigest()[:12]
        self.waveforms: dict[Transition, Waveform] = {}
        self._digests: dict[Transition, str] = {}
        self._versions = versions()

    def file_of(self, transition: Transition) -> Path:
        """Return where a transition's waveform is saved."""
        start, target = transition
        return self.path / f"{start}_{target}.csv"

    def check_usable(self) -> None:
        """Refuse a folder that contains anything but an export with the same settings."""
        stored = self._stored()
        if stored is None:
            self.check_unused()
        elif stored.get("study") != self.study:
            raise InputError(
                f"{self.path} holds results for another chain or setting: choose another folder"
            )
        first_line = next(iter(self._table_lines()), "")
        if own := sorted(set(re.findall(r"\w+", first_line)) - set(_HEADINGS)):
            raise InputError(
                f"{self.path / TABLE} has {own[0]!r} in its header, and would be written anew "
                "without it: rename that file, to keep what you added"
            )

    def resume(self) -> None:
        """Take up what earlier runs finished, but for files that are missing or damaged."""
        stored = self._stored()
        damaged = []
        for waveform, digest in self._earlier_waveforms(stored) if stored else ():
            transition = waveform.start, waveform.target
            if waveform.file is None:
                self.waveforms[transition] = waveform
            elif not self.file_of(transition).is_file():
                continue
            elif self._is_intact(waveform, digest):
                self._note(waveform)
            else:
                damaged.append(self.file_of(transition).name)
        if damaged:
            more = ", ..." if len(damaged) > _MOST_NAMED else ""
            warnings.warn(
                f"{self.path}: these files are damaged or were changed, and count as not exported: "
                f"{', '.join(damaged[:_MOST_NAMED])}{more}",
                stacklevel=3,
            )
        self._save()

    def has_file(self, transition: Transition) -> bool:
        """Return whether a transition's waveform is saved."""
        return transition in self._digests

    def add(self, waveform: Waveform) -> None:
        """Record a finished transition, and rewrite the settings file and the table to list it."""
        self._note(waveform)
        self._save()

    def _note(self, waveform: Waveform) -> None:
        transition = waveform.start, waveform.target
        self.waveforms[transition] = waveform
        if waveform.file:
            self._digests[transition] = _digest(waveform.file)

    def _save(self) -> None:
        entries = []
        rows = []
        for transition, waveform in sorted(self.waveforms.items()):
            name = self.file_of(transition).name if waveform.file else None
            values = asdict(replace(waveform, file=name))
            entries.append({**values, "sha256": self._digests.get(transition)})
            rows.append([*values.values(), " to ".join(transition)])
        stored = {"format": EXPORT_FORMAT, "study": self.study, **self.settings}
        stored |= {"versions": self._versions, "waveforms": entries}
        write_json(self.path / EXPORT_SETTINGS, stored)
        try:
            write_csv(self.path / TABLE, _HEADINGS, rows)
        except InputError as error:  # Windows refuses while a spreadsheet shows the table
            warnings.warn(f"{error}. Run the export again to bring it up to date", stacklevel=4)

    def _stored(self) -> dict[str, Any] | None:
        path = self.path / EXPORT_SETTINGS
        return read_export_settings(path) if path.exists() else None

    def _table_lines(self) -> list[str]:
        table = self.path / TABLE
        return read_text(table, _TABLE_MEGABYTES).splitlines() if table.exists() else []

    def _earlier_waveforms(self, stored: dict[str, Any]) -> list[tuple[Waveform, str | None]]:
        """Return each waveform that the folder lists, with the digest of its file if it has one."""
        if stored["format"] == 1:
            return [(waveform, None) for waveform in self._waveforms_in_table()]
        earlier = []
        try:
            for entry in stored["waveforms"]:
                digest = entry.pop("sha256")
                waveform = Waveform(**entry)
                if waveform.file:
                    path = self.file_of((waveform.start, waveform.target))
                    waveform = replace(waveform, file=str(path))
                earlier.append((waveform, digest))
        except (KeyError, TypeError, AttributeError):
            raise InputError(
                f"{self.path / EXPORT_SETTINGS} is damaged: export into another folder"
            ) from None
        return earlier

    def _waveforms_in_table(self) -> list[Waveform]:
        """Read a table of format 1. Only a file's name is sure to have kept its leading zeros."""
        lines = self._table_lines()
        delimiter = next((mark for mark in ";\t" if lines and mark in lines[0]), ",")
        waveforms = []
        for row in csv.DictReader(lines, delimiter=delimiter, restval=""):
            if name := _FILE_NAME.fullmatch(row.get("file", "")):
                waveform = Waveform(
                    start=name[1],
                    target=name[2],
                    file=str(self.path / name[0]),
                    duration=parse_number(row.get("duration_s", "")),
                    peak_load=parse_number(row.get("peak_load_N", "")),
                    survival=parse_number(row.get("survival", "")),
                )
                waveforms.append(waveform)
        return waveforms

    def _is_intact(self, waveform: Waveform, digest: str | None) -> bool:
        path = self.file_of((waveform.start, waveform.target))
        if digest is not None:
            return _digest(path) == digest
        # With no digest, the file must be whole, as long as its row says, and still work.
        duration, peak_load = waveform.duration or math.nan, waveform.peak_load or math.nan
        is_row_readable = duration > 0 and peak_load > 0 and 0 <= waveform.survival <= 1
        if not is_row_readable or not path.read_bytes().endswith(b"\n"):
            return False
        try:
            played = replay(path, waveform.start, self.chain, scale=self.settings["scale"])
        except InputError:
            return False
        is_whole = played.times[-1] > duration * (1 - 5e-4)  # the table has four digits
        return is_whole and not playback_fault(played, waveform.target)


def _digest(path: PathLike) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
