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
    springs_past_measurements,
)
from gym_bistable.physics.dynamics.motion import braking, extensions, stage_position
from gym_bistable.physics.laws import Curve
from gym_bistable.physics.states import state_of
from gym_bistable.plots.style import (
    BIT_COLOURS,
    GREY,
    INK,
    MM_PER_M,
    RED,
    add_shared_legend,
    new_figure,
    spaced_indices,
    spring_colour,
)

# The motion after a protocol is shown for at least this share of the protocol's steps.
_RING_DOWN_SHARE = 0.5
_MAX_COUNTED_STEPS = 400  # a longer protocol gets no longer ring-down

_MAX_CELLS_IN_LEGEND = 6
_MAX_DRIVES = 24  # of a batch, in one picture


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

    `drawn` is the drive that the picture shows, and `played` is the drive that moves the chain.
    Each is a pair of T + 1 times and the T commands between them. `ring_down` has a command for
    each control step after the drive ends. By default, those brake any stage and then are zero.
    """
    structure = chain.structure
    played_times, _ = played
    drawn_times, drawn_commands = drawn
    times, states = _simulate_substeps(chain, start, played, ring_down)
    has_couplings = bool(structure.cells_of("coupling"))
    has_load_limits = any(part.max_load < np.inf for part in chain.parts)
    n_drive_panels = 3 if structure.stage else 1
    n_panels = n_drive_panels + chain.n + int(has_couplings) + int(has_load_limits)
    figure = new_figure(7.5, 1.1 + 1.05 * n_panels)
    axes = list(figure.subplots(n_panels, sharex=True))

    panels = iter(axes)
    if structure.stage:
        _draw_stage(next(panels), next(panels), chain, times, states)
    command_times = np.append(drawn_times, times[-1])
    commands = np.append(drawn_commands, 0.0)  # the drive is off until the picture ends
    _draw_command(next(panels), chain, command_times, commands)
    _draw_springs([next(panels) for _ in chain.parts], chain, times, states)
    if has_couplings:
        _draw_couplings(next(panels), chain, times, states)
    if has_load_limits:
        _draw_loads(next(panels), chain, times, states)

    for panel in axes:
        panel.axvspan(played_times[-1], times[-1], color=GREY, alpha=0.12, lw=0, label="drive off")
    if breach:
        title += "\n" + str(breach).replace(", reaching", ",\nreaching")
        for panel in axes:
            panel.axvline(breach.time, color=RED, lw=1)
    _add_labels(figure, axes, title)
    return figure


def plot_drives(
    chain: Chain, times: Floats, commands: Floats, states: Floats, title: str
) -> Figure:
    """Overlay the `commands` (B, T) and `states` (B, T + 1, S) of many drives."""
    shown = spaced_indices(len(commands), _MAX_DRIVES)
    if len(shown) < len(commands):
        title += f"\n{len(shown)} of them are shown"
    colours = ScalarMappable(Normalize(0, len(commands) - 1), "viridis")
    figure = new_figure(7.5, 1.1 + 1.2 * (chain.n + 1))
    axes = list(figure.subplots(chain.n + 1, sharex=True))
    for index in shown:
        style: dict[str, Any] = {"color": colours.to_rgba(index), "lw": 0.8}
        axes[0].stairs(commands[index], times, baseline=None, **style)
        for cell, panel in enumerate(axes[1:]):
            panel.plot(times, MM_PER_M * states[index, :, cell], **style)

    drive = chain.model.drive
    _draw_limits(axes[0], [-drive.limit, drive.limit])
    axes[0].set_ylabel(f"{drive.command}\n({drive.unit})")
    for cell, panel in enumerate(axes[1:]):
        _draw_wells(panel, chain, cell)
    figure.colorbar(colours, ax=axes, label="drive", ticks=MaxNLocator(integer=True), aspect=40)
    _add_labels(figure, axes, title)
    return figure


def _simulate_substeps(
    chain: Chain, start: Floats, played: tuple[Floats, ArrayLike], ring_down: Floats | None
) -> tuple[Floats, Floats]:
    """Return the times and the states at every substep, during the drive and after it."""
    times, commands = played
    driven_times, driven_states = between_steps(chain, start, commands, durations=np.diff(times))
    end_state = driven_states[-1]

    driven_steps = min(driven_times[-1] / chain.dt, _MAX_COUNTED_STEPS)
    min_steps = math.ceil(_RING_DOWN_SHARE * driven_steps)
    if ring_down is None:
        ring_down = np.append(braking(chain, end_state), np.zeros(min_steps))
    missing_steps = max(0, min_steps - len(ring_down))
    ring_down = np.pad(ring_down, (0, missing_steps))
    free_times, free_states = between_steps(chain, end_state, ring_down)

    all_times = np.append(times[0] + driven_times, times[-1] + free_times)
    return all_times, np.vstack([driven_states, free_states])


def _add_labels(figure: Figure, axes: Sequence[Axes], title: str) -> None:
    axes[0].set_title(title, wrap=True)
    axes[-1].set_xlabel("time (s)")
    add_shared_legend(figure, axes, ncols=4)
    figure.align_ylabels()


def draw_protocol(
    axes: Sequence[Axes], chain: Chain, times: Floats, commands: ArrayLike, states: Floats
) -> None:
    """Draw the command and then each spring on n + 1 axes, from `states` (T + 1, n or more)."""
    _draw_command(axes[0], chain, times, commands)
    _draw_springs(axes[1:], chain, times, states)
    axes[-1].set_xlabel("time (s)")


def _draw_limits(panel: Axes, values: ArrayLike) -> None:
    """Draw a horizontal line at each finite value."""
    for value in np.unique(values):
        if np.isfinite(value):
            panel.axhline(value, color=RED, lw=0.8, ls="-.", label="limit")


def _draw_stage(
    position_panel: Axes, speed_panel: Axes, chain: Chain, times: Floats, states: Floats
) -> None:
    position_panel.plot(times, MM_PER_M * stage_position(chain, states), color=INK)
    position_panel.set_ylabel("stage (mm)")
    _draw_limits(position_panel, np.multiply(MM_PER_M, chain.travel or ()))
    speed_panel.plot(times, states[:, -1], color=INK)
    speed_panel.set_ylabel("speed (m/s)")
    _draw_limits(speed_panel, np.multiply(chain.model.drive.max_speed, [-1, 1]))


def _draw_command(panel: Axes, chain: Chain, times: Floats, commands: ArrayLike) -> None:
    levels = np.asarray(commands, float)
    last_level = levels[-1] if len(levels) else 0.0
    levels = np.append(levels, last_level)  # a step plot needs a value at the last time too
    drive = chain.model.drive
    panel.axhline(0, color=GREY, lw=0.5)
    panel.plot(times, levels, drawstyle="steps-post", color=INK)
    _draw_limits(panel, [-drive.limit, drive.limit])
    top = 1.15 * max(drive.limit, abs(levels).max())
    panel.set(ylabel=f"{drive.command}\n({drive.unit})", ylim=(-top, top))


def _draw_wells(panel: Axes, chain: Chain, cell: int) -> None:
    """Mark a spring's two wells, its barrier and its limits with horizontal lines."""
    part = chain.parts[cell]
    for bit, (well, style) in enumerate(zip(part.law.wells, ("--", ":"), strict=True)):
        panel.axhline(MM_PER_M * well, color=BIT_COLOURS[bit], ls=style, label=f"well of bit {bit}")
    panel.axhline(0, color=GREY, lw=0.5, label="barrier")
    _draw_limits(panel, MM_PER_M * part.bounds)
    panel.set_ylabel(f"$u_{{{cell + 1}}}$ (mm)")


