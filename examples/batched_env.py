"""Step a thousand chains at once, under an agent of your own or ours."""

import gymnasium

import gym_bistable

agent = gym_bistable.shipped_agent(gym_bistable.Chain())
envs = gymnasium.make_vec("BistableChain-v0", num_envs=1024)
observations, _ = envs.reset(seed=0)
written = episodes = 0
for _ in range(250):
    observations, rewards, terminated, truncated, _ = envs.step(agent.act(observations))
    written += terminated.sum()
    episodes += (terminated | truncated).sum()
print(f"{written / episodes:.0%} of {episodes} episodes ended in success")
