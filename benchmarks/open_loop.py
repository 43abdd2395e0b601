"""From a description to written bits on the simulated bench, through files alone.

    python benchmarks/open_loop.py shells --seeds 1 2 3 4 5

Each bench plays all 56 transitions open loop: the planner's and the sturdy protocols for the rig's
description, and then the sturdy ones for a chain that was fitted to four of those runs. Waveforms,
records and chains stay in `--out`, and an interrupted run goes on from there.
"""

import argparse
import json
import time
from itertools import permutations
from pathlib import Path

import numpy as np
from mujoco_bench import EXAMPLES, Bench

import gym_bistable

TRANSITIONS = list(permutations([f"{state:03b}" for state in range(8)], 2))
RECORDED = [("000", "111"), ("111", "010"), ("010", "101"), ("101", "000")]
RATE = 2000  # Hz


def waveform(chain_file, method, start, target, folder):
    """The file, which is absent if the planner found no protocol."""
    path = folder / f"{start}_{target}.csv"
    if not (note := path.with_suffix(".json")).exists():
        chain, began = gym_bistable.load_chain(chain_file), time.process_time()
        protocol = gym_bistable.write(start, target, chain, method=method)
        spent = time.process_time() - began
        folder.mkdir(parents=True, exist_ok=True)
        if protocol.holds:
            gym_bistable.save_protocol(protocol, path, rate=RATE)
        note.write_text(json.dumps({"steps": protocol.steps, "seconds": spent}))
    return path


def tally(outcomes):
    """Of `TRANSITIONS`. None is one that had no protocol."""
    pairs = zip(outcomes, TRANSITIONS, strict=True)
    right = np.array([x is not None and x.bits == target for x, (_, target) in pairs])
    uses = np.array([x.use if x else np.inf for x in outcomes])
    return {
        "right": int(right.sum()),
        "and within 120%": int((right & (uses <= 1.2)).sum()),
        "and within limits": int((right & (uses <= 1)).sum()),
        "worst use": round(float(uses.max()), 2),
    }


def score(bench, chain_file, method, folder):
    outcomes = []
    for start, target in TRANSITIONS:
        path = waveform(chain_file, method, start, target, folder)
        outcomes.append(bench.play(path, start) if path.exists() else None)
    notes = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    return tally(outcomes) | {
        "mean steps": round(np.mean([note["steps"] for note in notes]).item(), 1),
        "mean seconds": round(np.mean([note["seconds"] for note in notes]).item(), 1),
    }


def fitted(bench, described, folder):
    if not (path := folder / "fitted.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        records = [folder / f"run{i}.csv" for i in range(1, len(RECORDED) + 1)]
        for (start, target), record in zip(RECORDED, records, strict=True):
            played = waveform(described, "sturdy", start, target, folder.parent / "sturdy")
            bench.play(played, start, record)
        starts = [start for start, _ in RECORDED]
        fit = gym_bistable.fit(records, starts, gym_bistable.load_chain(described))
        (folder / "fit.json").write_text(json.dumps(fit.to_dict()))
        gym_bistable.save_chain(fit.chain, path)
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rig", choices=["shells", "mass_in_mass"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--only", nargs="+", default=["planner", "sturdy", "fitted"])
    parser.add_argument("--out", type=Path, default=Path("runs/open_loop"))
    options = parser.parse_args()
    described, out = EXAMPLES / f"{options.rig}.toml", options.out / options.rig
    for kind in options.only:
        for seed in options.seeds:
            bench, own = Bench(options.rig, seed), out / f"bench{seed}"
            if kind == "fitted":
                result = score(bench, fitted(bench, described, own), "sturdy", own / "sturdy")
            else:
                result = score(bench, described, kind, out / kind)
            print(json.dumps({"protocols": kind, "bench": seed, **result}), flush=True)


if __name__ == "__main__":
    main()
