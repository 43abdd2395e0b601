"""The settings with which a figure is computed, and the saving of its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gym_bistable.files.guard import Kind, check_output
from gym_bistable.files.text import write_csv
from gym_bistable.paper.sweep import Sweeper
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Transition
from gym_bistable.plots.style import GREY, save

Row = dict[str, Any]


class Findings(dict[str, Any]):
    """The dict of a figure's main numbers, which `figure` returns.

    Attributes:
        picture: The Matplotlib figure.
    """

    picture: Figure


@dataclass
class Request:
    """One figure's settings. It saves the figure's files in `folder`, and lists them in `files`."""

    name: str
    chain: Chain
    full: bool
    transition: Transition
    folder: Path
    sweeper: Sweeper
    files: list[str] = field(default_factory=list)
    picture: Figure = field(init=False)

    def _register_file(self, ending: str) -> Path:
        """Return the path of the figure's file with this `ending`, and add it to `files`."""
        # A quick run never replaces the files of a full one.
        stem = self.name if self.full else f"{self.name}-quick"
        path = self.folder / f"{stem}{ending}"
        self.files.append(str(path))
        return path

    def save_table(self, label: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Save `rows` as a CSV file with `label` in its name, and a column for every key."""
        columns = list(dict.fromkeys(key for row in rows for key in row))
        path = self._register_file(f"-{label}.csv")
        # An existing file is replaced only if it begins as this table does.
        first_heading = columns[0] if columns else ""
        check_output(path, Kind("table of results", first_heading.encode()))
        cells = [[_format_cell(row.get(key)) for key in columns] for row in rows]
        write_csv(path, columns, cells)

    def save_picture(self, figure: Figure) -> None:
        """Save `figure` as a PNG and a PDF, with a warning in its title after a quick run."""
        self.picture = figure
        if not self.full:
            figure.suptitle(
                "Quick setting: few points and short runs. Use --full for results.", color=GREY
            )
        for ending in (".png", ".pdf"):
            save(figure, self._register_file(ending))


def _format_cell(value: Any) -> Any:
    return f"{value:.6g}" if isinstance(value, float) else value


def without_keys(row: Mapping[str, Any], *keys: str) -> Row:
    """Return a copy of `row` that lacks `keys`."""
    return {key: value for key, value in row.items() if key not in keys}
