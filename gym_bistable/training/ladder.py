"""The rungs between two dampings."""

import math
from collections.abc import Sequence

import numpy as np

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.physics.chain import Chain

MAX_RUNGS = 200
BUDGET = 600_000  # the most steps on one rung, by default
MIN_STEPS = 100_000  # and the fewest

# Steps that an agent of the default chain takes in its stride. They shrink toward zero, where the
# agent must take over the work of the drag.
_STRIDES = np.array([0, 0.1, 0.3, 0.5, *range(1, 10), *(10 * 1.2 ** np.arange(40))])


def check_etas(etas: Sequence[float]) -> list[float]:
    if isinstance(etas, str) or not np.iterable(etas):
        raise InputError(f"etas must be a list of dampings, not {etas!r}")
    values = [real("eta", eta, zero_ok=True) for eta in etas]
    whole("the number of etas", len(values), 1, MAX_RUNGS)
    return values


def ladder(chain: Chain, etas: Sequence[float]) -> list[tuple[float, bool]]:
    """Rungs from `chain.eta` through `etas`, each with whether it was asked for."""
    unit, places = chain.natural_damping / Chain().natural_damping, np.arange(len(_STRIDES))
    rungs, last = [], chain.eta
    for eta in etas:
        chain.replace(eta=eta).rk4_substeps  # noqa: B018  (refuses a damping past the limits)
        low, high = np.interp([last / unit, eta / unit], _STRIDES, places)
        between = np.linspace(low, high, math.ceil(abs(high - low) - 0.01) + 1)[1:-1]
        rungs += [(float(f"{x * unit:.3g}"), False) for x in np.interp(between, places, _STRIDES)]
        rungs.append((eta, True))
        last = eta
    whole("the number of rungs", len(rungs), 1, MAX_RUNGS)
    return rungs


def rung_names(etas: Sequence[float]) -> list[str]:
    """A folder's name for each rung, which stays distinct when a ladder comes back to a damping."""
    names = [f"eta_{eta:g}" for eta in etas]
    visits = [names[: i + 1].count(name) for i, name in enumerate(names)]
    return [x if visit == 1 else f"{x}-{visit}" for x, visit in zip(names, visits, strict=True)]
