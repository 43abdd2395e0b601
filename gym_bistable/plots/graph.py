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
from gym_bistable.plots.style import BLUE, GREY, INK, ORANGE, RED, new_figure, spring_colour

MAX_SPRINGS = 6

_EXCLUDED = "#CCCCCC"


def check_size(chain: Chain) -> None:
    if chain.n > MAX_SPRINGS:
        raise InputError(
            f"a picture of the graph has room for {MAX_SPRINGS} springs, not {chain.n}"
        )


def plot_graph(slow: SlowForcing) -> Figure:
    """Draw the loops beside the graph, or beside what shaking needs where slow forcing is vain."""
    chain = slow.chain
    check_size(chain)
    if chain.structure.floats:
        width, height = 6.5, 4.5
    else:
        width, height = max(5.0, 2.0 * chain.n), max(4.5, 0.17 * 2**chain.n)
    figure = new_figure(4.5 + width, height)
    left, right = figure.subplots(1, 2, width_ratios=[4.5, width])
    draw_loops(left, chain, slow)
    left.set_box_aspect(1)
    if chain.structure.floats:
        draw_shaking(right, chain, slow.cells)
    else:
        draw_graph(right, slow)
    return figure


def draw_loops(axes: Axes, chain: Chain, slow: SlowForcing) -> None:
    reach = 1.25 * np.abs(slow.switching_fields).max()
    scale, unit = (1.0, "N") if reach > 1 else (1e3, "mN")
    loaded = list(zip(chain.parts, chain.model.tensions, strict=True))
    u = np.linspace(-1.05, 1.05, 8001) * max(abs(p.reach(reach, own)).max() for p, own in loaded)
    for i, fields in enumerate(slow.switching_fields):
        part, own = loaded[i]
        load, (high, low) = part.load(u) - own, part.law.turning_points
        stable, shown = (u < low) | (u > high), np.abs(load) < reach
        colour = spring_colour(i)
        axes.plot(
            scale * np.where(stable & shown, load, np.nan),
            1e3 * u,
            color=colour,
            label=f"spring {i + 1}",
        )
        axes.plot(scale * load[~stable], 1e3 * u[~stable], color=colour, ls=":", lw=1)
        jumps = (
            (high, u[(load < fields[0]) & (u < low)][-1]),
            (low, u[(load > fields[1]) & (u > high)][0]),
        )
        for field, (before, after) in zip(fields, jumps, strict=True):
            arrow = {"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 0}
            axes.annotate(
                "", (scale * field, 1e3 * after), (scale * field, 1e3 * before), arrowprops=arrow
            )
    axes.axvline(0, color=GREY, lw=0.5)
    axes.set(xlabel=f"steady force ({unit})", ylabel="deformation (mm)")
    axes.legend(
        frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1)
    )


def draw_graph(axes: Axes, slow: SlowForcing) -> None:
    """States in columns by their number of ones: pulling moves right, and pushing left."""
    graph, places = slow.graph, _layout(slow.graph)
    n = len(slow.switching_fields)
    boxes = {}
    for state, place in places.items():
        colour = ORANGE if state in slow.garden_of_eden else "white"
        if state in slow.excluded:
            colour = _EXCLUDED
        box = {"boxstyle": "round,pad=0.35", "facecolor": colour, "edgecolor": INK}
        label = axes.text(*place, state, ha="center", va="center", family="monospace", bbox=box)
        boxes[state] = label.get_bbox_patch()
    for before, after, force in graph.edges(data="force"):
        bend = -0.5 if places[before][0] == places[after][0] else -0.15
        arrow = {
            "arrowstyle": "-|>",
            "color": RED if force > 0 else BLUE,
            "linestyle": "-" if force > 0 else "--",
            "connectionstyle": f"arc3,rad={bend}",
            "linewidth": 2.5 if [before, after] in slow.avalanches else 1,
            "patchA": boxes[before],
            "patchB": boxes[after],
        }
        axes.annotate("", places[after], places[before], arrowprops=arrow)
    height = max(abs(y) for _, y in places.values()) + 0.5
    axes.set(xlim=(-0.3, n + 0.3), ylim=(-height, height))
    axes.axis("off")
    unreached = f"Garden of Eden:\nnot reached from {min(graph)}"
    key = [
        Line2D([], [], color=RED, label="slow pull"),
        Line2D([], [], color=BLUE, ls="--", label="slow push"),
        Patch(facecolor=ORANGE, edgecolor=INK, label=unreached),
    ]
    if slow.avalanches:
        key.append(Line2D([], [], color=INK, lw=2.5, label="avalanche"))
    if slow.excluded:
        limit = "the travel, or another limit" if slow.chain.travel else "a limit"
        key.append(Patch(facecolor=_EXCLUDED, edgecolor=INK, label=f"rests past\n{limit}"))
    axes.legend(
        handles=key,
        frameon=False,
        fontsize="small",
        ncols=5,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )


def _layout(graph: nx.DiGraph) -> dict[str, tuple[float, float]]:
    """Each column is sorted by the mean height of its neighbours, which untangles the edges."""
    columns: dict[int, list[str]] = {}
    for state in graph:
        columns.setdefault(state.count("1"), []).append(state)
    height = dict.fromkeys(graph, 0.0)
    for _ in range(6):
        for column in columns.values():
            column.sort(
                key=lambda x: np.mean([height[y] for y in (x, *nx.all_neighbors(graph, x))])
            )
            height |= {state: i - (len(column) - 1) / 2 for i, state in enumerate(column)}
    return {state: (state.count("1"), height[state]) for state in graph}
