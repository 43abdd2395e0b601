"""Wrappers and a callback of the kinds that users write, for recipes to name."""

import io

import gymnasium
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnvWrapper


class Flip(gymnasium.ActionWrapper):
    def action(self, action):
        return -action


class Halve(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


class Tiring(gymnasium.RewardWrapper):
    """A reward that depends on all that went before."""

    def __init__(self, env):
        super().__init__(env)
        self.total, self.generator = np.zeros(1), np.random.default_rng(0)

    def reward(self, reward):
        self.total += reward
        return reward + 0.01 * self.total[0] + self.generator.normal()


class Diary(gymnasium.RewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.file = io.StringIO()

    def reward(self, reward):
        return reward + self.file.tell()


class VecFlip(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(-actions)

    def step_wait(self):
        return self.venv.step_wait()


class Anneal(BaseCallback):
    def _on_step(self):
        self.model.tau = 1 / (1 + self.n_calls)
        return True
