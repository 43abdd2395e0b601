"""The shell agent on the simulated bench, from a camera's positions alone.

    python benchmarks/closed_loop.py [AGENT]    # by default the shipped one

The bench's servo trails its command by about one control step, so the agent is told that its
readings are one step late.
"""

import json
import sys

import numpy as np
from mujoco_bench import CAMERA_NOISE, EXAMPLES, Bench
from open_loop import TRANSITIONS, tally

from gym_bistable import Feedback, Noise, load_agent, load_chain, shipped_agent

SENSORS = Noise(CAMERA_NOISE, spread=0.05, delay=1, positions_only=True)


def run(agent, bench, start, target):
    chain, loop = agent.chain, Feedback(agent, target, SENSORS)
    bench.reset(start)
    for _ in range(chain.max_steps):
        acceleration = loop.command(np.diff(bench.camera(), prepend=0.0) + chain.rest("000"))
        if loop.written:
            break
        bench.accelerate(acceleration, chain.dt)
    return bench.let_go()


def main(path=None):
    agent = load_agent(path) if path else shipped_agent(load_chain(EXAMPLES / "shells.toml"))
    for seed in range(1, 6):
        bench = Bench("shells", seed)
        outcomes = [run(agent, bench, *ends) for ends in TRANSITIONS]
        print(json.dumps({"bench": seed, **tally(outcomes)}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
