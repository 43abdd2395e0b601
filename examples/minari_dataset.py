"""The planner's protocols as a Minari data set, for offline RL: `pip install "minari[hdf5]"`."""

import gymnasium
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer

import gym_bistable

env = gymnasium.make("BistableChain-v0", require_hold=True)
chain = env.unwrapped.chain

episodes = []
for protocol in gym_bistable.evaluate(chain, method="planner").transitions:
    options = {"start": protocol.start, "target": protocol.target}
    first, _ = env.reset(options=options)
    actions = np.float32(protocol.commands)[:, None] / np.float32(chain.max_command)
    steps = [env.step(action) for action in actions]
    later, rewards, terminations, truncations, _ = zip(*steps, strict=True)
    episodes.append(
        EpisodeBuffer(
            options=options,
            observations=np.array([first, *later]),
            actions=actions,
            rewards=list(rewards),
            terminations=list(terminations),
            truncations=list(truncations),
        )
    )

dataset = minari.create_dataset_from_buffers(
    "bistable/three/planner-v0",
    episodes,
    env,
    eval_env=env,
    algorithm_name="gym-bistable's planner",
    description="The shortest protocol found for each transition of the paper's three springs.",
    requirements=["gym-bistable"],
)
print(f"Saved {dataset.id}: {dataset.total_episodes} episodes, {dataset.total_steps} steps")
