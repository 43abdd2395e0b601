"""A study's history, and which settings mattered in it."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from gym_bistable.plots.style import BLUE, GREY, ORANGE, new_figure

Points = Sequence[tuple[int, float | None]]  # each trial's number and objective


def plot_study(complete: Points, pruned: Points, importance: Mapping[str, float]) -> Figure:
    """Draw a study's history beside the importance of its settings."""
    figure = new_figure(12, 4)
    left, right = figure.subfigures(1, 2, squeeze=False).flat
    draw_history(left, complete, pruned)
    draw_importance(right, importance)
    return figure


def draw_history(figure: Figure | SubFigure, complete: Points, pruned: Points) -> None:
    """Draw each trial's objective, and the best so far."""
    axes = figure.subplots()
    numbers, values = np.array(complete, float).T
    if pruned:
        pruned_numbers, last_costs = np.array(pruned, float).T
        axes.plot(pruned_numbers, last_costs, "x", color=GREY, label="pruned, at its last cost")
    axes.plot(numbers, values, "o", color=BLUE, label="complete")
    best_so_far = np.minimum.accumulate(values)
    axes.step(numbers, best_so_far, where="post", color=BLUE, lw=1, label="best so far")
    if numbers[0] == 0:  # trial 0 runs the recipe unchanged
        axes.axhline(values[0], color=ORANGE, ls="--", label="the current recipe")
    axes.set(xlabel="trial", ylabel="objective (steps; lower is better)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(frameon=False, loc="outside upper center", ncols=4, fontsize="small")


def draw_importance(figure: Figure | SubFigure, importance: Mapping[str, float]) -> None:
    """Draw a bar for the importance of each setting."""
    axes = figure.subplots()
    axes.barh(list(importance), list(importance.values()), color=BLUE)
    axes.invert_yaxis()
    axes.set_xlabel("share of importance (Optuna's estimate, from the complete trials)")
    if not importance:
        axes.text(
            0.5, 0.5, "needs two complete trials that differ", ha="center", transform=axes.transAxes
        )
