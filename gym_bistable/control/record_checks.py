"""What a record cannot show, so that `replay` gives no verdict that the record does not support."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from gym_bistable.common.errors import InputError
from gym_bistable.control.tracks import resting_position
from gym_bistable.files.record import Record, Signal
from gym_bistable.fitting.reading import moves, roughness, trigger_offset
from gym_bistable.fitting.result import Comparison
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.drive import StageDrive

_AT_REST = 0.1  # of the smallest distance between two wells: a smaller motion has not begun
_FOLLOWING = 0.15  # of a command's range, by which a stage's track may differ from it
_NOISE_PEAK = 6.0  # times a track's noise
_GLITCH_WINDOW = 5  # frames, of which two may be slips of the tracker
_IDLE_FORCE = 0.05  # of max_force
_TOO_FAR = 2.0  # times the chain's whole stroke: a track that is so far off is in other units
_TOO_SMALL = 50.0  # times less than the model's motion, likewise, if it has the same shape
_SAME_SHAPE = 0.9  # a correlation


def without_late_tracks(record: Record, chain: Chain) -> Record:
    """Leave out each track that begins after the rig has moved, since its origin is unknown."""
    name = record.table.name
    offset = trigger_offset(record, chain) if record.joined else 0.0
    kept = {}
    reasons = {}
    for mass, track in record.positions.items():
        first_time = record.times[np.isfinite(track).argmax()]
        if _has_moved(record, chain, first_time, offset):
            reasons[mass] = (
                f"x{mass + 1} is tracked only from t = {first_time:.4g} s, after the rig has begun "
                "to move, so its position at rest is unknown"
            )
        else:
            kept[mass] = track
    for mass, reason in reasons.items():
        is_only_drive = record.drive is None and mass == chain.structure.driven
        if is_only_drive or not kept:
            raise InputError(f"{name}: {reason}. Track it from before the drive begins")
        warnings.warn(f"{name}: {reason}, and it is left out", stacklevel=3)
    return replace(record, positions=kept)


def _has_moved(record: Record, chain: Chain, time: float, offset: float) -> bool:
    """Return whether anything may have moved before `time`. The drive is `offset` (s) early."""
    least = _AT_REST * min(part.spacing for part in chain.parts)
    for track in record.positions.values():
        earlier = track[(record.times < time) & np.isfinite(track)]
        if len(earlier) and np.ptp(earlier) > least:
            return True
    if record.drive is None:
        return False
    times, values = record.drive
    is_earlier = times < time - offset
    if not is_earlier.any():
        return False
    if chain.structure.stage:
        return bool(np.ptp(values[is_earlier]) > min(least, np.ptp(values) / 4))
    # A force moves no mass further than it would move the lightest one alone.
    bounds = np.append(times[is_earlier], time - offset)
    accelerations = values[is_earlier] / min(part.mass for part in chain.parts)
    return bool(np.abs(StageDrive.positions(bounds, accelerations, 0.0, bounds)).max() > least)


def stage_doubt(record: Record, chain: Chain) -> str | None:
    """Say so if the record has both the stage's command and its track, and they disagree."""
    structure, command = chain.structure, record.drive
    if not structure.stage or command is None or structure.driven not in record.positions:
        return None
    track = record.positions[structure.driven]
    is_seen = np.isfinite(track)
    delay = trigger_offset(record, chain) + (chain.lag or 0.0)
    commanded = np.interp(record.times[is_seen] - delay, command.times, command.values)
    moved = track[is_seen] - resting_position(track)
    gaps = median_filter(moved - (commanded - command.values[0]), size=_GLITCH_WINDOW)
    widest = np.abs(gaps).max()
    allowed = (
        _FOLLOWING * np.ptp(command.values)
        + _NOISE_PEAK * roughness(track)
        + chain.position_tolerance
    )
    if widest <= allowed:
        return None
    return (
        f"The stage did not follow its command: that spans {1e3 * np.ptp(command.values):.3g} mm, "
        f"and the track x{structure.driven + 1} is up to {1e3 * widest:.3g} mm from it. Check the "
        "stage, and the sign and units of both columns (--units)."
    )


def stillness_doubt(record: Record, chain: Chain) -> str | None:
    """Say so if a record that has only a stage's track for its drive shows no motion at all."""
    if record.drive is not None or moves(record, chain):
        return None
    return "Nothing moves in this record: check the stage, and the tracks' units (--units)."


def unit_doubts(comparison: Comparison, chain: Chain) -> dict[int, str]:
    """Return a sentence on each track whose size no rig can explain, by its mass."""
    stroke = sum(part.spacing for part in chain.parts)
    doubts = {}
    for column, mass in enumerate(comparison.masses):
        is_seen = np.isfinite(comparison.recorded[:, column])
        recorded = comparison.recorded[is_seen, column]
        modelled = comparison.modelled[is_seen, column]
        is_too_far = np.sqrt(np.mean((recorded - modelled) ** 2)) > _TOO_FAR * stroke
        if is_too_far or _is_miniature(recorded, modelled):
            doubts[mass] = (
                f"The track x{mass + 1} spans {1e3 * np.ptp(recorded):.3g} mm, where the model "
                f"moves {1e3 * np.ptp(modelled):.3g} mm. The tracks may be in another unit than "
                f"their headings say: check their units, as in --units x{mass + 1}=mm."
            )
    return doubts


def _is_miniature(recorded: Floats, modelled: Floats) -> bool:
    if not 0 < _TOO_SMALL * recorded.std() < modelled.std():
        return False
    return bool(np.corrcoef(recorded, modelled)[0, 1] > _SAME_SHAPE)


def ends_too_soon(comparison: Comparison, chain: Chain) -> bool:
    """Return whether the drive goes on after the last frame, so that the outcome was not seen."""
    drive: Signal | None = comparison.drive
    if drive is None:
        return False
    unseen = drive.values[drive.times > comparison.times[-1]]
    if len(unseen) == 0:
        return False
    if chain.structure.stage:
        return bool(np.ptp(unseen) > chain.position_tolerance)
    return bool(np.abs(unseen).max() > _IDLE_FORCE * chain.max_force)
