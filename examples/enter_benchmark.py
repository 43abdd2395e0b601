"""Enter a method of your own in the suite: here, a PD controller on the outermost spring."""

import numpy as np

import gym_bistable


def policy(observations):  # (batch, 9) in, (batch, 1) out
    offset, velocity = observations[:, [2]], observations[:, [5]]
    return np.clip(-0.3 * offset - 0.1 * velocity, -1, 1)


for task in ("three", "undamped"):
    print(gym_bistable.benchmark(task, policy, env="BistableChain-v0"))
