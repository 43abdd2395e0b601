"""Transfer the shipped agent to higher dampings, with a callback in a plain `TD3.learn`."""

import numpy as np
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.noise import NormalActionNoise

import gym_bistable
from gym_bistable.training import Accelerate, BatchedVecEnv, TransferCallback

model = TD3(
    "MlpPolicy",
    BatchedVecEnv(64),
    policy_kwargs={"net_arch": [64, 64, 64], "activation_fn": torch.nn.SiLU},
    action_noise=NormalActionNoise(np.zeros(1), np.array([0.1])),
    batch_size=128,
    gradient_steps=8,
    n_steps=3,
    tau=0.05,
    target_policy_noise=0.02,
    seed=0,
)
agent = gym_bistable.shipped_agent(gym_bistable.Chain())
ladder = TransferCallback([3, 4], agent, min_steps=0)
model.learn(2_000_000, callback=[Accelerate(), ladder])  # the ladder stops it when it is done
gym_bistable.save_agent(ladder.stages[-1].agent, "eta4.npz")
