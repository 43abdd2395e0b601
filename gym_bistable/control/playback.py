"""`replay`: read a protocol file or a record, and simulate its drive on a chain."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gym_bistable.common.errors import InputError, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.drives import HeldCommands, Playable, playable
from gym_bistable.control.protocol_file import read_protocol
from gym_bistable.files.flags import Choice
from gym_bistable.files.guard import MOTION, check_output
from gym_bistable.files.record import Record, has_tracks
from gym_bistable.files.table import Table
from gym_bistable.files.text import PathLike, write_csv
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.dynamics.limits import Breach, between_steps, earliest
from gym_bistable.physics.dynamics.motion import at_rest, command_durations, holds, stage_position
from gym_bistable.physics.losses import describe_losses
from gym_bistable.physics.states import MAX_SEED, state_of
from gym_bistable.simulation.errors import ErrorModel
from gym_bistable.simulation.noise import MAX_TRIALS, Noise, checked_noise, select_errors
from gym_bistable.simulation.trajectory import motion_breach, simulate

if TYPE_CHECKING:
    from gym_bistable.control.reliability import Reliability
    from gym_bistable.fitting.result import Comparison

_LONGEST_COMMAND = 1_000_000  # substeps: a longer one is split, so that it can be interrupted


@dataclass(frozen=True, repr=False)
class Replay:
    """What a chain does under the drive in a file.

    Attributes:
        chain: The chain that was driven.
        times: (T + 1,), when (s) each command begins, and then when the last one ends.
        commands: (T,), forces (N) or a stage's accelerations (m/s²).
        states: (T + 1, S), every link's extension (m) and then every velocity (m/s), at `times`.
        holds: Whether the last state lasts for `hold_time` with the drive off.
        breach: The first limit that was broken during the drive, or None.
        table: The columns that were read.
        tracks: For a record, its positions beside the model's.
        measured_state: For a record, the bits in which the rig really ended, with "?" for each
            that the tracks cannot tell.
        doubts: For a record, each reason not to trust it, such as a stage that stood still.
        resting_state: The bits in which the model comes to rest after the drive. They can differ
            from `state` if that does not hold.
        bench: The result of the trials, if any were asked for.
    """

    chain: Chain
    times: Floats
    commands: Floats
    states: Floats
    holds: bool
    breach: Breach | None
    table: Table
    tracks: "Comparison | None" = None
    measured_state: str | None = None
    _played: HeldCommands | None = None  # what moved the chain, which its picture needs
    doubts: tuple[str, ...] = ()
    resting_state: str | None = None
    bench: "Reliability | None" = None

    @property
    def forces(self) -> Floats:
        """The commands (N), or none if a stage drives the chain."""
        return self.commands if self.chain.drive == "force" else self.commands[:0]

    @property
    def within_limits(self) -> bool:
        """Whether no limit was broken during the drive."""
        return self.breach is None

    @property
    def steps(self) -> int:
        """The number of commands."""
        return len(self.commands)

    @property
    def deformations(self) -> Floats:
        """(n,), each spring's distance (m) from its barrier at the end."""
        return self.states[-1, : self.chain.n]

    @property
    def velocities(self) -> Floats:
        """Each mass's velocity (m/s) at the end: carriers, then inner masses, then any stage."""
        structure = self.chain.structure
        return self.states[-1, structure.size : structure.size + structure.bodies]

    @property
    def state(self) -> str:
        """The model's bits at the end of the drive."""
        return state_of(self.deformations)

    @property
    def start(self) -> str:
        """The bits at the beginning."""
        return state_of(self.states[0, : self.chain.n])

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON can store it."""
        data = {
            "state": self.state,
            "holds": self.holds,
            "steps": self.steps,
            "within_limits": self.within_limits,
            "breach": self.breach and self.breach.to_dict(),
            "deformations": self.deformations.tolist(),
            "velocities": self.velocities.tolist(),
            "columns": self.table.to_dict(),
        }
        if self.tracks:
            data["rms"] = self.tracks.rms
            data["measured_state"] = self.measured_state
            data["doubts"] = list(self.doubts)
        if self.bench:
            data["resting_state"] = self.resting_state
            data["bench"] = self.bench.to_dict()
        return data

    def __repr__(self) -> str:
        chain = self.chain
        duration = self.times[-1] - self.times[0]
        sentences = [
            f"{self.start} → {self.state} after {self.steps} commands ({duration:.4g} s) at "
            f"{describe_losses(chain)}",
            f"It {'holds' if self.holds else 'does not hold'} for {chain.hold_time:g} s",
        ]
        if self.resting_state not in (None, self.state):
            sentences[-1] = (
                f"That state does not hold: the chain is still moving when the file ends, and "
                f"comes to rest in {self.resting_state}"
            )
        if self.breach:
            sentences.append(f"But {self.breach}")
        elif chain.structure.limits:
            sentences.append("It keeps every limit")
        text = ". ".join(sentences)
        if not self.tracks:
            return text
        return (
            f"The record goes from {self.start} to {self.measured_state}, "
            f"{1e3 * self.tracks.rms:.2g} mm rms from the model.\nThe model goes {text}"
        )


def replay(
    path: PathLike,
    start: str,
    chain: Chain | None = None,
    *,
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
    scale: str | None = None,
    trials: int | None = None,
    noise: Noise | None = None,
    errors: str | Iterable[str] | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Replay:
    """Play the drive in a file on a chain that is at rest.

    A force or an acceleration is held until the next row. Between positions, a stage goes in
    straight lines. A file with tracks x1, x2, ... is a record, and is compared with the model.

    Args:
        path: A table of times with forces, or with a stage's positions or accelerations.
        start: The bits before the first row, such as "000".
        chain: By default, the paper's three springs.
        columns: Overrules the header, as in "1,3" or "force=Load 2".
        units: Overrules the header, as in "ms,mN" or "x=0.2mm/px".
        sheet: A workbook's sheet, or a part of the table.
        scale: What a waveform in volts commands, as in "10 mm/V". A file in a folder of `export`
            needs none, and nor does one of our waveforms of accelerations.
        trials: Also try the drive this many times on chains with errors. A trial survives if it
            keeps every limit and comes to rest in the same state as the model.
        noise: The trials' errors. By default, a usual bench's.
        errors: Draw only these in the trials, such as `["mass", "scale"]`.
        seed: For the trials.
        progress: Is told how far the work has come.

    Returns:
        The motion and its verdict. For a record, check `measured_state` and `doubts` too.

    Raises:
        InputError: If the file, or any track in it, cannot be read, or a limit of size is passed.
    """
    check_chain(chain)
    chain = chain or Chain()
    origin = at_rest(chain, start)
    noise = _checked_trials(chain, trials, noise, errors, seed)
    if has_tracks(path, chain.structure.bodies, columns, units, sheet):
        if scale is not None:
            raise InputError(f"{path} is a record, whose columns take their scales from --units")
        from gym_bistable.fitting.reading import read_record_for

        record = read_record_for(chain, path, columns, units, sheet)
        result, drive = _replay_record(record, start, chain, progress)
    else:
        table = read_protocol(path, chain.drive, columns, units, sheet, scale)
        drive = playable(table, chain, origin)
        result = _play(drive, table, start, chain, progress)
        _warn_if_rounding_may_matter(result, drive)
    if trials is None:
        return result

    from gym_bistable.control.bench import drive_test

    bench = drive_test(
        result.chain,
        start=start,
        target=result.resting_state or result.state,
        times=drive.played.bounds,
        commands=drive.played.commands,
        trials=trials,
        noise=noise,
        seed=seed,
        progress=progress,
        may_ring=True,
        broken_limit=drive.breach.limit if drive.breach else None,
    )
    return replace(result, bench=bench)


def save_motion(result: Replay, path: PathLike) -> None:
    """Save the model's motion as CSV: each spring's deformation, its mass's velocity, the drive."""
    check_output(path, MOTION)
    chain, structure = result.chain, result.chain.structure
    columns = {"time_s": result.times}
    for cell in range(chain.n):
        columns[f"u{cell + 1}_m"] = result.states[:, cell]
    for cell, spring in enumerate(structure.topology.springs):
        columns[f"v{cell + 1}_m_per_s"] = result.states[:, structure.size + spring.far]
    commands = np.append(result.commands, 0.0)
    if structure.stage:
        columns["position_m"] = stage_position(chain, result.states)
        columns["acceleration_m_per_s2"] = commands
    else:
        columns["force_N"] = commands
    rows = np.column_stack(list(columns.values()))
    write_csv(path, list(columns), ([f"{value:z.15g}" for value in row] for row in rows))


