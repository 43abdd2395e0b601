"""The damping at which writing is quickest, and the exponents of its scaling."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import linregress

_NEAR = 1.25  # points whose duration is within this factor of the least enter the fit
_RESAMPLES = 200


def best_damping(etas: Sequence[float], steps: Any) -> tuple[float, float] | None:
    """The minimum of the mean of `steps` (dampings, transitions), and its standard error.

    Durations are whole steps and the minimum is flat, so it is taken from a parabola through the
    logarithms of the nearby points. The error comes from resampling the transitions. The result
    is None where the least mean lies at an end of `etas`, which must rise.
    """
    x, steps = np.log(etas), np.asarray(steps)
    if steps.mean(axis=1).argmin() in (0, len(x) - 1):
        return None
    count = steps.shape[1]
    draws = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    best = float(np.exp(_vertex(x, steps.mean(axis=1))))
    return best, best * float(np.std([_vertex(x, steps[:, draw].mean(axis=1)) for draw in draws]))


def _vertex(x: Any, means: Any) -> float:
    least = int(np.clip(means.argmin(), 1, len(x) - 2))
    near = (means < _NEAR * means.min()) & (np.abs(x - x[least]) < np.log(1.5))
    near[least - 1 : least + 2] = True
    curvature, slope, _ = np.polyfit(x[near], np.log(means[near]), 2)
    vertex = -slope / (2 * curvature) if curvature > 0 else x[least]
    return float(np.clip(vertex, x[near].min(), x[near].max()))


def exponent(
    values: Sequence[float], etas: Sequence[float], errors: Sequence[float]
) -> tuple[float, float] | None:
    """The slope on logarithmic axes, and its standard error. It takes three points.

    The error is the larger of what the scatter about the line gives and what the points' own
    `errors` do, since a few points can fall on a line by luck.
    """
    if len(values) < 3:
        return None
    x = np.log(values) - np.mean(np.log(values))
    fit = linregress(x, np.log(etas))
    carried = np.linalg.norm(x * np.divide(errors, etas)) / (x @ x)
    return float(fit.slope), float(max(fit.stderr, carried))
