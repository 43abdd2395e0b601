"""Where a table lies in a file's lines: its delimiter, its header and its first row."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from gym_bistable.common.errors import InputError
from gym_bistable.files.text import PathLike

HEAD_LINES = 600  # within which a table must begin

_HEAD_CHARACTERS = 300_000
_DELIMITERS = "\t;|, "
_NUMERIC = re.compile(r"(?ai)[-+]?(?:[.,]?\d(?:[\d.,']| (?=\d{3}\b))*(?:e[-+]?\d+)?|nan|inf)")
_COMMENT = re.compile(r' *"?(?:#(?![A-Z/0]+[!?]|N/A)|%|//)[#%]*\s*')  # not Excel's #N/A or #REF!
_REMARK = re.compile(r"(?:#(?![A-Z/0]+[!?]|N/A)|\s%\s|//).*")
_NUMBERED_ROW = re.compile(r"#\d+[,;\t|]")  # as in "#3,0.2,1.5", which is no comment
_LABEL = re.compile(r"^\s*(?:columns?|cols|fields|header|units?)\s*[:=][\s,;]*", re.IGNORECASE)
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s?[(\[][^)\]]{0,30}[)\]])?|\S+')

Cells = list[str]
NameCounter = Callable[[Cells], int]  # how many of the wanted columns a row names


@dataclass(frozen=True)
class TableLayout:
    """The place and shape of one table. Lines and columns are counted from 0.

    Attributes:
        delimiter: The character between cells.
        heading: The cells of each line of text just above the numbers, by the line's index.
        names_line: The index of the line that names the columns, if any does.
        first_line: The index of the first row of data.
        numeric: The columns that contain numbers.
        width: How many columns the first row has.
    """

    delimiter: str
    heading: dict[int, Cells]
    names_line: int | None
    first_line: int
    numeric: list[int]
    width: int

    @property
    def names(self) -> Cells:
        """The columns' headings, or none if the table has no header."""
        return [] if self.names_line is None else self.heading[self.names_line]


@dataclass
class _Candidate:
    """A possible table, with the share of cells that are numbers in each of its rows."""

    layout: TableLayout
    numeric_shares: list[float] = field(default_factory=list)


def is_numeric(cell: str) -> bool:
    """Return whether a cell looks like a number, in any country's spelling."""
    return bool(_NUMERIC.fullmatch(cell))


def is_comment(line: str) -> bool:
    """Return whether a line begins with a mark of a comment."""
    return bool(_COMMENT.match(line))


def without_remark(line: str) -> str:
    """Remove a comment from the end of a line."""
    return _REMARK.sub("", line)


def split(line: str, delimiter: str) -> Cells:
    """Split a line into cells. A line that is not valid CSV is one cell."""
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def cell_at(cells: Cells, column: int) -> str:
    """Return a row's cell, or "" if the row is shorter than that."""
    return cells[column] if column < len(cells) else ""


def find_layout(path: PathLike, lines: list[str], count_names: NameCounter) -> TableLayout:
    """Try every delimiter and every run of numbers, and take the best named, then the longest."""
    head = _head(lines)
    candidates = []
    for delimiter in _DELIMITERS:
        candidates += _candidates(head, delimiter, count_names)
    if not candidates:
        raise InputError(_why_no_table(path, head, count_names))

    def merit(candidate: _Candidate) -> tuple[bool, bool, float]:
        layout = candidate.layout
        is_named = _is_named(layout, count_names)
        header_has_same_delimiter = (
            is_named
            and _header_delimiter(head[layout.names_line or 0], count_names) == layout.delimiter
        )
        return is_named, header_has_same_delimiter, sum(candidate.numeric_shares)

    return max(candidates, key=merit).layout


def _head(lines: list[str]) -> list[str]:
    """Return the lines among which a table must begin."""
    head = []
    characters = 0
    for line in lines[:HEAD_LINES]:
        characters += len(line)
        if characters > _HEAD_CHARACTERS:
            break
        head.append(line)
    return head


def _why_no_table(path: PathLike, head: list[str], count_names: NameCounter) -> str:
    is_below_header = False
    for number, line in enumerate(head, 1):
        if is_below_header and re.search(r"\d", line):
            return (
                f"{path}, line {number}: each column needs a bare number, with any unit in the "
                f"header, not {line[:40]!r}"
            )
        is_below_header = is_below_header or bool(_header_delimiter(line, count_names))
    return (
        f"{path}: no header line and rows of numbers, in two columns or more, "
        f"within its first {HEAD_LINES} lines"
    )


def _is_named(layout: TableLayout, count_names: NameCounter) -> bool:
    return count_names(layout.names) > 1


