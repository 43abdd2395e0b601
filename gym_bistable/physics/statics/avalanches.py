"""Springs in series under a slow stage, where one spring's snap unloads the rest.

The stage fixes the chain's length. All springs share one tension, on top of what the constant loads
put on each. At rest, at most one spring can be on its unstable branch. That spring is followed
along its curve, with the others on their stable branches, until the tension reaches another's
switching field or the branch ends. It then lands in a well, and any spring that cannot keep its bit
at that length is followed next.

Throughout, `toward` is the bit that the stage favours: 1 on a pull, and 0 on a push.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.cell import ResolvedCell

_BRANCH_POINTS = 600
_MAX_SNAPS = 1000
_FIELD_ROUNDING = 1e-9  # the share by which a tension must pass a switching field
_LENGTH_ROUNDING = 1e-6  # the share of its unstable branch by which a spring must be overstretched
_NO_SPRING = -1


class _Branch(NamedTuple):
    """Points along one branch of a spring's curve, in order of rising deformation."""

    deformations: Floats  # (m)
    tensions: Floats  # (N)


class SlowStage:
    """Finds the transitions of springs in series as a stage slowly moves their end.

    Every tension (N) here, and so each of the switching `fields` (n, 2), is on top of the
    `constant_tensions` (n,) that the constant loads put on the springs.
    """

    def __init__(
        self, parts: Sequence[ResolvedCell], fields: Floats, constant_tensions: Floats
    ) -> None:
        self._fields = fields
        self._stable: list[list[_Branch]] = []  # by spring, then by bit
        self._unstable: list[_Branch] = []
        largest_field = abs(fields).max()
        for part, constant in zip(parts, constant_tensions, strict=True):
            end_of_1, end_of_0 = part.law.turning_points
            lowest, highest = part.reach(largest_field, about=constant)
            branch_of_0 = _stable_branch(part, lowest, end_of_0, constant)
            branch_of_1 = _stable_branch(part, end_of_1, highest, constant)
            self._stable.append([branch_of_0, branch_of_1])
            between = np.linspace(end_of_0, end_of_1, _BRANCH_POINTS)
            self._unstable.append(_Branch(between, part.load(between) - constant))

    def ramp(self, state: str, toward: int) -> tuple[str, float]:
        """Return the next state on a slow pull or push, and the chain's length (m) there."""
        bits = [int(bit) for bit in state]
        sign = _sign(toward)
        spring, field = self._weakest(bits, toward)
        length = float(self._length(bits, field))
        heading = toward  # the bit that `spring` is moving to
        point = _first_point(heading)
        for _ in range(_MAX_SNAPS):
            points, lengths = self._follow_unstable_branch(bits, spring, point, heading)
            if heading == toward:  # the stage moves on whenever the spring waits for it
                furthest = (sign * lengths).max(initial=-np.inf)
                length = sign * max(sign * length, furthest)
            else:  # the spring gives way until it fits the length, and then the stage drives it
                fits = sign * lengths <= sign * length
                if fits.any():
                    point = points[fits.argmax()]
                    heading = toward
                    continue

            bits[spring] = heading
            landed = "".join(map(str, bits))
            next_snap = self._next_snap(bits, length)
            if next_snap is not None:
                spring, heading = next_snap
            elif landed != state:
                return landed, length
            else:  # the chain fell back to where it began, and the stage goes on
                spring, field = self._weakest(bits, toward)
                heading = toward
                length = sign * max(sign * length, sign * float(self._length(bits, field)))
            point = _first_point(heading)
        return state, length

    def _follow_unstable_branch(
        self, bits: Sequence[int], spring: int, first_point: int, heading: int
    ) -> tuple[NDArray[np.intp], Floats]:
        """Move `spring` along its unstable branch, until that ends or another spring would flip.

        Return the indices of the points that it passes, and the chain's length (m) at each.
        """
        if heading:
            points = np.arange(first_point, _BRANCH_POINTS)
        else:
            points = np.arange(first_point, -1, -1)
        branch = self._unstable[spring]
        tensions = branch.tensions[points]
        lengths = branch.deformations[points] + self._length(bits, tensions, without=spring)
        _, lowest = self._weakest(bits, toward=0, without=spring)
        _, highest = self._weakest(bits, toward=1, without=spring)
        margin = 1 + _FIELD_ROUNDING
        flips_another = (tensions < lowest * margin) | (tensions > highest * margin)
        end = flips_another.argmax() if flips_another.any() else len(points)
        return points[:end], lengths[:end]

    def _length(
        self, bits: Sequence[int], tension: Floats | float, without: int = _NO_SPRING
    ) -> Floats:
        """Return the summed deformation (m) of springs on the stable branches of their `bits`."""
        total = np.zeros(np.shape(tension))
        for spring, bit in enumerate(bits):
            if spring != without:
                branch = self._stable[spring][bit]
                total = total + np.interp(tension, branch.tensions, branch.deformations)
        return total

    def _weakest(
        self, bits: Sequence[int], toward: int, without: int = _NO_SPRING
    ) -> tuple[int, float]:
        """Return the spring that flips first to the bit `toward`, and its switching field (N).

        Of equal springs, it is the nearest to the stage. If none can flip, the field is infinite.
        """
        candidates = [i for i, bit in enumerate(bits) if bit != toward and i != without]
        if not candidates:
            return _NO_SPRING, _sign(toward) * np.inf
        spring = min(reversed(candidates), key=lambda i: abs(self._fields[i, toward]))
        return spring, self._fields[spring, toward]

    def _next_snap(self, bits: Sequence[int], length: float) -> tuple[int, int] | None:
        """Return a spring that cannot keep its bit at this length, and the bit that it moves to."""
        for heading in (0, 1):
            spring, field = self._weakest(bits, toward=heading)
            if spring == _NO_SPRING:
                continue
            past_its_field = _sign(heading) * (length - self._length(bits, field))
            if past_its_field > _LENGTH_ROUNDING * np.ptp(self._unstable[spring].deformations):
                return spring, heading
        return None


def _stable_branch(
    part: ResolvedCell, lowest: float, highest: float, constant_tension: float
) -> _Branch:
    """Sample a spring's curve between two deformations (m)."""
    deformations = np.linspace(lowest, highest, _BRANCH_POINTS)
    # A measured curve may dip a little within a branch. The spring then jumps that dip.
    tensions = np.maximum.accumulate(part.load(deformations) - constant_tension)
    return _Branch(deformations, tensions)


def _sign(bit: int) -> int:
    """Return the direction in which a spring moves to reach that bit."""
    return 1 if bit else -1


def _first_point(heading: int) -> int:
    """Return the index at which a spring enters its unstable branch, on its way to that bit."""
    return 0 if heading else _BRANCH_POINTS - 1
