"""The one reader of tables: text or workbooks as laboratories save them, into columns in SI."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from string import digits

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.files.columns import Choice, Column, Header, MissingColumnError, by_key
from gym_bistable.files.headings import Field
from gym_bistable.files.layout import HEAD_LINES, Layout, find_layout, is_comment
from gym_bistable.files.rows import Body
from gym_bistable.files.text import PathLike, check_format, decode, read_bytes
from gym_bistable.files.workbook import is_workbook, read_sheets

MAX_ROWS = 1_000_000
MAX_MEGABYTES = 200
_MAX_LINES = 4 * MAX_ROWS  # with blank ones and comments


@dataclass(frozen=True)
class Table:
    """`values` in SI by each field's key, the `columns` that gave them, and each row's line."""

    name: str
    values: dict[str, NDArray[np.float64]]
    columns: dict[str, Column]
    lines: NDArray[np.int64]

    def __str__(self) -> str:
        taken = ", ".join(f"{key} from {column}" for key, column in self.columns.items())
        return f"Read {len(self.lines):,} rows of {self.name}: {taken}."

    def to_dict(self) -> dict[str, dict[str, str | int]]:
        return {
            key: {"column": x.number, "heading": x.heading, "unit": x.unit}
            for key, x in self.columns.items()
        }

    def rising(self, key: str) -> NDArray[np.float64]:
        """A column that must increase from each row to the next."""
        values = self.values[key]
        if len(falls := np.flatnonzero(values[1:] <= values[:-1])):
            row, column = falls[0] + 1, self.columns[key]
            late, early = values[row] / column.scale, values[row - 1] / column.scale
            advice = "; save it with more digits" if late == early else ""
            raise InputError(
                f"{self.name}, line {self.lines[row]}: {key} must increase, but {late:.15g} "
                f"follows {early:.15g} on line {self.lines[row - 1]}{advice}"
            )
        return values


def read_table(
    path: PathLike,
    fields: Sequence[Field],
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
    newest: int | None = None,
) -> Table:
    """The `fields` of the file's table. It warns of all that it assumes or leaves out.

    `columns` (numbers from 1, or headings) and `units` overrule the header. `newest` is the latest
    version that a column `format` may give.
    """
    keys = [field.key for field in fields]
    families = sorted({key.rstrip(digits) for key in keys} - {*keys})  # x, for x1, x2, ...
    places, scales = by_key("--columns", columns, keys), by_key("--units", units, keys + families)
    spread = {x: unit for x in keys if (unit := scales.get(x, scales.get(x.rstrip(digits))))}
    found, errors = {}, []
    for title, lines in _sheets(path, sheet).items():
        name = f"{path}, sheet {title!r}" if title else str(path)
        try:
            found[title] = name, lines, *_locate(name, lines, fields, places, spread, newest)
        except InputError as error:
            errors.append((len(lines), error))
    if not found:
        raise max(errors, key=lambda x: x[0])[1]
    sure = [title for title, x in found.items() if not any(y.doubt for y in x[3].values())]
    if len(titles := sure or list(found)) > 1:
        listed = ", ".join(map(repr, titles[:12]))
        raise InputError(f"{path} has tables on the sheets {listed}: choose one with --sheet")
    name, lines, layout, chosen = found[titles[0]]
    if unused := scales.keys() - {*chosen, *(key.rstrip(digits) for key in chosen)}:
        raise InputError(f"{name}: --units names {min(unused)}, which has no column")
    _check_size(name, lines, layout.first)
    at = {field: chosen[field.key].number - 1 for field in fields if field.key in chosen}
    try:
        with np.errstate(all="ignore"):
            rows = Body(lines, layout, at).read()
            scaled = rows.values * [column.scale for column in chosen.values()]
    except InputError as error:
        raise InputError(f"{name}, {error}") from None
    if not 0 < len(scaled) <= MAX_ROWS:
        raise InputError(f"{name} must have from 1 to {MAX_ROWS:,} rows, not {len(scaled):,}")
    if len(huge := np.flatnonzero((np.abs(scaled) > 1e100).any(1))):
        raise InputError(f"{name}, line {rows.lines[huge[0]]}: a number is past the limit of 1e100")
    doubts = [f"column {x.number} is {x.doubt}" for x in chosen.values() if x.doubt]
    for note in ["; ".join(doubts)] * bool(doubts) + rows.notes:
        warnings.warn(f"{name}: {note}", stacklevel=2)
    return Table(name, dict(zip(chosen, scaled.T.copy(), strict=True)), chosen, rows.lines)


def _sheets(path: PathLike, sheet: str | None) -> dict[str, list[str]]:
    raw = read_bytes(path, MAX_MEGABYTES)
    if not is_workbook(raw):
        if sheet is not None:
            raise InputError(f"{path} is no workbook, so --sheet has no meaning")
        if (text := decode(path, raw)).count("\n") > _MAX_LINES:
            raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
        return {"": text.split("\n")}
    sheets = read_sheets(path, raw)
    kept = {x: lines for x, lines in sheets.items() if sheet is None or x.lower() == sheet.lower()}
    if not kept:
        raise InputError(f"{path} has no sheet {sheet!r}, only {', '.join(map(repr, sheets))}")
    return kept


def _locate(
    name: str,
    lines: list[str],
    fields: Sequence[Field],
    places: dict[str, str],
    scales: dict[str, str],
    newest: int | None,
) -> tuple[Layout, dict[str, Column]]:
    def named(cells: list[str]) -> int:
        ranks = [
            [field.rank(cell) for field in fields]
            for cell in cells[:200]
            if max(cell, default="") > "9"
        ]
        return min(sum(map(any, ranks)), sum(map(any, zip(*ranks, strict=True))))

    layout = find_layout(name, lines, named)
    header = Header(layout, fields)
    try:
        if newest is not None and (version := header.version(lines)) is not None:
            check_format("it", {"format": version}, newest)
        chosen = header.choose(places, scales)
        if len(places) < len(chosen):
            header.check_alignment([x.number - 1 for x in chosen.values()], lines)
    except InputError as error:
        kind = MissingColumnError if isinstance(error, MissingColumnError) else InputError
        raise kind(f"{name}: {error}") from None
    return layout, chosen


def _check_size(name: str, lines: list[str], first: int) -> None:
    """Refuse too many rows before reading any. Only a footer's lines are not counted."""
    if len(lines) - first > MAX_ROWS:
        body, tail = lines[first:-HEAD_LINES], lines[first:][-HEAD_LINES:]
        count = sum(1 for x in body if x[-1:].isalnum() and (x[0].isdigit() or not is_comment(x)))
        if count + sum(1 for x in tail if x[:1].isdigit()) > MAX_ROWS:
            raise InputError(f"{name} has more than the limit of {MAX_ROWS:,} rows")
