"""A tester's rows as one force for each extension, and what that profile shows.

In this folder's formulas, `x` is an extension (m) and `f` a force (N).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gym_bistable.descriptions.cycles import MEDIAN_TO_DEVIATION, Cycle, jitter
from gym_bistable.physics.arithmetic import Floats

_BINS = 1000
_FEW_ROWS = 30  # up to which noise cannot be told from shape
_DENSE_ROWS = 200  # from which a spike can be told from shape


class Approach(NamedTuple):
    """A probe reads the `force` (N) until it meets the specimen at the extension `contact` (m)."""

    contact: float
    force: float


class _Points(NamedTuple):
    x: Floats
    f: Floats


@dataclass(frozen=True)
class Profile:
    """One force for each extension.

    Attributes:
        x: The extensions (m), rising.
        f: The forces (N).
        gap: Half the difference between loading and unloading (N), or NaN where one is missing.
        noise: The standard deviation of each force (N).
    """

    x: Floats
    f: Floats
    gap: Floats
    noise: float

    @property
    def loop(self) -> float | None:
        """Half the width (N) of an even loop that loses as much energy, or None with no return."""
        has_both = np.isfinite(self.gap)
        if has_both.sum() < 2:
            return None
        widths = np.gradient(self.x[has_both])
        return float(abs(np.average(self.gap[has_both], weights=widths)))

    @property
    def smooth(self) -> Floats:
        """The forces, averaged over 1% of the rows."""
        half_window = len(self.f) // 200
        padded = np.pad(self.f, half_window, "edge")
        return sliding_window_view(padded, 2 * half_window + 1).mean(axis=1)

    def turned(self) -> "Profile":
        """Return the profile as seen from the other end, from where it is just as bistable."""
        return Profile(-self.x[::-1], -self.f[::-1], self.gap[::-1], self.noise)

    def scaled(self, sign: float, zero: float = 0.0) -> "Profile":
        """Return the profile with `zero` subtracted from its forces, and then times `sign`."""
        return replace(self, f=sign * (self.f - zero))

    def since(self, extension: float) -> "Profile":
        """Return the part from `extension` on."""
        kept = self.x >= extension
        return Profile(self.x[kept], self.f[kept], self.gap[kept], self.noise)

    def fall(self) -> tuple[int, int]:
        """Return the rows of the peak and of the trough between which the force falls furthest."""
        f = self.smooth
        trough = int(np.argmax(np.maximum.accumulate(f) - f))
        peak = int(f[: trough + 1].argmax())
        return peak, trough

    def switching_forces(self) -> tuple[float, float]:
        """Return the smooth forces at the peak and at the trough."""
        peak, trough = self.fall()
        f = self.smooth
        return f[peak], f[trough]

    def snap(self) -> float:
        """Return the least of three: the rise to the peak, the fall, and the rise after it."""
        f = self.smooth
        peak, trough = self.fall()
        rise_before = f[peak] - f[: peak + 1].min()
        rise_after = f[trough:].max() - f[trough]
        return float(min(rise_before, f[peak] - f[trough], rise_after))

    def has_flat_trough(self) -> bool:
        """Return whether the fall ends on a floor, and not at the bottom of a parabola."""
        f = self.smooth
        peak, trough = self.fall()
        resolution = np.diff(np.unique(self.f)).min()
        band = max(2 * self.noise, 0.01 * (f[peak] - f[trough]), resolution)
        heights = f[peak:] - f[trough]
        n_at_bottom = np.sum(heights <= band)
        n_near_bottom = np.sum(heights <= 4 * band)  # for a parabola, twice as many
        return bool(n_at_bottom > max(0.8 * n_near_bottom, 0.05 * len(f), 4))

    def approach(self) -> Approach | None:
        """Find a flat start, in which the probe has not yet met the specimen."""
        x, f = self.x, self.smooth
        peak, trough = self.fall()
        is_first = x <= x[0] + 0.02 * (x[trough] - x[0])
        level = float(np.median(self.f[is_first]))
        band = max(4 * self.noise / np.sqrt(1 + len(x) // 200), 0.01 * (f[peak] - level))
        last_flat = _last_true(f[: peak + 1] - level <= band)
        if last_flat < 2 or x[last_flat] - x[0] < 0.04 * (x[trough] - x[last_flat]):
            return None
        flat_forces = self.f[: last_flat + 1]
        early, late = np.array_split(flat_forces, 2)
        if abs(np.median(late) - np.median(early)) > band / 2 or last_flat == peak:
            return None

        level = float(np.median(flat_forces))
        height = f[peak] - level
        risen = last_flat + 1 + int(np.argmax(f[last_flat + 1 :] - level >= 0.25 * height))
        is_loose = self.f[:risen] - level <= max(self.noise, 0.002 * height)
        return Approach(contact=float(x[_last_true(is_loose)]), force=level)

    def first_force(self) -> tuple[float, float]:
        """Return the force at the first extension, and its uncertainty."""
        along = (self.x - self.x[0]) / np.ptp(self.x)
        count = int((along <= 0.015).sum())
        if count < 8:
            return float(self.f[0]), self.noise
        intercept = np.polyfit(along[:count], self.f[:count], 2)[-1]
        return float(intercept), 3 * self.noise / count**0.5


def profile(x: Floats, f: Floats, cycle: Cycle) -> Profile:
    """Return the profile of one cycle of a test. Loading and unloading count equally."""
    span = np.ptp(x[np.concatenate(cycle)])
    by_direction: dict[bool, list[Floats]] = {}
    for rows in cycle:
        is_outward = x[rows[-1]] > x[rows[0]]
        points = np.array([_steadied(x[rows]), f[rows]])
        by_direction.setdefault(is_outward, []).append(points[:, ~_spikes(f[rows])])
    passes = [_binned(np.hstack(parts), span) for parts in by_direction.values()]
    longer, *others = sorted(passes, key=lambda points: -np.ptp(points.x))
    if others and _overlap(longer, others[0]).any():
        return _mean_of_passes(longer, others[0], span)
    return Profile(longer.x, longer.f, np.full(len(longer.x), np.nan), _noise(longer))


def _overlap(longer: _Points, shorter: _Points) -> NDArray[np.bool_]:
    return (longer.x >= shorter.x.min()) & (longer.x <= shorter.x.max())


def _mean_of_passes(longer: _Points, shorter: _Points, span: float) -> Profile:
    is_shared = _overlap(longer, shorter)
    half_differences = (np.interp(longer.x, shorter.x, shorter.f) - longer.f) / 2
    gap = np.interp(longer.x, longer.x[is_shared], half_differences[is_shared])
    # Past the end of the shorter pass its share fades, so as to leave no step.
    beyond = np.maximum(shorter.x[0] - longer.x, longer.x - shorter.x[-1]).clip(0)
    mean = longer.f + gap * np.exp(-beyond / (0.1 * span))
    before = shorter.x < longer.x[0]
    after = shorter.x > longer.x[-1]
    measured_gap = np.where(is_shared, gap, np.nan)
    return Profile(
        x=np.concatenate([shorter.x[before], longer.x, shorter.x[after]]),
        f=np.concatenate([shorter.f[before] - gap[0], mean, shorter.f[after] - gap[-1]]),
        gap=np.pad(measured_gap, (before.sum(), after.sum()), constant_values=np.nan),
        noise=_noise(longer),
    )


def _last_true(flags: NDArray[np.bool_]) -> int:
    """Return the index of the last true flag, or 0 if there is none."""
    return int(np.flatnonzero(flags).max(initial=0))


def _steadied(x: Floats) -> Floats:
    """Filter a pass's extensions in time, if noise makes them waver.

    Sorting such rows would put those that err most at the ends, and flatten the curve there.
    """
    steps = np.diff(x)
    wavers = (steps < 0).any() and (steps > 0).any()
    if not wavers:
        return x
    # Over this many rows, the noise of a fitted speed is a twentieth of the speed.
    window = min(int((70 * jitter(x) * len(x) / np.ptp(x)) ** (2 / 3)), len(x) // 8)
    if window < 5:
        return x
    from scipy.signal import savgol_filter

    odd_window = window | 1
    return savgol_filter(x, odd_window, polyorder=2)


def _spikes(f: Floats) -> NDArray[np.bool_]:
    """Flag lone readings that lie far from their neighbours, in a pass dense enough to tell."""
    if len(f) < _DENSE_ROWS:
        return np.zeros(len(f), bool)
    usual = np.median(sliding_window_view(np.pad(f, 2, "edge"), 5), axis=1)
    scatter = np.median(np.abs(np.diff(f)))
    return np.abs(f - usual) > max(0.2 * np.ptp(usual), 10 * scatter)


def _binned(points: Floats, span: float) -> _Points:
    """Average the `points` (2, N) within each thousandth of `span`."""
    x, f = points
    slots = np.rint((x - x.min()) / span * _BINS)
    _, bins, counts = np.unique(slots, return_inverse=True, return_counts=True)
    return _Points(np.bincount(bins, x) / counts, np.bincount(bins, f) / counts)


def _noise(points: _Points) -> float:
    """Estimate the noise from how far each point lies off the cubic through four neighbours."""
    x, f = points
    if len(x) <= _FEW_ROWS:
        return 0.0
    windows = sliding_window_view((x - x[0]) / np.ptp(x), 5)
    # These are the weights of a fourth divided difference, which is zero for a cubic.
    weights = 1 / (windows[:, :, None] - windows[:, None, :] + np.eye(5)).prod(axis=2)
    misses = (weights * sliding_window_view(f, 5)).sum(axis=1) / np.linalg.norm(weights, axis=1)
    return float(MEDIAN_TO_DEVIATION * np.median(np.abs(misses)))
