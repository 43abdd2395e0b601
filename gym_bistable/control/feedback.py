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
    """Runs an agent on a real rig's sensors, for one write that begins at rest.

    It estimates the present state from readings that are noisy, late or without velocities, and
    gives that estimate to the agent. Call `command` once in every `chain.dt`, and apply what it
    returns until `written` is true. Make a new `Feedback` for each write.

    Args:
        agent: The agent, on a chain that describes the rig.
        target: The bits to write, such as "101".
        noise: The errors and the delay of the sensors, and the errors of the model.

    Attributes:
        state: The latest estimate: every link's extension (m), and then every mass's velocity
            (m/s). It is empty before the first reading.
        written: Whether, by that estimate, the target is written and the drive may be switched off.

    Raises:
        InputError: If `target` is not a state of the agent's chain.
    """

    def __init__(self, agent: Agent, target: str, noise: Noise) -> None:
        parse_state(target, agent.chain.n)
        self.agent = agent
        self.target = target
        self.noise = noise
        self.state: Floats = np.empty(0)
        self.written = False
        self._estimator = Estimator(agent.chain, noise)
        self._memory: Floats = np.empty(0)  # the estimator's, which it updates in place
        self._last_command: Floats = np.empty(0)

    def command(self, deformations: ArrayLike, velocities: ArrayLike | None = None) -> float:
        """Take the latest reading, which is `noise.delay` steps old, and compute the next command.

        Args:
            deformations: The measured extension (m) of every link, springs first.
            velocities: The measured velocity (m/s) of every mass. Leave it out if
                `noise.positions_only` is set.

        Returns:
            The force (N), or a stage's acceleration (m/s²), to apply for the next `chain.dt`.

        Raises:
            InputError: If a measurement has the wrong length or is not finite, or `velocities`
                disagrees with `noise.positions_only`.
        """
        if (velocities is None) != self.noise.positions_only:
            raise InputError("give velocities if, and only if, the noise is not positions_only")
        if velocities is None:
            velocities = np.zeros(np.shape(deformations))  # which the estimator ignores
        self.state = self._estimate(self.agent.state_of(deformations, velocities))
        extensions, speeds = np.split(self.state, 2)
        self.written = self.agent.is_written(extensions, speeds, self.target)
        command = self.agent.command(extensions, speeds, self.target)
        self._last_command = np.array([command])
        return command

    def _estimate(self, reading: Floats) -> Floats:
        """Return the estimate of the present state, after one more reading."""
        readings = reading[None]  # the estimator works on a batch of chains
        is_first_reading = len(self.state) == 0
        if is_first_reading:
            self._memory, estimates = self._estimator.begin(readings)
        else:
            estimates = self._estimator.update(self._memory, self._last_command, readings)
        return estimates[0]
