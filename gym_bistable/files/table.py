"""The one reader of tables: text or workbooks as laboratories save them, into columns in SI."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from string import digits

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.files.columns import Column, ColumnUnitError, Header, MissingColumnError
from gym_bistable.files.flags import Choice, by_key
from gym_bistable.files.headings import Field
from gym_bistable.files.layout import HEAD_LINES, Cells, cell_at, find_layout, is_comment, split
from gym_bistable.files.rows import Body, Rows
from gym_bistable.files.sources import MAX_ROWS, UNSTORED, Sheets, Source, read_sheets
from gym_bistable.files.text import check_format

_MOST_LISTED = 12  # parts or sheets in a message
_LARGEST_NUMBER = 1e100
_FEWEST_SIDEWAYS = 7  # numbers in a line, for the line to be taken for a whole quantity


@dataclass(frozen=True)
class Table:
    """The columns that were read from a file.

    Attributes:
        name: What messages call the table: its file, with any sheet and part.
        values: The numbers of each quantity, in SI, by its key.
        columns: The column from which each quantity was read, by its key.
        lines: The line of the file on which each row stands, counted from 1.
        part: The label of the specimen or track, in a table that has several.
    """

    name: str
    values: dict[str, NDArray[np.float64]]
    columns: dict[str, Column]
    lines: NDArray[np.int64]
    part: str = "1"

    def __str__(self) -> str:
        taken = ", ".join(f"{key} from {column}" for key, column in self.columns.items())
        return f"Read {len(self.lines):,} rows of {self.name}: {taken}."

    def to_dict(self) -> dict[str, dict[str, str | int]]:
        """Return the number, heading and unit of each quantity's column, for JSON."""
        return {
            key: {"column": column.number, "heading": column.heading, "unit": column.unit}
            for key, column in self.columns.items()
        }

    def rising(self, key: str) -> NDArray[np.float64]:
        """Return a quantity that must increase from each row to the next.

        Args:
            key: The quantity, such as "time".

        Raises:
            InputError: If it stands still or goes back. The message names the line.
        """
        values = self.values[key]
        falls = np.flatnonzero(values[1:] <= values[:-1])
        if len(falls) == 0:
            return values
        row = falls[0] + 1
        earlier, later = values[row - 1 : row + 1] / self.columns[key].scale
        advice = "; save it with more digits" if later == earlier else ""
        raise InputError(
            f"{self.name}, line {self.lines[row]}: {key} must increase, but {later:.15g} "
            f"follows {earlier:.15g} on line {self.lines[row - 1]}{advice}"
        )


@dataclass(frozen=True)
class _Located:
    """A table whose columns are known, but whose numbers have not been read."""

    name: str
    header: Header
    columns: dict[str, Column]


def read_table(
    source: Source,
    fields: Sequence[Field],
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
    newest: int | None = None,
) -> Table:
    """Read the `fields` of the source's table, with a warning of all that is assumed or left out.

    `columns` (numbers from 1, or headings) and `units` overrule the header. `sheet` chooses a
    workbook's sheet, or one part of the table. `newest` is the latest version that a column
    `format` may give.
    """
    parts = read_parts(source, fields, columns, units, sheet, newest)
    return only_part(list(parts.values()))


def only_part(parts: Sequence[Table]) -> Table:
    """Return a table's single part, and refuse to choose among several."""
    first = parts[0]
    if len(parts) > 1:
        listed = "; ".join(
            f"{part.part} from line {part.lines[0]}" for part in parts[:_MOST_LISTED]
        )
        raise InputError(
            f"{name_without_part(first)} has {len(parts)} specimens or tracks ({listed}): choose "
            f"one, as in --sheet {first.part}, or in a workbook --sheet :{first.part}"
        )
    return first


def name_without_part(table: Table) -> str:
    """Return the name of the whole table, of which this may be one part."""
    return table.name.removesuffix(f", part {table.part}")


