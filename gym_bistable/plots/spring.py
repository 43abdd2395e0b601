"""A measured spring: the data, the smooth law, and their residuals."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_bistable.descriptions.measured import Spring
from gym_bistable.files.table import Table
from gym_bistable.plots.style import (
    BIT_COLOURS,
    GREEN,
    GREY,
    INK,
    MM_PER_M,
    RED,
    SKY,
    new_figure,
    thinning_slice,
)

_MAX_POINTS = 20_000


def plot_spring(spring: Spring) -> Figure:
    """Draw the measured force against extension with the smooth law, above the residuals."""
    figure = new_figure(7.5, 5.6)
    force_panel, residual_panel = figure.subplots(2, sharex=True, height_ratios=[4, 1])
    _draw_data(force_panel, residual_panel, spring)
    _draw_law(force_panel, spring)
    _mark_equilibria(force_panel, spring)
    _mark_switching_fields(force_panel, spring)
    for panel in (force_panel, residual_panel):
        panel.axhline(0, color=GREY, lw=0.5, zorder=0)

    name = Path(spring.table.name).name
    if spring.cycles > 1:
        name += f", cycle {spring.cycle} of {spring.cycles}"
    force_panel.set_title(f"{name}: residual {spring.residual:.2g} N rms", parse_math=False)
    force_panel.set_ylabel("force (N)")
    residual_panel.set(xlabel="extension (mm)", ylabel="data − law (N)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.align_ylabels()
    return figure


def plot_rows(table: Table) -> Figure:
    """Draw the raw rows of a table that was refused as a spring, joined in their order."""
    figure = new_figure(7.5, 4.5)
    axes = figure.subplots()
    shown = thinning_slice(len(table.lines), _MAX_POINTS)
    extensions = MM_PER_M * table.values["extension"][shown]
    forces = table.values["force"][shown]
    axes.plot(extensions, forces, ".-", color=SKY, ms=3, lw=0.5, rasterized=True)
    axes.axhline(0, color=GREY, lw=0.5, zorder=0)
    axes.set(xlabel="extension (mm)", ylabel="force (N)")
    axes.set_title(f"{Path(table.name).name}: refused", parse_math=False)
    return figure


def _draw_data(force_panel: Axes, residual_panel: Axes, spring: Spring) -> None:
    """Draw the measured points, in grey where the law was not fitted to them."""
    shown = thinning_slice(len(spring.forces), _MAX_POINTS)
    extensions = MM_PER_M * spring.extensions[shown]
    forces = spring.forces[shown]
    residuals = spring.residuals[shown]
    used = spring.used[shown]
    dots: dict[str, Any] = {"ms": 5 if len(forces) < 300 else 3, "rasterized": True}
    force_panel.plot(extensions[used], forces[used], ".", color=SKY, label="data", **dots)
    if not used.all():
        force_panel.plot(
            extensions[~used], forces[~used], ".", color=GREY, label="left out", zorder=1, **dots
        )
    residual_panel.plot(extensions[used], residuals[used], ".", color=SKY, **dots)


def _draw_law(axes: Axes, spring: Spring) -> None:
    """Draw the smooth law, dashed where it reaches beyond the measured extensions."""
    curve = spring.curve
    low, high = spring.measured
    extensions = np.linspace(low, high, 1000)
    forces = curve.load(extensions - curve.barrier)
    axes.plot(MM_PER_M * extensions, forces, color=INK, lw=1.2, label="smooth law")

    label = "extrapolated"
    for begin, end in ((curve.extensions[0], low), (high, curve.extensions[-1])):
        if begin < end:
            extensions = np.linspace(begin, end, 100)
            forces = curve.load(extensions - curve.barrier)
            axes.plot(MM_PER_M * extensions, forces, "--", color=RED, lw=1.2, label=label)
            axes.axvspan(MM_PER_M * begin, MM_PER_M * end, color=RED, alpha=0.08, lw=0)
            label = ""  # the legend names it only once


def _mark_equilibria(axes: Axes, spring: Spring) -> None:
    """Mark the two wells and the barrier, at the preload if there is one."""
    load = 0.0
    if spring.preload:
        load = float(spring.switching_fields.mean())
        axes.axhline(load, color=GREY, ls=":", lw=1, label=f"under a preload of {load:.3g} N")
    for bit, well in enumerate(spring.wells):
        marker = "s" if bit else "o"
        label = f"well of bit {bit}: {spring.in_mm(well)} mm"
        axes.plot(MM_PER_M * well, load, marker, color=BIT_COLOURS[bit], ms=7, label=label)
    label = f"barrier: {spring.in_mm(spring.barrier)} mm"
    axes.plot(MM_PER_M * spring.barrier, load, "o", color=INK, mfc="white", ms=7, label=label)


def _mark_switching_fields(axes: Axes, spring: Spring) -> None:
    """Mark the two forces at which the spring snaps."""
    for index, (name, marker) in enumerate((("F−", "v"), ("F+", "^"))):
        extension = spring.curve.turning_points[index] + spring.barrier
        force = spring.switching_fields[index]
        label = f"{name}: {force:.3g} N"
        axes.plot(MM_PER_M * extension, force, marker, color=GREEN, ms=7, label=label)
