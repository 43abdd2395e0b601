"""A run's learning curve."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gym_bistable.physics.chain import Chain
from gym_bistable.physics.losses import describe_losses
from gym_bistable.plots.style import BLUE, GREY, ORANGE, new_figure


def plot_learning(curve: Sequence[Mapping[str, Any]], chain: Chain) -> Figure:
    column = {key: np.array([row[key] for row in curve], float) for key in curve[0]}
    x, total = column["timesteps"] / 1000, column["total"]
    figure = new_figure(7, 5)
    title = f"{chain.n} springs, {describe_losses(chain)}"
    shares, steps = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    if column["episodes"].any():
        label = "success rate, last 100 training episodes"
        shares.plot(x, 100 * column["success_rate"], color=GREY, lw=1, label=label)
    shares.plot(
        x,
        100 * column["solved"] / total,
        color=ORANGE,
        lw=3,
        label=f"solved, of {total[0]:.0f} transitions",
    )
    shares.plot(x, 100 * column["held"] / total, ".-", color=BLUE, lw=1, ms=3, label="held")
    shares.set(ylabel="share (%)", ylim=(-3, 103), title=title)
    shares.legend(frameon=False, loc="lower right")
    steps.plot(x, column["mean_steps"], ".-", color=BLUE, lw=1, ms=3)
    steps.set(
        xlabel="training steps (thousands)", ylabel="mean steps\nof those solved", ylim=(0, None)
    )
    return figure
