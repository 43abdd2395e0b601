"""From the unknowns' fitted values to the corrected chain, with its curves and its errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_bistable.fitting.unknowns import Unknowns
from gym_bistable.fitting.variants import SHORTEST_LAG
from gym_bistable.physics import equations
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.bench_errors import guessed_sides
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.equations import System
from gym_bistable.physics.laws import MAX_KNOTS, Curve
from gym_bistable.physics.model import plain_system
from gym_bistable.physics.parameters import SHAPE_KEYS
from gym_bistable.physics.uncertainty import Errors, parse_name

_CURVE_FACTORS = ("rise", "fall", "below", "above")
_GUESS_DEPTHS = 1.5  # how far a corrected curve goes into a guessed end: see `equations.reshaped`
_LEAST_SLOPE = 0.05  # of a corrected curve's outer branch, as a share of that branch's mean slope


def fitted_chain(
    unknowns: Unknowns,
    values: Floats,
    covariance: Floats,
    records: Sequence[str],
    doubts: Sequence[str],
) -> Chain:
    """Return the chain with these `values`. Its `errors` keep the records' digests and `doubts`."""
    fitted = dict(zip(unknowns.names, values.tolist(), strict=True))
    names = unknowns.of_the_chain
    factor = _cholesky_rows(names, fitted, covariance)
    chain = unknowns.chain_with(values, curves=_reshaped_curves(unknowns, values))
    chain = chain.replace(errors=Errors(names, factor, records=records, doubts=doubts))
    if "home_offset" in fitted:
        chain = chain.replace(home_offset=fitted["home_offset"])
    if "lag" not in fitted:
        return chain
    if fitted["lag"] >= SHORTEST_LAG * chain.dt:
        servo_damping = fitted.get("servo_damping", chain.servo_damping)
        return chain.replace(lag=fitted["lag"], servo_damping=servo_damping)
    return chain.replace(lag=None, servo_damping=None)


def rounded(numbers: Floats, digits: int) -> list[float]:
    """Round to that many significant digits, so that a chain file stays readable."""
    return [float(f"{number:.{digits}g}") for number in numbers]


def _cholesky_rows(
    names: list[str], fitted: dict[str, float], covariance: Floats
) -> list[list[float]]:
    """Return the lower triangle of the Cholesky factor of the first unknowns' `covariance`."""
    # The error of a factor on a curve will count as a share of the corrected curve.
    units = [fitted[name] if parse_name(name)[0] in _CURVE_FACTORS else 1.0 for name in names]
    root = np.linalg.cholesky(covariance[: len(names), : len(names)] / np.outer(units, units))
    return [rounded(row[: i + 1], digits=5) for i, row in enumerate(root)]


def _reshaped_curves(unknowns: Unknowns, values: Floats) -> dict[int, dict[str, Any]]:
    """Return the new `curve`, and the old `max_load`, of each cell whose curve was fitted."""
    chain = unknowns.chain
    names = unknowns.of_the_chain
    model = unknowns.full.model
    params = model.variants(names, values[: len(names), None])[:, 0]
    system = plain_system(model.handle, params)
    reshaped_cells: set[int] = set()
    for name in names:
        if parse_name(name)[0] in SHAPE_KEYS:
            reshaped_cells.update(unknowns.cells_named(name))
    changes = {}
    for cell in sorted(reshaped_cells):
        if curve := chain.as_cells[cell].curve:
            reshaped = _reshape(curve, system, cell, guessed_sides(chain, cell))
            # A curve's own largest load is the default limit, and that must not move.
            changes[cell] = {"curve": reshaped, "max_load": chain.parts[cell].max_load}
    return changes


def _reshape(curve: Curve, system: System, cell: int, guessed: Sequence[str]) -> Curve:
    """Sample the force that the fitted `system` gives this cell's spring, as a new curve.

    The new curve goes past the old one on the `guessed` sides, "below" and "above".
    """
    p = system.p
    depths = np.array([p.below_depth[cell], p.above_depth[cell]])
    steepness = np.array([p.below[cell], p.above[cell]])
    guessed_ends = curve.extrapolation_edges + depths * (_GUESS_DEPTHS / steepness) + curve.barrier
    lowest = guessed_ends[0] if "below" in guessed else curve.extensions[0]
    highest = guessed_ends[1] if "above" in guessed else curve.extensions[-1]

    extensions = np.linspace(lowest, highest, MAX_KNOTS)
    deformations = extensions - curve.barrier
    forces = -equations.spring_force(system, cell, deformations) / p.strength[cell]
    for sign, well in zip((-1, 1), curve.wells, strict=True):  # no outer branch may turn back
        is_beyond_well = sign * (deformations - well) > 0
        outward = np.flatnonzero(is_beyond_well)[::sign]
        rises = np.diff(sign * forces[outward], prepend=sign * curve.bias)
        steady_rises = np.maximum(rises, _LEAST_SLOPE * rises.mean())
        forces[outward] = curve.bias + sign * steady_rises.cumsum()
    return Curve(rounded(extensions, digits=6), rounded(forces, digits=6), curve.measured)