def read_parts(
    source: Source,
    fields: Sequence[Field],
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
    newest: int | None = None,
    *,
    is_quiet: bool = False,
) -> dict[int, Table]:
    """Read a table's specimens or tracks, by their place in the table or in the list in `sheet`.

    The arguments are those of `read_table`. If `is_quiet`, there are no warnings.
    """
    sheets, wanted = read_sheets(source, sheet)
    notes: list[str] = []
    try:
        located = _choose_sheet(sheets, fields, columns, units, newest, notes)
        rows = _read_rows(located, fields)
    except InputError as error:
        if any(UNSTORED in line for lines in sheets.values() for line in lines):
            raise InputError(
                f"{error}. Formulas ({UNSTORED}) have no stored values in this workbook: open it "
                "in a spreadsheet program, and save it"
            ) from None
        raise
    tables = _split_into_parts(located, rows, wanted)
    doubts = [
        f"column {column.number} is {column.doubt}"
        for column in located.columns.values()
        if column.doubt
    ]
    if doubts:
        notes.append("; ".join(doubts))
    if not is_quiet:
        for note in notes + rows.notes:
            warnings.warn(f"{located.name}: {note}", stacklevel=3)
    return tables


def find_headings(source: Source, fields: Sequence[Field], sheet: str | None) -> dict[str, str]:
    """Return the heading of each field that the source's header names, by the field's key.

    Neither units nor numbers are looked at, so a column counts even if it cannot be read.
    """
    headings = {}
    for name, lines in read_sheets(source, sheet)[0].items():
        try:
            header = _find_header(name, lines, fields)
        except InputError:  # this sheet has no table, which reading it will report
            continue
        for field in fields:
            if heading := header.heading_of(field):
                headings[field.key] = heading
    return headings


def _choose_sheet(
    sheets: Sheets,
    fields: Sequence[Field],
    columns: Choice,
    units: Choice,
    newest: int | None,
    notes: list[str],
) -> _Located:
    """Locate the one sheet that has these fields. What else the user should know joins `notes`."""
    keys = [field.key for field in fields]
    families = sorted({key.rstrip(digits) for key in keys} - set(keys))  # x, for x1, x2, ...
    flagged_columns = by_key("--columns", columns, keys)
    flagged_units = by_key("--units", units, keys + families)
    unit_of_key = {}
    for key in keys:
        if unit := flagged_units.get(key, flagged_units.get(key.rstrip(digits))):
            unit_of_key[key] = unit

    found = []
    errors = {}
    for name, lines in sheets.items():
        try:
            found.append(_locate(name, lines, fields, flagged_columns, unit_of_key, newest))
        except InputError as error:
            errors[name] = error
    if not found:
        raise errors[max(errors, key=lambda name: len(sheets[name]))]
    for unusable in errors.values():
        if isinstance(unusable, ColumnUnitError):
            notes.append(f"this sheet was taken (--sheet overrules), and not {unusable}")

    sure = [table for table in found if not any(x.doubt for x in table.columns.values())]
    located, *others = sure or found
    if others:
        titles = [other.name.rpartition(", sheet ")[2] for other in others[:_MOST_LISTED]]
        raise InputError(
            f"{located.name} has such a table, and so has {', '.join(titles)}: "
            "choose one with --sheet"
        )
    used = set(located.columns) | {key.rstrip(digits) for key in located.columns}
    if unused := flagged_units.keys() - used:
        raise InputError(f"{located.name}: --units names {min(unused)}, which has no column")
    return located


def _count_named(fields: Sequence[Field], cells: Cells) -> int:
    """Return how many of `fields` a row names, each in a cell of its own."""
    cells_with_letters = [cell for cell in cells[:200] if max(cell, default="") > "9"]
    ranks = [[field.rank(cell) for field in fields] for cell in cells_with_letters]
    n_cells = sum(any(of_cell) for of_cell in ranks)
    n_fields = sum(any(of_field) for of_field in zip(*ranks, strict=True))
    return min(n_cells, n_fields)


def _find_header(name: str, lines: list[str], fields: Sequence[Field]) -> Header:
    layout = find_layout(name, lines, partial(_count_named, fields))
    return Header(lines, layout, fields)


