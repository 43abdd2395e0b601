"""A record and the state that it began in, laid out for the filter."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from gym_bistable.common.errors import InputError
from gym_bistable.files.record import Record, Signal
from gym_bistable.fitting.kalman import FilterInputs, Variants
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.equilibrium import at_equilibrium, in_wells
from gym_bistable.physics.model import plain_system
from gym_bistable.physics.states import parse_state

MAX_MOMENTS = 50_000  # frames, or control steps, in one record

_ENOUGH_FRAMES = 800  # a longer track is thinned
_STATE_INCREMENT = 1e-6  # for a finite difference, as a share of the chain's tolerances


def trigger_error(chain: Chain) -> float:
    """Return by how long (s) a camera's trigger is expected to be off."""
    return max(2 * chain.dt, 0.15 * chain.scales.swing_time)


def check_length(record: Record, chain: Chain) -> None:
    """Refuse a record with more frames, or more control steps, than a fit can take."""
    n_frames = len(record.times)
    duration = np.ptp(record.times)
    if max(n_frames, duration / chain.dt) > MAX_MOMENTS:
        raise InputError(
            f"{record.table.name} has {n_frames:,} frames over {duration:.4g} s, "
            f"and the limits are {MAX_MOMENTS:,} and {MAX_MOMENTS * chain.dt:.4g} s"
        )


class _Drive(NamedTuple):
    """The fields of a `FilterInputs` that describe the drive."""

    commands: Floats
    rates: Floats
    speeds: Floats


