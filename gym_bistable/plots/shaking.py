"""The sinusoidal shaking that switches each cell, beside the most that the drive can give."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.statics.cells import CellFigures
from gym_bistable.plots.style import GREY, INK, spring_colour


def draw_shaking(axes: Axes, chain: Chain, cells: list[CellFigures]) -> None:
    """Draw a shaker's performance chart, with an estimate of each cell's threshold in it."""
    resonances = {
        index: (cell.frequency, cell.damping_ratio, abs(cell.switching_command[1]))
        for index, cell in enumerate(cells)
        if cell.frequency and cell.damping_ratio is not None and cell.switching_command
    }
    natural_frequencies = [frequency for frequency, _, _ in resonances.values()]
    if not natural_frequencies:
        natural_frequencies = [1 / chain.scales.swing_time]
    frequencies = np.geomspace(min(natural_frequencies) / 5, 3 * max(natural_frequencies), 400)

    for index, (frequency, damping_ratio, static_threshold) in resonances.items():
        # The threshold at zero frequency, divided by the gain of a linear oscillator.
        ratio = frequencies / frequency
        threshold = static_threshold * np.hypot(1 - ratio**2, 2 * damping_ratio * ratio)
        label = f"spring {index + 1}: {frequency:.3g} Hz, ζ = {damping_ratio:.2g}"
        axes.plot(frequencies, threshold, color=spring_colour(index), label=label)
    strongest = _strongest_sine(chain, frequencies)
    axes.plot(frequencies, strongest, color=INK, ls="--", label="the drive's limits")

    static_thresholds = [threshold for _, _, threshold in resonances.values()]
    commands = [chain.max_command, *static_thresholds]
    bottom = min(commands) / 10
    top = 3 * max(commands)
    axes.fill_between(frequencies, strongest, top, color=GREY, alpha=0.2, lw=0)
    drive = chain.model.drive
    axes.set(xscale="log", yscale="log", xlim=frequencies[[0, -1]], ylim=(bottom, top))
    axes.set(xlabel="frequency (Hz)", ylabel=f"peak {drive.command} ({drive.unit})")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.set_title(
        "The steady sine that shakes a cell out of bit 0\n"
        "(a linear estimate for each cell alone; grey is beyond the drive)",
        fontsize="medium",
    )
    axes.legend(frameon=False, fontsize="small", loc="lower right")


def _strongest_sine(chain: Chain, frequencies: Floats) -> Floats:
    """Return the largest peak command at each frequency (Hz), within all of the drive's limits."""
    angular = 2 * np.pi * frequencies
    bounds = [np.full(len(angular), chain.max_command)]
    if chain.travel:
        bounds.append(np.ptp(chain.travel) / 2 * angular**2)
    if chain.max_speed:
        bounds.append(chain.max_speed * angular)
    if chain.max_jerk:
        bounds.append(chain.max_jerk / angular)
    return np.min(bounds, axis=0)
