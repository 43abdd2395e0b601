"""Draw layouts.png, the sketch of the four layouts: python docs/figures/layouts.py."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

BISTABLE = "#D55E00"
MASS = "#56B4E9"
STAGE = "#009E73"
FRAME = "#BBBBBB"
INK = "#222222"


def box(axes, x, y, width, height, colour, label=""):
    """Draw a labelled rectangle whose centre is at (x, y)."""
    corner = (x - width / 2, y - height / 2)
    axes.add_patch(Rectangle(corner, width, height, facecolor=colour, edgecolor=INK))
    axes.text(x, y, label, ha="center", va="center")


def spring(axes, left, right, y, colour=BISTABLE):
    """Draw a zigzag, which is thick for a bistable spring and thin for a coupling."""
    zigzag = np.array([0, 0, 1, -1, 1, -1, 1, -1, 0, 0])
    x = np.linspace(left, right, len(zigzag))
    width = 2.2 if colour == BISTABLE else 1.0
    axes.plot(x, y + 0.12 * zigzag, color=colour, linewidth=width, solid_capstyle="butt")


def arrow(axes, x, y, label):
    """Draw a labelled arrow that starts at (x, y) and points in the positive direction."""
    axes.annotate("", (x + 0.8, y), (x, y), arrowprops={"arrowstyle": "-|>", "color": INK})
    axes.text(x + 0.9, y, label, va="center")


def series(axes):
    box(axes, 0.1, 0, 0.2, 1.4, FRAME)
    for cell in range(3):
        left = 0.2 + 2.3 * cell
        spring(axes, left, left + 1.6, 0)
        box(axes, left + 1.95, 0, 0.7, 0.7, MASS, str(cell + 1))
    arrow(axes, 7.1, 0, "drive")
    axes.text(0, -1.35, "$u$ grows as a spring stretches.")


def mass_in_mass(axes):
    for cell in range(3):
        left = 2.3 * cell
        box(axes, left + 0.8, 0, 1.6, 1.1, "white")
        spring(axes, left, left + 0.8, 0)
        box(axes, left + 1.1, 0, 0.6, 0.6, MASS, str(cell + 1))
        spring(axes, left + 1.6, left + 2.3, 0, INK)
    box(axes, 7.0, 0, 0.2, 1.1, STAGE)
    arrow(axes, 7.1, 0, "drive")
    axes.text(0, -1.35, "$u$ grows as an inner mass moves right in its carrier.")


def cells_on_base(axes, colour):
    """Draw three masses, each tied by a bistable spring to a post on one base."""
    box(axes, 3.25, -0.75, 6.5, 0.2, colour)
    for cell in range(3):
        left = 0.2 + 2.1 * cell
        box(axes, left + 0.3, -0.35, 0.15, 0.6, colour)
        spring(axes, left + 0.375, left + 1.4, -0.22)
        box(axes, left + 1.75, 0.1, 0.7, 1.0, MASS, str(cell + 1))


def lattice(axes):
    cells_on_base(axes, FRAME)
    box(axes, 0.1, 0.05, 0.2, 1.4, FRAME)
    for cell in range(3):
        left = 0.2 + 2.1 * cell
        spring(axes, left, left + 1.4, 0.4, INK)
    spring(axes, 6.5, 7.2, 0.4, INK)
    box(axes, 7.3, 0.4, 0.2, 0.7, STAGE)
    arrow(axes, 7.4, 0.4, "drive")
    axes.text(0, -1.35, "$u$ grows as a mass moves right along the frame.")


def table(axes):
    cells_on_base(axes, STAGE)
    arrow(axes, 6.5, -0.75, "drive")
    axes.text(0, -1.35, "$u$ grows as a mass moves right on the table.")


def legend(figure, axes):
    axes.plot([], [], color=BISTABLE, linewidth=2.2, label="bistable spring")
    axes.plot([], [], color=INK, linewidth=1.0, label="coupling")
    for label, colour in {"mass": MASS, "stage": STAGE, "fixed frame": FRAME}.items():
        axes.fill([], [], facecolor=colour, edgecolor=INK, label=label)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)


def main():
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    layouts = {"series": series, "mass-in-mass": mass_in_mass, "lattice": lattice, "table": table}
    for axes, (name, draw) in zip(figure.subplots(2, 2).flat, layouts.items(), strict=True):
        draw(axes)
        axes.text(0, 1.0, name, fontsize=12, fontweight="bold")
        axes.set(xlim=(-0.1, 9.3), ylim=(-1.7, 1.5), aspect="equal")
        axes.set_axis_off()
    legend(figure, figure.axes[0])
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=150)


if __name__ == "__main__":
    main()
