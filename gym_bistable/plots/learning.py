"""A run's learning curve."""

from matplotlib.figure import Figure

from gym_bistable.physics.chain import Chain
from gym_bistable.physics.losses import describe_losses
from gym_bistable.plots.style import BLUE, GREY, ORANGE, Rows, columns, new_figure


def plot_learning(curve: Rows, chain: Chain) -> Figure:
    """Draw the share of transitions written during training, above the steps that they take."""
    timesteps, episodes, success_rate = columns(curve, "timesteps", "episodes", "success_rate")
    solved, held, total, mean_steps = columns(curve, "solved", "held", "total", "mean_steps")
    thousands = timesteps / 1000
    figure = new_figure(7, 5)
    share_panel, step_panel = figure.subplots(2, sharex=True, height_ratios=[3, 2])

    if episodes.any():
        label = "success rate, last 100 training episodes"
        share_panel.plot(thousands, 100 * success_rate, color=GREY, lw=1, label=label)
    label = f"solved, of {total[0]:.0f} transitions"
    share_panel.plot(thousands, 100 * solved / total, color=ORANGE, lw=3, label=label)
    share_panel.plot(thousands, 100 * held / total, ".-", color=BLUE, lw=1, ms=3, label="held")
    title = f"{chain.n} springs, {describe_losses(chain)}"
    share_panel.set(ylabel="share (%)", ylim=(-3, 103), title=title)
    share_panel.legend(frameon=False, loc="lower right")

    step_panel.plot(thousands, mean_steps, ".-", color=BLUE, lw=1, ms=3)
    step_panel.set(
        xlabel="training steps (thousands)", ylabel="mean steps\nof those solved", ylim=(0, None)
    )
    return figure
