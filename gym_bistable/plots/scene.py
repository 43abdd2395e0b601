"""The chain itself, frame by frame: for the environments' rendering and for animations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.text import Text
from numpy.typing import ArrayLike, NDArray

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.limits import breaches, crossed_springs
from gym_bistable.physics.dynamics.motion import stage_position
from gym_bistable.physics.layouts import GROUND
from gym_bistable.physics.states import state_of
from gym_bistable.plots.style import (
    BIT_COLOURS,
    GREY,
    INK,
    MM_PER_M,
    RED,
    new_figure,
    spring_colour,
)

# Sizes in drawing units. In series, a spring on its barrier is one unit long.
_ZIGZAG = np.array([0, 0, *[1, -1] * 5, 0, 0]) * 0.16  # the heights of a coil's corners
_FULL_ARROW_LENGTH = 0.6  # at the drive's limit
_MOUNT_WIDTH = 1.2  # of a carrier, or of the room for a spring on a post
_CELL_SPACING = 1.9  # from one mount to the next


class Scene:
    """A schematic of a chain, whose Matplotlib artists are made once and moved for each frame.

    In series, each spring leads on from the mass before it. In the other layouts, each spring has
    a *mount* of its own: a carrier around its mass, or a post on a common base.

    Each spring is drawn longer than it is, by as much as it can be compressed. Differences of
    position are to scale. So that this hides nothing, a spring whose masses have crossed, or that
    is past a limit, turns red and is named in the text `alarm`.
    """

    def __init__(self, chain: Chain, axes: Axes | None = None) -> None:
        self.chain = chain
        self.axes = _new_axes(chain.n) if axes is None else axes
        self._has_mounts = chain.layout != "series"
        self._metres_per_unit = self._choose_scale()
        self._home_positions = self._choose_home_positions()

        self._set_view()
        self._add_bodies()
        self._add_annotations()
        if chain.travel:
            self._add_travel_bar(chain.travel)

    def crop(self, states: Floats) -> None:
        """Narrow the view of a chain in series to the room that `states` (K, S) need."""
        if not self._has_mounts:
            rightmost = max(self._positions(state).max() for state in states)
            self.axes.set_xlim(right=rightmost + _FULL_ARROW_LENGTH + 0.05)

    def draw(self, states: Floats, target: str, command: float, time: float) -> None:
        """Show the last of `states` (K, S), and whatever went wrong in any of them."""
        chain = self.chain
        bits = state_of(states[-1, : chain.n])
        positions = self._positions(states[-1])
        mounts = self._mount_centres(positions)
        alarms = _find_alarms(chain, states)

        self._move_coils(positions, mounts, bits, alarms)
        self._move_bit_labels(positions, mounts, bits)
        self._move_mounts(positions, mounts)
        self._move_masses(positions)
        self._move_target_markers(mounts, target)
        self._move_arrow(positions[chain.structure.driven], command)

        self.heading.set_text(_heading_text(chain, bits, time))
        self.alarm.set_text(next(iter(alarms.values()), ""))
        self.target_label.set_text(f"▲ target {target}")
        self.drive_label.set_text(_drive_text(chain, states[-1], command))

    def frame(self, states: Floats, target: str, command: float, time: float) -> NDArray[np.uint8]:
        """Draw the scene as `draw` does, and return its RGB pixels (height, width, 3)."""
        self.draw(states, target, command, time)
        canvas = self.axes.figure.canvas
        assert isinstance(canvas, FigureCanvasAgg)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    # Geometry, in drawing units.

    def _choose_scale(self) -> float:
        """Return how many metres one drawing unit stands for."""
        chain = self.chain
        widest_swing = max(np.abs(chain.scales.working_range(part)).max() for part in chain.parts)
        widest_start = max(*chain.delta0, *chain.delta1) + chain.start_margin
        largest_deformation = max(widest_swing, widest_start)
        if self._has_mounts:
            return 2.3 * largest_deformation
        headroom = 1.15 if chain.start_margin else 1.6
        return headroom * largest_deformation

    def _choose_home_positions(self) -> Floats:
        """Return where each mass is drawn when all of the chain's coordinates are zero."""
        n = self.chain.n
        structure = self.chain.structure
        cells = [mass.cell for mass in structure.topology.masses]
        cells += [n] * (structure.size - len(cells))  # a stage comes after the last cell
        if self._has_mounts:
            return np.multiply(cells, _CELL_SPACING)
        return np.minimum(cells, n - 1) + 1.0

    def _positions(self, state: Floats) -> Floats:
        """Return where each mass is drawn in `state`, followed by where the ground is."""
        structure = self.chain.structure
        displacements = structure.places @ state[: structure.size]
        return np.append(self._home_positions + displacements / self._metres_per_unit, 0)

    def _mount_centres(self, positions: Floats) -> Floats:
        """Return where each spring's mass would be drawn, if that spring were on its barrier."""
        homes = self._home_positions
        displacements = positions - np.append(homes, 0)
        springs = self.chain.structure.topology.springs
        return np.array([homes[spring.far] + displacements[spring.near] for spring in springs])

    def _coil_points(self, index: int, positions: Floats, mounts: Floats) -> tuple[Floats, Floats]:
        """Return the x and y of the zigzag of one elastic link: a spring, or else a coupling."""
        link = self.chain.structure.elastic_links[index]
        left = positions[link.near]
        right = positions[link.far]
        is_spring = index < self.chain.n
        if self._has_mounts and is_spring:
            left = mounts[index] - _MOUNT_WIDTH / 2
        elif self._carriers:
            left += _MOUNT_WIDTH / 2
            ends_on_carrier = link.far < self.chain.n
            if ends_on_carrier:
                right -= _MOUNT_WIDTH / 2
        elif self._has_mounts:
            # A coupling between bare masses is lifted above them, to clear the springs.
            if link.near == GROUND:
                left = -_CELL_SPACING
            x = np.linspace(left, right, len(_ZIGZAG))
            y = 0.58 + _ZIGZAG / 2
            return np.hstack([left, x, right]), np.hstack([0, y, 0])
        return np.linspace(left, right, len(_ZIGZAG)), _ZIGZAG

    # Making the artists. Later ones are drawn over earlier ones.

    def _set_view(self) -> None:
        """Set the limits of the axes, and draw the wall of a chain in series."""
        chain = self.chain
        self.axes.set_ylim(-1, 1.1)
        self.axes.axis("off")
        if self._has_mounts:
            furthest_travel = max(abs(end) for end in chain.travel or [0])
            margin = furthest_travel / self._metres_per_unit + 1.3
            left = -margin
            if chain.structure.has_closed_loops:  # leaves room for a coupling to the ground
                left -= _CELL_SPACING / 2
            self.axes.set_xlim(left, self._home_positions.max() + margin)
        else:
            self.axes.set_xlim(-0.15, 1.5 * chain.n + 0.9)
            self.axes.axvspan(-0.15, 0, ymin=0.2, ymax=0.75, color=GREY, lw=0)

    def _add_bodies(self) -> None:
        """Add the base, the coils, the carriers, the masses and the stage."""
        n = self.chain.n
        structure = self.chain.structure
        self._base = self._add_line(color=GREY, lw=4)
        self._coils = [self._add_line(lw=2) for _ in structure.elastic_links]
        self._carriers: list[Rectangle] = []
        for _ in structure.cells_of("inner mass"):
            carrier = Rectangle((0, -0.26), _MOUNT_WIDTH, 0.52, fill=False, ec=INK, lw=2)
            self.axes.add_patch(carrier)
            self._carriers.append(carrier)
        mass_size = min(24, 130 / n)
        if self._has_mounts:
            mass_size *= 0.6
        self._masses = self._add_cell_markers("s", mass_size)
        self._stage = self._add_line(color=GREY, lw=12, solid_capstyle="butt")

    def _add_annotations(self) -> None:
        """Add the target's markers, the bits, the drive's arrow and the texts in the corners."""
        n = self.chain.n
        self.target_markers = self._add_cell_markers("^", min(10, 52 / n))
        font_size = min(15, 150 / n)
        self._bit_labels = [
            self.axes.text(0, 0.33, "", ha="center", size=font_size, weight="bold")
            for _ in range(n)
        ]
        self._arrow = FancyArrowPatch(
            (0, 0), (1, 0), color=RED, mutation_scale=18, shrinkA=0, shrinkB=0
        )
        self.axes.add_patch(self._arrow)
        self.heading = self._add_corner_text("left", height=0.87, colour=INK)
        self.alarm = self._add_corner_text("right", height=0.87, colour=RED)
        self.target_label = self._add_corner_text("left", height=0.05, colour=INK)
        self.drive_label = self._add_corner_text("right", height=0.05, colour=RED)

    def _add_travel_bar(self, travel: ArrayLike) -> None:
        """Draw the range within which the stage may move."""
        structure = self.chain.structure
        any_state = np.zeros(2 * structure.size)
        drawn_at = self._positions(any_state)[structure.driven]
        stage_zero = drawn_at - stage_position(self.chain, any_state) / self._metres_per_unit
        ends = stage_zero + np.divide(travel, self._metres_per_unit)
        self.axes.plot(ends, [-0.48, -0.48], "|-", color=GREY, lw=1)

    def _add_line(self, **style: Any) -> Line2D:
        return self.axes.plot([], [], **style)[0]

    def _add_cell_markers(self, shape: str, size: float) -> list[Line2D]:
        return [
            self._add_line(marker=shape, ls="none", color=spring_colour(cell), ms=size)
            for cell in range(self.chain.n)
        ]

    def _add_corner_text(self, side: str, height: float, colour: str) -> Text:
        x = 0.02 if side == "left" else 0.98
        style: dict[str, Any] = {"color": colour, "ha": side, "family": "monospace", "size": 12}
        return self.axes.text(x, height, "", transform=self.axes.transAxes, **style)

    # Moving the artists.

    def _move_coils(
        self, positions: Floats, mounts: Floats, bits: str, alarms: dict[int, str]
    ) -> None:
        for index, coil in enumerate(self._coils):
            if index in alarms:
                coil.set(color=RED, lw=4)
            elif index < self.chain.n:
                coil.set(color=BIT_COLOURS[int(bits[index])], lw=2)
            else:
                coil.set(color=GREY, lw=2)
            x, y = self._coil_points(index, positions, mounts)
            coil.set_data(x, y)

    def _move_bit_labels(self, positions: Floats, mounts: Floats, bits: str) -> None:
        for cell, spring in enumerate(self.chain.structure.topology.springs):
            if self._carriers:
                x = mounts[cell]
            elif self._has_mounts:
                x = mounts[cell] - 0.35
            else:
                x = (positions[spring.near] + positions[spring.far]) / 2
            bit = bits[cell]
            self._bit_labels[cell].set(x=x, text=bit, color=BIT_COLOURS[int(bit)])

    def _move_mounts(self, positions: Floats, mounts: Floats) -> None:
        """Move the carriers, or else the base with its post for each spring."""
        structure = self.chain.structure
        if self._carriers:
            for cell, carrier in enumerate(self._carriers):
                carrier.set_x(positions[cell] - _MOUNT_WIDTH / 2)
        elif self._has_mounts:
            base_end = mounts[-1] + _MOUNT_WIDTH / 2
            if structure.is_ungrounded:
                base_end = positions[structure.driven]
            # One line runs along the base, and up and down each post.
            posts = mounts - _MOUNT_WIDTH / 2
            x = np.append(np.repeat(posts, 3), base_end)
            y = [-0.3, 0.2, -0.3] * len(posts) + [-0.3]
            self._base.set_data(x, y)

    def _move_masses(self, positions: Floats) -> None:
        structure = self.chain.structure
        for marker, spring in zip(self._masses, structure.topology.springs, strict=True):
            marker.set_data([positions[spring.far]], [0])
            marker.set_visible(spring.far < structure.free)  # a stage is drawn as a bar instead
        if structure.stage:
            x = positions[structure.driven]
            self._stage.set_data([x, x], [-0.36, 0.36])

    def _move_target_markers(self, mounts: Floats, target: str) -> None:
        """Put a marker below the place where each mass rests in the `target` state."""
        deformations = self.chain.rest(target) / self._metres_per_unit
        if self._has_mounts:
            positions = mounts + deformations
            y = -0.4
        else:
            positions = (1 + deformations).cumsum()
            y = -0.44 if self.chain.structure.stage else -0.3
        for marker, x in zip(self.target_markers, positions, strict=True):
            marker.set_data([x], [y])

    def _move_arrow(self, tail: float, command: float) -> None:
        share_of_limit = command / self.chain.max_command
        head = tail + _FULL_ARROW_LENGTH * share_of_limit
        self._arrow.set_positions((tail, -0.56), (head, -0.56))
        self._arrow.set_visible(abs(share_of_limit) > 0.02)


