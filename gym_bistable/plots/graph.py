"""The quasi-static transition graph, beside each spring's hysteresis loop."""

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gym_bistable.common.errors import InputError
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.statics.quasistatic import SlowForcing
from gym_bistable.plots.shaking import draw_shaking
from gym_bistable.plots.style import (
    BLUE,
    GREY,
    INK,
    MM_PER_M,
    ORANGE,
    RED,
    new_figure,
    spring_colour,
)

MAX_SPRINGS = 6

_EXCLUDED_COLOUR = "#CCCCCC"  # of a state that rests past a limit
_AVALANCHE_LINE_WIDTH = 2.5
_SORTING_PASSES = 6


def check_graph_size(chain: Chain) -> None:
    """Raise an `InputError` if the chain has too many states for a picture of its graph."""
    if chain.n > MAX_SPRINGS:
        raise InputError(
            f"a picture of the graph has room for {MAX_SPRINGS} springs, not {chain.n}"
        )


def plot_graph(slow: SlowForcing) -> Figure:
    """Draw the hysteresis loops beside the transition graph.

    Slow forcing cannot switch a chain that is not tied to the ground. For such a chain, the
    shaking that switches each cell is drawn in place of the graph.
    """
    chain = slow.chain
    check_graph_size(chain)
    loops_width = 4.5
    if chain.structure.is_ungrounded:
        right_width = 6.5
        height = 4.5
    else:
        right_width = max(5.0, 2.0 * chain.n)
        height = max(4.5, 0.17 * 2**chain.n)
    figure = new_figure(loops_width + right_width, height)
    left, right = figure.subplots(1, 2, width_ratios=[loops_width, right_width])
    draw_loops(left, chain, slow)
    left.set_box_aspect(1)
    if chain.structure.is_ungrounded:
        draw_shaking(right, chain, slow.cells)
    else:
        draw_graph(right, slow)
    return figure


def draw_loops(axes: Axes, chain: Chain, slow: SlowForcing) -> None:
    """Draw each spring's deformation against a steady force, with arrows where it snaps."""
    max_force = 1.25 * np.abs(slow.switching_fields).max()
    force_scale, force_unit = (1.0, "N") if max_force > 1 else (1e3, "mN")
    tensions = chain.model.tensions
    max_deformation = max(
        abs(part.reach(max_force, tension)).max()
        for part, tension in zip(chain.parts, tensions, strict=True)
    )
    u = np.linspace(-1.05, 1.05, 8001) * max_deformation

    for cell, (force_down, force_up) in enumerate(slow.switching_fields):
        part = chain.parts[cell]
        colour = spring_colour(cell)
        force = part.load(u) - tensions[cell]
        upper_turn, lower_turn = part.law.turning_points
        is_bit_0 = u < lower_turn
        is_bit_1 = u > upper_turn
        is_stable = is_bit_0 | is_bit_1

        stable_force = np.where(is_stable & (np.abs(force) < max_force), force, np.nan)
        axes.plot(
            force_scale * stable_force, MM_PER_M * u, color=colour, label=f"spring {cell + 1}"
        )
        unstable_force = force[~is_stable]
        axes.plot(
            force_scale * unstable_force, MM_PER_M * u[~is_stable], color=colour, ls=":", lw=1
        )

        # A spring snaps from a turning point to the other branch, at the same force.
        landing_down = u[is_bit_0 & (force < force_down)][-1]
        landing_up = u[is_bit_1 & (force > force_up)][0]
        _draw_snap(axes, force_scale * force_down, upper_turn, landing_down, colour)
        _draw_snap(axes, force_scale * force_up, lower_turn, landing_up, colour)

    axes.axvline(0, color=GREY, lw=0.5)
    axes.set(xlabel=f"steady force ({force_unit})", ylabel="deformation (mm)")
    axes.legend(
        frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1)
    )


def _draw_snap(axes: Axes, force: float, before: float, after: float, colour: str) -> None:
    """Draw a vertical arrow between two deformations (m)."""
    arrow = {"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 0}
    axes.annotate(
        "", xy=(force, MM_PER_M * after), xytext=(force, MM_PER_M * before), arrowprops=arrow
    )


def draw_graph(axes: Axes, slow: SlowForcing) -> None:
    """Draw the states in columns by their number of ones, so that pulling moves to the right."""
    positions = _place_states(slow.graph)
    boxes = {}
    for state, (x, y) in positions.items():
        colour = _state_colour(slow, state)
        box = {"boxstyle": "round,pad=0.35", "facecolor": colour, "edgecolor": INK}
        label = axes.text(x, y, state, ha="center", va="center", family="monospace", bbox=box)
        boxes[state] = label.get_bbox_patch()

    for before, after, force in slow.graph.edges(data="force"):
        is_within_column = before.count("1") == after.count("1")
        bend = -0.5 if is_within_column else -0.15
        is_avalanche = [before, after] in slow.avalanches
        arrow = {
            "arrowstyle": "-|>",
            "color": RED if force > 0 else BLUE,
            "linestyle": "-" if force > 0 else "--",
            "connectionstyle": f"arc3,rad={bend}",
            "linewidth": _AVALANCHE_LINE_WIDTH if is_avalanche else 1,
            "patchA": boxes[before],
            "patchB": boxes[after],
        }
        axes.annotate("", xy=positions[after], xytext=positions[before], arrowprops=arrow)

    n_springs = len(slow.switching_fields)
    half_height = max(abs(y) for _, y in positions.values()) + 0.5
    axes.set(xlim=(-0.3, n_springs + 0.3), ylim=(-half_height, half_height))
    axes.axis("off")
    _add_graph_legend(axes, slow)


def _state_colour(slow: SlowForcing, state: str) -> str:
    if state in slow.excluded:
        return _EXCLUDED_COLOUR
    return ORANGE if state in slow.garden_of_eden else "white"


def _add_graph_legend(axes: Axes, slow: SlowForcing) -> None:
    unreached = f"Garden of Eden:\nnot reached from {min(slow.graph)}"
    handles = [
        Line2D([], [], color=RED, label="slow pull"),
        Line2D([], [], color=BLUE, ls="--", label="slow push"),
        Patch(facecolor=ORANGE, edgecolor=INK, label=unreached),
    ]
    if slow.avalanches:
        handles.append(Line2D([], [], color=INK, lw=_AVALANCHE_LINE_WIDTH, label="avalanche"))
    if slow.excluded:
        limit = "the travel, or another limit" if slow.chain.travel else "a limit"
        label = f"rests past\n{limit}"
        handles.append(Patch(facecolor=_EXCLUDED_COLOUR, edgecolor=INK, label=label))
    axes.legend(
        handles=handles,
        frameon=False,
        fontsize="small",
        ncols=5,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )


def _place_states(graph: nx.DiGraph) -> dict[str, tuple[float, float]]:
    """Return each state's (x, y), where x is its number of ones.

    Each column is sorted by the mean height of its states' neighbours, which untangles the edges.
    """
    columns: dict[int, list[str]] = {}
    for state in graph:
        columns.setdefault(state.count("1"), []).append(state)
    heights = dict.fromkeys(graph, 0.0)

    def mean_height_around(state: str) -> float:
        neighbourhood = [state, *nx.all_neighbors(graph, state)]
        return float(np.mean([heights[other] for other in neighbourhood]))

    for _ in range(_SORTING_PASSES):
        for column in columns.values():
            column.sort(key=mean_height_around)
            middle = (len(column) - 1) / 2
            for rank, state in enumerate(column):
                heights[state] = rank - middle
    return {state: (state.count("1"), heights[state]) for state in graph}
