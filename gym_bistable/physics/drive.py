"""The two drives: what a command is, when the drive is at rest, and what an instrument plays.

Both classes have the same methods. In them, `commands` (T,) are held one after another: command `t`
lasts from `bounds[t]` to `bounds[t + 1]`, in seconds. `origin` is where a stage starts (m).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gym_bistable.physics.arithmetic import Floats

_SAMPLE_SLACK = 1e-6  # a time within this share of a sample from its boundary counts as on it
_FLOAT32_STEPS = 2**23  # float32 stores each multiple of 1 / this exactly, from -1 to 1


@dataclass(frozen=True)
class ForceDrive:
    """A force (N) on the driven mass, of at most `limit`."""

    limit: float

    command: ClassVar = "force"
    key: ClassVar = "max_force"  # the argument of `Chain` that sets `limit`
    unit: ClassVar = "N"
    signal: ClassVar = "force_N"  # the heading of a waveform
    imposes_motion: ClassVar = False
    max_speed: ClassVar = math.inf
    travel: ClassVar = None

    def force_on(self, mass: float) -> float:
        """Return the largest force (N) that the drive can put on `mass` (kg)."""
        return self.limit

    def braking(self, state: Floats, dt: float) -> float:
        """Return the command that brings the drive to rest in `dt`. A force just stops."""
        return 0.0

    def quantised(self, actions: Floats) -> Floats:
        """Round `actions` to values that float32 stores exactly."""
        return actions.astype(np.float32).astype(float)

    def columns(self, bounds: Floats, commands: Floats, origin: float) -> dict[str, Floats]:
        """Return the columns of a protocol file for these commands, by heading."""
        return {self.signal: commands}

    def waveform(self, bounds: Floats, commands: Floats, origin: float, rate: float) -> Floats:
        """Return the mean force (N) in each sample, which keeps the impulse at any `rate` (Hz)."""
        times = np.arange(_count_samples(bounds, rate) + 1) / rate
        impulses_at_bounds = np.r_[0, np.cumsum(commands * np.diff(bounds))]
        impulses = np.interp(times, bounds, impulses_at_bounds)
        strongest = abs(commands).max()
        means = (np.diff(impulses) / np.diff(times)).clip(-strongest, strongest)

        # A sample that lies within one command gets that command exactly, with no rounding error.
        slack = _SAMPLE_SLACK / rate
        first_command = np.searchsorted(bounds, times[:-1] + slack) - 1
        last_command = np.searchsorted(bounds, times[1:] - slack) - 1
        exact = np.append(commands, 0)[first_command]
        return np.where(first_command == last_command, exact, means)

    @staticmethod
    def played(times: Floats, samples: Floats) -> tuple[Floats, Floats]:
        """Return the bounds and commands that hold each sample (N) until the next of `times`."""
        return times[: len(samples) + 1], samples


@dataclass(frozen=True)
class StageDrive:
    """A stage that is told its acceleration (m/s²), of at most `limit`.

    It goes where it is told, whatever the chain does. A state's last number is its command's speed.
    """

    limit: float
    max_speed: float
    travel: Sequence[float] | None

    command: ClassVar = "acceleration"
    key: ClassVar = "max_acceleration"
    unit: ClassVar = "m/s²"
    signal: ClassVar = "position_m"
    imposes_motion: ClassVar = True

    def force_on(self, mass: float) -> float:
        """Return the largest inertial force (N) that the stage can put on `mass` (kg)."""
        return self.limit * mass

    def braking(self, state: Floats, dt: float) -> float:
        """Return the acceleration (m/s²) that brings the stage to rest in `dt`."""
        return -float(state[-1]) / dt

    def quantised(self, actions: Floats) -> Floats:
        """Round `actions` to values that float32 stores exactly, and that add up to zero.

        The stage then ends exactly at rest. The last actions make up for any excess.
        """
        actions = np.round(actions * _FLOAT32_STEPS) / _FLOAT32_STEPS
        for step in reversed(range(len(actions))):
            if excess := actions.sum():
                actions[step] = min(max(actions[step] - excess, -1.0), 1.0)
        return actions

    def columns(self, bounds: Floats, commands: Floats, origin: float) -> dict[str, Floats]:
        """Return the columns of a protocol file, with a last row in which the stage rests."""
        positions = self.positions(bounds, commands, origin, bounds)
        return {self.signal: positions, "acceleration_m_per_s2": np.append(commands, 0.0)}

    def waveform(self, bounds: Floats, commands: Floats, origin: float, rate: float) -> Floats:
        """Return the stage's positions (m) at `rate` (Hz). The last two are equal, at rest."""
        times = np.arange(_count_samples(bounds, rate) + 2) / rate
        return self.positions(bounds, commands, origin, times)

    @staticmethod
    def played(times: Floats, samples: Floats) -> tuple[Floats, Floats]:
        """Return the bounds and commands that move in straight lines through positions (m).

        At each of the `samples`, a short pulse of acceleration changes the speed.
        """
        times = times[: len(samples)]
        speeds = np.diff(samples) / np.diff(times)
        speed_changes = np.diff(np.r_[0, speeds, 0])
        pulse_time = np.diff(times).min() / 8
        pulses = speed_changes / pulse_time
        coasts = 0 * speed_changes
        commands = np.column_stack([pulses, coasts]).ravel()[:-1]  # in turn, ending with a pulse
        bounds = (times[:, None] + [-pulse_time / 2, pulse_time / 2]).ravel()
        return bounds, commands

    @staticmethod
    def positions(bounds: Floats, commands: Floats, origin: float, times: Floats) -> Floats:
        """Return the stage's position (m) at each of `times` (s), if it starts from rest."""
        durations = np.diff(bounds)
        speeds = np.r_[0, np.cumsum(commands * durations)]
        mean_speeds = (speeds[:-1] + speeds[1:]) / 2
        moved_at_bounds = np.r_[0, np.cumsum(mean_speeds * durations)]
        step = (np.searchsorted(bounds, times, "right") - 1).clip(0, len(durations) - 1)
        elapsed = np.minimum(times, bounds[-1]) - bounds[step]
        moved = moved_at_bounds[step] + elapsed * (speeds[step] + commands[step] * elapsed / 2)
        return np.round(origin + moved, 15) + 0.0  # -0.0 becomes 0.0


Drive = ForceDrive | StageDrive


def _count_samples(bounds: Floats, rate: float) -> int:
    """Return how many samples at `rate` (Hz) cover all the commands."""
    return math.ceil(bounds[-1] * rate - _SAMPLE_SLACK)
