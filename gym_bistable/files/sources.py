"""Whatever contains a table, as lines of text: a text file, a workbook's sheets, or arrays."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, Protocol

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.files.instruments import with_plain_header
from gym_bistable.files.text import PathLike, decode, read_bytes

MAX_ROWS = 1_000_000
MAX_MEGABYTES = 200
MAX_UNPACKED_MEGABYTES = 100
MAX_CELLS = 5_000_000
UNSTORED = "#FORMULA!"  # stands for a formula that was saved without its value

_MAX_LINES = 4 * MAX_ROWS  # with blank ones and comments
_MAX_SHEET_ROWS = 2**20  # Excel's own limit
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # of .xlsx and .xls
_FORMULA_TAG = re.compile(rb"[<:]f[ >]")
_BLANK_OUT_DELIMITERS = str.maketrans('\t\n\r"', "    ")


class _Array(Protocol):
    def __array__(self) -> Any: ...


# A file; columns by name, as in a data frame; or bare columns, in an array or a tuple.
Source = PathLike | Mapping[str, Any] | _Array | tuple[Any, ...]
# The lines of each sheet, by the name that messages give it. A text file is one sheet.
Sheets = dict[str, list[str]]


def listed(sources: Any) -> list[Source]:
    """Return one table, or several, as a list of tables."""
    is_one_table = (
        isinstance(sources, str | os.PathLike | Mapping)
        or getattr(sources, "ndim", 0) == 2
        or hasattr(sources, "columns")
        or bool(_record_array_names(sources))
    )
    return [sources] if is_one_table else list(sources)


def read_sheets(source: Source, sheet: str | None) -> tuple[Sheets, str]:
    """Return each sheet that `sheet` may mean, and the parts of a table that `sheet` lists.

    For a workbook, the list of parts follows the sheet's title and a colon.
    """
    sheet = "" if sheet is None else str(sheet)
    if not isinstance(source, str | os.PathLike):
        return {"the data": _array_lines(source)}, sheet
    raw = read_bytes(source, MAX_MEGABYTES)
    if raw.startswith(_WORKBOOK_SIGNATURES):
        title, _, parts = sheet.partition(":")
        return _read_workbook(source, raw, title), parts
    text = decode(source, raw)
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows")
    return {str(source): with_plain_header(text.split("\n"))}, sheet


def _line(cells: Iterable[object]) -> str:
    texts = ("" if cell is None else str(cell) for cell in cells)
    return "\t".join(text.translate(_BLANK_OUT_DELIMITERS) for text in texts)


def _record_array_names(data: Any) -> tuple[str, ...]:
    dtype = getattr(data, "dtype", None)
    return getattr(dtype, "names", None) or ()


def _array_lines(data: Any) -> list[str]:
    """Write a data frame, a dictionary of columns or an array as the lines of a table."""
    index = getattr(data, "index", None)
    if any(getattr(index, "names", ())):  # pandas may keep the time there
        data = data.reset_index()
    if isinstance(data, Mapping):
        names = list(data)
    else:
        names = list(_record_array_names(data) or getattr(data, "columns", ()))
    columns = _array_columns(data, names)
    if len(columns[0]) > MAX_ROWS:
        raise InputError(f"the data have more than the limit of {MAX_ROWS:,} rows")
    header = ["" if str(name).isdecimal() else name for name in names]  # a number would be data
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [_line(header), *map(_line, rows)]


def _array_columns(data: Any, names: list[Any]) -> Any:
    """Return the data's columns, as arrays of one length."""
    refusal = InputError(
        "a table must be a file's name, a data frame, or columns of one length: in a "
        "dictionary, a tuple or an array"
    )
    try:
        columns = [np.asarray(data[name]) for name in names] or np.asarray(data, float)
        if not names and len(columns) > len(columns[0]):  # a table is longer than it is wide
            columns = np.transpose(columns)
    except (TypeError, ValueError, IndexError):
        raise refusal from None
    if columns[0].ndim != 1 or any(column.shape != columns[0].shape for column in columns):
        raise refusal
    return columns


def _read_workbook(path: PathLike, raw: bytes, title: str) -> Sheets:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
            if unpacked_bytes > MAX_UNPACKED_MEGABYTES * 1e6:
                raise InputError(
                    f"{path} unpacks past the limit of {MAX_UNPACKED_MEGABYTES} MB: save CSV"
                )
            has_formulas = any(_FORMULA_TAG.search(archive.read(x)) for x in archive.namelist())
        with warnings.catch_warnings(action="ignore"):  # about styles and charts
            return _workbook_sheets(path, raw, title, has_formulas)
    except InputError:
        raise
    except Exception:  # zipfile, the XML parser and openpyxl each fail in their own ways
        raise InputError(
            f"{path} is not a text file, nor a whole .xlsx workbook: save it as CSV or .xlsx"
        ) from None


def _workbook_sheets(path: PathLike, raw: bytes, title: str, has_formulas: bool) -> Sheets:
    """Return the sheet with that `title`, or else the visible ones."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    as_typed = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if has_formulas else None
    sheets = {}
    n_cells = 0
    for sheet in book.worksheets:
        is_wanted = (
            sheet.title.lower() == title.lower() if title else sheet.sheet_state == "visible"
        )
        if not is_wanted:
            continue
        typed_rows = _sheet_rows(as_typed[sheet.title]) if as_typed else iter(())
        lines = []
        for row in _sheet_rows(sheet):
            n_cells += len(row) + 1
            if n_cells > MAX_CELLS:
                raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells: save CSV")
            lines.append(_line(_stored_values(row, next(typed_rows, ()))))
        text = decode(path, "\n".join(lines).encode())
        sheets[f"{path}, sheet {sheet.title!r}"] = with_plain_header(text.split("\n"))
    if not sheets:
        titles = ", ".join(map(repr, book.sheetnames))
        raise InputError(f"{path} has no sheet {title!r}, only {titles}")
    return sheets


def _sheet_rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return islice(sheet.iter_rows(), _MAX_SHEET_ROWS)


def _stored_values(row: Any, typed_row: Any) -> list[object]:
    """Return a row's values, with `UNSTORED` for each formula of `typed_row` that has none."""
    values = [cell.value for cell in row]
    for column, typed in enumerate(typed_row):
        if typed.data_type == "f" and values[column] is None and row[column].data_type == "n":
            values[column] = UNSTORED
    return values
