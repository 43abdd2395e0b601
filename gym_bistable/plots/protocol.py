"""A protocol: the force, and each spring's deformation against its two wells."""

from typing import Any

import numpy as np

from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.kernels import Floats
from gym_bistable.plots.style import BIT_COLOURS, GREY, INK, RED, new_figure, save


def plot_protocol(
    chain: Chain, times: Floats, forces: Any, states: Floats, title: str, path: PathLike
) -> None:
    """`times` (T + 1,) bound the T `forces`; `states` is (T + 1, 2n)."""
    figure = new_figure(7, 1.9 + 1.05 * chain.n)
    axes = figure.subplots(chain.n + 1, sharex=True)
    draw_protocol(axes, chain, times, forces, states)
    axes[0].set_title(title)
    figure.legend(
        *axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.align_ylabels()
    save(figure, path)


def draw_protocol(axes: Any, chain: Chain, times: Floats, forces: Any, states: Floats) -> None:
    """Onto n + 1 axes: the force first."""
    axes[0].axhline(0, color=GREY, lw=0.5)
    held = np.append(forces, forces[-1] if len(forces) else 0.0)
    axes[0].plot(times, held, drawstyle="steps-post", color=RED)
    axes[0].set(ylabel="force (N)", ylim=(-1.15 * chain.max_force, 1.15 * chain.max_force))
    for i, panel in enumerate(axes[1:]):
        for bit, well in enumerate((-chain.delta0[i], chain.delta1[i])):
            panel.axhline(
                1000 * well, color=BIT_COLOURS[bit], ls=("--", ":")[bit], label=f"well of bit {bit}"
            )
        panel.axhline(0, color=GREY, lw=0.5, label="barrier")
        panel.plot(times, 1000 * states[:, i], color=INK)
        panel.plot(times[[0, -1]], 1000 * states[[0, -1], i], "o", color=INK, ms=4)
        panel.set_ylabel(f"$u_{{{i + 1}}}$ (mm)")
    axes[-1].set_xlabel("time (s)")
