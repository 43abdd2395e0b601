"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import csv
import io
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gym_bistable.common.errors import InputError

PathLike = str | os.PathLike[str]

_MEGABYTE = 1_000_000

# What word processors and web pages put in place of a space and a minus sign.
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2212", "  -", "\u200b\ufeff")
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # around text that was copied from a page
_DOS_END_OF_FILE = "\x1a"

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike, max_megabytes: int) -> str:
    """Read a file in UTF-8, UTF-16, UTF-32 or cp1252, and make its newlines and signs plain."""
    return decode(path, read_bytes(path, max_megabytes))


def read_bytes(path: PathLike, max_megabytes: int) -> bytes:
    """Read a whole file, or refuse one that is larger than `max_megabytes`."""
    limit = max_megabytes * _MEGABYTE
    pieces = []
    try:
        with open(path, "rb") as file:  # in pieces, since `read` reserves all that it is asked for
            for _ in range(max_megabytes + 1):
                piece = file.read(_MEGABYTE)
                if not piece:
                    break
                pieces.append(piece)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    raw = b"".join(pieces)
    if len(raw) > limit:
        raise InputError(f"{path} is larger than the limit of {max_megabytes} MB")
    return raw


def decode(path: PathLike, raw: bytes) -> str:
    """Turn the bytes of a file into text, as `read_text` does. `path` is for messages."""
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Our keys and numbers are ASCII, so a wrong code page can only garble a title or a comment.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.translate(_TYPOGRAPHY).rstrip(_DOS_END_OF_FILE)
    return _FENCE.sub("", text) if "```" in text else text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte that it gives to every ASCII character.
    head = raw[:200]
    if head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    partial = target.with_name(f".partial-{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def write_text(path: PathLike, text: str) -> None:
    """Write `text` as UTF-8, whole or not at all."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: PathLike, data: Any) -> None:
    """Write `data` as indented JSON, whole or not at all."""
    write_text(path, json.dumps(data, indent=2) + "\n")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a table as CSV, whole or not at all."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    write_text(path, text.getvalue())


def read_json(path: PathLike, newest: int) -> dict[str, Any]:
    """Read one of the package's own JSON files, whose format version may be up to `newest`."""
    try:
        data = json.loads(read_text(path, max_megabytes=10))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_format(path, data, newest)
    return dict(data)


def check_format(path: PathLike, data: Any, newest: int) -> None:
    """Refuse stored data whose `format` is missing, or newer than this release reads."""
    version = data.get("format") if isinstance(data, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} is damaged: it has no format version, as a whole number")
    if version > newest:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {newest}: "
            "upgrade gym-bistable"
        )
