"""A record and the state that it began in, laid out for the filter."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from gym_bistable.common.errors import InputError
from gym_bistable.files.record import Record, Signal
from gym_bistable.fitting.kalman import Course, Variants
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.equilibrium import at_equilibrium, in_wells
from gym_bistable.physics.model import plain_system
from gym_bistable.physics.states import parse_state

MAX_MOMENTS = 50_000  # frames, or control steps, in one record

_ENOUGH_FRAMES = 800


def trigger_error(chain: Chain) -> float:
    """By how long (s) a camera's trigger is expected to be off."""
    return max(2 * chain.dt, 0.15 * chain.scales.swing_time)


def check_length(record: Record, chain: Chain) -> None:
    """Refuse a record with more frames, or more control steps, than a fit can take."""
    n_frames, duration = len(record.times), np.ptp(record.times)
    if max(n_frames, duration / chain.dt) > MAX_MOMENTS:
        raise InputError(
            f"{record.table.name} has {n_frames:,} frames over {duration:.4g} s, "
            f"and the limits are {MAX_MOMENTS:,} and {MAX_MOMENTS * chain.dt:.4g} s"
        )


@dataclass(frozen=True)
class Run:
    """`chain` has every term that the fit may need. `stage` is where the camera saw it go.

    `trigger` names the unknown that says how late its tracks are.
    """

    record: Record
    start: str
    chain: Chain
    trigger: str = ""
    stage: Signal | None = None

    @property
    def masses(self) -> list[int]:
        """Those that were tracked, from 0."""
        return sorted(self.record.positions)

    @property
    def servo(self) -> str:
        """How a stage moves: "fitted" behind its command, "exact" along `stage`, or else "off"."""
        if self.stage is not None:
            return "exact"
        return "off" if self.record.drive is None else "fitted"

    @cached_property
    def digest(self) -> str:
        """The same for the same numbers, whatever the file's name."""
        values = np.array([self.record.positions[i] for i in self.masses])
        return hashlib.sha256(np.nan_to_num(values).astype("<f4").tobytes()).hexdigest()[:12]

    @cached_property
    def shown(self) -> Record:
        """The frames that count. A long track is thinned, but not below two in a control step."""
        return self.record.thinned(_ENOUGH_FRAMES, self.chain.dt / 2)

    @cached_property
    def _marks(self) -> tuple[Floats, NDArray[np.int64]]:
        """A time before the first frame, in case the trigger was late, then each frame's."""
        marks = np.r_[self.shown.times[0] - 2 * trigger_error(self.chain), self.shown.times]
        parts = np.ceil(np.diff(marks) / self.chain.dt - 1e-3).clip(1)
        return marks, np.r_[0, parts.cumsum()].astype(int)

    @property
    def frames(self) -> NDArray[np.int64]:
        """Where the frames lie among `times`, which also has a moment in each control step."""
        return self._marks[1][1:]

    @cached_property
    def times(self) -> Floats:
        marks, places = self._marks
        return np.interp(np.arange(places[-1] + 1), places, marks)

    @cached_property
    def tracks(self) -> Floats:
        """(T, M), and NaN where a track has no frame."""
        tracks = np.full((len(self.times), len(self.masses)), np.nan)
        tracks[self.frames] = np.transpose([self.shown.positions[i] for i in self.masses])
        return tracks

    def readout(self, camera_scale: float) -> Floats:
        """The matrix (M, S + M) from the filter's state to the tracks."""
        places = camera_scale * self.chain.structure.places[self.masses]
        return np.hstack([places, np.zeros_like(places), np.eye(len(places))])

    @cached_property
    def _first_frames(self) -> Floats:
        return np.array([np.median(x[np.isfinite(x)][:3]) for x in self.tracks.T])

    def course(self, v: Variants, late: float) -> Course:
        """For tracks that are that `late` (s)."""
        chain, size, count = self.chain, 2 * self.chain.structure.size, len(v.changes)
        columns = [*range(1 + size, 1 + size + count), 0]
        system = plain_system(chain.model.handle, v.params[:, columns])
        bits = np.tile(parse_state(self.start, chain.n)[:, None], count + 1)
        rests = at_equilibrium(system, bits)
        rests = in_wells(system, bits) if np.isnan(rests).any() else rests
        seen = self.readout(1.0)[:, :size] @ rests * v.zooms[columns]
        start = np.vstack([rests, self._first_frames[:, None] - seen])
        start[:, :-1] = (start[:, :-1] - start[:, -1:]) / v.changes
        nudges = 1e-6 * np.repeat([chain.position_tolerance, chain.velocity_tolerance], size // 2)
        drive = self._drive(0.0 if self.stage else late)
        return Course(
            start, np.diff(self.times), *drive, self.tracks, self.readout(v.zooms[0]), nudges
        )

    def _drive(self, late: float) -> tuple[Floats, Floats, Floats]:
        """The `commands`, `rates` and `speeds` of a `Course`."""
        way, spans, none = self.stage or self.record.drive, np.diff(self.times), np.empty(0)
        if way is None:
            return 0 * spans, 0 * spans, none
        moments = (self.times - late).clip(way.times[0], way.times[-1])
        if not self.chain.structure.stage:
            impulses = np.r_[0, np.cumsum(way.values[:-1] * np.diff(way.times))]
            means = np.diff(np.interp(moments, way.times, impulses)) / spans
            return means, np.gradient(means, self.times[1:]), none
        accelerations = np.diff(self._spline(moments, 1)) / spans
        return (
            accelerations,
            0 * spans,
            np.diff(self._spline(moments)) / spans - accelerations * spans / 2,
        )

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(
            *(self.stage or self.record.drive or ()), bc_type=("clamped", "not-a-knot")
        )
