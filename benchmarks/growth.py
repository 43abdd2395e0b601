"""Time and peak memory at ten times the usual size. Memory is what Python and NumPy allocate."""

import tempfile
import tracemalloc
from pathlib import Path

import gymnasium
import numpy as np
from planner import SHELLS
from timing import interleaved, row

import gym_bistable
from gym_bistable.planning import multiple_shooting, paths, single_shooting
from gym_bistable.planning.planner import Planner


def stepping(environments, springs):
    def run():
        wells = {"delta0": [0.05] * springs, "delta1": [0.04] * springs}
        envs = gymnasium.make_vec("BistableChain-v0", environments, threads=1, **wells)
        envs.reset(seed=0)
        actions = np.linspace(-1, 1, environments)
        for _ in range(100):
            envs.step(actions)

    return run


def replaying(rows, folder):
    path = Path(folder, f"{rows}.csv")
    path.write_text(
        "time_s,force_N\n" + "".join(f"{i / 10},{np.sin(i / 7)}\n" for i in range(rows))
    )
    return lambda: gym_bistable.replay(path, "000")


def training(steps, folder):
    return lambda: gym_bistable.train(out=tempfile.mkdtemp(dir=folder), timesteps=steps)


def iterating(solver, steps):
    """One iteration, on the chain that this solver searches on."""
    chain = SHELLS if solver is multiple_shooting else gym_bistable.Chain()
    search = Planner(chain, "000", "010", 0)
    guess = paths.smooth_path(chain, "000", "010", steps, search.random)
    guess = guess if search.uses_multiple_shooting else paths.actions_of(guess)
    return lambda: solver.solve(chain, search.box(1.0), guess, 0.0, iterations=1)


def peak_megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure():
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "4,096 environments": (stepping(4096, 3), stepping(40_960, 3), 5),
            "3 springs": (stepping(4096, 3), stepping(4096, 30), 5),
            "a protocol of 10,000 rows": (replaying(10_000, folder), replaying(100_000, folder), 3),
            "30,000 training steps": (training(30_000, folder), training(300_000, folder), 1),
        }
        for solver in (single_shooting, multiple_shooting):
            name = f"300 steps, in {solver.__name__.rpartition('.')[2].replace('_', ' ')}"
            cases[name] = iterating(solver, 300), iterating(solver, 3000), 25
        for name, (usual, large, repeats) in cases.items():
            usual()
            small, big = interleaved({1: usual, 10: large}, repeats, warm_up=repeats > 1).values()
            memory = [peak_megabytes(job) for job in (usual, large)]
            ratios = np.divide(big, small).tolist()
            yield row(f"time at ten times {name}", ratios, peak_megabytes=memory)
