"""Whole processes with an empty cache of compiled code, over the same with a full one."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import interleaved, row

SHELLS = Path(__file__).parents[1] / "examples/shells.toml"
STEP = """
import gymnasium, gym_bistable
env = gymnasium.make("BistableChain-v0")
env.reset()
env.step([1.0])
"""
WRITE = ["-m", "gym_bistable", "write", "000", "010", "--method", "planner"]
JOBS = {
    "first environment step": ["-c", STEP],
    "planned write": WRITE,
    "planned write on the shells": [*WRITE, "--chain", SHELLS],
}


def process(arguments, cache):
    def run():
        env = os.environ | {"NUMBA_CACHE_DIR": cache()}
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=env)

    return run


def measure():
    for name, arguments in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            caches = [folder]

            def empty(caches=caches):
                caches.append(tempfile.mkdtemp(dir=caches[0]))
                return caches[-1]

            jobs = {"cold": process(arguments, empty), "warm": process(arguments, caches.pop)}
            cold, warm = interleaved(jobs, 3, warm_up=False).values()
        seconds = {"cold_seconds": statistics.median(cold), "warm_seconds": statistics.median(warm)}
        yield row(f"{name}, cold / warm", np.divide(cold, warm).tolist(), **seconds)
