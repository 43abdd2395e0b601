"""Records of a run: the tracked positions of some masses, and what drove them."""

import os
import re
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.files.flags import Choice, by_key, flag_items, named_keys
from gym_bistable.files.headings import FORCE, TIME, Field
from gym_bistable.files.sources import Source
from gym_bistable.files.table import Table, find_headings, name_without_part, only_part, read_parts

_COMMAND = Field("command", "m", "command|cmd|setpoint", "command|commanded", required=False)
_FORCE = replace(FORCE, required=False)
_UNNAMED_TRACK = Field("x", "m", "x|position x|x position", required=False, gaps=True)
_TRACK_NAMES = "(?:x|position) ?{0}|(?:mass|m|marker|point|bodypart) ?{0} x(?: \\w+)?|mass ?{0}"
_TRACK_KEY = re.compile(r"x\d+")

_EXTRA_TRACKS = 9  # beyond the rig's masses that are looked for, to say that there are too many

Numbers = NDArray[np.float64]
Sources = Source | tuple[Source, ...]  # the files of one run


class Signal(NamedTuple):
    """The `values` of one quantity at `times` (s)."""

    times: Numbers
    values: Numbers


@dataclass(frozen=True)
class Record:
    """One recorded run.

    Attributes:
        table: The columns that were read.
        times: The time of each frame (s).
        positions: Each tracked mass's positions (m), by its index from 0. A lost frame is NaN.
        drive: The force (N) or the stage's command (m), if it was recorded.
        joined: Whether the run came in several files. The drive may then be on another clock.
    """

    table: Table
    times: Numbers
    positions: dict[int, Numbers]
    drive: Signal | None
    joined: bool = False

    def thinned(self, enough: int, widest: float) -> "Record":
        """Drop frames evenly, but keep `enough` in each track, at most `widest` (s) apart."""
        positions = {}
        for mass, track in self.positions.items():
            frames = np.flatnonzero(np.isfinite(track))
            interval = np.diff(self.times[frames]).mean()
            stride = min(len(frames) // enough, int(widest / interval + 1e-6))
            kept = frames[:: max(1, stride)]
            positions[mass] = np.full(len(track), np.nan)
            positions[mass][kept] = track[kept]
        is_used = np.isfinite(list(positions.values())).any(axis=0)
        positions = {mass: track[is_used] for mass, track in positions.items()}
        return replace(self, times=self.times[is_used], positions=positions)


def files_of(source: Sources) -> list[Source]:
    """Return the files of one run. Several are a tuple, or names with "+" between them."""
    if isinstance(source, str) and "+" in source and not os.path.exists(source):
        return list(source.split("+"))
    return list(source) if isinstance(source, tuple) else [source]


def has_tracks(
    source: Source, masses: int, columns: Choice, units: Choice, sheet: str | None
) -> bool:
    """Return whether a file is a record, and not a mere protocol.

    The flags and the headings decide. Whether the tracks can be read does not, since a record that
    was played as a protocol would hide what the rig did.
    """
    if len(files_of(source)) > 1:
        return True
    fields = [TIME, *_track_fields(masses + _EXTRA_TRACKS), _FORCE, _COMMAND, _UNNAMED_TRACK]
    headings = find_headings(source, fields, sheet)
    numbered = [heading for key, heading in headings.items() if _TRACK_KEY.fullmatch(key)]
    if _chooses_a_protocol(columns):
        if numbered:
            warnings.warn(
                f"{source}: --columns chooses a protocol, so the tracks ({', '.join(numbered)}) "
                "are not compared with the model",
                stacklevel=3,
            )
        return False
    flagged = named_keys(columns) | named_keys(units)
    n_unkeyed = sum("=" not in item for item in flag_items(columns))
    if numbered or n_unkeyed > 2 or any(re.fullmatch(r"x\d*", key) for key in flagged):
        return True
    if "x" not in headings:
        return False
    if "," in str(sheet) or _count_tracks(source, columns, sheet) > 1:
        return True
    if "force" in headings:
        warnings.warn(
            f"{source}: the column {headings['x']!r} is not compared with the model. If it is a "
            "track, say of which mass, as in --columns x1=x",
            stacklevel=3,
        )
    return False


def _chooses_a_protocol(columns: Choice) -> bool:
    """Return whether `--columns` names a protocol's own column, or just two columns in order."""
    keys = named_keys(columns)
    if keys:
        return bool(keys & {"position", "acceleration"})
    return 0 < len(flag_items(columns)) <= 2


def _count_tracks(source: Source, columns: Choice, sheet: str | None) -> int:
    """Count the tracks that lie one under the other in a column x, whatever their units."""
    time_column = by_key("--columns", columns, ["time", "force", "command"]).get("time", "")
    parts = read_parts(
        source,
        fields=[TIME, _UNNAMED_TRACK],
        columns={"time": time_column},
        units={"time": "s", "x": "m"},
        sheet=sheet,
        is_quiet=True,
    )
    return len(parts)


def read_record(
    source: Sources,
    masses: int,
    drive: str = "command",
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
) -> Record:
    """Read a record of a rig with that many `masses`.

    `drive` is "force" or "command". The flags' keys are time, x1, x2, ..., force and command, and
    in `units` the key x stands for every position. Tracks that lie one under the other are the
    masses in their order, or in that of `sheet`, such as "7,,2".

    Of several files, the first may have the command under the heading `position`. A later file with
    one unnamed track has that of the next mass.
    """
    files = files_of(source)
    is_joined = len(files) > 1
    tables = []
    for index, file in enumerate(files):
        fields = _record_fields(masses, is_joined, is_first=index == 0)
        tables.append(_read_file(file, fields, masses, columns, units, sheet))

    tracks: dict[int, Signal] = {}
    drives: list[Signal] = []
    for table in tables:
        times = table.rising("time")
        own = {int(key[1:]) - 1: x for key, x in table.values.items() if _TRACK_KEY.fullmatch(key)}
        if is_joined and not own and "x" in table.values:
            own = {max(tracks, default=-1) + 1: table.values["x"]}
        if drive in table.values:
            drives.append(Signal(times, table.values[drive]))
        if own.keys() & tracks.keys() or len(drives) > 1 or max(own, default=0) >= masses:
            raise InputError(f"{table.name} has a track or a {drive} too many, for {masses} masses")
        if is_joined and not own and drive not in table.values:
            raise InputError(f"{table.name} has neither a track nor the {drive}")
        tracks |= {mass: Signal(times, track) for mass, track in own.items()}

    whole = replace(
        tables[0],
        name="+".join(table.name for table in tables),
        columns={key: column for table in tables for key, column in table.columns.items()},
    )
    if not tracks:
        raise InputError(
            f"{whole.name} does not say which mass was tracked: name its columns x1, x2, ..., "
            "or choose them by name or number, as in --columns x1=x"
        )
    if not any(np.isfinite(track.values).any() for track in tracks.values()):
        raise InputError(f"{whole.name}: every cell of its tracks is empty")
    times, positions = _on_one_clock(tracks)
    return Record(whole, times, positions, drive=drives[0] if drives else None, joined=is_joined)


def _on_one_clock(tracks: dict[int, Signal]) -> tuple[Numbers, dict[int, Numbers]]:
    """Return the times of all frames, and each track with NaN at those that it lacks."""
    times = np.unique(np.concatenate([track.times for track in tracks.values()]))
    positions = {}
    for mass, track in tracks.items():
        positions[mass] = np.full(len(times), np.nan)
        positions[mass][np.searchsorted(times, track.times)] = track.values
    return times, positions


def _track_fields(count: int) -> list[Field]:
    return [
        Field(f"x{number}", "m", _TRACK_NAMES.format(number), required=False, gaps=True)
        for number in range(1, count + 1)
    ]


def _record_fields(masses: int, is_joined: bool, is_first: bool) -> list[Field]:
    """Return what to look for in one file, with one track more than the rig has masses."""
    command, track = _COMMAND, _UNNAMED_TRACK
    if is_joined and is_first:
        command = replace(command, names=f"{command.names}|position")
    elif is_joined:
        track = replace(track, names=f"{track.names}|position")
    return [TIME, *_track_fields(masses + 1), _FORCE, command, track]


def _read_file(
    source: Source,
    fields: list[Field],
    masses: int,
    columns: Choice,
    units: Choice,
    sheet: str | None,
) -> Table:
    """Read one file of a record, with each track in a column of its own."""
    parts = read_parts(source, fields, columns, units, sheet)
    is_assigned = "," in str(sheet)
    first = next(iter(parts.values()))
    if "x" in first.values and (len(parts) > 1 or is_assigned):
        table = _side_by_side(parts, masses)
        if not is_assigned:
            taken = ", ".join(f"{part.part} for x{mass + 1}" for mass, part in parts.items())
            warnings.warn(
                f"{table.name}: took the tracks {taken} (--sheet overrules)", stacklevel=2
            )
    else:
        table = only_part(list(parts.values()))
    extra_key = f"x{masses + 1}"
    if extra := table.columns.get(extra_key):
        raise InputError(f"{table.name} has {extra_key}, {extra}, for only {masses} masses")
    return table


def _side_by_side(parts: dict[int, Table], masses: int) -> Table:
    """Join the parts, given by their mass, into one table with a column for each track."""
    tables = list(parts.values())
    name = name_without_part(tables[0])
    if max(parts) >= masses:
        example = ",".join(table.part for table in tables[:masses])
        raise InputError(
            f"{name} has {max(parts) + 1} tracks, for only {masses} masses: list theirs in order, "
            f"as in --sheet {example},"
        )
    all_times = np.concatenate([table.values["time"] for table in tables])
    all_lines = np.concatenate([table.lines for table in tables])
    times, first_rows = np.unique(all_times, return_index=True)
    values = {"time": times}
    columns = {"time": tables[0].columns["time"]}
    for mass, part in parts.items():
        part = _sorted_by_time(part)  # trackers list their spots in any order
        frames = np.searchsorted(times, part.rising("time"))
        for key, numbers in part.values.items():
            if key == "time":
                continue
            new_key = f"x{mass + 1}" if key == "x" else key
            values.setdefault(new_key, np.full(len(times), np.nan))[frames] = numbers
            columns[new_key] = part.columns[key]
    return Table(name, values, columns, lines=all_lines[first_rows])


def _sorted_by_time(table: Table) -> Table:
    order = np.argsort(table.values["time"], kind="stable")
    values = {key: numbers[order] for key, numbers in table.values.items()}
    return replace(table, values=values, lines=table.lines[order])
