"""A record as a chain needs it, and what it shows before any model is run."""

import warnings
from dataclasses import replace

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.files.flags import Choice
from gym_bistable.files.record import Record, Signal, Sources, read_record
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain

_FEWEST_FRAMES = 10
_MOVING = 12.0  # times its noise: a track that spans less stood still
_UNDER_WAY = 0.1  # of its furthest excursion, from which a signal counts as having begun
_ONSET_ERROR = 1.5  # swings, by which that beginning may be off
_TRIED_SHIFTS = 401
_ONE_SIGMA = 0.68  # the share of normal errors that are within one standard deviation
_FOURTH_DIFFERENCE_VARIANCE = 70  # of white noise with variance 1: 1 + 16 + 36 + 16 + 1


def read_record_for(
    chain: Chain, source: Sources, columns: Choice, units: Choice, sheet: str | None
) -> Record:
    """Read a record with the drive that this chain has, and the tracks that are long enough."""
    structure = chain.structure
    drive_key, other_key = ("command", "force") if structure.stage else ("force", "command")
    record = read_record(source, structure.bodies, drive_key, columns, units, sheet)
    name = record.table.name
    if other_key in record.table.columns:
        warnings.warn(
            f"{name}: a {chain.drive} drives this chain, so the {other_key} is not used",
            stacklevel=3,
        )
    kept = {
        mass: track
        for mass, track in record.positions.items()
        if np.isfinite(track).sum() >= _FEWEST_FRAMES
    }
    if record.drive is None and not structure.stage:
        raise InputError(f"{name} has no force_N, and this chain is driven by a force")
    if record.drive is None and structure.driven not in kept:
        raise InputError(
            f"{name} needs the stage's position, x{structure.driven + 1}_m, or its command_m"
        )
    if not kept:
        raise InputError(f"{name} needs {_FEWEST_FRAMES} frames or more of some mass")
    for mass in sorted(record.positions.keys() - kept.keys()):
        warnings.warn(
            f"{name}: left out x{mass + 1}, which has under {_FEWEST_FRAMES} frames", stacklevel=3
        )
    return replace(record, positions=kept)


def roughness(track: Floats) -> float:
    """Estimate a track's noise (m) from its fourth differences, which hide a smooth motion."""
    differences = np.diff(track[np.isfinite(track)], 4)
    return float(np.quantile(abs(differences), _ONE_SIGMA) / _FOURTH_DIFFERENCE_VARIANCE**0.5)


def moves(record: Record, chain: Chain) -> bool:
    """Return whether any track, or the stage's command, moves by more than noise."""
    least = chain.position_tolerance / 4
    if chain.structure.stage and record.drive and np.ptp(record.drive.values) > least:
        return True
    return any(_track_moves(track, least) for track in record.positions.values())


def _track_moves(track: Floats, least: float = 0.0) -> bool:
    return bool(np.nanmax(track) - np.nanmin(track) > max(_MOVING * roughness(track), least))


def trigger_offset(record: Record, chain: Chain) -> float:
    """Estimate how long (s) after its drive a record's tracks begin to move, beyond any lag.

    It is 0 where only a mass could tell, and the tracks and the drive share one file's clock.
    """
    structure = chain.structure
    drive = record.drive
    stage_track = record.positions.get(structure.driven) if structure.stage else None
    if drive and stage_track is not None and _track_moves(stage_track):
        stage = Signal(record.times, stage_track)
        rough = _onset(stage, _UNDER_WAY) - _onset(drive, _UNDER_WAY)
        # An onset may slip by a whole swing, so least squares has the last word.
        swings = np.linspace(-_ONSET_ERROR, _ONSET_ERROR, _TRIED_SHIFTS)
        shifts = rough + chain.scales.swing_time * swings
        misfits = [
            np.nanvar(stage.values - np.interp(stage.times - shift, drive.times, drive.values))
            for shift in shifts
        ]
        return float(shifts[np.argmin(misfits)]) - (chain.lag or 0.0)
    if drive and record.joined:
        first_move = min(
            _onset(Signal(record.times, track), share=0.0, noise=roughness(track))
            for track in record.positions.values()
        )
        return first_move - _onset(drive, _UNDER_WAY / 5)
    return 0.0


def _onset(signal: Signal, share: float, noise: float = 0.0) -> float:
    """Return when a signal first passes both its `noise` and that `share` of its excursion."""
    first_value = signal.values[np.isfinite(signal.values)][0]
    moved = np.abs(np.nan_to_num(signal.values - first_value))
    threshold = max(share * moved.max(), _MOVING / 2 * noise)
    return float(signal.times[(moved > threshold).argmax()])
