"""A protocol: the drive, and each spring's deformation against its wells and its limits."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.limits import (
    Breach,
    between_steps,
    crossed_springs,
    guessed_springs,
)
from gym_bistable.physics.dynamics.motion import braking, extensions, stage_position
from gym_bistable.physics.laws import Curve
from gym_bistable.physics.states import state_of
from gym_bistable.plots.style import BIT_COLOURS, GREY, INK, RED, new_figure, spring_colour

_RING_DOWN = 0.5  # of a protocol's own time, for which the motion after it is shown
_MOST_NAMED = 6  # cells in a legend
_MOST_DRIVES = 24  # of a batch, in one picture


def plot_protocol(
    chain: Chain,
    start: Floats,
    drawn: tuple[Floats, ArrayLike],
    played: tuple[Floats, ArrayLike],
    title: str,
    breach: Breach | None,
    ring_down: Floats | None = None,
) -> Figure:
    """Draw every substep from the state `start` on, and then the motion with the drive off.

    `drawn` and `played` are each T + 1 times and the T commands between them: those that are shown,
    and those that move the chain. `ring_down` has a command for each control step after them.
    """
    structure = chain.structure
    end = played[0][-1]
    clock, states = _fine_motion(chain, start, played, ring_down)
    has_couplings = bool(structure.cells_of("coupling"))
    has_load_limits = any(part.max_load < np.inf for part in chain.parts)
    count = 1 + 2 * structure.stage + chain.n + has_couplings + has_load_limits
    figure = new_figure(7.5, 1.1 + 1.05 * count)
    axes = list(figure.subplots(count, sharex=True))

    panels = iter(axes)
    if structure.stage:
        _draw_stage(next(panels), next(panels), chain, clock, states)
    _draw_command(next(panels), chain, np.append(drawn[0], clock[-1]), np.append(drawn[1], 0.0))
    _draw_springs([next(panels) for _ in chain.parts], chain, clock, states)
    if has_couplings:
        _draw_couplings(next(panels), chain, clock, states)
    if has_load_limits:
        _draw_loads(next(panels), chain, clock, states)

    for panel in axes:
        panel.axvspan(end, clock[-1], color=GREY, alpha=0.12, lw=0, label="drive off")
    if breach:
        title += "\n" + str(breach).replace(", reaching", ",\nreaching")
        for panel in axes:
            panel.axvline(breach.time, color=RED, lw=1)
    _finish(figure, axes, title)
    return figure


def plot_drives(
    chain: Chain, times: Floats, commands: Floats, states: Floats, title: str
) -> Figure:
    """Overlay the `commands` (B, T) and `states` (B, T + 1, S) of many drives."""
    shown = np.unique(np.linspace(0, len(commands) - 1, _MOST_DRIVES).round().astype(int))
    if len(shown) < len(commands):
        title += f"\n{len(shown)} of them are shown"
    colours = ScalarMappable(Normalize(0, len(commands) - 1), "viridis")
    figure = new_figure(7.5, 1.1 + 1.2 * (chain.n + 1))
    axes = list(figure.subplots(chain.n + 1, sharex=True))
    for index in shown:
        style: dict[str, Any] = {"color": colours.to_rgba(index), "lw": 0.8}
        axes[0].stairs(commands[index], times, baseline=None, **style)
        for cell, panel in enumerate(axes[1:]):
            panel.plot(times, 1e3 * states[index, :, cell], **style)

    drive = chain.model.drive
    _draw_limits(axes[0], [-drive.limit, drive.limit])
    axes[0].set_ylabel(f"{drive.command}\n({drive.unit})")
    for cell, panel in enumerate(axes[1:]):
        _draw_wells(panel, chain, cell)
    figure.colorbar(colours, ax=axes, label="drive", ticks=MaxNLocator(integer=True), aspect=40)
    _finish(figure, axes, title)
    return figure


def _fine_motion(
    chain: Chain, start: Floats, played: tuple[Floats, ArrayLike], ring_down: Floats | None
) -> tuple[Floats, Floats]:
    """Return the times and the states at every substep, during the drive and after it."""
    times, commands = played
    elapsed, driven = between_steps(chain, start, commands, np.diff(times))
    least_steps = math.ceil(_RING_DOWN * min(elapsed[-1] / chain.dt, 400))
    if ring_down is None:
        ring_down = np.append(braking(chain, driven[-1]), np.zeros(least_steps))
    ring_down = np.pad(ring_down, (0, max(0, least_steps - len(ring_down))))
    later, free = between_steps(chain, driven[-1], ring_down)
    return np.append(times[0] + elapsed, times[-1] + later), np.vstack([driven, free])


def _finish(figure: Figure, axes: Sequence[Axes], title: str) -> None:
    axes[0].set_title(title, wrap=True)
    axes[-1].set_xlabel("time (s)")
    handles = {}
    for panel in axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    figure.legend(handles=handles.values(), loc="outside lower center", ncols=4, frameon=False)
    figure.align_ylabels()


def draw_protocol(
    axes: Sequence[Axes], chain: Chain, times: Floats, commands: ArrayLike, states: Floats
) -> None:
    """Onto n + 1 axes, the command first. Only the springs' columns of `states` are needed."""
    _draw_command(axes[0], chain, times, commands)
    _draw_springs(axes[1:], chain, times, states)
    axes[-1].set_xlabel("time (s)")


