"""A chain's own forces, times and frequencies, and the numerical settings that follow from them.

A *swing* is the motion of a spring while it is written. The estimates here are rules of thumb, and
the plain numbers in them are margins.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.cell import ResolvedCell
from gym_bistable.physics.drive import Drive
from gym_bistable.physics.laws import Cubic, Curve, Magnets
from gym_bistable.physics.layouts import Mass
from gym_bistable.physics.structure import Structure

_OVERSHOOT = 4  # a sudden force swings a cubic spring out to where it bears this many times as much
_ROUND_UP = 1.3  # the largest factor by which rounding may raise a setting
_STEPS_PER_SWING = 8  # the control steps that it takes to shape a swing
_MOST_CHOSEN_STEPS = 5000


def _rounded(value: float) -> float:
    """Return the largest of 1, 2 or 5 times a power of ten that is at most 30% above `value`."""
    ceiling = _ROUND_UP * value
    exponent = math.floor(math.log10(ceiling))
    candidates = [float(f"{digit}e{exponent}") for digit in (0.5, 1, 2, 5)]
    return max(candidate for candidate in candidates if candidate <= ceiling)


@dataclass(frozen=True)
class Scales:
    """Estimates of how a chain with this structure, these cells and this drive moves."""

    structure: Structure
    parts: Sequence[ResolvedCell]
    drive: Drive

    def _mass(self, mass: Mass) -> float:
        part = self.parts[mass.cell]
        return part.inner_mass if mass.inner else part.mass

    @cached_property
    def masses(self) -> Floats:
        """The mass (kg) of each body that moves freely."""
        return np.array([self._mass(mass) for mass in self.structure.free_masses])

    @property
    def _moved_masses(self) -> list[Mass]:
        """The mass that each spring has to move."""
        topology = self.structure.topology
        return [topology.masses[spring.far] for spring in topology.springs]

    @cached_property
    def moved_mass(self) -> float:
        """The average mass (kg) that a spring has to move."""
        return _mean([self._mass(mass) for mass in self._moved_masses])

    @property
    def drive_force(self) -> float:
        """The force (N) that the drive can put on a mass."""
        return self.drive.force_on(self.moved_mass)

    @property
    def _coupled(self) -> list[ResolvedCell]:
        """The cell of each coupling."""
        return [self.parts[i] for i in self.structure.cells_of("coupling")]

    @cached_property
    def _swing(self) -> tuple[float, float]:
        """The usual force (N) in a spring that is being written, and how far (m) it moves."""
        is_all_cubic = all(isinstance(part.law, Cubic) for part in self.parts)
        if is_all_cubic and not self.structure.limits:
            k = _mean([_strength(part) for part in self.parts])
            return self.drive_force, (self.drive_force / k) ** (1 / 3)

        # Otherwise the force lies between what flips a spring and what the weakest one can bear.
        switching_forces = []
        bearable_forces = []
        for part in self.parts:
            switching_forces.append(float(np.abs(part.switching_fields - part.bias).mean()))
            end_loads = part.load(self.working_range(part))
            bearable_forces.append(float(np.abs(end_loads - part.bias).min()))
        geometric_mean = math.sqrt(_mean(switching_forces) * min(bearable_forces))
        force = min(self.drive_force, geometric_mean)
        return force, _mean([part.spacing for part in self.parts])

    @property
    def usual_force(self) -> float:
        """The usual force (N) in a spring that is being written."""
        force, _ = self._swing
        return force

    @property
    def swing_time(self) -> float:
        """The time (s) that one swing takes against inertia alone."""
        force, length = self._swing
        return math.sqrt(self.moved_mass * length / force)

    @property
    def natural_damping(self) -> float:
        """The damping (kg/s) at which drag rivals inertia."""
        return self.moved_mass / self.swing_time

    @property
    def _creep_time(self) -> float:
        """The time (s) that one swing takes against drag alone."""
        force, length = self._swing
        dampings = []
        for part, mass in zip(self.parts, self._moved_masses, strict=True):
            drag = 0.0 if mass.inner else part.eta
            dampings.append(part.dashpot + drag)
        return _mean(dampings) * length / force

    @property
    def usual_time(self) -> float:
        """The usual duration (s) of a write."""
        _, length = self._swing
        n = len(self.parts)
        time = self.swing_time + self._creep_time / 3
        if not self.structure.limits:
            return 0.5 * n**2 * time
        return max(0.7 * n**2 * time, 2 * n * time, n * length / self.drive.max_speed)

    def usual_steps(self, dt: float) -> float:
        """Return the usual number of control steps in a write, if each lasts `dt`."""
        return self.usual_time / dt

    def working_range(self, part: ResolvedCell) -> Floats:
        """Return the lowest and highest deformation (m) that a sudden full force gives `part`."""
        overshoots = part.reach(_OVERSHOOT * self.drive_force, about=part.bias)
        low, high = part.bounds
        return np.clip(overshoots, low, high)

    def _eigenvalue_bound(self, link_values: Sequence[float]) -> float:
        """Bound the eigenvalues of stiffness, or damping, over mass, by Gershgorin's theorem.

        `link_values` has the stiffness or the damping of each spring, and then of each coupling.
        """
        structure = self.structure
        # Entry (link, mass) is 1 if that link touches that free mass, and otherwise 0.
        touches = np.abs(structure.stretches @ structure.incidence)[:, : structure.free]
        on_masses = touches * np.array(link_values)[:, None]
        bounds = np.maximum(4 * on_masses.max(axis=0), 2 * on_masses.sum(axis=0)) / self.masses
        return float(bounds.max(initial=0.0))

    def _frequency(self, spring_stiffnesses: Sequence[float], gap: float) -> float:
        """Bound the angular frequency (1/s), with any magnets `gap` spacings apart."""
        couplings = [part.coupling_stiffness(gap) for part in self._coupled]
        return math.sqrt(self._eigenvalue_bound([*spring_stiffnesses, *couplings]))

    def highest_frequency(self, margin: float) -> float:
        """Return the highest angular frequency (1/s), for starts up to `margin` (m) past a well."""
        stiffnesses = [self._highest_stiffness(part, margin) for part in self.parts]
        return self._frequency(stiffnesses, gap=Magnets.CLOSEST)

    def _highest_stiffness(self, part: ResolvedCell, margin: float) -> float:
        """Return the greatest magnitude of stiffness (N/m) that a spring is expected to reach."""
        if isinstance(part.law, Curve):
            knots = np.subtract(part.law.extensions, part.law.barrier)
            return float(np.abs(part.slope(knots)).max())
        k = _strength(part)
        if not isinstance(part.law, Cubic):  # a truss is steepest far out, or on its barrier
            return max(k, -float(part.slope(0.0)))
        overshoot = (_OVERSHOOT * self.drive_force / k) ** (1 / 3)
        furthest = self._furthest_well + max(overshoot, min(margin, 10 * self._furthest_well))
        if self.structure.limits:
            furthest = min(furthest, 1.5 * float(np.abs(part.bounds).max()))
        return 3 * k * furthest * furthest

    @cached_property
    def _furthest_well(self) -> float:
        """The greatest distance (m) from any spring's barrier to one of its wells."""
        return max(abs(well) for part in self.parts for well in part.law.wells)

    @cached_property
    def stiffening(self) -> float:
        """The frequency (1/s) for each metre of deformation: only cubics stiffen without end."""
        springs = [
            3 * part.scale * part.law.stiffness if isinstance(part.law, Cubic) else 0.0
            for part in self.parts
        ]
        couplings = [0.0] * len(self._coupled)
        return math.sqrt(self._eigenvalue_bound(springs + couplings))

    @property
    def damping_rate(self) -> float:
        """A bound (1/s) on how fast drag and dashpots change a velocity."""
        dashpots = [part.dashpot for part in self.parts]
        dashpots += [part.coupling_dashpot for part in self._coupled]
        dragged = [self.parts[cell] for cell in self.structure.cells_of("mass")]
        drag_rate = max((part.eta / part.mass for part in dragged), default=0.0)
        return drag_rate + self._eigenvalue_bound(dashpots)

    def dt(self) -> float:
        """Choose a control step (s) that can shape a swing, and calm the fastest excited mode."""
        stiffnesses = [part.slope(self.working_range(part)).max() for part in self.parts]
        frequency = self._frequency(stiffnesses, gap=2 * Magnets.CLOSEST)
        for_swing = self.swing_time / _STEPS_PER_SWING
        for_fastest_mode = 2 / frequency if frequency else math.inf
        return _rounded(min(for_swing, for_fastest_mode))

    def position_tolerance(self) -> float:
        """Choose a tolerance (m) that is well clear of every barrier, turning point and limit."""
        candidates = [part.coupling_stroke / 4 for part in self.parts]
        for part in self.parts:
            wells = np.array(part.law.wells)
            nearer_turning_points = part.law.turning_points[::-1]
            candidates.extend(abs(wells) / 4)
            candidates.extend(abs(wells - nearer_turning_points) / 2)
            candidates.extend(abs(wells - part.bounds) / 2.6)
        return _rounded(float(min(candidates)))

    def velocity_tolerance(self, position_tolerance: float, dt: float) -> float:
        """Choose half the speed (m/s) that swings the softest well by `position_tolerance`.

        With a stage it is also slow enough for the stage to stop within one step of `dt`.
        """
        softest = min(float(part.slope(part.law.wells).min()) for part in self.parts)
        speed = position_tolerance * math.sqrt(softest / self.moved_mass) / 2
        if self.structure.stage:
            speed = min(speed, self.drive.limit * dt / 2, self.drive.max_speed / 4)
        return _rounded(speed)

    def max_steps(self, dt: float) -> int:
        """Choose enough control steps for the longest write, in whole hundreds from 200 up."""
        if self.structure.limits:
            time = 3 * self.usual_time
        else:  # every spring stretches far out and back
            time = 2 * len(self.parts) ** 2 * (1.5 * self.swing_time + self._creep_time)
        steps = min(time / dt, _MOST_CHOSEN_STEPS)
        return 100 * max(2, math.ceil(steps / 100))


def _strength(part: ResolvedCell) -> float:
    """Return the factor `k` of a spring's force: in N/m³ for a cubic, and in N/m for a truss."""
    return part.scale * part.law.constants[0]


def _mean(values: Sequence[float]) -> float:
    """Return the mean, with no rounding error if all the values are equal."""
    return values[0] + math.fsum(x - values[0] for x in values) / len(values)
