"""A batch of 4,096 with a reward or an observation as a function, beside the compiled ones."""

import time

import gymnasium
import numpy as np
from timing import show, speed_up, stepper

import gym_bistable  # noqa: F401  it registers the ids

COPIES = 4096
STEPS = 200
ROUNDS = 9


def trivial_reward(step):
    return step.reward


def trivial_observation(state):
    return np.hstack([state.deformations, state.velocities, state.target])


CASES = {
    "a trivial reward": {"reward": trivial_reward},
    "a trivial observation": {"observation": trivial_observation},
    "both trivial functions": {"reward": trivial_reward, "observation": trivial_observation},
    "the bounded reward and the multiscale observation": {
        "reward": "bounded",
        "observation": "multiscale",
    },
}


def new_job(keywords):
    envs = gymnasium.make_vec("BistableChain-v0", COPIES, threads=1, **keywords)
    job = stepper(envs, STEPS)
    job()  # compiles
    return job


def processor_seconds(job):
    began = time.process_time()
    job()
    return time.process_time() - began


def measure():
    compiled = new_job({})
    for name, keywords in CASES.items():
        own = new_job(keywords)
        rounds = [(processor_seconds(own), processor_seconds(compiled)) for _ in range(ROUNDS)]
        own_seconds, compiled_seconds = zip(*rounds, strict=True)
        work = (COPIES * STEPS, COPIES * STEPS)
        yield speed_up(f"{name} / the compiled defaults", own_seconds, compiled_seconds, work)


if __name__ == "__main__":
    for result in measure():
        show(result)
