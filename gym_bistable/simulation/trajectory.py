"""`simulate`: the motion of a chain under any drive, or under thousands at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError, real
from gym_bistable.common.progress import Progress, silent
from gym_bistable.files.text import PathLike
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.dynamics.limits import Breach, earliest, first_breach
from gym_bistable.physics.dynamics.motion import at_rest, command_durations
from gym_bistable.physics.losses import describe_losses
from gym_bistable.simulation.drives import (
    ROUNDING,
    Outcomes,
    check_work,
    drive_breach,
    refined,
    run_drives,
)
from gym_bistable.simulation.rollout import stopping_commands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RECORDED = 100_000_000  # numbers in the states of one call, which take 800 MB


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """The motion of a chain under T commands, and the state in which it then comes to rest.

    For a batch of B drives, everything but `chain`, `start` and `times` gains a first axis, and
    `trajectory[i]` is the trajectory of one drive.

    Attributes:
        chain: The chain that was driven.
        start: The bits in which it rested at first.
        times: (T + 1,), when (s) each command begins, and then when the last one ends.
        commands: (T,), forces (N) or a stage's accelerations (m/s²).
        states: (T + 1, S), every link's extension (m) and then every velocity (m/s), at `times`.
    """

    chain: Chain
    start: str
    times: Floats
    commands: Floats
    states: Floats
    _outcomes: Outcomes

    @property
    def deformations(self) -> Floats:
        """(T + 1, n), each spring's distance (m) from its barrier. Bit 1 is positive."""
        return self.states[..., : self.chain.n]

    @property
    def velocities(self) -> Floats:
        """(T + 1, n), the velocity (m/s) of the mass that each spring moves, in the laboratory."""
        structure = self.chain.structure
        return self.states[..., [structure.size + link.far for link in structure.topology.springs]]

    @cached_property
    def state(self) -> Any:
        """The bits, such as "010", in which the chain comes to rest after the drive has ended."""
        return self._for_each_drive(self._outcomes.states)

    @property
    def settled(self) -> Any:
        """Whether `state` is final. If not, the chain still swings after ten times `hold_time`.

        A chain with no losses is followed for one `hold_time`.
        """
        return self._for_each_drive(self._outcomes.settled)

    @cached_property
    def within_limits(self) -> Any:
        """Whether neither the drive nor the chain breaks a limit, until it has come to rest."""
        drives = np.atleast_2d(self.commands)
        kept = np.abs(drives).max(axis=1) <= self.chain.max_command * (1 + ROUNDING)
        if self.chain.max_jerk:
            kept &= [drive_breach(self.chain, self.times, drive) is None for drive in drives]
        return self._for_each_drive(kept & self._outcomes.within_limits)

    @cached_property
    def breach(self) -> Any:
        """The first limit that is broken, with its time and its value, or None."""
        if self._is_batch:
            return [self[i].breach for i in range(len(self.commands))]
        return earliest([drive_breach(self.chain, self.times, self.commands), motion_breach(self)])

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the drive and each spring's deformation, as `gym_bistable.plot` does.

        Args:
            path: A file to save the picture in, such as "burst.png".

        Returns:
            The Matplotlib figure.
        """
        from gym_bistable.plots import protocol, style

        if self._is_batch and len(self.commands) > 1:
            title = f"{self} ({describe_losses(self.chain)})"
            figure = protocol.plot_drives(self.chain, self.times, self.commands, self.states, title)
        elif self._is_batch:
            figure = self[0].plot()
        else:
            braking, coasting = _ring_down(self)
            stop_times = self.times[-1] + self.chain.dt * np.arange(1, len(braking) + 1)
            drive = np.append(self.times, stop_times), np.append(self.commands, braking)
            figure = protocol.plot_protocol(
                _resolving_chain(self),
                start=self.states[0],
                drawn=drive,
                played=drive,
                title=f"{self._summary()} ({describe_losses(self.chain)})",
                breach=self.breach,
                ring_down=coasting,
            )
        if path is not None:
            style.save(figure, path)
        return figure

    def __getitem__(self, index: int) -> "Trajectory":
        if not self._is_batch:
            raise TypeError("only the trajectory of a batch of drives can be indexed")
        outcomes = Outcomes._make(values[[index]] for values in self._outcomes)
        commands = self.commands[index]
        states = self.states[index]
        return Trajectory(self.chain, self.start, self.times, commands, states, outcomes)

    def __repr__(self) -> str:
        if self._is_batch:
            reached = len(set(self.state))
            summary = f"{len(self.commands):,} drives from {self.start} end in {reached:,} state"
            summary += "" if reached == 1 else "s"
            broken = np.count_nonzero(~self.within_limits)
            return f"{summary}; {broken:,} break a limit" if broken else summary
        return f"{self._summary()}, but {self.breach}" if self.breach else self._summary()

    def _summary(self) -> str:
        summary = f"{self.start} → {self.state} after a drive of {self.times[-1]:.4g} s"
        return summary if self.settled else f"{summary}, still swinging"

    @property
    def _is_batch(self) -> bool:
        return self.commands.ndim == 2

    def _for_each_drive(self, values: ArrayLike) -> Any:
        values = np.asarray(values)
        return values if self._is_batch else values[0].item()


def simulate(
    commands: ArrayLike,
    start: str,
    chain: Chain | None = None,
    dt: ArrayLike | None = None,
    *,
    progress: Progress = silent,
) -> Trajectory:
    """Play a drive on a chain that is at rest, and find the state in which it comes to rest again.

    A drive past a limit is simulated as it is, and flagged in `within_limits`. After the last
    command, a stage that is still moving brakes as hard as it may.

    Args:
        commands: Forces (N), or a stage's accelerations (m/s²): (T,), or (B, T) for many drives.
        start: The bits in which the chain rests at first, such as "000".
        chain: The chain to drive. By default, the paper's three springs.
        dt: How long (s) each command is held: one number, or (T,). By default, `chain.dt`.
        progress: A function that is told how far a long drive has come.

    Returns:
        The motion, with a first axis of B for many drives.

    Raises:
        InputError: If a number is not finite, the states would hold over 100 million numbers, or
            a drive stretches a spring too far to be followed.

    Example:
        >>> from gym_bistable import simulate
        >>> trajectory = simulate([0.01] * 20, start="000")  # too weak to flip a spring
        >>> trajectory.state, trajectory.deformations.shape
        ('000', (21, 3))
    """
    check_chain(chain)
    chain = chain or Chain()
    origin = at_rest(chain, start)
    checked = _checked_commands(commands, len(origin))
    drives = np.atleast_2d(checked)
    size, count = drives.shape
    durations = _checked_durations(chain, dt, count)
    check_work(size * np.ceil(durations / chain.substep - 1e-6).sum(), "fewer or shorter drives")

    states = np.empty((size, count + 1, len(origin)))
    states[:, 0] = origin
    outcomes = run_drives(chain, start, drives.T, durations, np.ones(size), states[:, 1:], progress)
    if outcomes.diverged.any():
        strongest = np.abs(drives[outcomes.diverged]).max()
        raise InputError(
            f"a drive of up to {strongest:.3g} {chain.model.drive.unit} stretches a spring too far "
            "to be followed: check the commands' units, or give the chain more substeps"
        )
    times = np.append(0.0, np.cumsum(durations))
    if (durations == durations[0]).all():
        times = np.arange(count + 1) * durations[0]  # free of the sum's rounding
    own_states = states if checked.ndim == 2 else states[0]
    return Trajectory(chain, start, times, checked, own_states, outcomes)


def motion_breach(trajectory: Trajectory) -> Breach | None:
    """Return the first limit of a link, of travel or of speed that one drive's motion breaks."""
    if trajectory._outcomes.within_limits[0]:
        return None
    chain = _resolving_chain(trajectory)
    ring_down = np.concatenate(_ring_down(trajectory))
    commands = np.append(trajectory.commands, ring_down)
    durations = np.append(np.diff(trajectory.times), np.full(len(ring_down), chain.dt))
    return first_breach(chain, trajectory.states[0], commands, durations)


