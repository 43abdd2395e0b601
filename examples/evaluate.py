"""Score the shipped agent on every transition: in the model, then on a noisy bench."""

import gym_bistable

agent = gym_bistable.shipped_agent(gym_bistable.Chain())
score = gym_bistable.evaluate(agent=agent)
print(score)
print(gym_bistable.bench_test(score.transitions, trials=20, agent=agent))
