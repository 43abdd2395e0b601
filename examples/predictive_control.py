"""Model-predictive control by the cross-entropy method: a batch tries plans from each state."""

import gymnasium
import numpy as np

import gym_bistable  # noqa: F401  (registers the ids)

PLANS = 512  # random plans tried in each round
BEST = 32  # the cheapest plans, around which the next round draws
HORIZON = 25  # control steps in a plan
ROUNDS = 4  # rounds before each real step

env = gymnasium.make("BistableChain-v0")
model = gymnasium.make_vec("BistableChain-v0", PLANS, autoreset_mode="Disabled")
env.reset(seed=0, options={"start": "000", "target": "011"})
random = np.random.default_rng(0)
plan = np.zeros((HORIZON, 1))

terminated = truncated = False
steps = 0
while not (terminated or truncated):
    spread = 0.5
    for _ in range(ROUNDS):
        plans = random.normal(plan, spread, (HORIZON, PLANS)).clip(-1, 1)
        model.set_state(env.unwrapped.get_state())  # one state, for every copy
        seen = np.array([model.step(actions)[0] for actions in plans])
        # The first six observations are the offsets from the target and the velocities.
        late_errors = seen[-HORIZON // 2 :, :, :6]
        costs = np.abs(late_errors).sum(axis=(0, 2))
        best = plans[:, np.argsort(costs)[:BEST]]
        plan, spread = best.mean(axis=1, keepdims=True), best.std(axis=1, keepdims=True)
    _, _, terminated, truncated, _ = env.step(plan[0])
    plan = np.vstack([plan[1:], [0.0]])
    steps += 1
print(f"{'Wrote' if terminated else 'Missed'} 011 in {steps} steps")
