"""How long jobs tell their caller where they are. They never print by themselves."""

from collections.abc import Callable

# Called with the work done, the work in all (0 if unknown), and a few words on how it is going.
Progress = Callable[[int, int, str], None]


def silent(done: int, total: int, note: str) -> None:
    """Show nothing. This is the default `Progress`."""


def progress_bar(label: str = "") -> Progress:
    """Make a progress bar for a terminal or a notebook.

    Args:
        label: The text in front of the bar.

    Returns:
        A function to pass as `progress=` to any long call, such as `train` or `evaluate`.
    """
    from tqdm.auto import tqdm

    bar = tqdm(desc=label, bar_format="{l_bar}{bar}| {elapsed}{postfix}", miniters=0, leave=False)

    def show(done: int, total: int, note: str) -> None:
        bar.total = total or None
        bar.set_postfix_str(note, refresh=False)
        bar.update(done - bar.n)

    return show