def _resolving_chain(trajectory: Trajectory) -> Chain:
    """Return the chain with the substeps that one drive needed."""
    return refined(trajectory.chain, int(trajectory._outcomes.refinements[0]))


def _ring_down(trajectory: Trajectory) -> tuple[Floats, Floats]:
    """Return the commands after one drive: those that stop a stage, and zeros until it settles."""
    chain = trajectory.chain
    braking = np.empty(0)
    if chain.structure.stage:
        braking = stopping_commands(chain, trajectory.states[-1, -1:])[:, 0]
    steps = round(trajectory._outcomes.settling_times[0] / chain.dt)
    return braking, np.zeros(steps - len(braking))


def _checked_commands(commands: ArrayLike, state_size: int) -> Floats:
    shapes = "commands must be real numbers of shape (T,), or (B, T) for many drives"
    try:
        given = np.asarray(commands)
    except ValueError:
        raise InputError(f"{shapes}: pad the shorter drives with zeros") from None
    if given.dtype.kind not in "iuf":
        raise InputError(f"{shapes}, not {commands!r:.60}. For a file, use replay")
    if given.ndim not in (1, 2) or given.size == 0:
        raise InputError(f"{shapes}, not {given.shape}")
    if given.size * state_size > MAX_RECORDED:
        raise InputError(
            f"{given.size:,} commands are too many for one call: the limit for this chain is "
            f"{MAX_RECORDED // state_size:,}"
        )
    if not np.isfinite(given).all():
        place = np.argwhere(~np.isfinite(given))[0].tolist()
        raise InputError(f"commands{place} is {given[tuple(place)]}: every command must be finite")
    return given.astype(float)


def _checked_durations(chain: Chain, dt: ArrayLike | None, count: int) -> Floats:
    if dt is None:
        return command_durations(chain, count, None)
    if np.ndim(dt) == 0:
        return command_durations(chain, count, real("dt", dt))
    durations = np.asarray(dt)
    is_numeric = durations.dtype.kind in "iuf" and durations.shape == (count,)
    if not (is_numeric and (np.isfinite(durations) & (durations > 0)).all()):
        raise InputError(f"dt must be one positive number, or one for each of {count:,} commands")
    return command_durations(chain, count, durations)
