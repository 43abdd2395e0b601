"""The states that a chain has, and the transitions on which it is scored."""

import warnings

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.physics import equations
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Transition, all_states, transitions

MAX_LOADED_SPRINGS = 12
MAX_LISTED_STATES = 64  # the most states that a message lists


def format_states(states: list[str]) -> str:
    """Return the states with commas between them, and an ellipsis in place of a long tail."""
    shown = ", ".join(states[:MAX_LISTED_STATES])
    return f"{shown}, ..." if len(states) > MAX_LISTED_STATES else shown


def missing_states(chain: Chain) -> list[str]:
    """Return the states that have no equilibrium under the chain's loads and couplings."""
    if not chain.structure.biased:
        return []
    if chain.n > MAX_LOADED_SPRINGS:
        raise InputError(
            f"with loads or a lattice, the states of up to {MAX_LOADED_SPRINGS} springs can be "
            f"listed, not of {chain.n}"
        )
    states = all_states(chain.n)
    existence = chain.model.exist(states)
    return [state for state, exists in zip(states, existence, strict=True) if not exists]


def excluded_states(chain: Chain, states: list[str]) -> list[str]:
    """Return those of `states` that rest past a limit, such as a stage's travel."""
    if not chain.structure.limits:
        return []
    from gym_bistable.physics.dynamics.kernels import MAX_UTILISATION  # which loads Numba

    uses = equations.limit_uses(chain.model.system, list(chain.model.rests(states)))
    is_past = np.max(uses, axis=0) > MAX_UTILISATION
    return [state for state, past in zip(states, is_past, strict=True) if past]


def transitions_of(chain: Chain, sample: int | None = None, seed: int = 0) -> list[Transition]:
    """Return the `transitions` between the states that exist, and warn of the other states."""
    missing = missing_states(chain)
    if not missing:
        return transitions(chain.n, sample, seed)
    states = sorted(set(all_states(chain.n)) - set(missing))
    if len(states) < 2:
        raise InputError(f"nothing can be written: {chain.model.no_equilibrium(missing[0])}")
    warnings.warn(
        f"left out the states that have no equilibrium: {format_states(missing)}", stacklevel=3
    )
    return transitions(chain.n, sample, seed, states)
