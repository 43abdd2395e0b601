"""The numbers in chosen columns of a table, without its comments, totals and closing text.

Here a line's `number` counts from 1, as in messages, and a `row` is an index into the data.
"""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.files.headings import Field, plain
from gym_bistable.files.layout import (
    Cells,
    TableLayout,
    cell_at,
    is_comment,
    is_numeric,
    split,
    without_remark,
)
from gym_bistable.files.numbers import (
    check_decimal_marks,
    parse_column,
    parse_number,
    without_grouping,
)

_GAP = re.compile(r"|-+|nan|#?n/?a|null|none", re.IGNORECASE)
_TOTAL = re.compile(r"\b(?:totals?|sum|summe|somme|mean|average|avg|moyenne|mittelwert)\b")
_STATISTIC = re.compile(r"\b(?:max|maximum|min|minimum|median|std|count)\b")
_BEGINS_WITH_WORD = re.compile(r"\W*(?!nan|inf)[^\W\d]{2}", re.IGNORECASE)
_MAX_FOOTER_LINES = 50
_MAX_TITLE_LINES = 1000  # between a table's parts
_MIN_PART_ROWS = 3

Values = NDArray[np.float64]
LineNumbers = NDArray[np.int64]


@dataclass(frozen=True)
class Rows:
    """The data of a table.

    Attributes:
        values: The numbers (rows, columns).
        lines: The number of each row's line.
        starts: The rows at which the table begins again, for another specimen or track.
        notes: What was left out.
    """

    values: Values
    lines: LineNumbers
    starts: list[int]
    notes: list[str]


class _BadLine(NamedTuple):
    number: int
    fault: str


