"""Supervised learning of the guides' feedback, in states around their paths."""

import numpy as np

from gym_bistable.envs.batch import Batch
from gym_bistable.envs.settings import Settings
from gym_bistable.training import mlp
from gym_bistable.training.mlp import GRADIENT, VALUE, Net, Singles
from gym_bistable.training.route.guides import TAIL, Guides

_RUNS, _STEPS = 512, 12
_LESSONS_PER_STEP, _MOST_BATCHES = 90, 320  # for each step of a path; and of `_RUNS` runs

_SHAKE = 0.08  # the strongest noise on an action
_NEAR = 0.5  # of the paths' extent, beyond which linear feedback is no teacher
_HUBER = 0.1  # the error in an action, beyond which its loss grows linearly
_SAMPLES = 512


class Imitation:
    """Lessons come from short, shaken runs under the guides' own feedback."""

    def __init__(self, net: Net, guides: Guides, random: np.random.Generator) -> None:
        self.net, self.work = net, mlp.workspace(net, _SAMPLES)
        batch, lessons = Batch(Settings(guides.chain), _RUNS), []
        wanted = _LESSONS_PER_STEP * int(guides.steps.sum())
        for _ in range(min(_MOST_BATCHES, 1 + wanted // (_RUNS * _STEPS))):
            p, shake = random.integers(len(guides.steps), size=_RUNS), _SHAKE * random.random(_RUNS)
            t = (random.uniform(-0.15, 1, _RUNS).clip(0) * (guides.steps[p] + TAIL / 2)).astype(int)
            batch.reset()
            home = t >= guides.steps[p]  # there, it must learn to calm whatever rings
            states = guides.near(p, t, shake * np.where(home, 1.0, 0.1), random)
            observations = batch.place(states, guides.bits[p])
            for step in range(_STEPS):
                actions, distance = guides.advice(batch, p, t + step)
                kept = (home | (t + step < guides.steps[p] + TAIL)) & (distance < _NEAR)
                lessons.append(np.column_stack([observations, actions])[kept])
                batch.actions[:] = actions + shake * random.normal(size=_RUNS)
                observations = batch.step()[0]
        self.lessons = np.concatenate(lessons, dtype=np.float32)

    def gradient(self, random: np.random.Generator) -> Singles:
        drawn = self.lessons[random.integers(len(self.lessons), size=_SAMPLES)].T
        self.work[VALUE, : len(drawn) - 1] = drawn[:-1]
        errors = mlp.forward(self.net, self.work, True) - drawn[-1]
        self.work[GRADIENT, -1] = errors.clip(-_HUBER, _HUBER) / _SAMPLES
        mlp.backward(self.net, self.work, gradient := np.zeros_like(self.net[0]))
        return gradient
