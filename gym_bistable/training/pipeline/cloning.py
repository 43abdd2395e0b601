"""Behaviour cloning of the LQR's feedback, with noise injected as in DART (Laskey et al., 2017).

The regulator follows the planned paths in short noisy runs. Each observation on the way, with the
regulator's action in it, is a sample. The loss is the Huber loss of the policy's action minus the
regulator's.
"""

import numpy as np

from gym_bistable.envs.batch import Batch
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.training import mlp
from gym_bistable.training.mlp import GRADIENT, VALUE, Net, Singles
from gym_bistable.training.pipeline.lqr import References, feedback_gains
from gym_bistable.training.pipeline.settings import Pipeline

_RUNS = 512  # that are simulated side by side
_STEPS_PER_RUN = 12
_ODDS_OF_FIRST_STEP = 0.15  # that a run begins where its path does, and not further along
_SCATTER_ON_THE_WAY = 0.1  # of a run's first state, as a share of the scatter in the target


class Cloning:
    """Samples of the regulator's feedback, and the gradient that makes `net` imitate them.

    Attributes:
        samples: A row for each sample, with an observation and then the regulator's action.
    """

    def __init__(
        self, net: Net, paths: References, settings: Pipeline, random: np.random.Generator
    ) -> None:
        self.net = net
        self.settings = settings
        self.work = mlp.workspace(net, settings.cloning_batch)

        batch = Batch(Settings(paths.chain), _RUNS)
        gains = feedback_gains(paths, settings)
        n_wanted = min(settings.most_samples, settings.samples_per_step * int(paths.steps.sum()))
        samples = []
        for _ in range(1 + n_wanted // (_RUNS * _STEPS_PER_RUN)):
            samples += _sample_noisy_runs(batch, paths, gains, settings, random)
        self.samples = np.concatenate(samples, dtype=np.float32)

    def gradient(self, random: np.random.Generator) -> Singles:
        """Draw a minibatch, and return the gradient of its mean loss by the network's weights."""
        drawn = random.integers(len(self.samples), size=self.settings.cloning_batch)
        minibatch = self.samples[drawn].T
        observations = minibatch[:-1]
        regulator_actions = minibatch[-1]

        self.work[VALUE, : len(observations)] = observations
        errors = mlp.forward(self.net, self.work, squash=True) - regulator_actions
        huber_slopes = errors.clip(-self.settings.huber, self.settings.huber)
        self.work[GRADIENT, -1] = huber_slopes / len(errors)
        gradient = np.zeros_like(self.net.theta)
        mlp.backward(self.net, self.work, gradient)
        return gradient


def _sample_noisy_runs(
    batch: Batch, paths: References, gains: Floats, settings: Pipeline, random: np.random.Generator
) -> list[Floats]:
    """Run the regulator from random places near the paths, and return each step's samples."""
    path_indices = random.integers(len(paths.steps), size=_RUNS)
    path_lengths = paths.steps[path_indices]
    noise = settings.action_noise * random.random(_RUNS)
    progress = random.uniform(-_ODDS_OF_FIRST_STEP, 1, _RUNS).clip(0)
    first_steps = (progress * (path_lengths + settings.tail / 2)).astype(int)

    # In the target the policy must learn to calm any ringing, so runs there are scattered more.
    starts_in_target = first_steps >= path_lengths
    relative_scatter = noise * np.where(starts_in_target, 1.0, _SCATTER_ON_THE_WAY)
    scatter = np.outer(relative_scatter, np.nan_to_num(paths.extent, posinf=0))
    first_states = random.normal(paths.states[path_indices, first_steps], scatter)
    batch.reset()
    observations = batch.place(first_states, paths.bits[path_indices])

    samples = []
    for elapsed in range(_STEPS_PER_RUN):
        steps = first_steps + elapsed
        actions, distances = paths.feedback(gains, batch, path_indices, steps)
        is_near_path = distances < settings.tube
        is_before_end = steps < path_lengths + settings.tail
        is_kept = is_near_path & (starts_in_target | is_before_end)
        samples.append(np.column_stack([observations, actions])[is_kept])
        batch.actions[:] = random.normal(actions, noise)
        observations, _, _ = batch.step()
    return samples