def _checked_trials(
    chain: Chain,
    trials: int | None,
    noise: Noise | None,
    errors: str | Iterable[str] | None,
    seed: int,
) -> Noise | None:
    """Check the request for trials before the file is read, and return their noise."""
    if trials is None:
        if noise is not None or errors is not None:
            raise InputError("errors and noise have an effect only with --trials N")
        return None
    whole("trials", trials, 1, MAX_TRIALS)
    whole("seed", seed, 0, MAX_SEED)
    noise = select_errors(checked_noise(noise, chain), errors)
    ErrorModel(chain, noise)  # refuses an error that this chain does not have
    return noise


def _warn_if_rounding_may_matter(result: Replay, drive: Playable) -> None:
    """Warn if a protocol failed, and its file has too few digits to rule that out as the cause."""
    has_failed = result.breach is not None or not result.holds
    is_rounded = drive.rounding > 1e-6 * min(result.chain.delta1)
    if has_failed and is_rounded and not drive.breach:
        warnings.warn(
            f"{result.table.name}: its positions are rounded to {drive.rounding:.2g} m, which can "
            "be enough to upset a protocol with no margin",
            stacklevel=3,
        )


def _replay_record(
    record: Record, start: str, chain: Chain, progress: Progress
) -> tuple[Replay, Playable]:
    """Play a record's drive, and judge what its tracks show."""
    from gym_bistable.control import record_checks, tracks

    record = record_checks.without_late_tracks(record, chain)
    if chain.lag and record.drive is None:  # the stage's own track has the lag in it
        chain = chain.pinned().replace(lag=None, servo_damping=None)
    origin = at_rest(chain, start)
    stage_doubt = record_checks.stage_doubt(record, chain)
    drive = tracks.drive_of(record, chain, origin, trusts_stage_track=stage_doubt is None)
    result = _play(drive, record.table, start, chain, progress)

    bounds, commands = drive.played
    elapsed, fine_states = between_steps(drive.chain, origin, commands, np.diff(bounds))
    comparison = tracks.compare(record, chain, drive, bounds[0] + elapsed, fine_states)
    unit_doubts = record_checks.unit_doubts(comparison, chain)
    doubts = [*unit_doubts.values(), stage_doubt, record_checks.stillness_doubt(record, chain)]
    measured = tracks.measured_state(comparison, chain, fine_states[-1], set(unit_doubts))
    if record_checks.ends_too_soon(comparison, chain):
        doubts.append("The tracks end before the drive does, so they do not show the outcome.")
        measured = "?" * chain.n
    judged = replace(
        result, tracks=comparison, measured_state=measured, doubts=tuple(filter(None, doubts))
    )
    return judged, drive


