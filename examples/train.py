"""Train an agent from nothing, in about ten seconds. Its folder appears under runs/."""

import gym_bistable

# Without `method` this is TD3, which takes a minute and finds shorter protocols.
run = gym_bistable.train(method="gradient")
print(f"{run.score}; saved as {run.path}")
