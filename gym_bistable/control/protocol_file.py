"""Protocol files: CSV with the columns `time_s` and `force_N`, as any spreadsheet saves them."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.control.protocol import Protocol
from gym_bistable.files.text import PathLike, check_format, read_text, write_csv
from gym_bistable.physics.kernels import Floats

FORMAT = 1
MAX_ROWS = 1_000_000
MAX_MEGABYTES = 200

_TITLE_LINES = 200  # the most that may stand above the header
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class Table:
    """A file's rows: times (s), forces (N), and the line on which each stands."""

    times: Floats
    forces: Floats
    lines: list[int]


def save_protocol(protocol: Protocol, path: PathLike) -> None:
    """Write the forces, each beside the state expected when it begins."""
    numbers = range(1, protocol.chain.n + 1)
    states = [*(f"u{i}_m" for i in numbers), *(f"v{i}_m_per_s" for i in numbers)]
    rows = (
        (f"{time:.15g}", force, *(f"{x:.7g}" for x in state), FORMAT)
        for time, force, state in zip(
            protocol.times, protocol.forces, protocol.states, strict=False
        )
    )
    write_csv(path, ["time_s", "force_N", *states, "format"], rows)


def read_protocol(path: PathLike) -> Table:
    lines = read_text(path, MAX_MEGABYTES).split("\n")
    if sum(1 for line in lines if line) > MAX_ROWS + _TITLE_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
    first, delimiter, names = _header(path, lines)
    columns = {"time_s": names.index("times"), "force_N": names.index("forcen")}
    rows: list[list[float]] = []
    numbers: list[int] = []
    marks: set[str] = set()
    for number, cells in _rows(path, lines, first + 1, delimiter):
        where = f"{path}, line {number}"
        if any(cells[len(names) :]):
            raise InputError(
                f"{where}: more cells than the header has; with decimal commas, separate the "
                "columns by semicolons"
            )
        cells += [""] * len(names)
        if [_name(cells[i]) for i in columns.values()] in (["times", "forcen"], ["s", "n"]):
            continue  # the header again, or its units
        if "format" in names and not rows and (version := cells[names.index("format")]).isdecimal():
            check_format(path, {"format": int(version)}, FORMAT)
        rows.append([_value(where, name, cells[i], marks) for name, i in columns.items()])
        numbers.append(number)
        if len(rows) > 1 and rows[-1][0] <= rows[-2][0]:
            raise InputError(
                f"{where}: time must increase, but {rows[-1][0]:g} follows {rows[-2][0]:g}"
            )
    if not 0 < len(rows) <= MAX_ROWS:
        raise InputError(f"{path} must have from 1 to {MAX_ROWS:,} rows, not {len(rows):,}")
    times, forces = np.array(rows).T
    return Table(times, forces, numbers)


def _name(cell: str) -> str:
    """So that `time_s`, `Time (s)` and `TIME [s]` are one name."""
    return re.sub(r"[\W_]", "", cell.lower())


def _header(path: PathLike, lines: list[str]) -> tuple[int, str, list[str]]:
    """The header's index, the delimiter, and the columns' names."""
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in ",;\t| ":
            cells = line.lstrip("# ").split() if delimiter == " " else line.split(delimiter)
            names = [_name(cell) for cell in cells]
            if names.count("times") == 1 and names.count("forcen") == 1:
                return index, delimiter, names
    raise InputError(f"{path}: no header line with the columns time_s and force_N, once each")


def _rows(
    path: PathLike, lines: list[str], first: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """The line's number and the cells of each row that is neither blank nor a comment."""
    body = ("" if x.lstrip().startswith("# ") else x for x in lines[first:])
    tidy = (" ".join(x.split()) + "\n" if delimiter == " " else x + "\n" for x in body)
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield first + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}") from None


def _value(where: str, name: str, cell: str, marks: set[str]) -> float:
    """A cell as a number. `marks` gathers the file's decimal marks."""
    if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
        raise InputError(f"{where}: {name} must be a finite number, not {cell[:40]!r}")
    marks |= set(cell) & {".", ","}
    if len(marks) > 1:  # one of them may be a separator of thousands
        raise InputError(f"{where}: {cell!r} mixes decimal points and commas in one file")
    return value
