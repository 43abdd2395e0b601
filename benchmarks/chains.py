"""Seeded random chains, over the range of damping and force that `train` should master."""

import numpy as np

from gym_bistable import Cell, Chain


def chain_with(cells: list[Cell], mass: float, force: float, damping: float) -> Chain:
    """`force` is in the largest switching force, and `damping` in the natural one."""
    chain = Chain(cells=cells, mass=mass)
    switching = max(float(np.abs(part.switching_fields).max()) for part in chain.parts)
    chain = chain.replace(max_force=force * switching)
    return chain.replace(eta=damping * chain.natural_damping)


def random_chain(springs: int, seed: int) -> tuple[Chain, float, float]:
    """A chain of cubics, with its force and its damping. Its step and tolerances are chosen."""
    random = np.random.default_rng([springs, seed])

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    size, mass, stiffness = between(0.005, 0.05), between(0.01, 1), between(1e2, 1e6)
    cells = [
        Cell(delta0=size * between(0.5, 1), delta1=size * between(0.5, 1), stiffness=stiffness)
        for _ in range(springs)
    ]
    force, damping = between(2, 300), between(0.05, 5)
    return chain_with(cells, mass, force, damping), force, damping
