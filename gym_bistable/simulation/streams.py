"""Random numbers in one stream for each chain, by SplitMix64.

`streams` (B,) holds the state of each generator. A chain therefore meets the same numbers alone,
in any batch, and on any thread.
"""

from collections.abc import Sequence

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Floats

Flags = NDArray[np.bool_]
Streams = NDArray[np.int64]

_INCREMENT = 0x9E3779B97F4A7C15


def seeded_streams(seeds: int | Sequence[int], size: int) -> Streams:
    """Return a stream for each of the `seeds`, or `size` streams seeded with `seeds + j`."""
    if isinstance(seeds, Sequence):
        keys = np.array([seed % 2**64 for seed in seeds], np.uint64)
    else:
        keys = np.arange(size, dtype=np.uint64) + np.uint64(seeds % 2**64)
    # Scrambling makes neighbouring seeds start far apart in the generator's cycle.
    scrambled = (keys ^ (keys >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    return scrambled.view(np.int64)


def skip_normals(streams: Streams, count: int) -> None:
    """Move every stream on, as if it had drawn `count` normal numbers."""
    unsigned = streams.view(np.uint64)
    unsigned += np.uint64(2 * count * _INCREMENT % 2**64)


@register_jitable(_nrt=False)
def uniform(streams: Streams, j: int) -> float:
    """Draw the next number in [0, 1) from stream `j`."""
    z = np.uint64(streams[j]) + np.uint64(_INCREMENT)
    streams[j] = np.int64(z)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.float64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@register_jitable(_nrt=False)
def normal(streams: Streams, j: int) -> float:
    """Draw a standard normal number from stream `j`, by the Box-Muller transform."""
    radius = np.sqrt(-2 * np.log(1 - uniform(streams, j)))
    return radius * np.cos(2 * np.pi * uniform(streams, j))


@compiled(allocates=False)
def draw_normals(chosen: Flags, streams: Streams, deviation: float, out: Floats) -> None:
    """Draw one normal number into `out` for each `chosen` chain."""
    for j in range(len(chosen)):
        if chosen[j]:
            out[j] = deviation * normal(streams, j)


@compiled(allocates=False)
def draw_spread(
    chosen: Flags,
    streams: Streams,
    spread: float,
    nominal: Floats,
    sensitivity: Floats,
    params: Floats,
    gains: Floats,
) -> None:
    """Scatter the `params` (P, B) and `gains` of each `chosen` chain by up to the share `spread`.

    `nominal` has a column for each chain, or one for all. `gains` is empty for a stage.
    """
    for j in range(len(chosen)):
        if not chosen[j]:
            continue
        column = min(j, nominal.shape[1] - 1)
        for row in range(len(nominal)):
            if sensitivity[row] == 0:
                continue
            factor = 1 + spread * (2 * uniform(streams, j) - 1)
            if sensitivity[row] < 0:
                factor = 1 / factor
            params[row, j] = nominal[row, column] * factor
        if len(gains):
            gains[j] = 1 + spread * (2 * uniform(streams, j) - 1)