@dataclass(frozen=True)
class Run:
    """One record, as the filter follows it.

    Attributes:
        record: The tracks and the drive.
        start: The bits in which the chain rested at first.
        chain: The chain, with every term that the fit may need.
        trigger: The name of the unknown that says how late the tracks are, or "".
        stage: Where the camera saw the stage go, if that is to be played as it is.
    """

    record: Record
    start: str
    chain: Chain
    trigger: str = ""
    stage: Signal | None = None

    @property
    def masses(self) -> list[int]:
        """The masses that were tracked, counted from 0."""
        return sorted(self.record.positions)

    @property
    def servo(self) -> str:
        """How the model moves a stage in this run.

        It is "fitted" if the stage lags behind a recorded command, and "exact" if it plays `stage`.
        It is "off" if nothing drives the stage, so that only its own track steers it.
        """
        if self.stage is not None:
            return "exact"
        return "off" if self.record.drive is None else "fitted"

    @cached_property
    def digest(self) -> str:
        """A fingerprint of the tracks' numbers, whatever the file's name."""
        values = np.array([self.record.positions[mass] for mass in self.masses])
        return hashlib.sha256(np.nan_to_num(values).astype("<f4").tobytes()).hexdigest()[:12]

    @cached_property
    def shown(self) -> Record:
        """The frames that count. A long track is thinned, but not below two in a control step."""
        return self.record.thinned(_ENOUGH_FRAMES, self.chain.dt / 2)

    @cached_property
    def _marks(self) -> Floats:
        """A time before the first frame, in case the trigger was late, and then each frame's."""
        lead_in = self.shown.times[0] - 2 * trigger_error(self.chain)
        return np.append(lead_in, self.shown.times)

    @cached_property
    def _mark_indices(self) -> NDArray[np.int64]:
        """The index of each of the marks in `times`."""
        steps_between = np.ceil(np.diff(self._marks) / self.chain.dt - 1e-3).clip(1)
        return np.append(0, steps_between.cumsum()).astype(int)

    @cached_property
    def times(self) -> Floats:
        """(T,), the filter's moments (s): each frame, and at least one in each control step."""
        return np.interp(np.arange(self._mark_indices[-1] + 1), self._mark_indices, self._marks)

    @property
    def frames(self) -> NDArray[np.int64]:
        """The index of each frame in `times`."""
        return self._mark_indices[1:]

    @cached_property
    def tracks(self) -> Floats:
        """(T, M), the tracked positions (m), with NaN where a track has no frame."""
        tracks = np.full((len(self.times), len(self.masses)), np.nan)
        tracks[self.frames] = np.transpose([self.shown.positions[mass] for mass in self.masses])
        return tracks

    def readout(self, camera_scale: float) -> Floats:
        """Return the matrix (M, S + M) from the filter's state to the tracks.

        That state is the chain's coordinates, its velocities, and then each track's origin.
        """
        places = camera_scale * self.chain.structure.places[self.masses]
        return np.hstack([places, np.zeros_like(places), np.eye(len(places))])

    def filter_inputs(self, variants: Variants, delay: float) -> FilterInputs:
        """Lay the run out for the filter, with tracks that are a `delay` (s) behind the drive."""
        chain = self.chain
        tolerances = [chain.position_tolerance, chain.velocity_tolerance]
        # A drive that comes from the camera has the same clock as the tracks.
        drive = self._drive(0.0 if self.stage else delay)
        return FilterInputs(
            start=self._first_state(variants),
            durations=np.diff(self.times),
            commands=drive.commands,
            rates=drive.rates,
            speeds=drive.speeds,
            tracks=self.tracks,
            readout=self.readout(variants.camera_scales[0]),
            state_increments=_STATE_INCREMENT * np.repeat(tolerances, chain.structure.size),
        )

    @cached_property
    def _first_frames(self) -> Floats:
        """(M,), where each track begins (m): the median of its first three frames."""
        return np.array([np.median(track[np.isfinite(track)][:3]) for track in self.tracks.T])

    def _first_state(self, variants: Variants) -> Floats:
        """Return (S + M, N + 1): the first state's derivative by each unknown, then the state."""
        chain = self.chain
        state_size = 2 * chain.structure.size
        n_unknowns = len(variants.increments)
        first_variant = 1 + state_size
        columns = [*range(first_variant, first_variant + n_unknowns), 0]  # the model comes last
        system = plain_system(chain.model.handle, variants.params[:, columns])
        bits = np.tile(parse_state(self.start, chain.n)[:, None], n_unknowns + 1)
        rests = at_equilibrium(system, bits)
        if np.isnan(rests).any():  # the search has tried values at which the start cannot rest
            rests = in_wells(system, bits)
        seen = self.readout(1.0)[:, :state_size] @ rests * variants.camera_scales[columns]
        origins = self._first_frames[:, None] - seen
        states = np.vstack([rests, origins])
        states[:, :-1] = (states[:, :-1] - states[:, -1:]) / variants.increments
        return states

    def _drive(self, delay: float) -> _Drive:
        """Return the mean command in each of the filter's steps, a `delay` (s) earlier."""
        signal = self.stage or self.record.drive
        durations = np.diff(self.times)
        no_speeds = np.empty(0)
        if signal is None:
            return _Drive(np.zeros_like(durations), np.zeros_like(durations), no_speeds)
        moments = (self.times - delay).clip(signal.times[0], signal.times[-1])
        if not self.chain.structure.stage:
            impulses = np.append(0, np.cumsum(signal.values[:-1] * np.diff(signal.times)))
            forces = np.diff(np.interp(moments, signal.times, impulses)) / durations
            return _Drive(forces, np.gradient(forces, self.times[1:]), no_speeds)
        speeds = self._stage_spline(moments, nu=1)
        accelerations = np.diff(speeds) / durations
        mean_speeds = np.diff(self._stage_spline(moments)) / durations
        first_speeds = mean_speeds - accelerations * durations / 2
        return _Drive(accelerations, np.zeros_like(durations), first_speeds)

    @cached_property
    def _stage_spline(self) -> CubicSpline:
        """The stage's position over time, starting at rest."""
        signal = self.stage or self.record.drive
        assert signal is not None
        return CubicSpline(signal.times, signal.values, bc_type=("clamped", "not-a-knot"))
