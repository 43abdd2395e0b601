"""Whether each trial wrote its state, and if not, why."""

from collections import Counter

import numpy as np

from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import holds
from gym_bistable.simulation.batch import ChainBatch
from gym_bistable.simulation.kernels import NO_BREACH
from gym_bistable.simulation.rollout import is_trapped
from gym_bistable.simulation.streams import Flags

DIVERGED = "overstretched spring"
NOT_HELD = "did not hold"


def failures_at_release(released: ChainBatch, targets: Flags) -> Counter[str]:
    """Count the causes of failure of chains that must have the `targets` (n, B), and hold them."""
    failures = count_failures(released, targets)
    doubtful = has_bits(released, targets)
    if released.chain.structure.unconstrained:  # most then lack the energy to leave their wells
        doubtful &= ~is_trapped(released)
    for j in np.flatnonzero(doubtful):
        if not holds(released.chain, released.states[:, j], params=released.params[:, j]):
            failures[NOT_HELD] += 1
    return failures


def has_bits(chains: ChainBatch, targets: Flags) -> Flags:
    """Return whether each chain has kept its limits, and has the bits `targets` (n, B)."""
    return chains.within_limits & (chains.bits == targets).all(axis=0)


def count_failures(chains: ChainBatch, targets: Flags) -> Counter[str]:
    """Count one cause for each chain that fails `has_bits`: a broken limit, or else its bits."""
    chain = chains.chain
    if chains.diverged.any() and not chain.model.drive.imposes_motion:
        raise chain.unresolved()
    failures: Counter[str] = Counter()
    broken_gauges = chains.breached[: chains.size][~chains.within_limits]
    for gauge, count in Counter(broken_gauges).items():
        failures[limit_name(chain, gauge)] += count

    wrong_bits = (chains.bits != targets)[:, chains.within_limits]
    wrong_bits = wrong_bits[:, wrong_bits.any(axis=0)]
    for pattern, count in Counter(map(tuple, wrong_bits.T.tolist())).items():
        numbers = [str(cell + 1) for cell in np.flatnonzero(pattern)]
        noun = "bit" if len(numbers) == 1 else "bits"
        failures[f"wrong {noun} {'+'.join(numbers)}"] += count
    return failures


def limit_name(chain: Chain, gauge: int) -> str:
    """Return the key of the limit that a gauge watches, with its cell.

    A chain that is not within its limits, though no gauge shows it, has diverged.
    """
    if gauge == NO_BREACH:
        return DIVERGED
    structure = chain.structure
    if gauge >= structure.elastic:
        return ("travel", "max_speed")[gauge - structure.elastic]
    if gauge >= chain.n:
        return f"coupling_stroke of cell {structure.cells_of('coupling')[gauge - chain.n] + 1}"
    part = chain.parts[gauge]
    keys = []
    for bound, stroke in zip(part.bounds, part.stroke, strict=True):
        if bound != stroke:
            keys.append("max_load")
        elif chain.no_crossing and bound == -chain.spring_lengths[gauge]:
            keys.append("no_crossing")
        elif np.isfinite(bound):
            keys.append("stroke")
    return f"{' or '.join(dict.fromkeys(keys))} of cell {gauge + 1}"
