"""What all pictures share: colours that the colour-blind can tell apart, and how they are saved."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.files.guard import PICTURE, check_output
from gym_bistable.files.text import PathLike, atomic

# Okabe and Ito's palette.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"

INK = "#222222"  # nearly black
GREY = "#8A8A8A"

COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, SKY)
BIT_COLOURS = (BLUE, ORANGE)
_SPRING_COLOURS = (GREEN, PURPLE, SKY, "#8C510A", "#332288", "#999933")

MM_PER_M = 1e3

Rows = Sequence[Mapping[str, Any]]  # a table, whose rows map column names to values


def spring_colour(cell: int) -> str:
    """Return the colour that a cell (counted from 0) has in every picture."""
    return _SPRING_COLOURS[cell % len(_SPRING_COLOURS)]


def select(rows: Rows, **wanted: Any) -> Rows:
    """Return the rows that have the `wanted` value in each named column."""
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def columns(rows: Rows, *names: str) -> list[Any]:
    """Return each named column as an array of floats, with NaN in place of None."""
    return [np.array([row[name] for row in rows], float) for name in names]


def thinning_slice(length: int, max_points: int) -> slice:
    """Return a slice that takes at most `max_points` evenly spaced items out of `length`."""
    return slice(None, None, 1 + length // max_points)


def spaced_indices(length: int, max_count: int) -> NDArray[np.int_]:
    """Return at most `max_count` evenly spaced indices below `length`, with the first and last."""
    return np.unique(np.linspace(0, length - 1, max_count).round().astype(int))


def add_shared_legend(figure: Figure, panels: Sequence[Axes], **options: Any) -> None:
    """Put one legend below the figure, in which each label of the `panels` appears once."""
    handles = {}
    for panel in panels:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    figure.legend(handles=handles.values(), loc="outside lower center", frameon=False, **options)


class _Picture(Figure):
    """A figure with no top or right borders, which a notebook can show without pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        for axes in self.axes:
            axes.spines[["top", "right"]].set_visible(False)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def new_figure(width: float, height: float, **options: Any) -> Figure:
    """Make a figure of this size (inches), which needs no screen and leaves pyplot alone."""
    options.setdefault("layout", "constrained")
    figure = _Picture((width, height), **options)
    FigureCanvasAgg(figure)  # the canvas attaches itself to the figure
    return figure


def save(figure: Figure, path: PathLike) -> None:
    """Save a figure atomically, in the format that the suffix of `path` names."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot draw to {path}: end the name in .png, .pdf or .svg")
    check_output(path, PICTURE)
    with atomic(path) as partial:
        figure.savefig(partial, dpi=150)
