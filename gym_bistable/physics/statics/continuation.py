"""The general method for a slow drive: numerical continuation of the chain's equilibria.

The drive goes out in small steps, and the chain relaxes at each. Whenever a bit has changed, the
drive comes back as slowly. The first state that differs from the start on its return is the next.

The drive's `level` is a force (N), or a stage's position (m). Equilibria (S, K) have one column for
each of K states, which are all followed at once.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gym_bistable.physics import equations
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.kernels import MAX_UTILISATION
from gym_bistable.physics.equilibrium import relaxed
from gym_bistable.physics.states import state_of

_STEPS_OUT = 100
_STEPS_BACK = 20
_FORCE_MARGIN = 4  # times the summed widths of the springs' hysteresis: enough to flip them all


def transitions_by_continuation(
    chain: Chain, states: list[str], toward: int
) -> Iterator[tuple[str, str, float]]:
    """Yield each state that a slow pull (`toward` 1) or push (0) leaves, the next, and the force.

    The force (N) is what the drive had added when the first bit of that avalanche changed.
    """
    starts = np.array(states)
    equilibria = chain.model.rests(states)
    forces_at_rest = _drive_forces(chain, equilibria, level=0.0)
    for level in np.linspace(0, _furthest_level(chain, toward), _STEPS_OUT + 1)[1:]:
        bits_before = equilibria[: chain.n] > 0
        displaced = _with_stage_at(chain, equilibria, level)
        added_forces = _drive_forces(chain, displaced, level) - forces_at_rest
        equilibria = _relax_at(chain, equilibria, level)

        goes_on = _is_within_limits(chain, equilibria)
        has_flipped = ((equilibria[: chain.n] > 0) != bits_before).any(axis=0)
        flipped = np.flatnonzero(goes_on & has_flipped)
        if len(flipped):
            released = _release(chain, equilibria[:, flipped], level)
            for column, rest in zip(flipped, released.T, strict=True):
                after = state_of(rest[: chain.n])
                if after != starts[column]:
                    goes_on[column] = False
                    yield str(starts[column]), after, float(added_forces[column])

        if not goes_on.any():
            return
        starts = starts[goes_on]
        equilibria = equilibria[:, goes_on]
        forces_at_rest = forces_at_rest[goes_on]


def _is_within_limits(chain: Chain, equilibria: Floats) -> NDArray[np.bool_]:
    is_within = np.ones(equilibria.shape[1], bool)
    for use in equations.limit_uses(chain.model.system, list(equilibria)):
        is_within &= use <= MAX_UTILISATION
    return is_within


def _release(chain: Chain, equilibria: Floats, level: float) -> Floats:
    """Bring the drive slowly back from `level` to 0, and return where the chain then rests."""
    for share in np.linspace(1, 0, _STEPS_BACK + 1)[1:]:
        equilibria = _relax_at(chain, equilibria, share * level)
    return equilibria


def _with_stage_at(chain: Chain, equilibria: Floats, level: float) -> Floats:
    """Return a copy in which the stage, if there is one, is at `level` (m)."""
    moved = equilibria.copy()
    if chain.structure.stage:
        anchor_coordinate = chain.structure.size - 1
        moved[anchor_coordinate] = level + (chain.home_offset or 0.0)
    return moved


def _drive_forces(chain: Chain, equilibria: Floats, level: float) -> Floats:
    """Return the force (N) with which the drive pulls on each of the `equilibria`."""
    if not chain.structure.stage:
        return np.full(equilibria.shape[1], level)
    on_the_stage = equations.net_forces(chain.model.system, list(equilibria), 0.0)[-1]
    return -on_the_stage


def _relax_at(chain: Chain, equilibria: Floats, level: float) -> Floats:
    """Set the drive to `level`, and return the equilibria that the free masses then slide to."""
    force = 0.0 if chain.structure.stage else level
    displaced = _with_stage_at(chain, equilibria, level)
    settled, _ = relaxed(chain.model.system, displaced, chain.structure.free, force)
    return settled


def _furthest_level(chain: Chain, toward: int) -> float:
    """Return a level well past what could flip every spring, but within the drive's limit."""
    sign = 1 if toward else -1
    ample_force = _FORCE_MARGIN * sum(np.ptp(part.switching_fields) for part in chain.parts)
    if not chain.structure.stage:
        return sign * min(chain.max_force, ample_force)
    last_cell = chain.parts[-1]
    ample_travel = 2 * last_cell.spacing + ample_force / last_cell.coupling_stiffness(1.0)
    travel = abs(chain.travel[toward]) if chain.travel else np.inf
    return sign * min(ample_travel, travel)
