"""The best damping: for one chain, and against mass, force and stiffness."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from gym_bistable.plots.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    Rows,
    columns,
    new_figure,
    select,
)

_AXES = {
    "mass": "mass $m$ (kg)",
    "max_force": "force limit $F_{max}$ (N)",
    "stiffness": "stiffness $k$ (N/m³)",
}
_SERIES = {
    ("planner", "fixed"): ("planner, task fixed", BLUE, "o"),
    ("planner", "scaled"): ("planner, task scaled", ORANGE, "s"),
    ("agent", "fixed"): ("TD3, task fixed", GREEN, "^"),
}


def scaling_figure(minima: Rows, fits: Rows) -> Figure:
    """Above, the law. Below, the same points divided by it, where a bend shows."""
    figure = new_figure(12, 6)
    grid = figure.subplots(2, 3, sharex="col", sharey="row", height_ratios=[2.2, 1])
    for (law, ratio), (name, label) in zip(grid.T, _AXES.items(), strict=True):
        own, own_fits = select(minima, parameter=name), select(fits, parameter=name)
        predicted = f"$m^{{1/2}} k^{{1/6}} F_{{max}}^{{1/3}}$: {own_fits[0]['predicted']:.3f}"
        law.plot(
            *columns(sorted(own, key=lambda x: x["value"]), "value", "predicted"),
            color=INK,
            lw=1,
            label=predicted,
        )
        ratio.axhline(1, color=INK, lw=1)
        for fit in own_fits:
            text, colour, marker = _SERIES[fit["method"], fit["scales"]]
            rows = select(own, method=fit["method"], scales=fit["scales"])
            x, y, error, scale = columns(rows, "value", "eta_c", "error", "predicted")
            slope = (
                "too few minima"
                if fit["exponent"] is None
                else f"{fit['exponent']:.3f} ± {fit['error']:.3f}"
            )
            style = {"fmt": marker, "color": colour, "mfc": "none", "capsize": 2}
            law.errorbar(x, y, error, label=f"{text}: {slope}", **style)
            ratio.errorbar(x, y / scale, error / scale, **style)
            if lost := [row["value"] for row in rows if row["eta_c"] is None]:
                edge = law.get_xaxis_transform()
                law.plot(
                    lost,
                    [0.03] * len(lost),
                    "x",
                    color=colour,
                    transform=edge,
                    label="no minimum in the range tried",
                )
        law.set(xscale="log", yscale="log")
        for axis in (law.xaxis, law.yaxis):
            # Matplotlib's own labels run into each other on a range of about one decade.
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        law.legend(
            frameon=False, fontsize="small", title="exponent", alignment="left", loc="upper left"
        )
        ratio.set_xlabel(label)
    low, high = grid[0, 0].get_ylim()
    grid[0, 0].set(ylabel="best damping $η_c$ (kg/s)", ylim=(low, 2.5 * high))
    grid[1, 0].set_ylabel("measured / predicted")
    return figure


def damping_figure(rows: Rows, minimum: Mapping[str, Any]) -> Figure:
    figure = new_figure(7, 4.2)
    axes = figure.subplots()
    eta, time, missed = columns(rows, "eta", "mean_duration_s", "at_step_limit")
    axes.plot(
        eta, time, "o-", color=BLUE, ms=4, label=f"planner, mean of {rows[0]['total']} transitions"
    )
    if missed.any():
        axes.plot(
            eta[missed > 0],
            time[missed > 0],
            "x",
            color=INK,
            ms=9,
            label="some not written, counted at the limit",
        )
    axes.axvline(
        minimum["predicted"],
        color=GREY,
        ls=":",
        label=f"$m^{{1/2}} k^{{1/6}} F_{{max}}^{{1/3}}$ = {minimum['predicted']:.3g}",
    )
    if minimum["eta_c"]:
        axes.axvline(
            minimum["eta_c"],
            color=ORANGE,
            label=f"quickest: {minimum['eta_c']:.3g} ± {minimum['error']:.1g}",
        )
    axes.set(xlabel="damping η (kg/s)", ylabel="time to write (s)", xscale="log", ylim=(0, None))
    axes.legend(frameon=False)
    return figure
