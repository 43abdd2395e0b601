"""From a profile to the knots of a smooth law, and on past the ends of its data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.descriptions.cycles import Rows
from gym_bistable.descriptions.profile import Profile
from gym_bistable.physics.arithmetic import PIECES, Floats
from gym_bistable.physics.laws import MAX_KNOTS, Curve

_MAX_FITTED_KNOTS = 48  # within noisy data
_NEGLIGIBLE_MISFIT = 5e-4  # of the fall in force: a smaller one is not worth a knot
_CLEAN_TOLERANCE = 0.005  # of the smaller switching force: how closely clean data are followed
_MIRRORED_KNOTS = 6  # past an end


class Knots(NamedTuple):
    """The forces `f` (N) of a spline at the extensions `x` (m)."""

    x: Floats
    f: Floats

    def turned(self) -> "Knots":
        """Return the knots as seen from the other end."""
        return Knots(-self.x[::-1], -self.f[::-1])


class _Spline(NamedTuple):
    """A fit with `forces` at knots on `rows` of a profile. Its `cost` charges for each knot."""

    cost: float
    rows: Rows
    forces: Floats


def candidate_knots(data: Profile) -> Iterator[Knots]:
    """Yield least-squares splines past both wells: the best for the noise, then smoother ones."""
    along = _from_zero_to_one(data.x)
    peak, trough = data.fall()
    # A snap can be a cusp, which plain least squares would round off.
    weights = 1.0 + 5 * (_distance_to_nearest(along, [peak, trough]) < 0.0015)
    splines = _ever_finer_splines(data, weights)
    best = int(np.argmin([spline.cost for spline in splines]))

    switching = data.smooth[peak], -data.smooth[trough]
    tolerance = _CLEAN_TOLERANCE * min(switching)
    if 5 * data.noise < tolerance:
        knots = _refined(data, splines[best].rows, weights, tolerance, load=max(switching))
        # No law follows a jump, which is better smoothed over.
        if _largest_misfit(knots, data) <= 3 * tolerance:
            yield knots
    fall = data.f[peak] - data.f[trough]
    bearable_cost = 2 * splines[best].cost + len(along) * (0.01 * fall) ** 2
    for spline in splines[best::-1]:
        if spline.cost <= bearable_cost:
            yield _continued(Knots(data.x[spline.rows], spline.forces), load=max(switching))


def _from_zero_to_one(x: Floats) -> Floats:
    """Rescale the rising values `x`, so that the first is 0 and the last is 1."""
    return (x - x[0]) / np.ptp(x)


def _distance_to_nearest(x: Floats, rows: list[int]) -> Floats:
    """Return how far each value of `x` is from the nearest of `x[rows]`."""
    return np.abs(x[:, None] - x[rows]).min(axis=1)


def _ever_finer_splines(data: Profile, weights: Floats) -> list[_Spline]:
    """Fit splines, each with one more knot in the piece that the last fitted worst."""
    along = _from_zero_to_one(data.x)
    peak, trough = data.fall()
    landmarks = [0, peak, trough, len(along) - 1]
    # Knots may crowd at the ends and at the snaps. Elsewhere they would only trace small jumps.
    least_clearance = np.minimum(0.003 + 0.3 * _distance_to_nearest(along, landmarks), 0.025)
    rows = np.unique([*landmarks, peak // 2, (peak + trough) // 2, (trough + len(along)) // 2])
    noise = max(data.noise, _NEGLIGIBLE_MISFIT * (data.f[peak] - data.f[trough]))
    cost_of_a_knot = np.log(len(along)) * noise**2  # the Bayesian information criterion
    splines = []
    while True:
        forces, squared_misses = _least_squares(along, data.f, rows, weights)
        splines.append(_Spline(squared_misses.sum() + cost_of_a_knot * len(rows), rows, forces))
        middles, clearance = _middles(along, rows)
        has_room = clearance >= least_clearance[middles]
        if len(rows) >= _MAX_FITTED_KNOTS or not has_room.any():
            return splines
        excess_by_piece = np.add.reduceat(squared_misses - data.noise**2, rows[:-1])
        new_row = middles[has_room][excess_by_piece[has_room].argmax()]
        rows = np.sort(np.append(rows, new_row))


def _refined(data: Profile, rows: Rows, weights: Floats, tolerance: float, load: float) -> Knots:
    """Halve the pieces of the spline on those `rows`, until it follows a clean curve."""
    along = _from_zero_to_one(data.x)
    while True:
        forces, _ = _least_squares(along, data.f, rows, weights)
        knots = _continued(Knots(data.x[rows], forces), load)
        misses = np.abs(_basis(knots.x, data.x) @ knots.f - data.f)
        worst_by_piece = np.maximum.reduceat(misses, rows[:-1])
        middles, clearance = _middles(along, rows)
        # Half of the tolerance is kept in hand, for what lies between the points.
        is_coarse = (worst_by_piece > tolerance / 2) & (clearance > 0.5 / PIECES)
        if not 0 < is_coarse.sum() <= MAX_KNOTS - len(knots.x):
            return knots
        rows = np.union1d(rows, middles[is_coarse])


def _largest_misfit(knots: Knots, data: Profile) -> float:
    """Return the largest misfit (N) of the law as it is tabulated, or infinity if it is no law."""
    try:
        curve = Curve(knots.x.tolist(), knots.f.tolist())
    except InputError:
        return np.inf
    return float(np.abs(curve.load(data.x - curve.barrier) - data.f).max())


def _least_squares(x: Floats, f: Floats, rows: Rows, weights: Floats) -> tuple[Floats, Floats]:
    """Return the best forces at knots on those `rows`, and each point's squared misfit."""
    basis = _basis(x[rows], x)
    weighted = basis.T * weights
    forces = np.linalg.solve(weighted @ basis, weighted @ f).astype(float)
    return forces, (basis @ forces - f) ** 2


