"""Reading takes little memory, and writing is atomic."""

import tracemalloc
from pathlib import Path

import pytest
from text_files import saved

from gym_bistable.files.text import atomic, read_text


def test_reading_takes_memory_for_the_file_and_not_for_its_limit():
    text = "0123456789\n" * 250_000
    Path("long.csv").write_text(text)
    tracemalloc.start()
    try:
        assert read_text("long.csv", max_megabytes=200) == text
        assert tracemalloc.get_traced_memory()[1] < 10 * len(text)
    finally:
        tracemalloc.stop()


def test_a_failed_write_leaves_the_old_file():
    def write_half():
        with atomic("file") as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    saved("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [(x.name, x.read_text()) for x in Path().iterdir()] == [("file", "old")]
