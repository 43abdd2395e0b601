"""Springs in series under a slow drive. They share one tension, so the weakest flips first."""

import math
from collections.abc import Iterator

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.cell import ResolvedCell
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.statics.avalanches import SlowStage

TIE = 1e-9  # fields that agree to this share are equal: the difference is rounding


def transitions_in_series(
    chain: Chain, states: list[str], toward: int, fields: Floats
) -> Iterator[tuple[str, str, float]]:
    """Yield each state that a slow pull (`toward` 1) or push (0) leaves, the next, and the force.

    The force (N) is that of the first spring to flip, among the switching `fields` (n, 2).
    """
    tensions = chain.model.tensions
    stage = SlowStage(chain.parts, fields, tensions) if chain.structure.stage else None
    new_bit = str(toward)
    forces = fields[:, toward].tolist()
    weakest_first = np.argsort(np.abs(forces))
    tied_with = tied_springs(forces)
    home_length = chain.rest(states[0]).sum()
    lowest_travel, highest_travel = chain.travel or (-math.inf, math.inf)
    force_limits = [
        _force_at_limit(part, toward, tension)
        for part, tension in zip(chain.parts, tensions, strict=True)
    ]
    for state in states:
        weakest = next((i for i in weakest_first if state[i] != new_bit), None)
        if weakest is None:
            continue
        force = forces[weakest]
        if stage:
            after, length = stage.ramp(state, toward)
            is_within_travel = lowest_travel <= length - home_length <= highest_travel
            is_reached = after != state and is_within_travel
            state_at_peak_force = state  # the snap unloads the chain
        else:
            flipped = tied_with[weakest]
            after = "".join(new_bit if i in flipped else bit for i, bit in enumerate(state))
            is_reached = abs(force) < chain.max_force
            state_at_peak_force = after
        # The force takes each spring that already has the new bit on toward its limit.
        limits = [force_limits[i] for i, bit in enumerate(state_at_peak_force) if bit == new_bit]
        if is_reached and abs(force) <= min(limits, default=math.inf):
            yield state, after, force


def tied_springs(fields: list[float]) -> list[tuple[int, ...]]:
    """Return, for each spring, the indices of all springs that share its field, itself included."""
    return [
        tuple(i for i, other in enumerate(fields) if math.isclose(field, other, rel_tol=TIE))
        for field in fields
    ]


def _force_at_limit(part: ResolvedCell, toward: int, tension: float) -> float:
    """Return the force (N), on top of `tension`, that takes a spring to its limit on that side."""
    bound = part.bounds[toward]
    return abs(float(part.load(bound)) - tension) if math.isfinite(bound) else math.inf
