"""The arrays that hold the state of many episodes. Column `j` belongs to copy `j`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.simulation.streams import Streams

Counters = NDArray[np.int64]

STEPS, ENDED, STREAM = range(3)  # the rows of `counters`

# Each copy can remember this many states. A slot is a flag that says whether it is filled, and then
# a state and its target.
VISITED_SLOTS = 32


class Episodes(NamedTuple):
    """The state of B episodes, in the first B columns of each array.

    The first four arrays are those of the `ChainBatch` that the episodes run on. Checkpoints store
    each array under its name.
    """

    params: Floats  # (P, B) each chain's own parameters
    states: Floats  # (S, B)
    drive: Floats  # (2, B) rows COMMAND, GAIN
    uses: Floats  # (G, B) of each limit, in the last step
    measured: Floats  # (S, B) the states as sensors give them, or the same array
    bits: Floats  # (n, B) the target, as 0 and 1
    shifts: Floats  # (2 S, B) of the target under loads, true and then modelled; or no rows
    counters: Counters  # (3, B) rows STEPS, ENDED, STREAM
    peak_use: Floats  # (1, B) of any limit, in the episode
    late: Floats  # (delay * S, B) readings that have yet to come in
    memory: Floats  # (M, B) the `Estimator`'s, or no rows
    varied: Floats  # (V, B) the values drawn for `vary`
    visited: Floats  # (VISITED_SLOTS * (1 + S + n), B) earlier states and targets, or no rows

    @property
    def streams(self) -> Streams:
        """Each copy's own random numbers, which make it behave alike in any batch."""
        return self.counters[STREAM]
