"""The paper's figures of the model, of learning and of protocols."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import at_rest
from gym_bistable.physics.states import Transition
from gym_bistable.physics.statics.quasistatic import SlowForcing
from gym_bistable.plots.graph import check_graph_size, draw_graph, draw_loops
from gym_bistable.plots.protocol import draw_protocol
from gym_bistable.plots.scene import Scene
from gym_bistable.plots.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    Rows,
    columns,
    new_figure,
    select,
)

_DAMPING_LABEL = "damping η (kg/s)"
_DAMPING_COLOURS = (INK, BLUE, GREEN, ORANGE, RED, PURPLE)  # by rising damping
_LEAST_LEARNING_TIME = 80  # episodes, since learning takes 80 successes among the last 100


def model_figure(chain: Chain, slow: SlowForcing) -> Figure:
    """Draw the chain at rest, above its hysteresis loops and its transition graph."""
    check_graph_size(chain)
    widths = [4.5, max(5, 2 * chain.n)]
    heights = [2.2, max(4.3, 0.17 * 2**chain.n)]
    figure = new_figure(sum(widths), sum(heights))
    top, bottom = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat

    state = slow.garden_of_eden[0] if slow.garden_of_eden else "0" * chain.n
    scene = Scene(chain, top.subplots())
    scene.draw(at_rest(chain, state)[None], target=state, command=chain.max_command, time=0.0)
    scene.heading.set_text(f"The state {state}: {chain.n} cells, and a {chain.drive} at the end")
    for artist in (*scene.target_markers, scene.target_label, scene.drive_label):
        artist.set_visible(False)

    left, right = bottom.subplots(1, 2, width_ratios=widths)
    draw_loops(left, chain, slow)
    draw_graph(right, slow)
    return figure


def learning_figure(curves: Rows, runs: Rows, paper_curve: Rows, base_eta: float) -> Figure:
    """Compare learning from nothing with transfer from the damping `base_eta` (kg/s)."""
    figure = new_figure(11, 7.5)
    (fresh_panel, transfer_panel), (recipe_panel, time_panel) = figure.subplots(2, 2)
    etas = sorted({run["eta"] for run in runs})
    fresh_curves = _with_origin(curves, "nothing")
    transfer_curves = _with_origin(curves, "transfer")
    _draw_rates_by_damping(fresh_panel, fresh_curves, etas, "a) From nothing")
    _draw_rates_by_damping(
        transfer_panel, transfer_curves, etas, f"b) Transferred from η = {base_eta:g}"
    )

    _draw_success_rates(recipe_panel, select(fresh_curves, eta=base_eta), BLUE, "our plain recipe")
    _draw_success_rates(recipe_panel, paper_curve, ORANGE, "the paper's recipe")
    recipe_panel.set(xscale="log", xlim=(50, None))
    recipe_panel.set_title(f"c) Two recipes at η = {base_eta:g}", loc="left")
    recipe_panel.legend(frameon=False, fontsize="small", loc="lower right")

    _draw_learning_times(time_panel, runs)
    return figure


def _with_origin(rows: Rows, origin: str) -> Rows:
    """Return the rows of the runs that started from "nothing", or from a "transfer"."""
    return [row for row in rows if row["from"] == origin]


def _draw_success_rates(axes: Axes, curves: Rows, colour: str, label: str) -> None:
    """Draw the success rate against episodes, with one line for each seed."""
    seeds = sorted({row.get("seed", 0) for row in curves})
    for seed in seeds:
        curve = [row for row in curves if row.get("seed", 0) == seed]
        episodes, success_rate = columns(curve, "episodes", "success_rate")
        legend_label = label if seed == 0 else None
        axes.plot(episodes, 100 * success_rate, color=colour, lw=1.2, label=legend_label)
    axes.set(xlabel="episodes", ylabel="success rate (%)", ylim=(-3, 103))


def _draw_rates_by_damping(axes: Axes, curves: Rows, etas: Sequence[float], title: str) -> None:
    for eta, colour in zip(etas, _DAMPING_COLOURS, strict=False):
        _draw_success_rates(axes, select(curves, eta=eta), colour, f"η = {eta:g}")
    axes.set_title(title, loc="left")
    axes.legend(
        frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), title="kg/s"
    )


def _draw_learning_times(axes: Axes, runs: Rows) -> None:
    """Draw the episodes that each run took to learn, against its damping."""
    offset = 0.008 * max(run["eta"] for run in runs)  # keeps the two kinds of marker apart
    for origin, label, colour, marker, shift in (
        ("nothing", "from nothing, each seed", BLUE, "o", -offset),
        ("transfer", "transferred, each seed", ORANGE, "s", offset),
    ):
        own_runs = _with_origin(runs, origin)
        eta, learning_time, episodes = columns(own_runs, "eta", "learning_time", "episodes")
        axes.plot(eta + shift, learning_time, marker, color=colour, ms=5, label=label)
        never_learned = np.isnan(learning_time)
        if never_learned.any():
            axes.plot(
                eta[never_learned] + shift,
                episodes[never_learned],
                "^",
                color=colour,
                mfc="none",
                label="not within these episodes",
            )
    axes.axhline(_LEAST_LEARNING_TIME, color=GREY, ls=":", label="the least possible")
    axes.set(xlabel=_DAMPING_LABEL, ylabel="episodes until 80% success", yscale="log")
    axes.set_title("d) Learning time", loc="left")
    axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def four_springs_figure(
    chain: Chain, transition: Transition, curves: Rows, trace: Rows, holds: bool
) -> Figure:
    """Draw the learning `curves` beside the `trace` of one protocol of the trained agent."""
    figure = new_figure(11, 1.2 + 1.05 * chain.n)
    left, right = figure.subfigures(1, 2, squeeze=False).flat

    learning = left.subplots()
    _draw_success_rates(learning, curves, GREY, "success in the last 100 training episodes")
    held_curves = [{**row, "success_rate": row["held"] / row["total"]} for row in curves]
    _draw_success_rates(learning, held_curves, BLUE, f"held, of {curves[0]['total']} transitions")
    learning.set_ylabel("share (%)")
    learning.set_title(f"a) TD3 at η = {chain.eta:g} kg/s, a line for each seed", loc="left")
    learning.legend(frameon=False, loc="lower right")

    panels = right.subplots(chain.n + 1, sharex=True)
    _draw_trace(panels, chain, trace, f"b) {' → '.join(transition)}", holds)
    _add_wells_legend(right, spring_panel=panels[1])
    return figure


def _draw_trace(panels: Any, chain: Chain, trace: Rows, title: str, holds: bool) -> None:
    """Draw a protocol's force and each spring's deformation, on n + 1 panels."""
    times, forces = columns(trace, "time_s", "force_N")
    spring_columns = [f"u{cell + 1}_m" for cell in range(chain.n)]
    deformations = np.transpose(columns(trace, *spring_columns))
    draw_protocol(panels, chain, times, commands=forces[:-1], states=deformations)
    if not holds:
        title += ": this agent fails to write it"
    panels[0].set_title(title, loc="left")


def _add_wells_legend(subfigure: SubFigure, spring_panel: Axes) -> None:
    handles, labels = spring_panel.get_legend_handles_labels()
    subfigure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)


def protocols_figure(
    chain: Chain, transition: Transition, traces: Rows, durations: Rows, etas: Sequence[float]
) -> Figure:
    """Compare the protocols at the dampings `etas`, and draw the first and last in full."""
    figure = new_figure(12, 5.6 + 1.05 * chain.n)
    heights = [4.2, 1.4 + 1.05 * chain.n]
    top, bottom = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat
    panels = top.subplot_mosaic([["a", "a", "d"], ["b", "c", "d"]])
    for letter, column, label, title in (
        ("a", "force_N", "force (N)", f"TD3 agents, {' → '.join(transition)}"),
        ("b", "force_times_elongation_J", "energy (J)", "Force × elongation"),
        ("c", "work_J", "energy (J)", "Work done"),
    ):
        _draw_column_by_damping(panels[letter], traces, column, etas)
        panels[letter].set(xlabel="time (s)", ylabel=label)
        panels[letter].set_title(f"{letter}) {title}", loc="left")
    panels["a"].legend(
        frameon=False, fontsize="small", ncols=4, loc="lower right", bbox_to_anchor=(1, 0.97)
    )
    _draw_durations(panels["d"], durations)

    grid = bottom.subplots(chain.n + 1, 2, sharex="col", sharey="row")
    for letter, eta, own_panels in (("e", etas[0], grid[:, 0]), ("f", etas[-1], grid[:, 1])):
        holds = select(durations, method="agent", eta=eta)[0]["holds"]
        title = f"{letter}) η = {eta:g} kg/s"
        _draw_trace(own_panels, chain, select(traces, eta=eta), title, holds)
    _add_wells_legend(bottom, spring_panel=grid[1, 0])
    return figure


def _draw_column_by_damping(axes: Axes, traces: Rows, column: str, etas: Sequence[float]) -> None:
    """Draw one column of the traces against time, with a line for each damping."""
    drawstyle = "steps-post" if column == "force_N" else "default"
    for eta, colour in zip(etas, _DAMPING_COLOURS, strict=False):
        times, values = columns(select(traces, eta=eta), "time_s", column)
        axes.plot(times, values, color=colour, drawstyle=drawstyle, lw=1.2, label=f"η = {eta:g}")


def _draw_durations(axes: Axes, durations: Rows) -> None:
    """Draw each method's duration against the damping, with a star at its minimum."""
    for method, label, colour, marker in (
        ("agent", "TD3", BLUE, "o-"),
        ("planner", "planner", INK, ".-"),
    ):
        rows = select(durations, method=method)
        eta, duration, holds = columns(rows, "eta", "duration_s", "holds")
        held_duration = np.where(holds, duration, np.nan)
        axes.plot(eta, held_duration, marker, color=colour, ms=4, lw=1, label=label)
        failed = holds == 0
        if failed.any():
            axes.plot(eta[failed], duration[failed], "x", color=colour, label=f"{label}: not held")
        if holds.any():
            best = np.nanargmin(held_duration)
            best_label = f"its minimum, η = {eta[best]:g}"
            axes.plot(eta[best], duration[best], "*", color=colour, ms=13, label=best_label)
    axes.set(xlabel=_DAMPING_LABEL, ylabel="duration (s)", ylim=(0, None))
    axes.set_title("d) Duration", loc="left")
    axes.legend(frameon=False, fontsize="small")
