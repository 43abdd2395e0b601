"""How far constant loads hold the states of many chains from their wells."""

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.equilibrium import at_equilibrium, in_wells
from gym_bistable.physics.model import Handle, plain_system
from gym_bistable.physics.states import Bits, state_of


def modelled_shifts(chain: Chain, bits: Bits) -> Floats:
    """Return the shifts (S, B) of the states `bits` (n, B). One with no equilibrium gets NaN."""
    rests = chain.model.rests([state_of(column) for column in bits.T])
    return rests - in_wells(chain.model.system, bits)


def true_shifts(
    handle: Handle, params: Floats, bits: Bits, fallback: Floats | float = np.nan
) -> Floats:
    """Return the shifts of chains with their own `params` (P, B), or else the `fallback`."""
    system = plain_system(handle, params)
    shifts = at_equilibrium(system, bits) - in_wells(system, bits)
    return np.where(np.isnan(shifts), fallback, shifts)
