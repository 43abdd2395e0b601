"""The pipeline on seeded random chains and on the reference rigs, with a line for each run.

    python benchmarks/pipeline.py 3 7000 7020    # springs, then the range of seeds
    python benchmarks/pipeline.py 3 7000 7020 0.1    # at this share of the natural damping
    python benchmarks/pipeline.py shells 1 4     # or mass_in_mass: here the seeds are train's own

Runs stay in runs/pipeline, and an interrupted one goes on.
"""

import sys
from pathlib import Path

import numpy as np

from gym_bistable import Cell, Chain, load_chain, resume, train, write

EXAMPLES = Path(__file__).parents[1] / "examples"
OUT = Path("runs/pipeline")
SAMPLE = 12  # of an agent's misses, on which the planner is tried


def chain_with(cells: list[Cell], mass: float, force: float, damping: float) -> Chain:
    """`force` is in the largest switching force, and `damping` in the natural one."""
    chain = Chain(cells=cells, mass=mass)
    switching = max(float(np.abs(part.switching_fields).max()) for part in chain.parts)
    chain = chain.replace(max_force=force * switching)
    return chain.replace(eta=damping * chain.natural_damping)


def random_chain(springs: int, seed: int, share: float | None) -> tuple[Chain, float, float]:
    """A chain of cubics, with its force and its damping. Its step and tolerances are chosen."""
    random = np.random.default_rng([springs, seed])

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    size, mass, stiffness = between(0.005, 0.05), between(0.01, 1), between(1e2, 1e6)
    cells = [
        Cell(delta0=size * between(0.5, 1), delta1=size * between(0.5, 1), stiffness=stiffness)
        for _ in range(springs)
    ]
    force, damping = between(2, 300), share or between(0.05, 5)
    return chain_with(cells, mass, force, damping), force, damping


def main(kind, first, last, share=""):
    for seed in range(int(first), int(last)):
        if kind.isdigit():
            chain, force, damping = random_chain(int(kind), seed, float(share) if share else None)
            name = f"{kind} springs, seed {seed}, force {force:.3g}, damping {damping:.2g}"
        else:
            chain, name = load_chain(EXAMPLES / f"{kind}.toml"), f"{kind}, seed {seed}"
        out = OUT / f"{kind}-{seed}{share and '-'}{share}"
        stage = resume(out)[0] if out.exists() else train(chain, out, method="pipeline", seed=seed)
        print(f"{name}: {stage.score}, in {stage.seconds:.0f} s", flush=True)
        if missed := [x for x in stage.score.transitions if not x.holds][:SAMPLE]:
            plans = (write(x.start, x.target, chain, method="planner") for x in missed)
            print(f"    of {len(missed)} misses, the planner writes {sum(x.holds for x in plans)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
