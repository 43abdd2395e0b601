"""The damping at which writing is quickest, and the exponents of its scaling."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import linregress

from gym_bistable.physics.arithmetic import Floats

# A point enters the fit of the minimum if it is within both these factors of the quickest point.
_DURATION_FACTOR = 1.25
_DAMPING_FACTOR = 1.5

_RESAMPLES = 200
_MIN_POINTS_FOR_EXPONENT = 3


def best_damping(etas: Sequence[float], steps: Any) -> tuple[float, float] | None:
    """Return the damping with the least mean of `steps` (dampings, transitions), and its error.

    Durations are whole steps and the minimum is flat, so it is taken from a parabola through the
    logarithms of the nearby points. The standard error comes from resampling the transitions.
    The result is None if the least mean lies at an end of `etas`, which must rise.
    """
    log_etas = np.log(etas)
    steps = np.asarray(steps)
    mean_steps = steps.mean(axis=1)
    if mean_steps.argmin() in (0, len(log_etas) - 1):
        return None
    best_eta = float(np.exp(_fit_minimum(log_etas, mean_steps)))

    n_transitions = steps.shape[1]
    resamples = np.random.default_rng(0).integers(n_transitions, size=(_RESAMPLES, n_transitions))
    log_minima = [_fit_minimum(log_etas, steps[:, chosen].mean(axis=1)) for chosen in resamples]
    relative_error = float(np.std(log_minima))
    return best_eta, best_eta * relative_error


def _fit_minimum(log_etas: Floats, mean_steps: Floats) -> float:
    """Return the log(eta) at the vertex of a parabola through the points near the quickest."""
    quickest = int(np.clip(mean_steps.argmin(), 1, len(log_etas) - 2))
    is_quick = mean_steps < _DURATION_FACTOR * mean_steps.min()
    is_near = np.abs(log_etas - log_etas[quickest]) < np.log(_DAMPING_FACTOR)
    is_fitted = is_quick & is_near
    is_fitted[quickest - 1 : quickest + 2] = True  # a parabola needs three points

    x = log_etas[is_fitted]
    curvature, slope, _ = np.polyfit(x, np.log(mean_steps[is_fitted]), deg=2)
    vertex = -slope / (2 * curvature) if curvature > 0 else log_etas[quickest]
    return float(np.clip(vertex, x.min(), x.max()))


def exponent(
    values: Sequence[float], etas: Sequence[float], errors: Sequence[float]
) -> tuple[float, float] | None:
    """Fit eta ∝ value^p, and return p and its standard error, or None for too few points.

    The error is the larger of what the scatter about the line gives and what the `errors` of the
    `etas` give, since a few points can fall on a line by luck.
    """
    if len(values) < _MIN_POINTS_FOR_EXPONENT:
        return None
    x = np.log(values) - np.mean(np.log(values))
    fit = linregress(x, np.log(etas))
    relative_errors = np.divide(errors, etas)
    propagated_error = np.linalg.norm(x * relative_errors) / (x @ x)
    return float(fit.slope), float(max(fit.stderr, propagated_error))
