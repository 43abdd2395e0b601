"""How long jobs tell their caller where they are. They never print."""

from collections.abc import Callable

# Called with the work done, the work in all, and a few words on how it is going.
Progress = Callable[[int, int, str], None]


def silent(done: int, total: int, note: str) -> None:
    """The `Progress` that shows nothing."""
