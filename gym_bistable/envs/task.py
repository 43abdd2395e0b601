"""The rules of the task: starts, observations, reward and success.

Every length and speed in them is a multiple of the chain's tolerances. So a chain that is a
scaled copy of another, in millimetres and grams say, poses the very same learning problem.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.physics.arithmetic import Floats, Number, choose, clip, magnitude
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.equations import Numbers
from gym_bistable.simulation.noise import Noise as Noise

SUCCESS_REWARD = 50.0
# Breaking a limit, where that ends the episode, costs as much as this many steps at rest in that
# place. A fixed cost would either pay a policy to give up on a far target, or keep it from moving.
BREACH_STEPS = 100.0
START_SPEED = 10  # the highest speed of a mass in a random start, in velocity tolerances

_PENALTY_PER_TOLERANCE = 0.005
_LIMIT_PENALTY_SLOPE = 2.0
_MAX_LIMIT_PENALTY = 5.0
_OBSERVED_TOLERANCE = 0.1  # the size of one tolerance in the "relative" observation

# The rows of `observation_frame`, which has a column for each coordinate.
ORIGIN_0 = 0  # the deformation that is shown as zero, where the target's bit is 0
ORIGIN_1 = 1  # the same, where the target's bit is 1
PER_METRE = 2  # the factor on a coordinate
PER_SPEED = 3  # the factor on a velocity
SUMMED = 4  # 1 if lengths are summed into positions, as in the paper, and otherwise 0
FRAME_ROWS = 5


def check_tolerances(chain: Chain) -> None:
    """Refuse tolerances that cannot tell a 0 from a 1, or that leave a stage unable to stop."""
    nearest = min(*chain.delta0, *chain.delta1)
    if chain.position_tolerance >= nearest:
        raise InputError(
            f"position_tolerance ({chain.position_tolerance:g} m) must be less than the nearest "
            f"well's distance from zero ({nearest:g} m): try {nearest / 4:.2g}, and scale "
            "velocity_tolerance with it"
        )
    stoppable = chain.max_command * chain.dt
    if chain.structure.stage and chain.velocity_tolerance > stoppable:
        raise InputError(
            f"velocity_tolerance ({chain.velocity_tolerance:g} m/s) must be a speed from which the "
            f"stage can stop in one step: at most {stoppable:.2g}"
        )


def outside(offset: Number, tolerance: Number) -> Number:
    """Return how far `offset` lies outside its tolerance. Success needs all to be negative."""
    return magnitude(offset) - tolerance


def penalty(offset: Number, tolerance: Number) -> Number:
    """Return what one deformation's or velocity's offset from the target takes from the reward.

    With the default tolerances, that is `|u - target|` and `0.5 |v|`.
    """
    return magnitude(offset) * (_PENALTY_PER_TOLERANCE / tolerance)


def limit_penalty(use: Number) -> Number:
    """Return what one limit takes from the reward. Its `use` is 0 at rest, and 1 at the limit."""
    return clip((use - 1.0) * _LIMIT_PENALTY_SLOPE, 0.0, _MAX_LIMIT_PENALTY)


def clip_to_max_speed(acceleration: Number, speed: Number, max_speed: Number, dt: Number) -> Number:
    """Clip a stage's acceleration, so that one step does not take it past `max_speed`."""
    lowest = (-max_speed - speed) / dt
    highest = (max_speed - speed) / dt
    return clip(acceleration, lowest, highest)


def tolerances(chain: Chain) -> Floats:
    """Return the success rule's bound (S,) on each number of a state, or infinity if it is free."""
    bounds = np.repeat([chain.position_tolerance, chain.velocity_tolerance], chain.structure.size)
    return np.where(chain.structure.judged, bounds, np.inf)


def succeeded(chain: Chain, states: Floats, goals: Floats) -> Any:
    """Return whether `states` (..., S) lie within the tolerances of `goals` (..., S)."""
    return (np.abs(states - goals) < tolerances(chain)).all(axis=-1)


def observation_size(chain: Chain) -> int:
    """Return the length of the observations "relative" and "paper"."""
    return 2 * chain.structure.size + chain.n


def observation_frame(chain: Chain, kind: str) -> Floats:
    """Return the constants (5, links) that `observation` needs, for "relative" or "paper"."""
    frame = np.zeros((FRAME_ROWS, chain.structure.size))
    if kind == "relative":
        frame[ORIGIN_0, : chain.n] = np.negative(chain.delta0)
        frame[ORIGIN_1, : chain.n] = chain.delta1
        frame[PER_METRE] = _OBSERVED_TOLERANCE / chain.position_tolerance
        frame[PER_SPEED] = _OBSERVED_TOLERANCE / chain.velocity_tolerance
    elif chain.layout == "series" and not (chain.lag or chain.structure.has_shifted_equilibria):
        frame[[ORIGIN_0, ORIGIN_1]] = -chain.spring_lengths
        frame[[PER_METRE, PER_SPEED, SUMMED]] = 1.0
    else:
        raise InputError(
            "the 'paper' observation is for a series chain with no lag and no load: "
            "use the 'relative' observation"
        )
    return frame


def observation(frame: Sequence[Numbers] | Floats, state: Numbers, bits: Numbers) -> list[Number]:
    """Return what a policy sees of a `state` (S,) and of the target's `bits` (n,), each 0 or 1.

    With `x` for the masses' positions, `u` for the deformations and `v` for the velocities:

    - "paper" is `(x, v, bits)`.
    - "relative" is `(u - target, v, 2 bits - 1)`, with `u` and `v` in units of ten tolerances.

    Where loads shift the target's equilibrium, the caller first subtracts that shift from `state`.
    """
    links = len(state) // 2
    is_paper = frame[SUMMED][0]  # 1 or 0, so that one compiled function serves both kinds
    lengths: list[Number] = []
    for i, extension in enumerate(state[:links]):
        if i < len(bits):
            extension = extension - choose(bits[i], frame[ORIGIN_1][i], frame[ORIGIN_0][i])
        nearer_the_wall = is_paper * lengths[-1] if lengths else 0.0
        lengths.append(extension * frame[PER_METRE][i] + nearer_the_wall)
    speeds = [speed * scale for speed, scale in zip(state[links:], frame[PER_SPEED], strict=True)]
    # In the relative observation, a bit of 0 is shown as -1.
    shown_bits = [bit - (1.0 - is_paper) * (1.0 - bit) for bit in bits]
    return lengths + speeds + shown_bits