def _locate(
    name: str,
    lines: list[str],
    fields: Sequence[Field],
    columns: dict[str, str],
    units: dict[str, str],
    newest: int | None,
) -> _Located:
    header = _find_header(name, lines, fields)
    if header.names or not columns:
        _check_upright(name, header)
    try:
        version = header.version()
        if newest is not None and version is not None:
            check_format("it", {"format": version}, newest)
        chosen = header.choose(columns, units)
        if len(columns) < len(chosen):
            header.check_alignment(chosen.values())
    except (MissingColumnError, ColumnUnitError) as error:
        raise type(error)(f"{name}: {error}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return _Located(name, header, chosen)


def _check_upright(name: str, header: Header) -> None:
    """Refuse a few long lines of numbers, each of which must be a whole quantity."""
    layout = header.layout
    n_numbers = len(layout.numeric)
    # Decimal commas can double the cells of a row, but no more.
    if n_numbers < _FEWEST_SIDEWAYS or n_numbers <= 2 * len(header.names):
        return
    body = header.lines[layout.first_line : layout.first_line + 2 * n_numbers]
    n_rows = sum(1 for line in body if line.strip())
    if 2 * n_rows < n_numbers:
        raise InputError(
            f"{name}, line {layout.first_line + 1}: the data lie in rows, with {n_numbers} numbers "
            "on this line. Transpose the table, so that each quantity is a column"
        )


def _read_rows(located: _Located, fields: Sequence[Field]) -> Rows:
    """Read the numbers of the located columns, and convert them to SI."""
    name, lines, layout = located.name, located.header.lines, located.header.layout
    _check_size(name, lines, layout.first_line)
    places = {x: located.columns[x.key].number - 1 for x in fields if x.key in located.columns}
    try:
        with np.errstate(all="ignore"):
            rows = Body(lines, layout, places).read()
            values = rows.values * [column.scale for column in located.columns.values()]
    except InputError as error:
        raise InputError(f"{name}, {error}") from None
    if not 0 < len(values) <= MAX_ROWS:
        raise InputError(f"{name} must have from 1 to {MAX_ROWS:,} rows, not {len(values):,}")
    is_huge = (np.abs(values) > _LARGEST_NUMBER).any(axis=1)
    if is_huge.any():
        line = rows.lines[is_huge.argmax()]
        raise InputError(f"{name}, line {line}: a number is past the limit of 1e100")
    return replace(rows, values=values)


def _check_size(name: str, lines: list[str], first_line: int) -> None:
    """Refuse too many rows before reading any. A footer's lines are not counted."""
    if len(lines) - first_line <= MAX_ROWS:
        return

    def is_row(line: str) -> bool:
        return line[-1:].isalnum() and (line[0].isdigit() or not is_comment(line))

    in_body = sum(map(is_row, lines[first_line:-HEAD_LINES]))
    in_tail = sum(line[:1].isdigit() for line in lines[first_line:][-HEAD_LINES:])
    if in_body + in_tail > MAX_ROWS:
        raise InputError(f"{name} has more than the limit of {MAX_ROWS:,} rows")


def _split_into_parts(located: _Located, rows: Rows, wanted: str) -> dict[int, Table]:
    """Return the parts that `wanted` lists, such as "7,,2", or else all of them."""
    rows_of = _rows_of_parts(located.header, rows)
    labels = [label.strip() for label in wanted.split(",")] if wanted.strip(", ") else list(rows_of)
    tables = {}
    for place, label in enumerate(labels):
        if not label:
            continue
        if label not in rows_of:
            listed = ", ".join(list(rows_of)[:_MOST_LISTED])
            raise InputError(
                f"{located.name} has no part {label[:40]!r} for --sheet, only {listed}"
            )
        numbers = rows.values[rows_of[label]].T.copy()
        tables[place] = Table(
            name=f"{located.name}, part {label}" if len(rows_of) > 1 else located.name,
            values=dict(zip(located.columns, numbers, strict=True)),
            columns=located.columns,
            lines=rows.lines[rows_of[label]],
            part=label,
        )
    return tables


def _rows_of_parts(header: Header, rows: Rows) -> dict[str, list[int]]:
    """Return the rows of each label in a column of tracks, or else of each block, from "1" on."""
    column = header.part_column()
    if column is None:
        blocks = pairwise([0, *rows.starts, len(rows.lines)])
        return {str(number): list(range(*block)) for number, block in enumerate(blocks, 1)}
    parts: dict[str, list[int]] = {}
    label = "1"
    for row, number in enumerate(rows.lines):
        cells = split(header.lines[number - 1], header.layout.delimiter)
        label = cell_at(cells, column) or label  # a label may stand on its first row alone
        parts.setdefault(label, []).append(row)
    return parts
