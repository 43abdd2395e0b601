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
# A breach that ends an episode costs as many steps at rest where it is. A fixed cost would either
# pay a policy to give up on a far target, or keep it from moving at all.
BREACH_STEPS = 100.0
START_SPEED = 10  # the fastest mass of a random start, in velocity tolerances

# The rows of `observation_frame`.
FRAME_ROWS = 5
ORIGIN_0, ORIGIN_1, PER_METRE, PER_SPEED, SUMMED = range(FRAME_ROWS)


def check_tolerances(chain: Chain) -> None:
    """Refuse a chain whose success rule cannot tell a 0 from a 1."""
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
    """The success rule: this is negative for every distance from the target, and every velocity."""
    return magnitude(offset) - tolerance


def penalty(offset: Number, tolerance: Number) -> Number:
    """What one deformation or velocity takes from the reward.

    With the default tolerances, that is `|u - target|` and `0.5 |v|`.
    """
    return magnitude(offset) * (0.005 / tolerance)


def limit_penalty(use: Number) -> Number:
    """What one limit takes from the reward, by the share of its room that a step used."""
    return clip((use - 1.0) * 2.0, 0.0, 5.0)


def governed(acceleration: Number, speed: Number, max_speed: Number, dt: Number) -> Number:
    """A stage's controller holds back what would take it past `max_speed`."""
    return clip(acceleration, (-max_speed - speed) / dt, (max_speed - speed) / dt)


def tolerances(chain: Chain) -> Floats:
    """The success rule's bound on each number of a state (S,). It is infinite if not judged."""
    links = chain.structure.size
    bounds = [chain.position_tolerance] * links + [chain.velocity_tolerance] * links
    return np.where(chain.structure.judged, bounds, np.inf)


def succeeded(chain: Chain, states: Floats, goals: Floats) -> Any:
    """Whether states (..., S) meet the success rule, for the targets at rest `goals` (..., S)."""
    return (np.abs(states - goals) < tolerances(chain)).all(axis=-1)


def observation_size(chain: Chain) -> int:
    """Return the length of the observations "relative" and "paper"."""
    return 2 * chain.structure.size + chain.n


def observation_frame(chain: Chain, kind: str) -> Floats:
    """Return the constants (5, links) that `observation` needs, for "relative" or "paper"."""
    frame, n = np.zeros((FRAME_ROWS, chain.structure.size)), chain.n
    if kind == "relative":
        frame[ORIGIN_0, :n] = np.negative(chain.delta0)
        frame[ORIGIN_1, :n] = chain.delta1
        frame[PER_METRE] = 0.1 / chain.position_tolerance
        frame[PER_SPEED] = 0.1 / chain.velocity_tolerance
    elif chain.layout == "series" and not (chain.lag or chain.structure.loaded):
        frame[[ORIGIN_0, ORIGIN_1]] = -chain.spring_lengths
        frame[[PER_METRE, PER_SPEED, SUMMED]] = 1.0
    else:
        raise InputError("the 'paper' observation is for a series chain with no lag and no load")
    return frame


def observation(frame: Sequence[Numbers] | Floats, state: Numbers, bits: Numbers) -> list[Number]:
    """What a policy sees of a `state` (S,) and of the target's `bits` (n,), as 0 and 1.

    "paper" is `(x, v, bits as 0 or 1)`. "relative" is `((u - target) / 0.05, v / 0.1, bits as
    ±1)`, whose divisors are ten tolerances. Under loads, `state` comes less its target's `shifts`.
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
    shown_bits = [bit - (1.0 - is_paper) * (1.0 - bit) for bit in bits]
    return lengths + speeds + shown_bits
