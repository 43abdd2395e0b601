"""The rules of the task: starts, observations, reward and success.

Every length and speed in them is a multiple of the chain's tolerances. So a chain that is a
scaled copy of another, in millimetres and grams say, poses the very same learning problem.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numba.extending import register_jitable

from gym_bistable.common.errors import InputError, real
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.kernels import Floats

SUCCESS_REWARD = 50.0
OBSERVATIONS = ("relative", "paper")
MAX_SPREAD = 0.5
START_SPEED = 10  # the fastest mass of a random start, in velocity tolerances


@dataclass(frozen=True)
class Noise:
    """How a real bench differs from the model. All of it is off by default.

    | field | meaning |
    |---|---|
    | `position_noise` | standard deviation (m) of each measured position |
    | `velocity_noise` | standard deviation (m/s) of each measured velocity |
    | `force_noise` | standard deviation of the force in each step, as a share of `max_force` |
    | `spread` | the largest relative error of each parameter, drawn uniformly for each episode |

    `spread` acts on each spring's `stiffness`, `delta0` and `delta1`, on each mass and its drag,
    and on the actuator's gain, all independently.
    """

    position_noise: float = 0.0
    velocity_noise: float = 0.0
    force_noise: float = 0.0
    spread: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = real(field.name, getattr(self, field.name), zero_ok=True)
            object.__setattr__(self, field.name, value)
        for name in ("force_noise", "spread"):
            if (share := getattr(self, name)) > MAX_SPREAD:
                raise InputError(f"{name} is a share, at most {MAX_SPREAD}, not {share:g}")


def check_tolerances(chain: Chain) -> None:
    """Refuse a chain whose success rule cannot tell a 0 from a 1."""
    nearest = min(*chain.delta0, *chain.delta1)
    if chain.position_tolerance >= nearest:
        raise InputError(
            f"position_tolerance ({chain.position_tolerance:g} m) must be less than the nearest "
            f"well's distance from zero ({nearest:g} m): try {nearest / 4:.2g}, and scale "
            "velocity_tolerance with it"
        )


@register_jitable
def within(offset: Any, tolerance: float) -> Any:
    """The success rule, for one deformation's distance from its target, or for one velocity."""
    return abs(offset) < tolerance


@register_jitable
def penalty(offset: Any, tolerance: float) -> Any:
    """What one deformation or velocity takes from the reward.

    With the default tolerances, that is `|u - target|` and `0.5 |v|`.
    """
    return abs(offset) * (0.005 / tolerance)


def succeeded(chain: Chain, states: Floats, targets: Floats) -> Any:
    """Whether states (..., 2n) meet the success rule for target deformations (..., n)."""
    placed = within(states[..., : chain.n] - targets, chain.position_tolerance)
    return (placed & within(states[..., chain.n :], chain.velocity_tolerance)).all(axis=-1)


def observation_frame(chain: Chain, kind: str) -> Floats:
    """The constants (5, n) that `observe` needs, for a kind of observation."""
    if kind not in OBSERVATIONS:
        raise InputError(f"observation must be one of {', '.join(OBSERVATIONS)}, not {kind!r}")
    if kind == "paper":
        rows: list[Any] = [-chain.spring_lengths, -chain.spring_lengths, 1.0, 1.0, 1.0]
    else:
        scales = [0.1 / chain.position_tolerance, 0.1 / chain.velocity_tolerance]
        rows = [np.negative(chain.delta0), np.array(chain.delta1), *scales, 0.0]
    return np.array(np.broadcast_arrays(*rows))


@register_jitable(inline="always")
def observe(frame: Floats, n: int, states: Floats, bits: Any, column: Any, out: Any) -> None:
    """Fill `out[column]` (3n,) from that column of `states` (2n, B) and the target `bits` (n, B).

    "paper" is `(x, v, bits as 0 or 1)`. "relative" is `((u - target) / 0.05, v / 0.1, bits as
    ±1)`, whose divisors are ten tolerances. Outside compiled code, `column` may be a slice.
    """
    paper = frame[4, 0]
    position = 0.0
    for i in range(n):
        bit = bits[i, column]
        origin = (1 - bit) * frame[0, i] + bit * frame[1, i]
        position = paper * position + (states[i, column] - origin) * frame[2, i]
        out[column, i] = position
        out[column, n + i] = states[n + i, column] * frame[3, i]
        out[column, 2 * n + i] = bit - (1 - paper) * (1 - bit)
