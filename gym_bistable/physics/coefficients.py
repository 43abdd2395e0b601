"""From a chain's parameters to the numbers that the equations take, as `p` in a `System`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.laws import Curve, Truss
from gym_bistable.physics.parameters import OPTIONAL, PARAMETERS, TERM, keys_with
from gym_bistable.physics.scales import Scales

_NO_MAGNETS = {"force": 0.0, "spacing": 1.0, "exponent": 2.0}  # for a cell that has none
_MIN_SLIP_SPEED = 1e-30  # m/s, which avoids 0 / 0 at rest where there is no friction


def coefficients(scales: Scales, values: Mapping[str, Floats], frequency: float) -> dict[str, Any]:
    """Compute the coefficients of the equations for K variants of one chain.

    Args:
        scales: The chain's structure, cells and drive.
        values: An array (cells, K) for each parameter of a cell, and (1, K) for each of the chain.
        frequency: The highest angular frequency (1/s) that the integrator follows.

    Returns:
        Each coefficient by name, with a row for each part that has it. The shape is (rows, K), or
        (rows,) if all variants share it. A term that is off has no rows.
    """
    structure = scales.structure

    def rows_of(key: str) -> Floats:
        """Select a parameter's value for each part, such as each coupling, that has one."""
        parameter = PARAMETERS[key]
        is_off = OPTIONAL in parameter.traits and key not in structure.terms
        cells = [] if is_off else structure.cells_of(parameter.owner)
        return values[key][cells]

    masses = np.vstack([rows_of("mass"), rows_of("inner_mass")])
    has_inner_masses = structure.free > structure.cells
    spring_masses = values["inner_mass" if has_inner_masses else "mass"]
    lag = rows_of("lag")
    damping_ratio = rows_of("servo_damping")[: len(lag)]
    servo_frequency = 2 * damping_ratio / lag
    return {
        "strength": rows_of("scale") * rows_of("stiffness"),  # k (N/m³) of a cubic
        "delta0": rows_of("delta0"),  # m from the barrier to the well of bit 0
        "delta1": rows_of("delta1"),
        "inverse_mass": 1 / masses,
        **{key: rows_of(key) for key in keys_with(TERM)},
        "friction_slip": _slip_speeds(rows_of("friction"), masses, frequency),
        "loop_slip": _slip_speeds(rows_of("loop"), spring_masses, frequency),
        "repulsion": _magnet_values(scales, "force"),  # N
        "inverse_spacing": np.reciprocal(_magnet_values(scales, "spacing")),
        "exponent": _magnet_values(scales, "exponent"),
        "coupling_offset": _coupling_offsets(scales),
        # How far (m) constant loads move a stage. `Model` fills it in.
        "sag": [0.0] if structure.stage and structure.has_shifted_equilibria else [],
        "servo_stiffness": servo_frequency**2,
        "servo_drag": 2 * damping_ratio * servo_frequency,
        "base": _law_constants(scales, Truss, index=1),  # m, a bar's reach across the motion
        "bar": _law_constants(scales, Truss, index=2),  # m, its length at rest
        "grid_start": _law_constants(scales, Curve, index=2),  # m, where a curve's table begins
        "grid_density": _law_constants(scales, Curve, index=3),  # its pieces per m
        **_extrapolation_coefficients(scales),
        **_limit_coefficients(scales, max_loads=rows_of("max_load")),
    }


def _slip_speeds(frictions: Floats, masses: Floats, frequency: float) -> Floats:
    """Return the speeds (m/s) below which dry friction fades, so that the integrator can follow."""
    decelerations = frictions / masses[: len(frictions)]
    return np.maximum(decelerations / (frequency or 1.0), _MIN_SLIP_SPEED)


def _magnet_values(scales: Scales, name: str) -> list[float]:
    """Return one field of `Magnets` for each coupling, or nothing if the chain has no magnets."""
    if "magnets" not in scales.structure.terms:
        return []
    cells = scales.structure.cells_of("magnets")
    return [getattr(scales.parts[cell].magnets, name, _NO_MAGNETS[name]) for cell in cells]


