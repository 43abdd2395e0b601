"""Where a chain rests under constant loads, by Newton's method on its energy.

Without `Structure.has_shifted_equilibria`, a chain rests in its wells and needs none of this.
"""

from contextlib import nullcontext

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.threads import one_blas_thread
from gym_bistable.physics import equations
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.equations import System
from gym_bistable.physics.states import Bits

_MAX_ITERATIONS = 200
_MAX_FINE_STEPS = 5  # once its steps are fine, Newton's method converges at once or circles a kink
_MAX_SERIAL_MASSES = 25  # beyond, LAPACK's `eigh` starts threads, which crawl on a busy machine
_MIN_CURVATURE = 1e-9  # as a share of the largest

# Lengths, as shares of the least distance between a spring's two wells.
_FINITE_DIFFERENCE = 1e-7
_LONGEST_STEP = 0.05
_FINE_STEP = 1e-4
_CONVERGED_STEP = 1e-11


def in_wells(system: System, bits: Bits) -> Floats:
    """Return the states (S, K) with each spring in the well of its `bits` (n, K), all else 0."""
    structure, p, _ = system
    states = np.zeros((2 * structure.size, bits.shape[1]))
    for cell, cell_bits in enumerate(bits):
        states[cell] = np.where(cell_bits, p.delta1[cell], -p.delta0[cell])
    return states


def relaxed(
    system: System, states: Floats, count: int, push: float = 0.0
) -> tuple[Floats, NDArray[np.bool_]]:
    """Move each of K states downhill to a minimum of the energy.

    Args:
        system: The chain's equations.
        states: The states (S, K) to start from, whose velocities are zero.
        count: How many masses may move, from the first on.
        push: A steady force (N) on the driven mass.

    Returns:
        The final states (S, K), and whether each (K,) is a stable equilibrium.
    """
    structure, p, _ = system
    states = states.copy()
    if not count:
        return states, np.ones(states.shape[1], bool)

    # Column j is the change of a state when mass j moves by 1 m.
    moves = np.vstack([structure.incidence, 0 * structure.incidence])[:, :count]
    spacing = float(np.min(np.add(p.delta0, p.delta1)))
    nudge = _FINITE_DIFFERENCE * spacing
    # Forces are computed at the state itself, and then with each mass nudged in turn.
    nudges = nudge * np.column_stack([np.zeros(len(states)), moves])[..., None]
    fine_steps = 0
    for _ in range(_MAX_ITERATIONS):
        nudged_states = list(states[:, None] + nudges)
        all_forces = np.transpose(equations.net_forces(system, nudged_states, push)[:count])
        forces = all_forces[:, :1]
        hessian = (forces - all_forces[:, 1:]) / nudge
        step, curvatures = _downhill_step(forces, hessian)
        length = np.abs(step).max(axis=0) / spacing
        states += moves @ step / np.maximum(1, length / _LONGEST_STEP)
        if length.max() < _FINE_STEP:
            fine_steps += 1
        if length.max() < _CONVERGED_STEP or fine_steps > _MAX_FINE_STEPS:
            break
    is_stable = (curvatures > 0).all(axis=1)
    return states, (length < _CONVERGED_STEP) & is_stable


def _downhill_step(forces: Floats, hessian: Floats) -> tuple[Floats, Floats]:
    """Return the saddle-free Newton step (masses, K), and the energy's curvatures (K, masses).

    `forces` is (K, 1, masses), and `hessian` is (K, masses, masses). Dividing by the magnitude of
    each curvature, and not by the curvature itself, makes every step go downhill.
    """
    is_large = hessian.shape[-1] > _MAX_SERIAL_MASSES
    with one_blas_thread() if is_large else nullcontext():
        curvatures, modes = np.linalg.eigh((hessian + hessian.mT) / 2)
    magnitudes = np.maximum(np.abs(curvatures), _MIN_CURVATURE * np.abs(curvatures).max())
    step_along_modes = forces @ modes / magnitudes[:, None]
    step = step_along_modes @ modes.mT
    return step[:, 0].T, curvatures


def at_equilibrium(system: System, bits: Bits) -> Floats:
    """Return the states (S, K) in which `bits` (n, K) rest, with NaN for those that cannot.

    In series, a stage stands where it keeps the preload. Its `home_offset` comes on top.
    """
    structure, p, _ = system
    states = in_wells(system, bits)
    found = np.ones(bits.shape[1], bool)
    if structure.biased:
        states, found = relaxed(system, states, count=structure.coupling_coordinates.stop)
    for offset in p.home_offset:  # there is one, or none
        stage_move = structure.incidence[:, structure.driven :].sum(axis=1, keepdims=True)
        states[: structure.size] += stage_move * offset
        states, found_again = relaxed(system, states, count=structure.free)
        found &= found_again
    kept_bits = ((states[: len(bits)] > 0) == bits).all(axis=0)
    return np.where(found & kept_bits, states, np.nan)