def _middles(x: Floats, rows: Rows) -> tuple[Rows, Floats]:
    """Return the row midway between each two knots, and its distance from the nearer."""
    left, right = rows[:-1], rows[1:]
    middles = np.searchsorted(x, (x[left] + x[right]) / 2)
    middles = middles.clip(left + 1, np.maximum(right - 1, left + 1))
    return middles, np.minimum(x[middles] - x[left], x[right] - x[middles])


def _basis(knots: Floats, x: Floats) -> Floats:
    """Return the matrix from forces at `knots` to those at `x`, for `Curve`'s Hermite cubics."""
    values = np.eye(len(knots))
    slopes = np.gradient(values, knots, axis=0, edge_order=2)
    piece = (np.searchsorted(knots, x) - 1).clip(0, len(knots) - 2)
    width = np.diff(knots)[piece, None]
    t = (x - knots[piece])[:, None] / width
    share = t * t * (3 - 2 * t)
    bend = width * t * (1 - t) * ((1 - t) * slopes[piece] - t * slopes[piece + 1])
    return (1 - share) * values[piece] + share * values[piece + 1] + bend


def _continued(knots: Knots, load: float) -> Knots:
    """Continue both ends to the largest load past either well, and at least to `load`."""
    for _ in range(2):
        knots = _with_mirrored_start(knots).turned()
    for _ in range(2):
        knots = _with_straight_start(knots, load).turned()
    return knots


def _first_slope(knots: Knots) -> float:
    x, f = knots
    return max(np.gradient(f, x, edge_order=2)[0], (f[1] - f[0]) / (x[1] - x[0]))


def _with_mirrored_start(knots: Knots) -> Knots:
    """Continue the low end by the mirror image of the high one, if that went much further."""
    x, f = knots
    falls = np.flatnonzero(np.diff(f) <= 0)
    last_rise = falls[-1] + 1 if len(falls) else 0
    goes_much_further = f[-1] > 0 and -f[0] <= 0.8 * f[-1]
    has_mirror_point = f[last_rise] <= -f[0] < f[-1]
    if not (goes_much_further and has_mirror_point and f[1] > f[0]):
        return knots
    fine = np.linspace(x[last_rise], x[-1], 200)
    branch = np.maximum.accumulate(_basis(x, fine) @ f)
    mirror_point = float(np.interp(-f[0], branch, fine))
    distances = np.linspace(0, x[-1] - mirror_point, _MIRRORED_KNOTS + 1)
    loads = np.interp(mirror_point + distances, fine, branch)
    # The image is stretched near the join, so that the stiffness has no step there.
    slope_ratio = (loads[1] - loads[0]) / distances[1] / _first_slope(knots)
    stretches = np.clip(slope_ratio, 0.2, 5) ** (0.5 ** np.arange(_MIRRORED_KNOTS))
    stretched = np.cumsum(np.diff(distances) * stretches)
    return Knots(np.append(x[0] - stretched[::-1], x), np.append(-loads[1:][::-1], f))


def _with_straight_start(knots: Knots, load: float) -> Knots:
    """Continue the low end in a straight line, to the force `-load`."""
    x, f = knots
    if -f[0] >= 0.99 * load or f[1] <= f[0]:
        return knots
    forces = np.linspace(-load, f[0], 4)[:-1]
    extensions = x[0] + (forces - f[0]) / _first_slope(knots)
    return Knots(np.append(extensions, x), np.append(forces, f))
