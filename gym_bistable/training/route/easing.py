"""An easier copy of a long chain, on which a policy first finds its way.

Fine control steps make rollouts long, a tight tolerance on speed makes rest look best, and light
damping makes gradients chaotic. The easier chain has the paper's proportions in all three. Only its
damping is then lowered, rung by rung: feedback that settles the easier chain mostly settles the
chain itself too, given time.
"""

import math

import numpy as np

from gym_bistable.control.agent import Network
from gym_bistable.physics.chain import Chain

BRISK = 3.2  # the steps of a usual write over n², as on the paper's chain

_FIRST, _LOWEST = 0.95, 0.05  # in natural dampings: the first rung, and the last above none at all
_WIDEST = 1.42  # the ratio between two rungs
_ROOM = 2.3  # the steps allowed on the first rung, in those of a usual write


def rungs(chain: Chain) -> list[float]:
    """Dampings (kg/s), from about the natural one down to the chain's own."""
    first, last = _FIRST * chain.natural_damping, max(chain.eta, _LOWEST * chain.natural_damping)
    count = max(0, math.ceil(math.log(first / last, _WIDEST) - 0.3))
    return [*np.geomspace(first, last, count + 1)[: count + (last > chain.eta)].tolist(), chain.eta]


def eased(chain: Chain, eta: float) -> Chain:
    """The easier chain, on the rung `eta`."""
    share, usual = eta / chain.natural_damping, BRISK * chain.n**2
    first = chain.replace(eta=max(chain.eta, _FIRST * chain.natural_damping))
    dt = max(chain.dt, first.scales.usual_time / usual)
    room = _ROOM * usual / min(max(share, _LOWEST), 1.0) ** 0.5
    speed = chain.position_tolerance / chain.scales.swing_time
    return chain.pinned().replace(
        **({} if eta == chain.eta else {"eta": eta}),  # the last rung keeps each cell's own
        dt=dt,
        substeps=None,
        max_steps=math.ceil(min(room, chain.max_steps * chain.dt / dt)),
        velocity_tolerance=max(chain.velocity_tolerance, speed),
    )


def carried(layers: Network, old: Chain, new: Chain) -> Network:
    """The same feedback on `new`, whose observations count speeds in its own tolerance."""
    (weight, bias), size = layers[0], new.structure.size
    weight = weight.copy()
    weight[:, size : 2 * size] *= new.velocity_tolerance / old.velocity_tolerance
    return [(weight, bias), *layers[1:]]
