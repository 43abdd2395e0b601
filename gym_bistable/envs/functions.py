"""Calls an environment's reward function and observation function, where it has them."""

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.envs.episodes import Episodes
from gym_bistable.envs.nominal import NominalChains
from gym_bistable.envs.observations import OBSERVATIONS
from gym_bistable.envs.readings import (
    Readings,
    StepReadings,
    Targets,
    as_numbers,
    checked_answer,
    find_function,
)
from gym_bistable.envs.rewards import REWARDS
from gym_bistable.envs.stepping import Observations
from gym_bistable.envs.task import observation_size
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.dynamics.kernels import MAX_UTILISATION
from gym_bistable.simulation.streams import Flags


class TaskFunctions:
    """The functions of `size` copies. Each is None where the compiled step does its work.

    Attributes:
        observation_size: The length of an observation, without any observed parameters.
    """

    def __init__(self, episodes: Episodes, nominal: NominalChains, size: int) -> None:
        settings = nominal.settings
        self._size = size
        self.reward = find_function("reward", settings.reward, REWARDS)
        self.observation = find_function("observation", settings.observation, OBSERVATIONS)
        self.observation_size = observation_size(nominal.chain)
        if self.observation:
            self.observation_size = self._ask_observation_size(episodes, nominal)

    def observe(self, episodes: Episodes, nominal: NominalChains) -> Observations:
        """Return the observation function's answer."""
        answer = self.observation(self._measured_readings(episodes, nominal))
        shape = self._size, self.observation_size
        return checked_answer("observation", answer, shape, np.float32)

    def rewards(
        self,
        episodes: Episodes,
        nominal: NominalChains,
        actions: Floats,
        success: Flags,
        builtin_rewards: Floats,
    ) -> Floats:
        """Return the reward function's answer for the step that was just taken."""
        size = self._size
        true_shifts = episodes.shifts[: len(episodes.states)]
        broke_limit = (episodes.uses[:, :size] > MAX_UTILISATION).any(axis=0)
        step = StepReadings(
            episodes.states[:, :size],
            self._targets(episodes, nominal, episodes.params, true_shifts),
            action=actions.clip(-1, 1),
            success=success,
            cost=broke_limit.astype(float),
            reward=builtin_rewards.copy(),
        )
        return checked_answer("reward", self.reward(step), (size,), float)

    def _ask_observation_size(self, episodes: Episodes, nominal: NominalChains) -> int:
        with np.errstate(all="ignore"):  # no episode has begun, so only the shape means anything
            answer = self.observation(self._measured_readings(episodes, nominal))
        shape = as_numbers("observation", answer, np.float32).shape
        if len(shape) != 2 or shape[0] != self._size or not shape[1]:
            raise InputError(
                f"The observation function must return the shape ({self._size}, k), with one row "
                f"for each copy of the environment. It returned the shape {shape}."
            )
        return int(shape[1])

    def _measured_readings(self, episodes: Episodes, nominal: NominalChains) -> Readings:
        """Return what a policy may know: the sensors' readings, and the nominal chain."""
        modelled_shifts = episodes.shifts[len(episodes.states) :]
        targets = self._targets(episodes, nominal, nominal.params, modelled_shifts)
        return Readings(episodes.measured[:, : self._size], targets)

    def _targets(
        self, episodes: Episodes, nominal: NominalChains, params: Floats, shifts: Floats
    ) -> Targets:
        size = self._size
        return Targets(
            handle=nominal.chain.model.handle,
            params=params[:, :size],
            bits=episodes.bits[:, :size],
            shifts=shifts[:, :size],
            tolerances=nominal.tolerances[:, :size],
            dt=nominal.dt[:size],
        )
