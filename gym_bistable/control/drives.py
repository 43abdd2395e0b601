"""What the rows of a protocol file ask of a chain's drive."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.control import waveform
from gym_bistable.files.sources import MAX_ROWS
from gym_bistable.files.table import Table
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.drive import StageDrive
from gym_bistable.physics.dynamics.limits import Breach, command_breach, earliest, jerk_breach
from gym_bistable.physics.dynamics.motion import stage_position

# The share by which a limit of the drive may be passed: by rounded figures, and by fitted ones.
_SLACK = 0.001
_FITTED_SLACK = 0.05


class HeldCommands(NamedTuple):
    """T `commands`, each held between two of the T + 1 `bounds` (s)."""

    bounds: Floats
    commands: Floats


@dataclass(frozen=True)
class Playable:
    """A drive that is ready to be simulated.

    Attributes:
        chain: The chain to simulate. Limits that were judged from the rows are lifted in it.
        times: (T + 1,), the bounds of the commands (s).
        commands: (T,), forces (N) or a stage's accelerations (m/s²).
        breach: The first limit of the drive that the rows break.
        rounding: The step to which the rows' positions were rounded (m).
        straight_lines: The motion from sample to sample, if the rows are a stage's waveform.
        is_tracked: Whether the motion is what a camera saw, and not what the stage was told.
    """

    chain: Chain
    times: Floats
    commands: Floats
    breach: Breach | None = None
    rounding: float = 0.0
    straight_lines: HeldCommands | None = None
    is_tracked: bool = False

    @property
    def played(self) -> HeldCommands:
        """The commands that move the chain."""
        return self.straight_lines or HeldCommands(self.times, self.commands)


def playable(table: Table, chain: Chain, origin: Floats) -> Playable:
    """Turn a protocol's table into the drive of a chain that rests in the state `origin`."""
    times = table.values["time"]
    if "force" in table.values:
        _check_forces(table, chain)
        return from_held_samples(times, table.values["force"], chain)
    _check_duration(table.name, times, chain)
    if "position" in table.values:
        return _from_position_table(table, chain, origin)
    held = from_held_samples(times, table.values["acceleration"], chain)
    return _from_accelerations(held.times, held.commands, chain)


def from_held_samples(times: Floats, samples: Floats, chain: Chain) -> Playable:
    """Hold each sample until the next. The last lasts one even interval, or else `dt` at most."""
    last_duration = waveform.interval(times) or chain.dt
    if len(times) == 2:  # which may be a long push and its end, or one step sampled twice
        last_duration = min(last_duration, times[1] - times[0])
    return Playable(chain, np.append(times, times[-1] + last_duration), samples)


def from_positions(
    name: str, times: Floats, positions: Floats, error: float, chain: Chain, origin: Floats
) -> Playable:
    """Follow `positions` that are good to `error` (m). The stage begins where `origin` has it."""
    _check_duration(name, times, chain)
    positions = positions - positions[0]
    if waveform.interval(times):  # undo the rounding of evenly spaced times
        counts = np.arange(len(times))
        interval = np.polyfit(counts, times - times[0], 1)[0]
        times = times[0] + counts * interval
    bounds, accelerations = waveform.accelerations_of(
        times, positions, error, step=chain.dt, limit=chain.max_command
    )
    of_motion = _motion_breach(chain, times, positions + stage_position(chain, origin), error)
    breach = earliest([of_motion, _jerk_breach(chain, bounds, accelerations, _FITTED_SLACK)])
    unlimited = chain.pinned().replace(
        max_acceleration=max(chain.max_command, float(np.abs(accelerations).max())),
        max_speed=None,
        travel=None,
        substeps=None if breach else chain.substeps,
    )
    return Playable(
        unlimited,
        bounds,
        accelerations,
        breach=breach,
        rounding=2 * error,
        straight_lines=HeldCommands(*StageDrive.played(times, positions)),
    )


def rounding_error(positions: Floats, scale: float) -> float:
    """Return the error (m) of positions that a file has in units of `scale` (m).

    Round figures that lie far apart are taken to be exact.
    """
    step = abs(scale) * waveform.rounding(positions / scale)
    return step / 2 if step <= np.ptp(positions) / 20 else 0.0


def _check_forces(table: Table, chain: Chain) -> None:
    forces = table.values["force"]
    is_too_strong = np.abs(forces) > chain.max_force * (1 + _SLACK)
    if is_too_strong.any():
        row = is_too_strong.argmax()
        raise InputError(
            f"{table.name}, line {table.lines[row]}: {forces[row]:g} N is past this chain's "
            f"max_force of {chain.max_force:g} N; raise it in a chain file"
        )


def _check_duration(name: str, times: Floats, chain: Chain) -> None:
    longest = MAX_ROWS * chain.dt
    if len(times) < 2 or times[-1] - times[0] > longest:
        raise InputError(
            f"{name}: a stage's waveform needs two rows or more, "
            f"and may last {longest:.3g} s on this chain"
        )


def _from_accelerations(bounds: Floats, accelerations: Floats, chain: Chain) -> Playable:
    too_sudden = _jerk_breach(chain, bounds, accelerations, _SLACK)
    too_strong = command_breach(chain, bounds, accelerations, _SLACK)
    return Playable(chain, bounds, accelerations, breach=earliest([too_sudden, too_strong]))


def _from_position_table(table: Table, chain: Chain, origin: Floats) -> Playable:
    """Play the table's accelerations if they agree with its positions, and else the positions."""
    times, positions = table.values["time"], table.values["position"]
    error = rounding_error(positions, table.columns["position"].scale)
    if "acceleration" in table.values:
        accelerations = table.values["acceleration"][:-1]
        integrated = StageDrive.positions(times, accelerations, 0.0, times)
        miss = np.abs(integrated - (positions - positions[0])).max()
        if miss <= 2 * error + 1e-3 * chain.position_tolerance:
            return _from_accelerations(times, accelerations, chain)
        warnings.warn(
            f"{table.name}: its accelerations miss its positions by {miss:.2g} m, "
            "so only the positions were played",
            stacklevel=3,
        )
    return from_positions(table.name, times, positions, error, chain, origin)


def _jerk_breach(
    chain: Chain, bounds: Floats, accelerations: Floats, slack: float
) -> Breach | None:
    """Judge the jerk by the acceleration in the middle of each control step."""
    middles = np.arange(bounds[0] + chain.dt / 2, bounds[-1], chain.dt)
    breach = jerk_breach(chain, accelerations[np.searchsorted(bounds, middles) - 1], slack)
    if breach is None:
        return None
    return replace(breach, time=breach.time + bounds[0])


def _motion_breach(chain: Chain, times: Floats, positions: Floats, error: float) -> Breach | None:
    """Return the stage's first limit that every motion within `error` of `positions` breaks."""
    breaches = []
    for order, key in ((1, "max_speed"), (2, "max_acceleration")):
        limit = getattr(chain, key)
        if not limit:
            continue
        if excess := waveform.excess(times, positions, error, order, limit * (1 + _SLACK)):
            breaches.append(Breach(key, None, excess.time, excess.value, limit))
    margin = 2 * error + 1e-9 * np.ptp(positions)  # the first position was rounded too
    for side, limit in zip((-1, 1), chain.travel or (), strict=False):
        is_outside = side * (positions - limit) > margin
        if is_outside.any():
            time = float(times[is_outside.argmax()])
            furthest = float(side * np.max(side * positions))
            breaches.append(Breach("travel", None, time, furthest, limit))
    return earliest(breaches)
