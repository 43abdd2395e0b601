"""In words: what the records cannot tell, and where the model does not explain them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from gym_bistable.files.record import Signal
from gym_bistable.fitting.estimate import MASSES, Estimate
from gym_bistable.fitting.result import Comparison
from gym_bistable.fitting.runs import Run
from gym_bistable.fitting.unknowns import Unknowns
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.parameters import SHAPE_KEYS
from gym_bistable.physics.uncertainty import parse_name

CAUSES = (
    "check the starts, the order and units of the columns, and that positive is toward the drive"
)

_MAX_PROCESS_NOISE = 0.12  # as a share of the usual force
_MAX_NOISE_GROWTH = 2  # the factor by which a track's fitted noise may exceed its roughness
_MAX_MISFIT_IN_NOISE = 3  # a record may be this many times its noise from the model, and further
_MAX_MISFIT_IN_SPACING = 0.03  # by this share of the distance between a spring's wells
_NOISE_FLOOR = 0.1  # position tolerances: below this nothing is amiss, as smoothing hides noise
_MAX_MOVE = 4.0  # of a value, in standard errors of the description
_MAX_LOG_MASS_CHANGE = 0.22  # that all masses share, relative to their springs
_CONFOUNDED = -0.98  # two unknowns with a lower correlation cannot be told apart
_VAGUE = 0.5  # an unknown that keeps more of its prior error was hardly measured


def untold(
    unknowns: Unknowns,
    values: Floats,
    covariance: Floats,
    records: Sequence[Comparison],
    still: Sequence[Run],
) -> list[str]:
    """Return endings for the sentence "The records cannot tell ...".

    `still` has the runs in which nothing moves.
    """
    errors = np.diag(covariance) ** 0.5
    correlations = covariance / np.outer(errors, errors)
    return [
        *(f"anything from {run.record.table.name}, in which nothing moves." for run in still),
        *_untold_scale(unknowns, values, errors),
        *_untold_lag(unknowns, errors, correlations),
        *_untold_parameters(unknowns, errors, correlations),
        *_untold_barriers(unknowns, records),
    ]


def _untold_scale(unknowns: Unknowns, values: Floats, errors: Floats) -> Iterator[str]:
    if unknowns.scale_is_free:
        scales = [i for i, name in enumerate(unknowns.names) if name.startswith("scale")]
        relative_error = min(errors[scales] / values[scales])
        yield (
            "the scale that all forces and masses share, since a stage imposes the motion. "
            f"The chain file's own values fix it, to {relative_error:.1%}."
        )


def _untold_lag(unknowns: Unknowns, errors: Floats, correlations: Floats) -> Iterator[str]:
    names = unknowns.names
    if "lag" not in names:
        if unknowns.chain.structure.stage and not unknowns.triggers:
            yield "the stage's lag, since no record has command_m."
        return
    lag = names.index("lag")
    triggers = [i for i, name in enumerate(names) if name.startswith("trigger")]
    if correlations[lag, triggers].min(initial=0) < _CONFOUNDED:
        yield (
            "the stage's lag from a late camera trigger, by timing alone. A lag also smooths the "
            f"stage's motion, which determines it to {1e3 * errors[lag]:.1g} ms."
        )


def _untold_parameters(unknowns: Unknowns, errors: Floats, correlations: Floats) -> Iterator[str]:
    """Name the pairs of parameters that cannot be told apart, then those that stay vague."""
    names = unknowns.names
    keys = [parse_name(name)[0] for name in unknowns.of_the_chain]
    physical = [i for i, key in enumerate(keys) if key not in SHAPE_KEYS]
    curve_ends = [i for i, key in enumerate(keys) if key in ("below", "above")]

    confounded: set[int] = set()
    for i, j in combinations(physical, 2):
        if correlations[i, j] < _CONFOUNDED:
            yield f"{names[i]} from {names[j]}: one can stand in for the other."
            confounded |= {i, j}

    # Each error is taken with the other unknowns held, so that the shared scale hides nothing.
    conditional_errors = np.diag(np.linalg.inv(correlations)) ** -0.5 * errors
    is_vague = conditional_errors / unknowns.column("error") > _VAGUE
    vague = [names[i] for i in physical + curve_ends if is_vague[i] and i not in confounded]
    if vague:
        yield f"{', '.join(vague)}. Track more masses, or record runs that move them more."


def _untold_barriers(unknowns: Unknowns, records: Sequence[Comparison]) -> Iterator[str]:
    ever_switched = np.any([record.switched for record in records], axis=0)
    unswitched = [str(spring + 1) for spring in np.flatnonzero(~ever_switched)]
    if unswitched and not unknowns.earlier:
        noun = "springs" if len(unswitched) > 1 else "spring"
        yield f"the barrier of {noun} {', '.join(unswitched)}, which no run crosses."


def doubts(estimate: Estimate, runs: Sequence[Run], records: Sequence[Comparison]) -> Iterator[str]:
    """Yield a warning for each reason not to trust the fitted `estimate`."""
    before = Estimate.before(estimate.unknowns, runs)
    spacing = min(part.spacing for part in estimate.unknowns.chain.parts)
    astray = [record.name for record in records if _strays(record, spacing)]
    astray_names = ", ".join(astray)
    if len(astray) == len(records) or _needs_too_much_noise(estimate, before, records):
        failure = (
            f"the model does not explain {astray_names or 'the records'}, so do not trust this fit "
            "or its errors"
        )
        if mirrored := _columns_to_mirror(before, runs):
            yield (
                f"{failure}: they fit better in a mirror (a minus in --units turns {mirrored}), "
                f"so {CAUSES}"
            )
            return  # a wrong sign spoils every value, so other doubts would be false leads
        yield f"{failure}: {CAUSES}; then the springs' curves"
    elif astray:
        yield (
            f"run open loop, the model strays from {astray_names}. It follows each frame from the "
            "last, so that run may be too sensitive to predict: look at the picture"
        )
    yield from _doubts_of_values(estimate, before)


def _strays(record: Comparison, well_spacing: float) -> bool:
    """Return whether the model, run open loop, is too far from this record."""
    allowed = _MAX_MISFIT_IN_NOISE * record.noise.max() + _MAX_MISFIT_IN_SPACING * well_spacing
    return record.rms > allowed


def _needs_too_much_noise(
    estimate: Estimate, before: Estimate, records: Sequence[Comparison]
) -> bool:
    """Return whether the filter follows the records only by blaming the tracks or stray forces."""
    floor = _NOISE_FLOOR * estimate.unknowns.chain.position_tolerance
    allowed_noise = np.maximum(_MAX_NOISE_GROWTH * before.noise, floor)
    if (estimate.noise > allowed_noise).any():
        return True
    has_searched = (estimate.values != before.values).any()
    has_stray_forces = has_searched and estimate.process[MASSES] > _MAX_PROCESS_NOISE
    is_close = max(record.rms for record in records) < floor
    return bool(has_stray_forces and not is_close)


def _doubts_of_values(estimate: Estimate, before: Estimate) -> Iterator[str]:
    """Yield a warning where the fitted values are implausibly far from the described ones."""
    unknowns = estimate.unknowns
    moves = np.abs(estimate.values - before.values) / unknowns.column("error")
    far = [name for name, move in zip(unknowns.names, moves, strict=True) if move > _MAX_MOVE]
    if far:
        yield (
            f"the fit took {', '.join(far)} far from what was expected: check the chain file, and "
            "the records' units"
        )
    mass_change = _log_mass_change(estimate)
    if abs(mass_change) > _MAX_LOG_MASS_CHANGE:
        yield (
            f"beside their springs, all masses came out {np.exp(mass_change):.2f} times the chain "
            "file's. Weigh them, and check the frame rate: records whose times should be "
            f"{np.exp(-mass_change / 2):.2f} times as long would do this"
        )


def _columns_to_mirror(before: Estimate, runs: Sequence[Run]) -> str:
    """Name the columns whose signs the described chain would rather have reversed, or return ""."""

    def cost_with(track_sign: int, drive_sign: int) -> float:
        total = 0.0
        for run in runs:
            total += before.follow(_with_signs(run, track_sign, drive_sign)).cost
        return float(np.nan_to_num(total, nan=np.inf))

    drive_unit = "command=-1m" if before.unknowns.chain.structure.stage else "force=-1N"
    costs = {
        "": cost_with(track_sign=1, drive_sign=1),
        "the tracks: x=-1m": cost_with(track_sign=-1, drive_sign=1),
        f"tracks and drive: x=-1m,{drive_unit}": cost_with(track_sign=-1, drive_sign=-1),
    }
    return min(costs, key=lambda columns: costs[columns])


def _with_signs(run: Run, track_sign: int, drive_sign: int) -> Run:
    """Return a copy of `run` with its tracks and its drive multiplied by these signs."""
    positions = {mass: track_sign * track for mass, track in run.record.positions.items()}
    drive = run.record.drive
    if drive is not None:
        drive = Signal(drive.times, drive_sign * drive.values)
    return replace(run, record=replace(run.record, positions=positions, drive=drive))


def _log_mass_change(estimate: Estimate) -> float:
    """Return the mean change in the logarithms of the masses, less that of the springs' scales.

    A wrong frame rate shows as such a change.
    """
    of_masses = []
    of_springs = []
    for unknown, value in zip(estimate.unknowns.table, estimate.values, strict=True):
        key = unknown.name.rstrip("_0123456789")
        if key in ("mass", "inner_mass"):
            of_masses.append(np.log(value / unknown.before))
        elif key == "scale":
            of_springs.append(np.log(value / unknown.before))
    if not of_masses:
        return 0.0
    spring_change = np.mean(of_springs) if of_springs else 0.0
    return float(np.mean(of_masses) - spring_change)
