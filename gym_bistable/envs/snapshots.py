"""Episodes as rows of numbers, for `get_state` and `set_state`.

A row begins with a header, and then has one column of each of the episodes' arrays.
"""

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError
from gym_bistable.common.jit import compiled
from gym_bistable.envs.episodes import ENDED, STEPS, STREAM, Counters, Episodes
from gym_bistable.physics.arithmetic import Floats

# The header. The random stream takes two numbers, since a float cannot hold 64 bits.
_HEADER_SIZE = 5
_CHECKSUM, _STEPS, _ENDED, _STREAM_HIGH, _STREAM_LOW = range(_HEADER_SIZE)

_LOADED, _OTHER_CHAIN, _NOT_FINITE = range(3)


class Snapshots:
    """Saves and loads episodes. Their parameters are included only if they are drawn by chance."""

    def __init__(self, episodes: Episodes, checksums: Floats, draws_params: bool) -> None:
        arrays = [
            episodes.states,
            episodes.bits,
            episodes.shifts,
            episodes.drive,
            episodes.uses,
            episodes.peak_use,
            episodes.late,
            episodes.memory,
            episodes.varied,
            episodes.visited,
        ]
        if draws_params:
            arrays.append(episodes.params)
        if episodes.measured is not episodes.states:
            arrays.append(episodes.measured)
        self._arrays = tuple(array for array in arrays if len(array))
        self._counters = episodes.counters
        self._checksums = checksums
        self._row_size = _HEADER_SIZE + sum(len(array) for array in arrays)

    def save(self, first: int, last: int) -> Floats:
        """Return a row for each of the copies `first` to `last`."""
        rows = np.empty((last - first, self._row_size))
        _save(self._arrays, self._counters, self._checksums, first, rows)
        return rows

    def load(self, state: ArrayLike, first: int, last: int) -> None:
        """Set the copies `first` to `last` from one row, or from one row each."""
        try:
            rows = np.array(state, float, copy=None, order="C", ndmin=2)
        except (TypeError, ValueError):
            raise InputError("a state is the array of numbers that get_state gives") from None
        if rows.ndim > 2 or len(rows) not in (1, last - first):
            raise InputError(f"give one state, or one for each of {last - first} copies")
        outcome = _OTHER_CHAIN
        if rows.shape[1] == self._row_size:
            outcome = _load(self._arrays, self._counters, self._checksums, first, last, rows)
        if outcome == _OTHER_CHAIN:
            raise InputError("this state is not from get_state on the same chain and noise")
        if outcome == _NOT_FINITE:
            raise InputError("this state has a number that is not finite")


@compiled(allocates=False)
def _save(
    arrays: tuple[Floats, ...], counters: Counters, checksums: Floats, first: int, rows: Floats
) -> None:
    for row in range(len(rows)):
        copy = first + row
        rows[row, _CHECKSUM] = checksums[0, min(copy, checksums.shape[1] - 1)]
        rows[row, _STEPS] = counters[STEPS, copy]
        rows[row, _ENDED] = counters[ENDED, copy]
        rows[row, _STREAM_HIGH] = counters[STREAM, copy] >> 32
        rows[row, _STREAM_LOW] = counters[STREAM, copy] & 0xFFFFFFFF
        offset = _HEADER_SIZE
        for array in arrays:
            for i in range(len(array)):
                rows[row, offset + i] = array[i, copy]
            offset += len(array)


@compiled(allocates=False)
def _load(
    arrays: tuple[Floats, ...],
    counters: Counters,
    checksums: Floats,
    first: int,
    last: int,
    rows: Floats,
) -> int:
    """Check every row, and change nothing unless all of them are sound."""
    for copy in range(first, last):
        row = min(copy - first, len(rows) - 1)
        if rows[row, _CHECKSUM] != checksums[0, min(copy, checksums.shape[1] - 1)]:
            return _OTHER_CHAIN
    for row in range(len(rows)):
        for i in range(_HEADER_SIZE + len(arrays[0])):  # later numbers, such as uses, may be inf
            if not np.isfinite(rows[row, i]):
                return _NOT_FINITE

    for copy in range(first, last):
        row = min(copy - first, len(rows) - 1)
        counters[STEPS, copy] = int(rows[row, _STEPS])
        counters[ENDED, copy] = int(rows[row, _ENDED])
        counters[STREAM, copy] = int(rows[row, _STREAM_HIGH]) << 32 | int(rows[row, _STREAM_LOW])
        offset = _HEADER_SIZE
        for array in arrays:
            for i in range(len(array)):
                array[i, copy] = rows[row, offset + i]
            offset += len(array)
    return _LOADED
