"""What a policy is told of its chain: noisy readings, or an estimate from late or partial ones."""

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.envs.episodes import Episodes
from gym_bistable.envs.estimator import Estimator
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.simulation.noise import Noise
from gym_bistable.simulation.streams import Flags, Streams, normal


class Sensors:
    """Fills the `measured` states of episodes whose sensors are not perfect."""

    def __init__(self, episodes: Episodes, chain: Chain, noise: Noise) -> None:
        self._episodes = episodes
        self._noise = noise
        self._max_command = chain.max_command
        self._incidence = chain.structure.incidence[:, : chain.structure.free].copy()
        self._estimator = Estimator(chain, noise) if noise.needs_estimate else None

    def begin(self, chosen: Flags) -> None:
        """Take the first reading of each `chosen` episode."""
        self._read(chosen)
        if self._estimator is None or not chosen.any():
            return
        episodes, copies = self._episodes, np.flatnonzero(chosen)
        memory, estimates = self._estimator.begin(episodes.measured[:, copies].T)
        episodes.late[:, copies] = 0.0
        episodes.memory[:, copies] = memory.T
        episodes.measured[:, copies] = estimates.T

    def update(self, chosen: Flags, actions: Floats) -> None:
        """Take a reading of each `chosen` episode, after a step under these `actions` (B,)."""
        self._read(chosen)
        if self._estimator is None or not chosen.any():
            return
        episodes, copies = self._episodes, np.flatnonzero(chosen)
        queue = np.vstack([episodes.late[:, copies], episodes.measured[:, copies]])
        arrived, waiting = np.split(queue, [len(episodes.states)])
        commands = actions[copies].clip(-1, 1) * self._max_command
        memory = episodes.memory[:, copies].T.copy()
        estimates = self._estimator.update(memory, commands, arrived.T)
        episodes.late[:, copies] = waiting
        episodes.memory[:, copies] = memory.T
        episodes.measured[:, copies] = estimates.T

    def _read(self, chosen: Flags) -> None:
        episodes, noise = self._episodes, self._noise
        _add_noise(  # by position, since Numba takes microseconds to match names
            chosen,
            episodes.streams,
            noise.position_noise,
            noise.velocity_noise,
            self._incidence,
            episodes.states,
            episodes.measured,
        )


@compiled(allocates=False)
def _add_noise(
    chosen: Flags,
    streams: Streams,
    position_noise: float,
    velocity_noise: float,
    incidence: Floats,
    states: Floats,
    measured: Floats,
) -> None:
    """Measure the free masses, whose columns of the `incidence` matrix are given."""
    links, free_masses = incidence.shape
    for j in range(len(chosen)):
        if not chosen[j]:
            continue
        for i in range(2 * links):
            measured[i, j] = states[i, j]
        for mass in range(free_masses):
            position_error = position_noise * normal(streams, j)
            measured[links + mass, j] += velocity_noise * normal(streams, j)
            for i in range(links):
                measured[i, j] += position_error * incidence[i, mass]
