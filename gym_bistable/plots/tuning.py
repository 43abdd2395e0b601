"""A study's history, and which settings mattered in it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from gym_bistable.files.text import PathLike
from gym_bistable.plots.style import BLUE, GREY, ORANGE, new_figure, save

Points = Sequence[tuple[int, Any]]


def plot_history(complete: Points, pruned: Points, path: PathLike) -> None:
    figure = new_figure(7, 4)
    axes = figure.subplots()
    numbers, values = np.array(complete, float).T
    if pruned:
        axes.plot(*np.array(pruned, float).T, "x", color=GREY, label="pruned, at its last cost")
    axes.plot(numbers, values, "o", color=BLUE, label="complete")
    axes.step(
        numbers, np.minimum.accumulate(values), where="post", color=BLUE, lw=1, label="best so far"
    )
    if numbers[0] == 0:
        axes.axhline(values[0], color=ORANGE, ls="--", label="the current recipe")
    axes.set(xlabel="trial", ylabel="objective (steps; lower is better)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(frameon=False, loc="outside upper center", ncols=4, fontsize="small")
    save(figure, path)


def plot_importance(importance: Mapping[str, float], path: PathLike) -> None:
    figure = new_figure(7, 4)
    axes = figure.subplots()
    axes.barh(list(importance), list(importance.values()), color=BLUE)
    axes.invert_yaxis()
    axes.set_xlabel("share of importance (Optuna's estimate, from the complete trials)")
    if not importance:
        axes.text(
            0.5, 0.5, "needs two complete trials that differ", ha="center", transform=axes.transAxes
        )
    save(figure, path)