class Body:
    """The lines of a table, from its first row on. `places` gives each field's column, from 0."""

    def __init__(self, lines: list[str], layout: TableLayout, places: dict[Field, int]) -> None:
        self.lines = lines
        self.layout = layout
        self.fields = list(places)
        self.places = list(places.values())
        self.width = max(len(layout.names), max(self.places) + 1) if layout.names else layout.width
        self.header_keys = {self._header_key(row) for row in layout.heading.values()}

    def read(self) -> Rows:
        """Read the data. An error's message begins with the line."""
        numbers, columns, crowded = self._split_lines()
        values = np.array([parse_column(column) for column in columns]).T
        rows, bad_lines = self._review_odd_rows(numbers, columns, values, crowded)
        lines = np.array(numbers, np.int64)[rows]
        values = values[rows]

        starts = self._part_starts(values[:, 0], lines)
        titles = set()
        for start in starts:
            titles |= self._titles_between(lines[start - 1], lines[start])
        bad_lines = [bad for bad in bad_lines if bad.number not in titles]

        end = self._count_before_totals(values, lines)
        self._check_only_text_follows(lines[:end], bad_lines)
        if end < len(numbers):
            columns = [[column[row] for row in rows[:end].tolist()] for column in columns]
        check_decimal_marks(columns, lines[:end])
        return Rows(
            values=values[:end],
            lines=lines[:end],
            starts=[start for start in starts if start < end],
            notes=self._notes([*lines[end:], *(bad.number for bad in bad_lines)]),
        )

    # From lines to cells.

    def _split_lines(self) -> tuple[list[int], list[Cells], list[int]]:
        """Return each row's line, the chosen columns, and the rows that have too many cells."""
        first, width, places = self.layout.first_line, self.width, self.places
        reader = csv.reader(
            self._csv_lines(), delimiter=self.layout.delimiter, skipinitialspace=True, strict=True
        )
        padding = [""] * max(width, max(places) + 1)
        numbers: list[int] = []
        crowded: list[int] = []
        chosen: Cells = []
        try:
            for cells in reader:
                if not any(cells):
                    continue
                if len(cells) != len(padding):
                    if any(cells[width:]):
                        crowded.append(len(numbers))
                    cells += padding
                numbers.append(first + reader.line_num)
                for place in places:
                    chosen.append(cells[place])
        except csv.Error as error:
            raise InputError(f"line {first + reader.line_num}: {error}") from None
        columns = [chosen[i :: len(places)] for i in range(len(places))]
        return numbers, columns, crowded

    def _csv_lines(self) -> Iterator[str]:
        """Yield the table's lines, with comments blanked, since a quote in one would derail CSV."""
        is_spaced = self.layout.delimiter == " "
        reads_first_column = 0 in self.places  # otherwise that may have labels such as "#3"
        for line in islice(self.lines, self.layout.first_line, None):
            if "#" in line and (
                line.lstrip()[:2] == "# " or (reads_first_column and is_comment(line))
            ):
                line = ""
            if is_spaced:
                line = " ".join(line.split())
            yield line + "\n"

    def _review_odd_rows(
        self, numbers: list[int], columns: list[Cells], values: Values, crowded: list[int]
    ) -> tuple[NDArray[np.intp], list[_BadLine]]:
        """Look closely at each row that is not plain numbers, and mend it in place if possible.

        Returns the rows that are data, and the lines that are neither data nor to be skipped.
        """
        is_data = np.ones(len(numbers), bool)
        bad_lines: list[_BadLine] = []
        unparsed = np.flatnonzero(~np.isfinite(values).all(axis=1))
        for row in np.union1d(crowded, unparsed).astype(int):
            cells, fault = self._tidy(numbers[row], [column[row] for column in columns])
            if cells:
                values[row] = [parse_number(cell) for cell in cells]
                for column, cell in zip(columns, cells, strict=True):
                    column[row] = cell
                fault = self._fault(cells, values[row].tolist())
            is_data[row] = bool(cells) and not fault
            if fault:
                bad_lines.append(_BadLine(numbers[row], fault))
            if len(bad_lines) > _MAX_TITLE_LINES:
                raise _refusal(bad_lines[0])
        return np.flatnonzero(is_data), bad_lines

    def _tidy(self, number: int, cells: Cells) -> tuple[Cells, str]:
        """Return an odd row's chosen cells, or what is wrong with it. A skipped row has neither."""
        line = self.lines[number - 1]
        if is_comment(line):
            return [], ""
        whole_row = split(without_remark(line), self.layout.delimiter)
        if without_remark(line) != line:
            cells = [cell_at(whole_row, place) for place in self.places]
        cells = [cell.strip() for cell in cells]
        if not any(cells) and (not any(whole_row) or len(whole_row) > min(self.places)):
            return [], ""
        key = tuple(map(plain, cells))
        repeats_header = key in self.header_keys or set(key) <= {"s", "n"}  # or our own units
        if repeats_header and not any(map(is_numeric, cells)):
            return [], ""
        if any(whole_row[self.width :]):
            return [], (
                "more cells than the header has; with decimal commas, separate the columns by "
                "semicolons"
            )
        return [without_grouping(cell) for cell in cells], ""

    def _fault(self, cells: Cells, values: list[float]) -> str:
        for field, cell, value in zip(self.fields, cells, values, strict=True):
            is_allowed_gap = field.gaps and _GAP.fullmatch(cell)
            if not math.isfinite(value) and not is_allowed_gap:
                return f"{field.key}_{field.unit} must be a finite number, not {cell[:40]!r}"
        return ""

    # Kinds of line.

    def _header_key(self, cells: Cells) -> tuple[str, ...]:
        """Return what a row says over the chosen columns, to recognise a repeated header."""
        return tuple(plain(cell_at(cells, place)) for place in self.places)

    def _is_header(self, number: int) -> bool:
        key = self._header_key(split(self.lines[number - 1], self.layout.delimiter))
        return any(key) and key in self.header_keys

    def _begins_with_word(self, number: int) -> bool:
        return bool(_BEGINS_WITH_WORD.match(self.lines[number - 1]))

    def _follows_blank(self, number: int) -> bool:
        return not self.lines[number - 2].strip(' \t,;|"')

    def _is_summary(self, number: int, first: int) -> bool:
        """Return whether a line is labelled as a total, unlike the rows from line `first` on."""
        nearby = range(max(first + 1, number - 5), number + 1)
        after_blanks = [other for other in nearby if self._follows_blank(other)]
        usual_end = min(first + 100, max(after_blanks, default=first + 1) - 1)
        usual = " ".join(map(plain, self.lines[first - 1 : usual_end]))
        text = plain(self.lines[number - 1])
        labels = (_TOTAL, _STATISTIC) if after_blanks else (_TOTAL,)
        return any(label.search(text) and not label.search(usual) for label in labels)

    # Parts.

    def _part_starts(self, first_column: Values, lines: LineNumbers) -> list[int]:
        """Return the rows where the first column goes back after a break, or begins afresh.

        It begins afresh only under a new header. A header on each page, or a pause in one test,
        does neither.
        """
        known = np.flatnonzero(np.isfinite(first_column))
        if len(known) < 2 * _MIN_PART_ROWS:
            return []
        values = first_column[known]
        line_steps = np.diff(lines)
        breaks = np.flatnonzero(line_steps > np.median(line_steps)) + 1
        starts: list[int] = []
        part_begin = seen = 0
        low, high = math.inf, -math.inf
        for row, at in zip(breaks, np.searchsorted(known, breaks), strict=True):
            if not seen < at <= len(values) - _MIN_PART_ROWS:
                continue
            low = min(low, values[seen:at].min())
            high = max(high, values[seen:at].max())
            seen = at
            jump = (values[at] - values[at - 1]) / (high - low)
            goes_back = jump * np.sign(values[at - 1] - values[part_begin]) < -0.25
            goes_elsewhere = abs(jump) > 0.25 and self.fields[0].key != "time"
            is_at_beginning = abs(values[at] - values[part_begin]) < (high - low) / 20
            has_header = any(map(self._is_header, range(lines[row - 1] + 1, lines[row])))
            begins_anew = goes_back or (has_header and (goes_elsewhere or is_at_beginning))
            is_long_enough = at - part_begin >= _MIN_PART_ROWS
            if (begins_anew and is_long_enough) or (has_header and starts):
                starts.append(int(row))
                part_begin = at
                low, high = math.inf, -math.inf
        return starts

    def _titles_between(self, last_of_part: int, first_of_next: int) -> set[int]:
        """Return the lines between two parts that introduce the second.

        They are those that begin with a word, and any between the first such and the header.
        """
        between = range(last_of_part + 1, first_of_next)
        worded = [number for number in between if self._begins_with_word(number)]
        headers = [number for number in worded if self._is_header(number)]
        if not headers:
            return set(worded)
        return {*worded, *range(worded[0], headers[-1])}

    # The end of the table.

    def _count_before_totals(self, values: Values, lines: LineNumbers) -> int:
        """Return how many rows are left without the totals under them."""
        end = len(lines)
        while (
            end > 1
            and len(lines) - end < _MAX_FOOTER_LINES
            and self._is_summary(lines[end - 1], lines[0])
        ):
            end -= 1
        after_gaps = np.flatnonzero(np.diff(lines[:end]) > 1) + 1
        if len(after_gaps) == 1:
            row = int(after_gaps[0])
            is_set_apart = row >= end - 3 and self._follows_blank(lines[row])
            if is_set_apart and _are_totals(values[:row], values[row]):
                return row
        return end

    def _check_only_text_follows(self, lines: LineNumbers, bad_lines: list[_BadLine]) -> None:
        """Refuse bad lines, unless they are a short closing text under the data's `lines`."""
        if not bad_lines:
            return
        number = bad_lines[0].number
        is_closing_text = (
            len(lines) > 0
            and number >= lines[-1]
            and len(bad_lines) <= _MAX_FOOTER_LINES
            and (
                self._begins_with_word(number)
                or self._follows_blank(number)
                or self._is_summary(number, lines[0])
            )
        )
        if not is_closing_text:
            raise _refusal(bad_lines[0])

    def _notes(self, left_out: list[int]) -> list[str]:
        if not left_out:
            return []
        number = min(left_out)
        text = self.lines[number - 1].strip()[:40]
        return [f"left out line {number} ({text!r}) and any below, as no data"]


def _refusal(bad: _BadLine) -> InputError:
    return InputError(f"line {bad.number}: {bad.fault}")


def _are_totals(data: Values, row: Values) -> bool:
    """Return whether a row under `data` sums a column, or breaks the first column's even steps."""
    if len(data) < 5:
        return False
    is_sum = np.isclose(row, data.sum(axis=0), rtol=1e-3, atol=0) & ~(data == row).any(axis=0)
    steps = np.diff(data[:, 0])
    has_even_steps = np.allclose(steps, steps[0], rtol=0.01, atol=0)
    goes_back = (row[0] - data[-1, 0]) * steps[0] <= 0
    return bool(is_sum.any() or (has_even_steps and goes_back))
