"""Episodes as rows of numbers, for `get_state` and `set_state`.

A row has its chain's checksum, the counters, and then a column of each of the other arrays. The
random stream takes two numbers, since a float cannot hold 64 bits.
"""

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError
from gym_bistable.common.jit import compiled
from gym_bistable.envs.episodes import ENDED, STEPS, STREAM, Counters, Episodes
from gym_bistable.physics.arithmetic import Floats

HEAD = 5
SOUND, OTHER_CHAIN, NOT_FINITE = range(3)


class Snapshots:
    """Of the copies `first` to `last`. Parameters are kept only if they are `drawn` by chance."""

    def __init__(self, e: Episodes, checksums: Floats, drawn: bool) -> None:
        arrays = [
            e.states,
            e.bits,
            e.shifts,
            e.drive,
            e.uses,
            e.peak_use,
            e.late,
            e.memory,
            e.varied,
            e.visited,
        ]
        arrays += [e.params] * drawn + [e.measured] * (e.measured is not e.states)
        self._arguments = tuple(filter(len, arrays)), e.counters, checksums
        self._size = HEAD + sum(map(len, arrays))

    def save(self, first: int, last: int) -> Floats:
        _save(*self._arguments, first, rows := np.empty((last - first, self._size)))
        return rows

    def load(self, state: ArrayLike, first: int, last: int) -> None:
        try:
            rows = np.array(state, float, copy=None, order="C", ndmin=2)
        except (TypeError, ValueError):
            raise InputError("a state is the array of numbers that get_state gives") from None
        if rows.ndim > 2 or len(rows) not in (1, last - first):
            raise InputError(f"give one state, or one for each of {last - first} copies")
        fits = rows.shape[1] == self._size
        fault = _load(*self._arguments, first, last, rows) if fits else OTHER_CHAIN
        if fault == OTHER_CHAIN:
            raise InputError("this state is not from get_state on the same chain and noise")
        if fault:
            raise InputError("this state has a number that is not finite")


@compiled(allocates=False)
def _save(
    arrays: tuple[Floats, ...], counters: Counters, checksums: Floats, first: int, out: Floats
) -> None:
    """A row of `out` for each copy from `first` on."""
    for k in range(len(out)):
        j, at = first + k, HEAD
        out[k, 0] = checksums[0, min(j, checksums.shape[1] - 1)]
        out[k, 1], out[k, 2] = counters[STEPS, j], counters[ENDED, j]
        out[k, 3], out[k, 4] = counters[STREAM, j] >> 32, counters[STREAM, j] & 0xFFFFFFFF
        for array in arrays:
            for i in range(len(array)):
                out[k, at + i] = array[i, j]
            at += len(array)


@compiled(allocates=False)
def _load(
    arrays: tuple[Floats, ...],
    counters: Counters,
    checksums: Floats,
    first: int,
    last: int,
    rows: Floats,
) -> int:
    """One row may serve the copies `first` to `last`. Unless all is `SOUND`, nothing changes."""
    for j in range(first, last):
        if rows[min(j - first, len(rows) - 1), 0] != checksums[0, min(j, checksums.shape[1] - 1)]:
            return OTHER_CHAIN
    for k in range(len(rows)):
        for i in range(HEAD + len(arrays[0])):
            if not np.isfinite(rows[k, i]):
                return NOT_FINITE
    for j in range(first, last):
        k, at = min(j - first, len(rows) - 1), HEAD
        counters[STEPS, j], counters[ENDED, j] = int(rows[k, 1]), int(rows[k, 2])
        counters[STREAM, j] = int(rows[k, 3]) << 32 | int(rows[k, 4])
        for array in arrays:
            for i in range(len(array)):
                array[i, j] = rows[k, at + i]
            at += len(array)
    return SOUND
