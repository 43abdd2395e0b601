"""Text files in the encodings that people save them in."""

from pathlib import Path

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def saved(text, encoding="utf-8", name="file"):
    Path(name).write_bytes(text.encode(encoding))
    return name
