"""The best damping: for one chain, and against mass, force and stiffness."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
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

_LAW = "$m^{1/2} k^{1/6} F_{max}^{1/3}$"
_PARAMETER_LABELS = {
    "mass": "mass $m$ (kg)",
    "max_force": "force limit $F_{max}$ (N)",
    "stiffness": "stiffness $k$ (N/m³)",
}
# The label, colour and marker for each method and each treatment of the task's scales.
_SERIES = {
    ("planner", "fixed"): ("planner, task fixed", BLUE, "o"),
    ("planner", "scaled"): ("planner, task scaled", ORANGE, "s"),
    ("agent", "fixed"): ("TD3, task fixed", GREEN, "^"),
}


def scaling_figure(minima: Rows, fits: Rows) -> Figure:
    """Draw the best damping against each parameter, and below it its ratio to the predicted law."""
    figure = new_figure(12, 6)
    law_panels, ratio_panels = figure.subplots(
        2, 3, sharex="col", sharey="row", height_ratios=[2.2, 1]
    )
    for index, (parameter, label) in enumerate(_PARAMETER_LABELS.items()):
        law_panel = law_panels[index]
        ratio_panel = ratio_panels[index]
        own_minima = select(minima, parameter=parameter)
        own_fits = select(fits, parameter=parameter)
        _draw_prediction(law_panel, own_minima, exponent=own_fits[0]["predicted"])
        ratio_panel.axhline(1, color=INK, lw=1)
        for fit in own_fits:
            rows = select(own_minima, method=fit["method"], scales=fit["scales"])
            _draw_series(law_panel, ratio_panel, rows, fit)
        _use_log_axes(law_panel)
        law_panel.legend(
            frameon=False, fontsize="small", title="exponent", alignment="left", loc="upper left"
        )
        ratio_panel.set_xlabel(label)

    low, high = law_panels[0].get_ylim()
    top = 2.5 * high  # leaves room for the legends
    law_panels[0].set(ylabel="best damping $η_c$ (kg/s)", ylim=(low, top))
    ratio_panels[0].set_ylabel("measured / predicted")
    return figure


def _draw_prediction(axes: Axes, minima: Rows, exponent: float) -> None:
    by_value = sorted(minima, key=lambda row: row["value"])
    values, predicted = columns(by_value, "value", "predicted")
    axes.plot(values, predicted, color=INK, lw=1, label=f"{_LAW}: {exponent:.3f}")


def _draw_series(law_panel: Axes, ratio_panel: Axes, minima: Rows, fit: Mapping[str, Any]) -> None:
    """Draw one method's best dampings with error bars, and a cross where it found none."""
    name, colour, marker = _SERIES[fit["method"], fit["scales"]]
    if fit["exponent"] is None:
        label = f"{name}: too few minima"
    else:
        label = f"{name}: {fit['exponent']:.3f} ± {fit['error']:.3f}"
    values, best_eta, error, predicted = columns(minima, "value", "eta_c", "error", "predicted")
    style: dict[str, Any] = {"fmt": marker, "color": colour, "mfc": "none", "capsize": 2}
    law_panel.errorbar(values, best_eta, yerr=error, label=label, **style)
    ratio_panel.errorbar(values, best_eta / predicted, yerr=error / predicted, **style)

    without_minimum = [row["value"] for row in minima if row["eta_c"] is None]
    if without_minimum:
        law_panel.plot(
            without_minimum,
            [0.03] * len(without_minimum),  # as a share of the panel's height
            "x",
            color=colour,
            transform=law_panel.get_xaxis_transform(),
            label="no minimum in the range tried",
        )


def _use_log_axes(axes: Axes) -> None:
    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        # Matplotlib's own labels run into each other on a range of about one decade.
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def damping_figure(durations: Rows, minimum: Mapping[str, Any]) -> Figure:
    """Draw the mean time to write against the damping, with its predicted and measured minima."""
    figure = new_figure(7, 4.2)
    axes = figure.subplots()
    eta, duration, n_failed = columns(durations, "eta", "mean_duration_s", "at_step_limit")
    label = f"planner, mean of {durations[0]['total']} transitions"
    axes.plot(eta, duration, "o-", color=BLUE, ms=4, label=label)

    has_failures = n_failed > 0
    if has_failures.any():
        label = "some not written, counted at the limit"
        axes.plot(eta[has_failures], duration[has_failures], "x", color=INK, ms=9, label=label)

    predicted = minimum["predicted"]
    axes.axvline(predicted, color=GREY, ls=":", label=f"{_LAW} = {predicted:.3g}")
    if minimum["eta_c"]:
        label = f"quickest: {minimum['eta_c']:.3g} ± {minimum['error']:.1g}"
        axes.axvline(minimum["eta_c"], color=ORANGE, label=label)
    axes.set(xlabel="damping η (kg/s)", ylabel="time to write (s)", xscale="log", ylim=(0, None))
    axes.legend(frameon=False)
    return figure
