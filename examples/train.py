"""Train TD3 from nothing, in a shortened run. Its folder appears under runs/."""

import gym_bistable

run = gym_bistable.train(timesteps=150_000)
print(f"{run.score}; saved as {run.path}")