def _coupling_offsets(scales: Scales) -> Floats:
    """Return each coupling's extension (m) with every spring on its barrier, if they can strain."""
    structure = scales.structure
    if not structure.has_closed_loops:
        return np.empty(0)
    barriers = [part.law.barrier for part in scales.parts]
    springs_to_couplings = structure.stretches[structure.cells :, : structure.cells]
    return springs_to_couplings @ barriers


def _law_constants(scales: Scales, kind: type, index: int) -> list[float]:
    """Return `law.constants[index]` for each spring whose law is of that `kind`, and 0 for others.

    The list is empty if no spring has such a law.
    """
    laws = [part.law for part in scales.parts]
    if not any(isinstance(law, kind) for law in laws):
        return []
    return [law.constants[index] if isinstance(law, kind) else 0.0 for law in laws]


def _extrapolation_coefficients(scales: Scales) -> dict[str, Any]:
    """Describe where each curve is extrapolated past its data, for `equations.reshaped`.

    On each side, the edge (m) is where the data end. The load (N) is `F+ - F-`, and the depth (m)
    is how far past the edge the force has grown by that much. Both have that side's sign.
    """
    parts = [scales.parts[cell] for cell in scales.structure.cells_of("shape")]
    found: dict[str, list[float]] = {"bias": [part.law.bias for part in parts]}
    for end, (side, sign) in enumerate((("below", -1), ("above", 1))):
        edges = []
        depths = []
        loads = []
        for part in parts:
            data_range = (
                part.law.extrapolation_edges if isinstance(part.law, Curve) else part.law.wells
            )
            edge = data_range[end]
            force_drop = float(np.ptp(part.switching_fields))
            reached = part.reach(force_drop, about=float(part.load(edge)))[end]
            edges.append(edge)
            depths.append(reached - edge)
            loads.append(sign * force_drop / part.scale)
        found[f"{side}_edge"] = edges
        found[f"{side}_depth"] = depths
        found[f"{side}_load"] = loads
    return found


def _limit_coefficients(scales: Scales, max_loads: Floats) -> dict[str, Any]:
    """Describe the limits of the springs, the couplings, and the stage's position and speed.

    The utilisation of each is 0 at the ends of its resting range, `low` and `high`. Beyond them it
    grows at `low_rate` or `high_rate`, and reaches 1 at the limit.
    """
    structure = scales.structure
    drive = scales.drive
    resting_ranges = [part.law.wells for part in scales.parts]
    limits = [part.stroke for part in scales.parts]
    for cell in structure.cells_of("coupling"):
        resting_ranges.append((0.0, 0.0))
        limits.append(scales.parts[cell].coupling_bounds)

    # A stage may rest anywhere, so its room is the whole way from the middle.
    middle = sum(drive.travel) / 2 if drive.travel else 0.0
    resting_ranges.append((middle, middle))
    limits.append(drive.travel or (-math.inf, math.inf))
    resting_ranges.append((0.0, 0.0))
    limits.append((-drive.max_speed, drive.max_speed))

    n_limits = structure.n_limits
    low, high = np.transpose(resting_ranges)[:, :n_limits]
    room = np.abs(np.subtract(limits, resting_ranges))
    low_rate, high_rate = 1 / room.T[:, :n_limits]
    has_quiet_energy = structure.limits and not structure.biased
    return {
        "low": low,
        "low_rate": low_rate,
        "high": high,
        "high_rate": high_rate,
        "inverse_max_load": 1 / max_loads if structure.limits else [],
        "quiet_energy": [_quiet_energy(scales)] if has_quiet_energy else [],
    }


def _quiet_energy(scales: Scales) -> float:
    """Return an energy (J) above rest that is too small to break any limit.

    It is half the least that takes one link to a limit, which leaves room for a bench's errors.
    """
    energies = [math.inf]
    for part in scales.parts:
        for well, bound in zip(part.law.wells, part.bounds, strict=True):
            if math.isfinite(bound):
                energies.append(part.scale * float(part.law.energy(bound) - part.law.energy(well)))
    for cell in scales.structure.cells_of("coupling"):
        part = scales.parts[cell]
        energies.append(part.coupling * part.coupling_stroke**2 / 2)
    return min(energies) / 2