def _new_axes(n_springs: int) -> Axes:
    """Return axes that fill a new figure, which is wider for more springs."""
    width = max(8, min(16, 1.6 * n_springs))
    figure = new_figure(width, 2.4, dpi=100, layout=None)
    return figure.add_axes((0, 0, 1, 1))


def _find_alarms(chain: Chain, states: Floats) -> dict[int, str]:
    """Return what went wrong in `states`, by the index of the elastic link, or -1 for the stage."""
    alarms = {}
    for number in crossed_springs(chain, states):
        alarms[number - 1] = f"spring {number}: masses crossed"
    if not chain.structure.limits:
        return alarms
    unused_times = np.zeros(len(states))
    for breach in breaches(chain, unused_times, states):
        link = breach.cell - 1 if breach.cell else -1
        if breach.limit == "coupling_stroke":
            link += chain.n  # the couplings come after the springs
        name = f"cell {breach.cell}" if breach.cell else "stage"
        alarms[link] = f"{name}: past {breach.limit}"
    return alarms


def _heading_text(chain: Chain, bits: str, time: float) -> str:
    text = f"state {bits}   t = {time:.4g} s"
    if chain.gravity:
        direction = "→" if chain.gravity > 0 else "←"
        text += f"   gravity {direction}"
    return text


def _drive_text(chain: Chain, state: Floats, command: float) -> str:
    if chain.structure.stage:
        position = MM_PER_M * stage_position(chain, state)
        return f"stage {position:z.1f} mm, {command:+.3g} m/s²"
    return f"force {command:+.3g} N"