def _candidates(head: list[str], delimiter: str, count_names: NameCounter) -> list[_Candidate]:
    """Return each table that the lines show when they are split at `delimiter`."""
    tables: dict[tuple[object, ...], _Candidate] = {}
    current: _Candidate | None = None
    text_lines: list[int] = []
    for index, line in enumerate(head):
        cells = _row_cells(line, delimiter)
        if not any(cells):
            continue
        is_text = (
            (is_comment(line) and not _NUMBERED_ROW.match(line))
            or _count_numbers(cells) < 2
            or (current is None and count_names(cells) > 1)
        )
        if is_text:
            text_lines.append(index)
            continue
        if text_lines or current is None:
            layout = _layout(head, text_lines, index, cells, delimiter, count_names)
            # A comment or a bad row does not begin a table, and nor does the same header again.
            if _is_named(layout, count_names):
                current = tables.setdefault(tuple(layout.names), _Candidate(layout))
            elif current is None or layout.numeric != current.layout.numeric:
                current = tables.setdefault(tuple(layout.numeric), _Candidate(layout))
            text_lines = []
        current.numeric_shares.append(_count_numbers(cells) / sum(map(bool, cells)))
    return list(tables.values())


def _row_cells(line: str, delimiter: str) -> Cells:
    """Split a line, without the remark that may follow a row of numbers."""
    if not is_comment(line):
        cells = split(without_remark(line), delimiter)
        if _count_numbers(cells) > 1:
            return cells
    return split(line, delimiter)


def _layout(
    head: list[str],
    text_lines: list[int],
    first_line: int,
    cells: Cells,
    delimiter: str,
    count_names: NameCounter,
) -> TableLayout:
    """Describe the table whose first row of numbers is `cells`, under the lines `text_lines`."""
    width = max(column for column, cell in enumerate(cells) if cell) + 1
    numeric = [column for column, cell in enumerate(cells) if is_numeric(cell)]
    heading = {index: _header_cells(head[index], delimiter, width) for index in text_lines}
    names_line = _names_line(heading, numeric, width, count_names)

    # A first row with a bad cell must be refused, not taken for a title.
    for index in reversed(text_lines):
        if index == names_line:
            break
        if is_comment(head[index]):
            continue
        row = split(head[index], delimiter)
        if names_line is not None:
            if _count_numbers(row):
                first_line = index
        elif len(row) > 1 and is_numeric(row[0]):
            first_line = index
        else:
            break
    heading = {index: row for index, row in heading.items() if index < first_line}
    return TableLayout(delimiter, heading, names_line, first_line, numeric, width)


def _names_line(
    heading: dict[int, Cells], numeric: list[int], width: int, count_names: NameCounter
) -> int | None:
    """Return the index of the line of `heading` that names the columns."""

    def has_word_over_each_column(row: Cells) -> bool:
        return len(row) >= width and not _count_numbers(row) and all(row[i] for i in numeric)

    full_lines = [i for i in list(heading)[-3:] if has_word_over_each_column(heading[i])]

    def is_setting(index: int) -> bool:
        """Tell a line such as an oscilloscope's "Vertical Position" from the header below it."""
        if not full_lines or index >= full_lines[0]:
            return False
        row = heading[index]
        return bool(_count_numbers(row)) or index < full_lines[0] - 1 or len(row) < width

    def merit(index: int) -> tuple[int, bool, int]:
        row = heading[index]
        n_named = count_names(row) if len(row) > 1 else 0
        if n_named == 1 and is_setting(index):
            n_named = 0
        return n_named, n_named > 0 and len(row) >= width, index

    best = max(heading, key=merit, default=None)
    if best is not None and merit(best)[0]:
        return best
    # The headings may be in another language. Of two full lines, the second has the units.
    if len(full_lines) > 1:
        return full_lines[-2]
    return full_lines[0] if full_lines else None


def _header_cells(line: str, delimiter: str, width: int) -> Cells:
    """Split a line of text, into `width` cells if there is a way to read it so."""
    comment_mark = _COMMENT.match(line)
    if comment_mark:
        rest = line[comment_mark.end() :]
        with_mark = split(line, delimiter)
        # A lone "#" may be the name of a column that counts the rows.
        if delimiter != " " and len(with_mark) == width and len(split(rest, delimiter)) != width:
            return with_mark
        line = f'"{rest}' if '"' in comment_mark[0] else rest
    line = _LABEL.sub("", line[:20_000])
    if delimiter != " " and delimiter in line:
        return split(without_remark(line) if " # " in line else line, delimiter)

    words = [word.strip('"') for word in _WORD_WITH_UNIT.findall(line)]
    by_other_delimiters = [split(line, other) for other in _DELIMITERS[:-1] if other in line]
    if delimiter != " " and not comment_mark and not by_other_delimiters and len(words) != width:
        return split(line, delimiter)
    readings = [
        *by_other_delimiters,
        words,
        line.split(),
        re.split(r"\s{2,}|\t", line.strip()),
        re.split(r"(?<=[)\]])\s+", line.strip()),
    ]
    return next((cells for cells in readings if len(cells) == width), readings[0])


def _header_delimiter(line: str, count_names: NameCounter) -> str:
    """Return the first delimiter with which a line is a header, or "" if there is none."""
    for delimiter in _DELIMITERS:
        if count_names(split(line.lstrip("#%/ "), delimiter)) > 1:
            return delimiter
    return ""


def _count_numbers(cells: Cells) -> int:
    return sum(map(is_numeric, cells))
