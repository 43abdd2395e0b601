"""What a bistable spring can be: the paper's cubic, a truss, or a curve. And a pair of magnets.

A law takes the deformation `u` (m) from its barrier. Its wells are at `-delta0` and `+delta1`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError, numbers, real
from gym_bistable.physics import equations
from gym_bistable.physics.arithmetic import PIECES, Floats
from gym_bistable.physics.structure import CUBIC, CURVE, TRUSS

MAX_KNOTS = 300

_SAMPLES = 16 * PIECES  # the points at which a curve is searched for zeros and extrema
_BISECTIONS = 45  # enough to narrow the gap between two samples down to rounding error
_MIN_KNOTS = 5


class Law(ABC):
    """The force of a bistable spring as a function of its deformation.

    Attributes:
        letter: The key of this law's functions in `equations.FORCES` and `equations.ENERGIES`.
    """

    letter: ClassVar[str]

    @property
    @abstractmethod
    def wells(self) -> tuple[float, float]:
        """The deformations (m) at which bits 0 and 1 rest."""

    @property
    @abstractmethod
    def turning_points(self) -> tuple[float, float]:
        """The deformations (m) at which the spring snaps out of well 1, and out of well 0."""

    @property
    @abstractmethod
    def constants(self) -> tuple[Any, ...]:
        """The arguments that follow `u` in this law's functions in `equations`, strength first."""

    @property
    def barrier(self) -> float:
        """The position (m) of the barrier, in the coordinate of the cell's `stroke`."""
        return 0.0

    @property
    def bias(self) -> float:
        """The tension (N) that the spring bears at its `wells` and on its barrier."""
        return 0.0

    def load(self, u: ArrayLike) -> Floats:
        """Return the tension (N) that holds the spring at the deformation `u` (m)."""
        return -equations.FORCES[self.letter](np.asarray(u, float), *self.constants)

    def energy(self, u: ArrayLike) -> Floats:
        """Return the potential (J) at the deformation `u` (m), which is zero on the barrier."""
        return equations.ENERGIES[self.letter](np.asarray(u, float), *self.constants)

    @property
    def switching_fields(self) -> Floats:
        """The steady forces `(F-, F+)` (N) that flip the spring to 0, and to 1."""
        return self.load(self.turning_points)


@dataclass(frozen=True)
class Cubic(Law):
    """The paper's spring, `F = -k u (u + delta0) (u - delta1)`, with the `stiffness` k in N/m³."""

    letter = CUBIC
    stiffness: float
    delta0: float
    delta1: float

    @property
    def wells(self) -> tuple[float, float]:
        """The deformations (m) at which bits 0 and 1 rest."""
        return -self.delta0, self.delta1

    @property
    def turning_points(self) -> tuple[float, float]:
        """The deformations (m) of the least and the greatest tension between the wells."""
        a = self.delta0
        b = self.delta1
        inflection = (b - a) / 3
        half_width = math.sqrt(a**2 + a * b + b**2) / 3
        return inflection + half_width, inflection - half_width

    @property
    def constants(self) -> tuple[float, float, float]:
        """The arguments of `equations.cubic_force` after `u`."""
        return self.stiffness, self.delta0, self.delta1


@dataclass(frozen=True)
class Truss(Law):
    """A von Mises truss: two elastic bars that lean against each other, and snap through.

    Attributes:
        stiffness: The axial stiffness (N/m) of each bar.
        length: The length (m) of each bar at rest.
        angle: The angle (degrees) between a bar at rest and the flat position, from 0.1 to 80.
    """

    letter = TRUSS
    stiffness: float
    length: float
    angle: float

    def __post_init__(self) -> None:
        for name in ("stiffness", "length", "angle"):
            object.__setattr__(self, name, real(f"a truss's {name}", getattr(self, name)))
        if not 0.1 <= self.angle <= 80:
            raise InputError(f"a truss's angle is from 0.1 to 80 degrees, not {self.angle:g}")

    @property
    def wells(self) -> tuple[float, float]:
        """The deformations (m) at which bits 0 and 1 rest."""
        height = self.length * math.sin(math.radians(self.angle))
        return -height, height

    @property
    def turning_points(self) -> tuple[float, float]:
        """The deformations (m) of the least and the greatest tension between the wells."""
        _, base, bar = self.constants
        u = math.sqrt((bar * base**2) ** (2 / 3) - base**2)
        return u, -u

    @property
    def constants(self) -> tuple[float, float, float]:
        """The arguments of `equations.truss_force` after `u`."""
        base = self.length * math.cos(math.radians(self.angle))
        return 2 * self.stiffness, base, self.length


