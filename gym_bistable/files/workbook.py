"""The sheets of an .xlsx workbook, as lines of text with tabs between the cells."""

import io
import warnings
import zipfile
from itertools import islice

from gym_bistable.common.errors import InputError
from gym_bistable.files.text import PathLike, decode

MAX_MEGABYTES = 100  # unpacked
MAX_CELLS = 5_000_000
_MAX_ROWS = 2**20  # Excel's own
_PLAIN = str.maketrans('\t\n\r"', "    ")


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheets(path: PathLike, raw: bytes) -> dict[str, list[str]]:
    """By name. A formula gives the value that was saved with it."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_MEGABYTES * 1e6:
                raise InputError(f"{path} unpacks past the limit of {MAX_MEGABYTES} MB: save CSV")
        with warnings.catch_warnings(action="ignore"):  # about styles and charts
            return _sheets(path, raw)
    except InputError:
        raise
    except Exception:  # zipfile, the XML parser and openpyxl each fail in their own ways
        raise InputError(
            f"{path} is not a text file, nor a whole .xlsx workbook: save it as CSV or .xlsx"
        ) from None


def _sheets(path: PathLike, raw: bytes) -> dict[str, list[str]]:
    import openpyxl

    sheets, cells = {}, 0
    for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
        lines = []
        for row in islice(sheet.iter_rows(values_only=True), _MAX_ROWS):
            if (cells := cells + len(row) + 1) > MAX_CELLS:
                raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells: save CSV")
            lines.append("\t".join("" if x is None else str(x).translate(_PLAIN) for x in row))
        sheets[sheet.title] = decode(path, "\n".join(lines).encode()).split("\n")
    return sheets
