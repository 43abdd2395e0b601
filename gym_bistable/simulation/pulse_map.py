"""The result of `sweep`: a map of states, with its summary, its table and its picture."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_bistable.files.guard import check_output
from gym_bistable.files.text import PathLike, write_csv
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.losses import describe_losses
from gym_bistable.simulation.errors import Error, describe_errors
from gym_bistable.simulation.files import PULSE_TABLE
from gym_bistable.simulation.streams import Flags

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SUGGESTED = 64  # states, for each of which the best pulse is sought
_NEARBY = 5  # the side, in points, of the square in which neighbours are counted
_TIE_BREAK = 1e-4  # the weight of those neighbours, too small to outweigh a greater depth


class Pulse(NamedTuple):
    """One point of a sweep. `survival` is None without trials."""

    amplitude: float
    frequency: float
    survival: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The state that one pulse leaves, at each of A amplitudes and F frequencies.

    Attributes:
        chain: The chain that was driven.
        start: The bits in which it rested before each pulse.
        amplitudes: (A,), in N, or in m/s² for a stage.
        frequencies: (F,), in Hz.
        cycles: The periods of each pulse.
        states: (A, F), the bits in which the chain comes to rest, or None where a limit is broken.
        breaches: (A, F), the name of the limit that is broken, or None.
        settled: (A, F), False where the chain was still swinging when its state was read.
        trials: How many chains with errors each pulse was tried on, or None.
        survival: (A, F), the share of them that reach the same state within limits. It is NaN where
            there is no state, and None without trials.
    """

    chain: Chain
    start: str
    amplitudes: Floats
    frequencies: Floats
    cycles: float
    states: NDArray[np.object_]
    breaches: NDArray[np.object_]
    settled: Flags
    trials: int | None
    survival: Floats | None
    _errors: Mapping[str, Error]

    @cached_property
    def reached(self) -> dict[str, int]:
        """The number of points that end in each state, the most first."""
        return _counts(self.states)

    @property
    def errors(self) -> dict[str, float]:
        """The size of each error that the trials drew, as in `bench_test`."""
        return {name: error.size for name, error in self._errors.items()}

    @cached_property
    def best(self) -> dict[str, Pulse]:
        """A pulse for each of the 64 commonest states.

        It survives the most trials, and then lies deepest inside its state's region of the map.
        """
        from scipy.ndimage import distance_transform_edt, uniform_filter

        best = {}
        for state in list(self.reached)[:_MOST_SUGGESTED]:
            region = self.states == state
            depths = distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1]
            # A thin region is equally deep everywhere, so prefer the point with most of it nearby.
            nearby_share = uniform_filter(region.astype(float), _NEARBY, mode="constant")
            depths += _TIE_BREAK * nearby_share * region
            if self.survival is not None:
                depths[self.survival < self.survival[region].max()] = 0
            row, column = np.unravel_index(depths.argmax(), depths.shape)
            share = None if self.survival is None else float(self.survival[row, column])
            best[state] = Pulse(float(self.amplitudes[row]), float(self.frequencies[column]), share)
        return best

    def to_dict(self) -> dict[str, Any]:
        """Return the map as JSON can store it."""
        data = {
            "start": self.start,
            "cycles": self.cycles,
            "amplitudes": self.amplitudes.tolist(),
            "frequencies": self.frequencies.tolist(),
            "states": self.states.tolist(),
            "reached": self.reached,
            "best": {state: pulse._asdict() for state, pulse in self.best.items()},
            "breaches": self._breach_counts,
            "unsettled": self._unsettled,
        }
        if self.survival is not None:
            data |= {"trials": self.trials, "errors": self.errors, "survival": self._shares()}
        return data

    def save(self, path: PathLike) -> None:
        """Save a CSV file with a row for each point of the grid.

        Args:
            path: The file. One that holds anything but such a table is not overwritten.
        """
        check_output(path, PULSE_TABLE)
        unit = "m_per_s2" if self.chain.structure.stage else "N"
        amplitudes, frequencies = np.meshgrid(self.amplitudes, self.frequencies, indexing="ij")
        columns: dict[str, Any] = {
            f"amplitude_{unit}": (f"{amplitude:.12g}" for amplitude in amplitudes.flat),
            "frequency_Hz": (f"{frequency:.12g}" for frequency in frequencies.flat),
            "state": self.states.flat,
            "broken_limit": self.breaches.flat,
            "settled": self.settled.astype(int).flat,
        }
        if self.survival is not None:
            columns["survival"] = (share for row in self._shares() for share in row)
        write_csv(path, list(columns), zip(*columns.values(), strict=True))

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the map with one colour for each state, as `gym_bistable.plot` does.

        Args:
            path: A file to save the picture in, such as "map.png".

        Returns:
            The Matplotlib figure.
        """
        from gym_bistable.plots import style
        from gym_bistable.plots.sweep import plot_sweep

        periods = "cycle" if self.cycles == 1 else "cycles"
        setup = f"{self.cycles:g} {periods}, {describe_losses(self.chain)}"
        figure = plot_sweep(self, title=f"{self._headline()}\n{setup}")
        if path is not None:
            style.save(figure, path)
        return figure

    def __repr__(self) -> str:
        lines = [f"{self._headline()}, on a grid of {self.states.size:,} points."]
        if self._breach_counts:
            counts = [f"{limit} ({count:,})" for limit, count in self._breach_counts.items()]
            lines.append(f"Points that break a limit: {', '.join(counts)}.")
        if list(self.reached) == [self.start]:
            lines.append(
                "No pulse changes a bit. Try amplitudes of the other sign, other frequencies, or "
                "another number of cycles."
            )
        if self._unsettled:
            lines.append(
                f"At {self._unsettled:,} points the chain was still swinging, so its state may "
                "change again: it needs more damping, or a longer hold_time."
            )
        if self.trials:
            errors = describe_errors(self._errors.values())
            lines.append(f"Each pulse had {self.trials:,} trials. {errors}")
        return "\n".join(lines)

    def _headline(self) -> str:
        noun = "state" if len(self.reached) == 1 else "states"
        headline = f"From {self.start}, the pulse reaches {len(self.reached):,} {noun}"
        headline += f" of {2**self.chain.n:,}"
        return f"{headline}, including {self.start}" if self.start in self.reached else headline

    @cached_property
    def _breach_counts(self) -> dict[str, int]:
        return _counts(self.breaches)

    @property
    def _unsettled(self) -> int:
        return int(np.count_nonzero(~self.settled))

    def _shares(self) -> list[list[float | None]]:
        """Return `survival` with None for NaN, which JSON and CSV lack."""
        assert self.survival is not None
        return np.where(np.isnan(self.survival), np.array(None), self.survival).tolist()


def _counts(names: NDArray[np.object_]) -> dict[str, int]:
    """Return how often each name other than None occurs, the commonest first."""
    return dict(Counter(filter(None, names.ravel().tolist())).most_common())
