"""The map of a sweep: one colour for each state, and beside it the survival of any trials."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.plots.style import COLOURS, GREY, INK, new_figure

_START_COLOUR = "#E8E4DA"
# After the shared colours come yellow, and then Paul Tol's muted and light ones.
_MORE_COLOURS = "#F0E442 #332288 #882255 #117733 #999933 #44BB99 #8C510A #FFAABB #AA4499 #BBCC33"
_PALETTE = (*COLOURS, *_MORE_COLOURS.split())
_LIMIT_STYLE: dict[str, Any] = {"facecolor": "white", "edgecolor": "#BBBBBB", "hatch": "////"}

_LEGEND_ROWS = 18
_MAX_STATES_IN_LEGEND = 34
_LABELLED_SHARE = 0.007  # of the map, that a state must cover to have its name written on it


def plot_sweep(sweep: Any, title: str) -> Figure:
    """Draw a `Sweep`, with frequency across and amplitude up."""
    has_trials = sweep.survival is not None
    figure = new_figure(12 if has_trials else 8, 5.2)
    panels = figure.subplots(1, 2 if has_trials else 1, sharey=True, squeeze=False)[0]

    colours = _state_colours(list(sweep.reached), sweep.start)
    colour_indices = _colour_indices(sweep.states, list(colours))
    palette = ListedColormap(list(colours.values()) or [_START_COLOUR])
    _draw_map(panels[0], sweep, colour_indices, cmap=palette, vmin=-0.5, vmax=palette.N - 0.5)
    _name_regions(panels[0], sweep)
    if has_trials:
        mesh = _draw_map(panels[1], sweep, sweep.survival, cmap="YlOrRd_r", vmin=0, vmax=1)
        label = f"share of {sweep.trials:,} trials that reach the same state"
        figure.colorbar(mesh, ax=panels[1], label=label, format=PercentFormatter(1), aspect=30)

    for panel in panels:
        panel.patch.set(**_LIMIT_STYLE, linewidth=0)  # the background shows where there is no state
        panel.set_xlabel("frequency (Hz)")
    drive = sweep.chain.model.drive
    panels[0].set_ylabel(f"peak {drive.command} ({drive.unit})")
    has_breaches = bool(np.isnan(colour_indices).any())
    _add_legend(panels[0], colours, sweep.start, has_breaches)
    figure.suptitle(title, wrap=True)
    return figure


def _colour_indices(states: Any, coloured_states: list[str]) -> Floats:
    """Replace each state of a grid by its index in `coloured_states`, or by NaN if it has none."""
    index_of = {state: index for index, state in enumerate(coloured_states)}
    return np.array([[index_of.get(state, np.nan) for state in row] for row in states])


def _draw_map(panel: Axes, sweep: Any, values: Floats, **style: Any) -> QuadMesh:
    """Colour the sweep's grid by `values` (amplitudes, frequencies), with both axes sorted."""
    rows = np.argsort(sweep.amplitudes)
    columns = np.argsort(sweep.frequencies)
    x_edges = _edges(sweep.frequencies[columns])
    y_edges = _edges(sweep.amplitudes[rows])
    sorted_values = values[np.ix_(rows, columns)]
    return panel.pcolormesh(x_edges, y_edges, sorted_values, rasterized=True, **style)


def _edges(centres: Floats) -> Floats:
    """Return the bounds (K + 1,) of the cells around these sorted `centres` (K,)."""
    if centres[0] == centres[-1]:
        half_width = 0.05 * (abs(centres[0]) or 1.0)
        return centres[0] + np.linspace(-half_width, half_width, len(centres) + 1)
    middles = (centres[1:] + centres[:-1]) / 2
    first = 2 * centres[0] - middles[0]
    last = 2 * centres[-1] - middles[-1]
    return np.concatenate([[first], middles, [last]])


def _state_colours(states: list[str], start: str) -> dict[str, str]:
    """Give the clearest colours to the first `states`, and a quiet one to the `start`."""
    written = [state for state in states if state != start]
    colours = dict(zip(written, _PALETTE, strict=False))
    for index, state in enumerate(written[len(_PALETTE) :]):
        hue = index * 0.618034 % 1  # the golden ratio keeps neighbours apart
        colours[state] = to_hex(colormaps["turbo"](hue))
    return {state: colours.get(state, _START_COLOUR) for state in states}


def _name_regions(panel: Axes, sweep: Any) -> None:
    """Write the name of each common state on the map, at its best pulse."""
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    for state, pulse in sweep.best.items():
        if sweep.reached[state] >= _LABELLED_SHARE * sweep.states.size:
            x, y = pulse.frequency, pulse.amplitude
            panel.text(x, y, state, ha="center", va="center", size=8, color=INK, bbox=box)


def _add_legend(panel: Axes, colours: dict[str, str], start: str, has_breaches: bool) -> None:
    listed = sorted(list(colours)[:_MAX_STATES_IN_LEGEND])
    handles = []
    for state in listed:
        label = f"{state} (start)" if state == start else state
        handles.append(Patch(facecolor=colours[state], edgecolor=GREY, linewidth=0.3, label=label))
    if len(colours) > len(listed):
        handles.append(Patch(visible=False, label=f"and {len(colours) - len(listed):,} rarer"))
    if has_breaches:
        handles.append(Patch(**_LIMIT_STYLE, linewidth=0.3, label="breaks a limit"))
    panel.legend(
        handles=handles,
        title="final state",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(handles) / _LEGEND_ROWS),
        frameon=False,
        fontsize=9,
    )