@dataclass(frozen=True, repr=False)
class Curve(Law):
    """A smooth curve of force against extension, through points such as a tester measures.

    The force must rise, fall and rise again. Past its ends, the curve goes straight on. If the
    force keeps one sign as it falls, the spring is bistable only under a load: see `bias`.

    Attributes:
        extensions: From 5 to 300 rising extensions (m), in the tester's own coordinate.
        forces: The tension (N) at each extension.
        measured: The lowest and highest extension (m) that data cover, by default the first and
            the last. Outside them the curve is a guess.
    """

    letter = CURVE
    extensions: Sequence[float]
    forces: Sequence[float]
    measured: Sequence[float] | None = None

    def __post_init__(self) -> None:
        extensions = numbers("a curve's extensions", self.extensions, _MIN_KNOTS, MAX_KNOTS)
        forces = numbers("a curve's forces", self.forces, _MIN_KNOTS, MAX_KNOTS)
        if len(extensions) != len(forces) or (np.diff(extensions) <= 0).any():
            raise InputError("a curve needs rising extensions, and one force for each")
        measured = (extensions[0], extensions[-1]) if self.measured is None else self.measured
        object.__setattr__(self, "extensions", extensions)
        object.__setattr__(self, "forces", forces)
        object.__setattr__(self, "measured", numbers("a curve's measured", measured, 2, 2))
        end_slopes = self._pieces[[0, -1], 1]
        is_rising = forces[0] < self.bias < forces[-1] and (end_slopes > 0).all()
        if not (is_rising and len(self.zeros) == 3):
            raise InputError(
                "the curve is not bistable: its force must rise, fall, rise again and go on "
                f"rising, but it passes {self.bias:.3g} N {len(self.zeros)} times"
            )

    def __repr__(self) -> str:
        first, barrier, second = (f"{1e3 * x:.4g}" for x in self.zeros)
        return f"Curve(wells at {first} and {second} mm, barrier at {barrier} mm)"

    @cached_property
    def bias(self) -> float:
        """The force (N) halfway down the curve's fall, or 0 if that fall crosses zero."""
        falls = np.maximum.accumulate(self.forces) - self.forces
        trough = self.forces[int(falls.argmax())]
        peak = trough + float(falls.max())
        return 0.0 if trough < 0 < peak else (peak + trough) / 2

    @cached_property
    def zeros(self) -> tuple[float, ...]:
        """The first well, the barrier and the second well (m), in the tester's coordinate."""
        start, density = self._grid

        def load(x: Floats) -> Floats:
            return -equations.curve_force(x, 1.0, self._pieces, start, density) - self.bias

        x = np.linspace(self.extensions[0], self.extensions[-1], _SAMPLES)
        crossings = np.flatnonzero(np.diff(load(x) > 0))
        low = x[crossings]
        high = x[crossings + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_in_upper_half = (load(middle) > 0) == (load(low) > 0)
            low = np.where(is_in_upper_half, middle, low)
            high = np.where(is_in_upper_half, high, middle)
        return tuple(low.tolist())

    @property
    def barrier(self) -> float:
        """The position (m) of the barrier, in the tester's coordinate."""
        return self.zeros[1]

    @property
    def extrapolation_edges(self) -> tuple[float, float]:
        """The deformations (m) past which the curve is a guess, at or beyond its wells."""
        low, high = np.subtract(self.measured or (), self.barrier).tolist()
        return min(low, self.wells[0]), max(high, self.wells[1])

    @property
    def largest_load(self) -> float:
        """The larger of the compression at the first point and the tension at the last (N)."""
        return max(-self.forces[0], self.forces[-1])

    @property
    def wells(self) -> tuple[float, float]:
        """The deformations (m) at which bits 0 and 1 rest."""
        return self.zeros[0] - self.barrier, self.zeros[2] - self.barrier

    @cached_property
    def turning_points(self) -> tuple[float, float]:
        """The deformations (m) of the least and the greatest tension between the wells."""
        u = np.linspace(*self.wells, _SAMPLES)
        load = self.load(u)
        return float(u[load.argmin()]), float(u[load.argmax()])

    @cached_property
    def constants(self) -> tuple[float, Floats, float, float]:
        """The arguments of `equations.curve_force` after `u`."""
        start, density = self._grid
        table = self._pieces.copy()
        # The last column is the energy, which is to be zero on the barrier.
        table[:, -1] -= equations.curve_energy(self.barrier, 1.0, table, start, density)
        return 1.0, table, start - self.barrier, density

    @property
    def _grid(self) -> tuple[float, float]:
        """The extension (m) at which the table starts, and its pieces per metre.

        The first and the last piece lie past the knots, and are straight.
        """
        density = (PIECES - 2) / (self.extensions[-1] - self.extensions[0])
        return self.extensions[0] - 1 / density, density

    @cached_property
    def _pieces(self) -> Floats:
        """The table (PIECES, TERMS): the spline on an even grid, which needs no search."""
        _, density = self._grid
        grid = np.linspace(self.extensions[0], self.extensions[-1], PIECES - 1)
        values, slopes = _spline(np.array(self.extensions), np.array(self.forces), grid)
        rises = slopes / density  # over one piece

        # Add a straight piece at each end.
        values = np.r_[values[0] - rises[0], values, values[-1] + rises[-1]]
        rises = np.r_[rises[0], rises, rises[-1]]
        terms = _hermite(values, rises[:-1], rises[1:])
        terms[2:, [0, -1]] = 0.0

        areas = [1, 1 / 2, 1 / 3, 1 / 4] @ terms / density
        areas_before = np.cumsum(areas) - areas
        return np.column_stack([*terms, areas_before])


@dataclass(frozen=True)
class Extrema:
    """A spring's law, drawn through its two wells and the two extrema of force between them.

    A parabola runs through each well, and is flat at the nearer extremum. Between the extrema runs
    a cubic, which is flat at both.

    Attributes:
        wells: The two extensions (m) at which the spring rests.
        peak: The extension (m) and the force (N) at the maximum, which follows the first well.
        trough: The extension (m) and the force (N) at the minimum, where the force is negative.
    """

    wells: Sequence[float]
    peak: Sequence[float]
    trough: Sequence[float]

    def __post_init__(self) -> None:
        for name, pair in vars(self).copy().items():
            object.__setattr__(self, name, numbers(f"the extrema's {name}", pair, 2, 2))
        first_well, second_well = self.wells
        peak_x, peak_force = self.peak
        trough_x, trough_force = self.trough
        is_in_order = first_well < peak_x < trough_x < second_well
        if not (is_in_order and trough_force < 0 < peak_force):
            raise InputError(
                "extrema must come in the order well, peak, trough, well, with a force above zero "
                "at the peak and below zero at the trough"
            )

    @cached_property
    def curve(self) -> Curve:
        """The law as a `Curve`, which turns straight half the wells' distance past either well."""
        first_well, second_well = self.wells
        peak_x, peak_force = self.peak
        trough_x, trough_force = self.trough
        start = 1.5 * first_well - second_well / 2
        end = 1.5 * second_well - first_well / 2
        landmarks = [start, first_well, peak_x, trough_x, second_well, end]

        # Each section between two landmarks gets equally many knots, and each landmark is a knot.
        sections = len(landmarks) - 1
        knots = (MAX_KNOTS // sections - 1) * sections + 1
        x = np.interp(np.linspace(0, sections, knots), range(len(landmarks)), landmarks)

        t = np.clip((x - peak_x) / (trough_x - peak_x), 0, 1)
        forces = peak_force + (trough_force - peak_force) * t * t * (3 - 2 * t)
        forces -= peak_force * (np.minimum(x - peak_x, 0) / (first_well - peak_x)) ** 2
        forces -= trough_force * (np.maximum(x - trough_x, 0) / (second_well - trough_x)) ** 2
        return Curve(extensions=x.tolist(), forces=forces.tolist(), measured=self.wells)


@dataclass(frozen=True)
class Magnets:
    """Two magnets that repel each other with `force * (gap / spacing) ** -exponent`.

    Attributes:
        force: The repulsion (N) when the gap equals `spacing`.
        spacing: The gap (m) when their coupling is not extended.
        exponent: The power by which the repulsion falls with the gap, above 1 and at most 8.
    """

    force: float
    spacing: float
    exponent: float

    CLOSEST: ClassVar = 0.25  # the gap, in spacings, that is their limit

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            object.__setattr__(self, name, real(f"the magnets' {name}", value))
        if not 1 < self.exponent <= 8:
            raise InputError(f"the magnets' exponent is over 1, up to 8, not {self.exponent:g}")

    def stiffness(self, gap: float) -> float:
        """Return the magnets' stiffness (N/m) when they are `gap` spacings apart."""
        return self.exponent * self.force / self.spacing * gap ** (-self.exponent - 1)


def _spline(knots: Floats, values: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Return the value and the slope at each `x` of the Hermite spline through these points."""
    widths = np.diff(knots)
    slopes = np.gradient(values, knots, edge_order=2)
    cubics = _hermite(values, slopes[:-1] * widths, slopes[1:] * widths)
    piece = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    a, b, c, d = cubics[:, piece]
    t = (x - knots[piece]) / widths[piece]
    spline_values = ((d * t + c) * t + b) * t + a
    spline_slopes = ((3 * d * t + 2 * c) * t + b) / widths[piece]
    return spline_values, spline_slopes


def _hermite(values: Floats, first: Floats, last: Floats) -> Floats:
    """Return the coefficients (4, pieces) of the cubics on [0, 1] that join consecutive `values`.

    Each cubic starts with its slope in `first`, and ends with its slope in `last`.
    """
    rise = np.diff(values)
    return np.array([values[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise])
