"""Estimates a chain's present state from readings that come late or lack the velocities.

An extended Kalman filter tracks the state `x` and its covariance `P` up to the latest reading `z`.
With `F` for one control step under the command `u`, `A` for its Jacobian, and `H` for the matrix
that picks the measured numbers:

    predict    x = F(x, u)              P = A P Aᵀ + Q
    correct    K = P Hᵀ (H P Hᵀ + R)⁻¹   x = x + K (z - H x)    P = P - K H P

The model alone then runs on through the commands that were given since that reading. The filter
knows the chain as described and the commands as asked for, and none of the true chain's errors.
"""

import numpy as np

from gym_bistable.envs.task import Noise, clip_to_max_speed
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import jacobians, step_from_each

_LEAST_MODEL_ERROR = 0.02  # the share by which the model's forces may err, even with no spread
_LEAST_READING_ERROR = 1e-3  # in tolerances
_DEFORMATION_CAP = 0.9  # of what the integrator resolves, so that a lost filter cannot overflow


class Estimator:
    """An extended Kalman filter for B copies of a chain, whose states have S numbers.

    All that it knows of the copies is in an array `memory` (B, `width`), which its caller keeps.
    A row has the state at the latest reading, its covariance, and the commands given since.
    Commands from before the episode began are NaN.
    """

    def __init__(self, chain: Chain, noise: Noise) -> None:
        structure = chain.structure
        self.chain = chain
        self.noise = noise
        self.state_size = 2 * structure.size
        self.width = self.state_size + self.state_size**2 + noise.delay
        self.n_measured = structure.size if noise.positions_only else self.state_size

        # How the motion of each free mass shows in the coordinates, and in the velocities.
        to_coordinates = structure.incidence[:, : structure.free]
        to_velocities = np.eye(structure.size)[:, : structure.free]
        self.reading_covariance = _reading_covariance(chain, noise, to_coordinates, to_velocities)
        # A kick is a change of one mass's velocity, spread evenly over a step.
        self.state_per_kick = np.vstack([to_coordinates * chain.dt / 2, to_velocities])
        self.usual_kicks = chain.scales.usual_force * chain.dt / chain.scales.masses

    def begin(self, readings: Floats) -> tuple[Floats, Floats]:
        """Return a new memory and the estimated states (B, S), from the first readings (B, S)."""
        memory = np.full((len(readings), self.width), np.nan)
        states, covariances, _ = self._split(memory)
        is_measured = np.arange(self.state_size) < self.n_measured
        states[:] = readings * is_measured
        covariances[:] = self.reading_covariance
        return memory, states.copy()

    def update(self, memory: Floats, commands: Floats, readings: Floats) -> Floats:
        """Add a step's commands (B,) and readings (B, S) to `memory`. Return the states (B, S)."""
        states, covariances, pending = self._split(memory)
        queue = np.column_stack([pending, commands])
        oldest = queue[:, 0]  # the commands whose outcome the readings show
        pending[:] = queue[:, 1:]
        is_due = ~np.isnan(oldest)
        if is_due.any():
            predicted, uncertainty = self._predict(
                states[is_due], covariances[is_due], oldest[is_due]
            )
            states[is_due], covariances[is_due] = self._correct(
                predicted, uncertainty, readings[is_due]
            )
        return self._extrapolate(states, pending)

    def _split(self, memory: Floats) -> tuple[Floats, Floats, Floats]:
        """Return views of the states, the covariances and the pending commands in `memory`."""
        size = self.state_size
        states, covariances, pending = np.split(memory, [size, size + size**2], axis=1)
        return states, covariances.reshape(-1, size, size), pending

    def _extrapolate(self, states: Floats, pending: Floats) -> Floats:
        """Return the states after the `pending` commands (B, delay), by the model alone."""
        present = states.copy()
        for commands in pending.T:
            was_given = ~np.isnan(commands)
            if was_given.any():
                points = self._model_inputs(present[was_given], commands[was_given])
                present[was_given], _ = step_from_each(self.chain, points, self.chain.rk4_substeps)
        return present

    def _model_inputs(self, states: Floats, commands: Floats) -> Floats:
        """Return each state followed by its command (B, S + 1), both within the model's range."""
        chain = self.chain
        stage_speeds = states[:, -1]  # without a stage, `max_speed` is infinite
        commands = clip_to_max_speed(commands, stage_speeds, chain.model.drive.max_speed, chain.dt)
        points = np.column_stack([states, commands])
        cap = _DEFORMATION_CAP * chain.resolved_deformation
        points[:, : chain.n] = points[:, : chain.n].clip(-cap, cap)
        return points

    def _predict(
        self, states: Floats, covariances: Floats, commands: Floats
    ) -> tuple[Floats, Floats]:
        """Return the states and their covariances one step later."""
        chain = self.chain
        points = self._model_inputs(states, commands)
        derivatives = jacobians(chain, points, chain.rough_substeps)[:, : self.state_size]
        by_state = derivatives[..., :-1]
        by_command = derivatives[..., -1]
        predicted, _ = step_from_each(chain, points, chain.rk4_substeps)
        process_noise = self._process_noise(predicted - states, commands, by_command)
        return predicted, by_state @ covariances @ by_state.mT + process_noise

    def _process_noise(self, changes: Floats, commands: Floats, by_command: Floats) -> Floats:
        """Return Q (B, S, S) for a step with these `changes` of state. It grows with the forces."""
        chain = self.chain
        model_error = max(self.noise.spread, _LEAST_MODEL_ERROR)
        kicks = abs(changes)[:, chain.structure.free_velocities]
        kick_errors = model_error * (kicks + self.usual_kicks)
        from_kicks = self.state_per_kick * kick_errors[:, None]

        gain_error = 0.0 if chain.model.drive.imposes_motion else model_error
        command_noise = self.noise.force_noise * chain.max_command
        command_errors = np.hypot(command_noise, gain_error * commands)
        from_command = by_command * command_errors[:, None]

        sources = np.dstack([from_kicks, from_command])  # a column for each independent error
        return sources @ sources.mT

    def _correct(
        self, states: Floats, covariances: Floats, readings: Floats
    ) -> tuple[Floats, Floats]:
        """Return the states and their covariances, given the readings."""
        measured = slice(self.n_measured)
        measured_rows = covariances[:, measured]  # H P
        reading_covariance = self.reading_covariance[measured, measured]
        innovation_covariance = measured_rows[..., measured] + reading_covariance
        kalman_gains = np.linalg.solve(innovation_covariance, measured_rows).mT

        innovations = (readings - states)[:, measured, None]
        corrected = states + (kalman_gains @ innovations)[..., 0]
        reduced = covariances - kalman_gains @ measured_rows
        return corrected, (reduced + reduced.mT) / 2  # rounding must not spoil the symmetry


def _reading_covariance(
    chain: Chain, noise: Noise, to_coordinates: Floats, to_velocities: Floats
) -> Floats:
    """Return R (S, S), from independent errors in each free mass's position and velocity."""
    size = chain.structure.size
    tolerances = np.repeat([chain.position_tolerance, chain.velocity_tolerance], size)
    covariance = np.diag((_LEAST_READING_ERROR * tolerances) ** 2)
    # A velocity that is not measured is taken to start at zero, give or take a tolerance.
    velocity_error = chain.velocity_tolerance if noise.positions_only else noise.velocity_noise
    covariance[:size, :size] += noise.position_noise**2 * to_coordinates @ to_coordinates.T
    covariance[size:, size:] += velocity_error**2 * to_velocities @ to_velocities.T
    return covariance