def _draw_springs(panels: Sequence[Axes], chain: Chain, times: Floats, states: Floats) -> None:
    """Draw each spring's deformation on its own panel, and mark where the model is in doubt."""
    crossed = crossed_springs(chain, states)  # these two count the springs from 1
    extrapolated = springs_past_measurements(chain, states)
    ends = [0, -1]
    end_bits = [state_of(state[: chain.n]) for state in states[ends]]
    rests = MM_PER_M * chain.model.rests(end_bits)
    for cell, (panel, part) in enumerate(zip(panels, chain.parts, strict=True)):
        u = MM_PER_M * states[:, cell]
        _draw_wells(panel, chain, cell)
        if chain.structure.has_shifted_equilibria:
            panel.plot(times[ends], rests[cell], "_", color=INK, ms=18, label="rests here")
        if cell + 1 in crossed:
            contact = -MM_PER_M * chain.spring_lengths[cell]
            overlap = np.minimum(u, contact)
            label = "masses have crossed"
            panel.fill_between(times, overlap, contact, color=RED, alpha=0.35, lw=0, label=label)
        if cell + 1 in extrapolated and isinstance(part.law, Curve) and part.law.measured:
            low, high = MM_PER_M * np.subtract(part.law.measured, part.law.barrier)
            outside = np.where((u < low) | (u > high), u, np.nan)
            panel.plot(times, outside, color=GREY, lw=6, alpha=0.6, label="not measured")
        panel.plot(times, u, color=spring_colour(cell))
        panel.plot(times[ends], u[ends], "o", color=spring_colour(cell), ms=4)


def _draw_couplings(panel: Axes, chain: Chain, times: Floats, states: Floats) -> None:
    cells = chain.structure.cells_of("coupling")
    curves = MM_PER_M * extensions(chain, states).T[chain.n :]
    _draw_cells(panel, times, zip(cells, curves, strict=True))
    bounds = [chain.parts[cell].coupling_bounds for cell in cells]
    _draw_limits(panel, np.multiply(MM_PER_M, bounds))
    panel.set_ylabel("couplings\n(mm)")


def _draw_loads(panel: Axes, chain: Chain, times: Floats, states: Floats) -> None:
    loads = [part.load(states[:, cell]) for cell, part in enumerate(chain.parts)]
    _draw_cells(panel, times, enumerate(loads))
    max_loads = np.array([part.max_load for part in chain.parts])
    _draw_limits(panel, [-max_loads, max_loads])
    panel.set_ylabel("loads (N)")


def _draw_cells(panel: Axes, times: Floats, curves: Iterable[tuple[int, Floats]]) -> None:
    """Draw each (cell, values) pair of `curves` in that cell's colour."""
    for cell, curve in curves:
        label = f"cell {cell + 1}" if cell < _MAX_CELLS_IN_LEGEND else None
        panel.plot(times, curve, color=spring_colour(cell), lw=1, label=label)
