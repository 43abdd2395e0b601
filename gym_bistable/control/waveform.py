"""From the samples that an instrument plays, back to the commands that they stand for."""

import math
from typing import Any, NamedTuple

import numpy as np

from gym_bistable.files.sources import MAX_ROWS
from gym_bistable.physics.arithmetic import Floats

_MOST_DIGITS = 11  # beyond which a number counts as not rounded
_MOST_REFITS = 10


class Excess(NamedTuple):
    """A limit is first passed at `time` (s), and `value` is the most that is reached."""

    time: float
    value: float


class _SplineFit(NamedTuple):
    second_derivatives: Floats
    largest_miss: float


def rounding(values: Floats) -> float:
    """Return the step to which `values` were rounded: a last digit, or an instrument's count."""
    size = np.abs(values).max()
    if not size:
        return 0.0
    digit = _last_digit(values, size)
    second_differences = np.diff(values, 2)
    bends = np.abs(second_differences)
    count = bends[bends > max(4 * digit, 1e-9 * size)].min(initial=np.inf)
    is_counted = count < size and _is_on_grid(second_differences, count, slack=0.1)
    return float(count if is_counted else digit)


def _last_digit(values: Floats, size: float) -> float:
    top = math.floor(math.log10(size))
    # With a fixed number of significant digits, the largest values are rounded most coarsely.
    largest = values[np.abs(values) >= 10.0**top]
    telling = largest if len(np.unique(largest)) >= 5 else values
    for power in range(top, top - _MOST_DIGITS, -1):
        if _is_on_grid(telling, 10.0**power, slack=1e-4):
            return 10.0**power
    return 0.0


def _is_on_grid(values: Floats, step: float, slack: float) -> bool:
    counts = values / step
    return bool(np.abs(counts - np.rint(counts)).max() < slack)


def interval(times: Floats) -> float | None:
    """Return the time between rows, if they are evenly spaced but for rounding."""
    if len(times) < 3:
        return None
    step = float(times[-1] - times[0]) / (len(times) - 1)
    deviation = np.abs(times - times[0] - step * np.arange(len(times))).max()
    is_even = deviation <= 1e-3 * step or deviation <= rounding(times) <= step / 3
    return step if is_even else None


def accelerations_of(
    times: Floats, positions: Floats, error: float, step: float, limit: float
) -> tuple[Floats, Floats]:
    """Return the bounds and accelerations of a motion from rest, within `error` of `positions`.

    Differences of rounded positions are mostly noise, so this is a least-squares fit. It holds
    each acceleration for `step`, as a protocol does, or for less if the samples ask for it. Where
    they leave a choice, it prefers small accelerations, and none past `limit`.
    """
    negligible = 1e-4 * limit * step**2
    noise = max(error / math.sqrt(3), negligible)
    allowed_miss = 2 * error + 5 * negligible
    sample_interval = float(np.median(np.diff(times)))
    while True:
        n_pieces = max(1, math.ceil((times[-1] - times[0]) / step - 1e-3))
        length_unit = limit * step**2
        fits = _fit_splines(
            times=(times - times[0]) / step,
            positions=(positions - positions[0]) / length_unit,
            n_pieces=n_pieces,
            noise=noise / length_unit,
        )
        close = [fit for fit in fits if fit.largest_miss * length_unit <= allowed_miss]
        if close or step <= sample_interval or n_pieces >= MAX_ROWS:
            best = close[-1] if close else fits[0]
            bounds = np.append(times[0] + step * np.arange(n_pieces), times[-1])
            return bounds, limit * best.second_derivatives
        step /= 2


def _fit_splines(times: Floats, positions: Floats, n_pieces: int, noise: float) -> list[_SplineFit]:
    """Fit quadratic splines whose knots are at the whole numbers.

    The first fit is free. Each later one pins, at 1 or -1, the second derivatives that passed it.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    piece = np.minimum(times.astype(int), n_pieces - 1)
    s = times - piece
    weights = np.column_stack([(1 - s) ** 2 / 2, 0.5 + s * (1 - s), s**2 / 2])
    basis = _spline_matrix(weights, piece, n_pieces)
    differences = np.tile([1.0, -2.0, 1.0], (n_pieces, 1))
    bends = _spline_matrix(differences, np.arange(n_pieces), n_pieces)

    normal = basis.T @ basis + max(noise, 1e-4) ** 2 * (bends.T @ bends)
    target = basis.T @ positions
    penalty = 1e5 * len(times) / n_pieces
    pinned = np.zeros(n_pieces)
    fits = []
    for _ in range(_MOST_REFITS):
        pins = sparse.diags_array(penalty * np.abs(pinned))
        matrix = (normal + bends.T @ pins @ bends).tocsc()
        coefficients = spsolve(matrix, target + bends.T @ (penalty * pinned), permc_spec="NATURAL")
        second_derivatives = bends @ coefficients
        largest_miss = float(np.abs(basis @ coefficients - positions).max())
        fits.append(_SplineFit(second_derivatives, largest_miss))
        saturated = np.sign(second_derivatives) * (np.abs(second_derivatives) > 1)
        if np.array_equal(saturated, pinned):
            break
        pinned = saturated
    return fits


def _spline_matrix(weights: Floats, pieces: Any, n_pieces: int) -> Any:
    """Return the sparse matrix whose row i has `weights[i]` on the coefficients of `pieces[i]`."""
    from scipy import sparse

    rows = np.arange(len(pieces)).repeat(3)
    # The first two coefficients are one and the same, which starts the spline at rest.
    columns = (pieces[:, None] + [-1, 0, 1]).clip(0).ravel()
    return sparse.csr_array((weights.ravel(), (rows, columns)), shape=(len(pieces), n_pieces + 1))


def excess(
    times: Floats, positions: Floats, error: float, order: int, limit: float
) -> Excess | None:
    """Return when and how far the speed (`order` 1) or acceleration (2) must pass `limit`.

    It must, for every motion from rest that comes within `error` of `positions`. Rounding swamps
    the differences of close samples, so they are taken over ever longer strides.
    """
    beginning = times[0]
    times = np.insert(times, 0, 2 * times[0] - times[1])
    positions = np.insert(positions, 0, positions[0])
    first_times = []
    peaks = []  # each is the least that the derivative can be, and its estimate
    stride = 1
    while order * stride < len(times):
        middles, values, errors = _derivative(times, positions, error, order, stride)
        least = np.abs(values) - errors
        if least.max() > limit:
            first_times.append(middles[(least > limit).argmax()])
            peaks.append((least.max(), abs(values[least.argmax()])))
        stride = max(stride + 1, int(1.5 * stride))
    if not peaks:
        return None
    _, value = max(peaks)
    return Excess(time=float(max(min(first_times), beginning)), value=float(value))


def _derivative(
    times: Floats, positions: Floats, error: float, order: int, stride: int
) -> tuple[Floats, Floats, Floats]:
    """Return the times, values and largest errors of divided differences over `stride` samples."""
    middles, values = times, positions
    errors = np.full(len(times), error)
    for level in range(1, order + 1):
        widths = (times[level * stride :] - times[: -level * stride]) / level
        middles = (middles[stride:] + middles[:-stride]) / 2
        values = (values[stride:] - values[:-stride]) / widths
        errors = (errors[stride:] + errors[:-stride]) / widths
    return middles, values, errors
