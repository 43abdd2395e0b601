"""A record of a real run, beside what the model does under the same drive."""

from dataclasses import replace

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.control.drives import Playable, from_held_samples, from_positions, rounding_error
from gym_bistable.files.record import Record, Signal
from gym_bistable.fitting.reading import roughness, trigger_offset
from gym_bistable.fitting.result import Comparison
from gym_bistable.fitting.runs import trigger_error
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.layouts import GROUND
from gym_bistable.physics.states import state_of

_CLEAR = 0.03  # of a well's distance from the barrier, which a spring must keep at the end
_LOAD_CELL_RANGE = 1.5  # times max_force, which a measured force may reach
_ROUGH = 2.5  # times a track's noise: how closely the stage's motion must follow it
_RESTING_FRAMES = 5  # at the beginning of a track, which give its origin


def resting_position(track: Floats) -> float:
    """Return a track's reading before anything has moved."""
    return float(np.median(track[np.isfinite(track)][:_RESTING_FRAMES]))


def drive_of(record: Record, chain: Chain, origin: Floats, *, trusts_stage_track: bool) -> Playable:
    """Return what drove a record's chain, from the state `origin` on.

    That is the force or the command, unless only the stage's own track shows how the stage lags.
    """
    structure, drive, name = chain.structure, record.drive, record.table.name
    if drive and not structure.stage:
        strongest = np.abs(drive.values).max()
        if strongest > _LOAD_CELL_RANGE * chain.max_force:
            raise InputError(
                f"{name}: {strongest:g} N is far past this chain's max_force of "
                f"{chain.max_force:g} N"
            )
        return from_held_samples(drive.times, drive.values, chain)
    has_usable_track = trusts_stage_track and structure.driven in record.positions
    if drive and (chain.lag or not has_usable_track):
        error = rounding_error(drive.values, record.table.columns["command"].scale)
        return from_positions(name, drive.times, drive.values, error, chain, origin)

    track = record.positions[structure.driven]
    is_seen = np.isfinite(track)
    positions = track[is_seen]
    positions[0] = resting_position(track)
    error = _ROUGH * roughness(track)
    followed = from_positions(name, record.times[is_seen], positions, error, chain, origin)
    # A camera's noise and scale are not the stage's fault, and it moved smoothly between frames.
    return replace(followed, breach=None, rounding=0.0, straight_lines=None, is_tracked=True)


def compare(
    record: Record, chain: Chain, drive: Playable, times: Floats, states: Floats
) -> Comparison:
    """Set a record beside the model's `states` (K, S) at `times`, with the best trigger delay."""
    structure = chain.structure
    masses = sorted(record.positions)
    tracks = [record.positions[mass] for mass in masses]
    modelled = _mass_positions(chain, states)[:, masses]
    recorded = np.transpose([track - resting_position(track) for track in tracks]) + modelled[0]

    def at_frames(delay: float) -> Floats:
        return np.transpose([np.interp(record.times - delay, times, x) for x in modelled.T])

    delay = 0.0
    if not drive.is_tracked:
        delays = trigger_offset(record, chain) + np.linspace(-3, 3, 61) * trigger_error(chain)
        misfits = [np.nanmean((recorded - at_frames(delay)) ** 2) for delay in delays]
        delay = float(delays[np.argmin(misfits)])
    signs = np.sign(states[:, : structure.cells])
    return Comparison(
        table=record.table,
        start=state_of(states[0, : structure.cells]),
        masses=masses,
        times=record.times,
        recorded=recorded,
        modelled=at_frames(delay),
        glitches=np.zeros(recorded.shape, bool),
        noise=np.array([roughness(track) for track in tracks]),
        switched=(np.ptp(signs, axis=0) > 0).tolist(),
        played=structure.driven if drive.is_tracked else None,
        drive=record.drive and Signal(record.drive.times + delay, record.drive.values),
    )


def measured_state(comparison: Comparison, chain: Chain, end: Floats, distrusted: set[int]) -> str:
    """Return the bits in the last swing of a record, with "?" where the tracks cannot tell.

    The tracks of the masses `distrusted` tell nothing. A stage that was not tracked is taken to be
    where it is in the model's last state, `end`.
    """
    structure = chain.structure
    is_last_swing = comparison.times > comparison.times[-1] - chain.scales.swing_time
    positions: dict[int, Floats | float] = {GROUND: 0.0}
    if structure.stage:
        positions[structure.driven] = _mass_positions(chain, end)[structure.driven]
    for mass, track in zip(comparison.masses, comparison.recorded.T, strict=True):
        positions[mass] = np.nan if mass in distrusted else track[is_last_swing]
    bits = ""
    for spring, part in zip(structure.topology.springs, chain.parts, strict=True):
        extensions = positions.get(spring.far, np.nan) - positions.get(spring.near, np.nan)
        deformations = np.atleast_1d(extensions + part.law.wells[0])
        bits += _bit(deformations[np.isfinite(deformations)], part.law.wells)
    return bits


def _bit(deformations: Floats, wells: tuple[float, float]) -> str:
    """Return the bit of the well on whose side all `deformations` lie, or else "?"."""
    for bit, well in enumerate(wells):
        if len(deformations) and (deformations / well > _CLEAR).all():
            return str(bit)
    return "?"


def _mass_positions(chain: Chain, states: Floats) -> Floats:
    """Return each mass's position (m), from where it is with every spring in its well of bit 0."""
    structure = chain.structure
    offsets = np.pad(chain.delta0, (0, structure.size - structure.cells))
    return (states[..., : structure.size] + offsets) @ structure.places.T
