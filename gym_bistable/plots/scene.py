"""The chain itself, frame by frame: for the environments' rendering and for animations."""

from typing import Any

import numpy as np
from matplotlib.patches import FancyArrowPatch
from numpy.typing import NDArray
from PIL import Image

from gym_bistable.files.text import PathLike, atomic
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.kernels import Floats
from gym_bistable.physics.states import state_of
from gym_bistable.plots.style import BIT_COLOURS, GREEN, GREY, INK, RED, new_figure

MAX_FRAMES = 400

_COIL = np.array([0, 0, *[1, -1] * 5, 0, 0]) * 0.16


class Scene:
    """A schematic. Each spring is drawn longer than it is, by as much as it can be compressed.

    Real deformations exceed the springs' lengths, and masses drawn to scale would pass through
    one another. Differences of position are to scale.
    """

    def __init__(self, chain: Chain, axes: Any = None) -> None:
        self.chain = chain
        swing = (4 * chain.max_force / chain.stiffness) ** (1 / 3)
        self.pitch = max(*chain.delta0, *chain.delta1) + 1.1 * max(swing, chain.start_margin)
        if axes is None:
            figure = new_figure(max(8, min(16, 1.6 * chain.n)), 2.4, dpi=100, layout=None)
            axes = figure.add_axes((0, 0, 1, 1))
        self.axes, n = axes, chain.n
        axes.set(xlim=(-0.15, 1.5 * n + 0.9), ylim=(-1, 1.1))
        axes.axis("off")
        axes.axvspan(-0.15, 0, 0.2, 0.75, color=GREY, lw=0)
        self.coils = [axes.plot([], [], lw=2)[0] for _ in range(n)]
        size = min(24, 130 / n)
        (self.masses,) = axes.plot([], [], "s", color=INK, ms=size)
        (self.goals,) = axes.plot([], [], "^", color=GREEN, ms=size / 2.5)
        style = {"ha": "center", "size": min(15, 150 / n), "weight": "bold"}
        self.bits = [axes.text(0, 0.3, "", **style) for _ in range(n)]
        self.arrow = axes.add_patch(
            FancyArrowPatch((0, 0), (1, 0), color=RED, mutation_scale=18, shrinkA=0, shrinkB=0)
        )
        place = {"transform": axes.transAxes, "family": "monospace", "size": 12}
        self.heading = axes.text(0.02, 0.87, "", color=INK, **place)
        self.goal_label = axes.text(0.02, 0.05, "", color=GREEN, **place)
        self.force_label = axes.text(0.98, 0.05, "", color=RED, ha="right", **place)

    def draw(self, deformations: Floats, target: str, force: float, time: float) -> None:
        x = np.cumsum([0, *(1 + deformations / self.pitch)])
        state = state_of(deformations)
        for i, (coil, label) in enumerate(zip(self.coils, self.bits, strict=True)):
            colour = BIT_COLOURS[int(state[i])]
            coil.set(data=(np.linspace(x[i], x[i + 1], len(_COIL)), _COIL), color=colour)
            label.set(x=(x[i] + x[i + 1]) / 2, text=state[i], color=colour)
        self.masses.set_data(x[1:], np.zeros(self.chain.n))
        goals = np.cumsum(1 + self.chain.rest(target) / self.pitch)
        self.goals.set_data(goals, np.full(self.chain.n, -0.3))
        share = force / self.chain.max_force
        self.arrow.set_positions((x[-1], -0.52), (x[-1] + 0.6 * share, -0.52))
        self.arrow.set_visible(abs(share) > 0.02)
        self.heading.set_text(f"state {state}   t = {time:.4g} s")
        self.goal_label.set_text(f"▲ target {target}")
        self.force_label.set_text(f"force {force:+.3g} N")

    def frame(
        self, deformations: Floats, target: str, force: float, time: float
    ) -> NDArray[np.uint8]:
        """The picture as (height, width, 3)."""
        self.draw(deformations, target, force, time)
        canvas = self.axes.figure.canvas
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def animate(
    chain: Chain, times: Floats, forces: Any, states: Floats, target: str, path: PathLike
) -> None:
    """A GIF at ten frames a second, which pauses at both ends."""
    scene, forces = Scene(chain), np.append(forces, 0.0)
    shown = np.unique(np.linspace(0, len(times) - 1, MAX_FRAMES).round().astype(int))
    first, *rest = (
        Image.fromarray(scene.frame(states[t, : chain.n], target, forces[t], times.item(t)))
        for t in shown
    )
    durations = [700, *[100] * (len(rest) - 1), 1500] if rest else 1500
    with atomic(path) as partial:
        first.save(partial, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
