"""Numbers as spreadsheets write them: with decimal points or commas, and grouped thousands."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([ '’.,])\d{3})(?:\1\d{3})*(?!\1)([.,]\d+)?")  # noqa: RUF001
_HUNDREDS = re.compile(r"[-+]?\d{3}")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_BLOCK_SIZE = 1000


def parse_number(cell: str) -> float:
    """Return the number in a cell, with a decimal point or comma, or else NaN."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan


def parse_column(cells: list[str]) -> list[float]:
    """Parse many cells quickly. It goes by blocks, so that one odd cell does not slow the rest."""
    values: list[float] = []
    for start in range(0, len(cells), _BLOCK_SIZE):
        values += _parse_block(cells[start : start + _BLOCK_SIZE])
    return values


def _parse_block(cells: list[str]) -> list[float]:
    text = "\0".join(cells).replace(",", ".")
    if text.isascii() and "_" not in text:  # Python reads more than spreadsheets write
        try:
            return list(map(float, text.split("\0")))
        except ValueError:
            pass  # some cell is no number, and becomes NaN below
    return [parse_number(cell.strip()) for cell in cells]


def without_grouping(cell: str) -> str:
    """Remove the separators of thousands, where they can be nothing else."""
    match = _GROUPED.fullmatch(cell)
    if match is None or _NUMBER.fullmatch(cell):
        return cell
    return cell.replace(match[1], "")


def check_decimal_marks(columns: list[list[str]], lines: NDArray[np.int64]) -> None:
    """Refuse a point or a comma that may separate thousands. `lines` has each row's line."""
    text = "".join("".join(column) for column in columns)
    if "." in text and "," in text:
        row, cell = max(_first_with(".", columns), _first_with(",", columns))
        raise InputError(f"line {lines[row]}: {cell!r} mixes decimal points and commas in one file")
    for column in columns:
        # The sign of thousands is a column that goes from "999" to "1,000".
        marked = (row for row, cell in enumerate(column) if "." in cell or "," in cell)
        first = next(marked, 0)
        follows_hundreds = first > 0 and _HUNDREDS.fullmatch(column[first - 1].strip())
        if follows_hundreds and all(
            _THOUSANDS.fullmatch(column[row].strip()) for row in (first, *marked)
        ):
            raise InputError(
                f"line {lines[first]}: {column[first]!r} may have a decimal mark or a "
                "separator of thousands; save the file without such separators"
            )


def _first_with(mark: str, columns: list[list[str]]) -> tuple[int, str]:
    """Return the row and the text of the first cell that contains `mark`."""
    return min((row, cell) for column in columns for row, cell in enumerate(column) if mark in cell)