def _draw_limits(panel: Axes, values: ArrayLike, label: str = "limit") -> None:
    for value in np.unique(values):
        if np.isfinite(value):
            panel.axhline(value, color=RED, lw=0.8, ls="-.", label=label)


def _draw_stage(place: Axes, speed: Axes, chain: Chain, times: Floats, states: Floats) -> None:
    place.plot(times, 1e3 * stage_position(chain, states), color=INK)
    place.set_ylabel("stage (mm)")
    _draw_limits(place, np.multiply(1e3, chain.travel or ()))
    speed.plot(times, states[:, -1], color=INK)
    speed.set_ylabel("speed (m/s)")
    _draw_limits(speed, np.multiply(chain.model.drive.max_speed, [-1, 1]))


def _draw_command(panel: Axes, chain: Chain, times: Floats, commands: ArrayLike) -> None:
    held = np.asarray(commands, float)
    held = np.append(held, held[-1] if len(held) else 0.0)
    panel.axhline(0, color=GREY, lw=0.5)
    drive = chain.model.drive
    panel.plot(times, held, drawstyle="steps-post", color=INK)
    _draw_limits(panel, [-drive.limit, drive.limit])
    reach = 1.15 * max(drive.limit, abs(held).max())
    panel.set(ylabel=f"{drive.command}\n({drive.unit})", ylim=(-reach, reach))


def _draw_wells(panel: Axes, chain: Chain, cell: int) -> None:
    part = chain.parts[cell]
    for bit, (well, style) in enumerate(zip(part.law.wells, ("--", ":"), strict=True)):
        panel.axhline(1e3 * well, color=BIT_COLOURS[bit], ls=style, label=f"well of bit {bit}")
    panel.axhline(0, color=GREY, lw=0.5, label="barrier")
    _draw_limits(panel, 1e3 * part.bounds)
    panel.set_ylabel(f"$u_{{{cell + 1}}}$ (mm)")


def _draw_springs(panels: Sequence[Axes], chain: Chain, times: Floats, states: Floats) -> None:
    crossed, guessed = crossed_springs(chain, states), guessed_springs(chain, states)
    rests = chain.model.rests([state_of(state[: chain.n]) for state in states[[0, -1]]])
    for cell, (panel, part) in enumerate(zip(panels, chain.parts, strict=True)):
        u = 1e3 * states[:, cell]
        _draw_wells(panel, chain, cell)
        if chain.structure.loaded:
            panel.plot(times[[0, -1]], 1e3 * rests[cell], "_", color=INK, ms=18, label="rests here")
        if cell + 1 in crossed:
            touch = -1e3 * chain.spring_lengths[cell]
            below, label = np.minimum(u, touch), "masses have crossed"
            panel.fill_between(times, below, touch, color=RED, alpha=0.35, lw=0, label=label)
        if cell + 1 in guessed and isinstance(part.law, Curve) and part.law.measured:
            low, high = 1e3 * np.subtract(part.law.measured, part.law.barrier)
            outside = np.where((u < low) | (u > high), u, np.nan)
            panel.plot(times, outside, color=GREY, lw=6, alpha=0.6, label="not measured")
        panel.plot(times, u, color=spring_colour(cell))
        panel.plot(times[[0, -1]], u[[0, -1]], "o", color=spring_colour(cell), ms=4)


def _draw_couplings(panel: Axes, chain: Chain, times: Floats, states: Floats) -> None:
    cells = chain.structure.cells_of("coupling")
    curves = 1e3 * extensions(chain, states).T[chain.n :]
    _draw_cells(panel, times, zip(cells, curves, strict=True))
    _draw_limits(panel, np.multiply(1e3, [chain.parts[cell].coupling_bounds for cell in cells]))
    panel.set_ylabel("couplings\n(mm)")


def _draw_loads(panel: Axes, chain: Chain, times: Floats, states: Floats) -> None:
    loads = [part.load(states[:, cell]) for cell, part in enumerate(chain.parts)]
    _draw_cells(panel, times, enumerate(loads))
    _draw_limits(panel, np.outer([-1, 1], [part.max_load for part in chain.parts]))
    panel.set_ylabel("loads (N)")


def _draw_cells(panel: Axes, times: Floats, curves: Iterable[tuple[int, Floats]]) -> None:
    for cell, curve in curves:
        label = f"cell {cell + 1}" if cell < _MOST_NAMED else None
        panel.plot(times, curve, color=spring_colour(cell), lw=1, label=label)
