"""One chain under a given force, and its energy."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError
from gym_bistable.physics import kernels
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.equations import spring_energy
from gym_bistable.physics.kernels import Floats

MAX_TOTAL_SUBSTEPS = 1e9

_interpreted = ContextVar("interpreted", default=False)


@contextmanager
def interpreted() -> Iterator[None]:
    """Run `simulate` and `holds` as plain Python, which can differ in the last digit.

    A single short trajectory is then over before Numba could even have loaded its cache.
    """
    token = _interpreted.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _interpreted.reset(token)


def _kernel(function: Any) -> Any:
    return function.py_func if _interpreted.get() else function


def at_rest(chain: Chain, state: str) -> Floats:
    """The deformations and velocities (2n,) of `state` at rest."""
    return np.concatenate([chain.rest(state), np.zeros(chain.n)])


def simulate(
    chain: Chain, start: Floats, forces: ArrayLike, durations: ArrayLike | None = None
) -> Floats:
    """The states (T + 1, 2n) from `start` on, under T forces (N).

    Each force lasts for its duration (s), by default one control step. No RK4 step is longer
    than the chain's own.
    """
    start, forces = np.array(start, dtype=float), np.array(forces, dtype=float)
    if start.shape != (2 * chain.n,):
        raise InputError(f"a state of this chain has {2 * chain.n} numbers, not {start.shape}")
    spans = np.full(len(forces), chain.dt if durations is None else durations, dtype=float)
    if spans.sum() / chain.substep > MAX_TOTAL_SUBSTEPS:
        raise InputError(
            f"the protocol lasts {spans.sum():.3g} s, and the limit for this chain is "
            f"{MAX_TOTAL_SUBSTEPS * chain.substep:.3g} s"
        )
    states = _kernel(kernels.trajectory)(
        chain.springs, start, forces, spans, chain.parameters, chain.substep
    )
    if not np.abs(states[:, : chain.n]).max() < chain.resolved_deformation:
        raise chain.unresolved()
    return states


def holds(chain: Chain, state: Floats, clearance: float = 0.0) -> bool:
    """Whether every bit of `state` (2n,) lasts for the chain's `hold_time` without force."""
    state = np.array(state, dtype=float)
    return _kernel(kernels.holds)(
        chain.springs, state, chain.parameters, chain.substep, chain.hold_time, clearance
    )


def energy(chain: Chain, states: Floats) -> Floats:
    """Kinetic plus potential energy (J) of states (..., 2n)."""
    u, v = states[..., : chain.n], states[..., chain.n :]
    stored = spring_energy(u, chain.stiffness, np.array(chain.delta0), np.array(chain.delta1))
    return np.sum(stored + 0.5 * chain.mass * v**2, axis=-1)
