"""Recorded runs beside the model: the drive, the tracked masses, and the residuals."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_bistable.physics.chain import Chain
from gym_bistable.plots.style import (
    GREY,
    INK,
    MM_PER_M,
    add_shared_legend,
    new_figure,
    spring_colour,
    thinning_slice,
)

if TYPE_CHECKING:
    from gym_bistable.fitting.result import Comparison

_MAX_RECORDS = 12
_MAX_FRAMES = 5000  # drawn for one record


def plot_records(chain: Chain, records: Sequence["Comparison"], note: str = "") -> Figure:
    """Draw three panels for each record, with `note` as a second line of its title.

    If there are too many records, only those that fit worst are drawn.
    """
    records = _worst_fitting(records)
    n_columns = min(2, len(records))
    n_rows = math.ceil(len(records) / n_columns)
    figure = new_figure(2.5 + 4.5 * n_columns, 0.8 + 4.4 * n_rows)
    grid = figure.add_gridspec(3 * n_rows, n_columns, height_ratios=[1, 3, 1] * n_rows)
    for index, record in enumerate(records):
        row, column = divmod(index, n_columns)
        drive_panel = figure.add_subplot(grid[3 * row, column])
        track_panel = figure.add_subplot(grid[3 * row + 1, column], sharex=drive_panel)
        residual_panel = figure.add_subplot(grid[3 * row + 2, column], sharex=drive_panel)
        _draw_drive(drive_panel, chain, record)
        _draw_tracks(track_panel, residual_panel, chain, record)
        drive_panel.set_title(f"{_title(record)}\n{note}".strip(), parse_math=False)
    add_shared_legend(figure, figure.axes, markerscale=3, ncols=3 * n_columns)
    figure.align_ylabels()
    return figure


def _worst_fitting(records: Sequence["Comparison"]) -> list["Comparison"]:
    """Return the `_MAX_RECORDS` records with the largest residuals, in their given order."""
    largest_residuals = sorted(record.rms for record in records)[-_MAX_RECORDS:]
    return [record for record in records if record.rms >= largest_residuals[0]]


def _title(record: "Comparison") -> str:
    file_names = "+".join(Path(file).name for file in record.name.split("+"))
    return f"{file_names}, from {record.start}: {MM_PER_M * record.rms:.2g} mm rms"


def _draw_drive(axes: Axes, chain: Chain, record: "Comparison") -> None:
    """Draw the recorded force or stage command, or else the stage's own motion."""
    if not record.drive:
        stage_track = record.masses.index(chain.structure.driven)
        positions = record.modelled[:, stage_track]
        axes.plot(record.times, MM_PER_M * (positions - positions[0]), color=INK, lw=1)
        axes.set_ylabel("stage (mm)")
    elif chain.structure.stage:
        times, positions = record.drive
        axes.plot(times, MM_PER_M * (positions - positions[0]), color=INK, lw=1)
        axes.set_ylabel("command\n(mm)")
    else:
        times, forces = record.drive
        axes.plot(times, forces, color=INK, lw=1, drawstyle="steps-post")
        axes.set_ylabel("force (N)")
    axes.tick_params(labelbottom=False)


def _draw_tracks(
    track_panel: Axes, residual_panel: Axes, chain: Chain, record: "Comparison"
) -> None:
    """Draw recorded positions as dots, modelled ones as lines, and their differences below."""
    shown = thinning_slice(len(record.times), _MAX_FRAMES)
    times = record.times[shown]
    recorded = MM_PER_M * record.recorded[shown]
    residuals = MM_PER_M * record.misfit[shown]
    for track, mass in enumerate(record.masses):
        is_stage = mass >= chain.structure.free
        label = f"x{mass + 1}, the stage" if is_stage else f"x{mass + 1}"
        style = _dot_style(chain, mass)
        track_panel.plot(times, recorded[:, track], ".", ms=4, label=label, **style)
        residual_panel.plot(times, residuals[:, track], ".", ms=2, **style)

    model_lines = track_panel.plot(times, MM_PER_M * record.modelled[shown], color=INK, lw=0.7)
    model_lines[0].set_label("model, open loop")
    track_panel.set_ylabel("position (mm)")
    track_panel.tick_params(labelbottom=False)
    residual_panel.axhline(0, color=GREY, lw=0.5, zorder=0)
    residual_panel.set(xlabel="time (s)", ylabel="residual\n(mm)")


def _dot_style(chain: Chain, mass: int) -> dict[str, Any]:
    """Give a mass its cell's colour. A carrier is paler than its inner mass, and a stage grey."""
    structure = chain.structure
    style = {"color": GREY, "alpha": 0.8, "mew": 0, "rasterized": True}
    if mass < structure.free:
        style["color"] = spring_colour(structure.free_masses[mass].cell)
        has_inner_masses = structure.free > structure.cells
        if has_inner_masses and mass < structure.cells:
            style["alpha"] = 0.3
    return style
