"""A fit: each record beside the model, and what is left between them."""

from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gym_bistable.plots.style import COLOURS, GREY, INK, new_figure

if TYPE_CHECKING:
    from gym_bistable.fitting.result import Comparison, Fit

_MOST_RECORDS, _MOST_FRAMES = 12, 5000
_COLOURS = (*COLOURS, GREY)


def plot_fit(fit: "Fit") -> Figure:
    """Of more than twelve records, it shows the twelve that fit worst."""
    worst = sorted(record.rms for record in fit.records)[-_MOST_RECORDS:][0]
    records = [record for record in fit.records if record.rms >= worst]
    across = min(2, len(records))
    down = -(-len(records) // across)
    figure = new_figure(2 + 4.5 * across, 0.6 + 3.6 * down)
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    for i, record in enumerate(records):
        row, column = divmod(i, across)
        main = figure.add_subplot(grid[2 * row, column])
        _draw(record, main, figure.add_subplot(grid[2 * row + 1, column], sharex=main))
    masses = sorted({mass for record in records for mass in record.masses})
    keys = [Line2D([], [], color=_colour(i), lw=3, label=f"x{i + 1}, recorded") for i in masses]
    keys.append(Line2D([], [], color=INK, lw=0.8, label="fitted model, run blind"))
    figure.legend(
        handles=keys, loc="outside lower center", ncols=2 + 2 * (across > 1), frameon=False
    )
    figure.align_ylabels()
    return figure


def _colour(mass: int) -> str:
    return _COLOURS[mass % len(_COLOURS)]


def _draw(record: "Comparison", main: Axes, below: Axes) -> None:
    some = slice(None, None, 1 + len(record.times) // _MOST_FRAMES)
    times, misfit = record.times[some], record.misfit[some]
    for i, mass in enumerate(record.masses):
        main.plot(
            times,
            1e3 * record.recorded[some, i],
            ".",
            color=_colour(mass),
            ms=4,
            alpha=0.6,
            mew=0,
            rasterized=True,
        )
        below.plot(
            times, 1e3 * misfit[:, i], ".", color=_colour(mass), ms=2, mew=0, rasterized=True
        )
    main.plot(times, 1e3 * record.modelled[some], color=INK, lw=0.7)
    title = f"{Path(record.name).name}, from {record.start}: {1e3 * record.rms:.2g} mm rms"
    main.set_title(title, parse_math=False)
    main.set_ylabel("position (mm)")
    main.tick_params(labelbottom=False)
    below.axhline(0, color=GREY, lw=0.5, zorder=0)
    below.set(xlabel="time (s)", ylabel="misfit (mm)")