def _play(drive: Playable, table: Table, start: str, chain: Chain, progress: Progress) -> Replay:
    """Simulate the drive that was read from `table`, and judge its last state."""
    try:
        commands, durations, rows = _in_pieces(drive)
        trajectory = simulate(commands, start, drive.chain, dt=durations, progress=progress)
    except InputError as error:
        raise InputError(f"{table.name}: {drive.breach or error}") from None
    breach = motion_breach(trajectory)
    if breach and breach.time <= trajectory.times[-1]:
        breach = replace(breach, time=float(drive.played.bounds[0] + breach.time))
    else:  # a limit that is broken after the drive counts against `holds`
        breach = None
    is_held = holds(drive.chain, trajectory.states[-1])
    return Replay(
        chain=chain,
        times=drive.times,
        commands=drive.commands,
        states=trajectory.states[rows],
        holds=is_held,
        breach=earliest([drive.breach, breach]),
        table=table,
        resting_state=trajectory.state,
        _played=drive.played,
    )


def _in_pieces(drive: Playable) -> tuple[Floats, Floats, Any]:
    """Cut the played commands at each of the drive's `times`, and wherever one is very long.

    Returns the pieces' commands and durations, and the number of pieces before each of `times`.
    """
    chain = drive.chain
    bounds, commands = drive.played
    marks = np.union1d(bounds, drive.times)
    active = np.searchsorted(bounds, marks[:-1], side="right") - 1
    commands = commands[active.clip(0, len(commands) - 1)]
    durations = command_durations(chain, len(commands), np.diff(marks))
    durations[np.isclose(durations, chain.dt, rtol=1e-9, atol=0)] = chain.dt  # undo rounding
    n_pieces = np.ceil(durations / chain.substep / _LONGEST_COMMAND).astype(int)
    pieces_before_mark = np.append(0, n_pieces.cumsum())
    shown_marks = np.searchsorted(marks, drive.times)
    shown_marks[[0, -1]] = 0, -1  # a stage's first and last corners reach past the ends
    return (
        commands.repeat(n_pieces),
        (durations / n_pieces).repeat(n_pieces),
        pieces_before_mark[shown_marks],
    )
