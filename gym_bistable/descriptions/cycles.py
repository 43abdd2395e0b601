"""A test's rows as cycles, each made of passes toward larger and smaller extension."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gym_bistable.physics.arithmetic import Floats

MEDIAN_TO_DEVIATION = 1.4826  # from the median size of normal noise to its standard deviation

Rows = NDArray[np.intp]
Cycle = list[Rows]  # the rows of each pass


def split_cycles(extensions: Floats) -> list[Cycle]:
    """Split a test wherever it sets out anew from the end that it was near first."""
    span = np.ptp(extensions)
    scatter = jitter(extensions)
    if scatter > 0.05 * span:  # the rows are not in the order of a test
        return [[np.argsort(extensions)]]
    turns = _turns(extensions, slack=max(0.05 * span, 8 * scatter))
    passes = np.split(np.arange(len(extensions)), turns)

    # This goes from 0 at the first end that the test comes near, to 1 at the other.
    progress = (extensions - extensions.min()) / span
    first_near_an_end = np.argmax(np.abs(progress - 0.5) > 0.25)
    if progress[first_near_an_end] > 0.5:
        progress = 1 - progress
    outward = [i for i, rows in enumerate(passes) if progress[rows[-1]] > progress[rows[0]]]
    starts = [i for i in outward[1:] if progress[passes[i][0]] < 0.25]
    return [passes[first:end] for first, end in pairwise([0, *starts, len(passes)])]


def whole_cycles(extensions: Floats, cycles: list[Cycle]) -> list[int]:
    """Return the numbers (from 1) of the cycles that go all the way, and back if any does."""
    span = np.ptp(extensions)

    def wholeness(cycle: Cycle) -> tuple[bool, int]:
        goes_all_the_way = np.ptp(extensions[np.concatenate(cycle)]) > 0.85 * span
        long_passes = [rows for rows in cycle if np.ptp(extensions[rows]) > 0.7 * span]
        return bool(goes_all_the_way), min(len(long_passes), 2)

    ranks = [wholeness(cycle) for cycle in cycles]
    best = max(ranks)
    return [number for number, rank in enumerate(ranks, 1) if rank == best]


def jitter(readings: Floats) -> float:
    """Estimate the standard deviation of the noise on readings that should change steadily."""
    if len(readings) <= 2:
        return 0.0
    second_differences = np.diff(readings, 2)  # which have six times the noise's variance
    return float(MEDIAN_TO_DEVIATION * np.median(np.abs(second_differences)) / np.sqrt(6))


def _turns(extensions: Floats, slack: float) -> list[int]:
    """Return the first row of each pass but the first. Going back by under `slack` is no turn."""
    first_move = np.argmax(np.abs(extensions - extensions[0]) > slack)
    direction = 1 if extensions[first_move] > extensions[0] else -1
    values = extensions.tolist()
    starts = [0]
    furthest = 0
    for row, value in enumerate(values):
        advance = direction * (value - values[furthest])
        if advance > 0:
            furthest = row
        elif -advance > slack:
            if furthest > starts[-1]:  # a jump back, in one row, belongs to the pass that follows
                starts.append(furthest + 1)
            furthest = row
            direction = -direction
    return starts[1:]
