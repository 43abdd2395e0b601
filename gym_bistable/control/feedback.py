"""An agent's closed loop on sensors that are late, or that see positions alone."""

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError
from gym_bistable.control.agent import Agent
from gym_bistable.envs.estimator import Estimator
from gym_bistable.envs.task import Noise
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.states import parse_state


class Feedback:
    """One write of `target`, from rest. `noise` describes the sensors and the model's errors.

    Call `command` once in every `chain.dt`, and apply what it returns until `written` is true.
    `state` is the estimate of every link's extension, then of every mass's velocity.
    """

    def __init__(self, agent: Agent, target: str, noise: Noise) -> None:
        parse_state(target, agent.chain.n)
        self.agent, self.target, self.noise = agent, target, noise
        self.state: Floats = np.empty(0)
        self.written = False
        self._estimator = Estimator(agent.chain, noise)
        self._memory = self._last = self.state

    def command(self, deformations: ArrayLike, velocities: ArrayLike | None = None) -> float:
        """As `Agent.command`, for the latest reading, which is `noise.delay` steps old."""
        if (velocities is None) != self.noise.positions_only:
            raise InputError("give velocities if, and only if, the noise is not positions_only")
        unseen = np.zeros(np.shape(deformations))
        reading = self.agent.state_of(deformations, unseen if velocities is None else velocities)
        if len(self.state):
            (self.state,) = self._estimator.update(self._memory, self._last, reading[None])
        else:
            self._memory, (self.state,) = self._estimator.begin(reading[None])
        extensions, speeds = np.split(self.state, 2)
        self.written = self.agent.is_written(extensions, speeds, self.target)
        self._last = np.array([self.agent.command(extensions, speeds, self.target)])
        return float(self._last[0])
