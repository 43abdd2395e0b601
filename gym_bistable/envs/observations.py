"""The built-in observations. They have the same form as a user's own observation function."""

import numpy as np
from numpy.typing import NDArray

from gym_bistable.envs.readings import Choice, Readings, Targets
from gym_bistable.envs.task import PER_METRE, PER_SPEED, observation_frame, observation_size
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Bits, state_of
from gym_bistable.simulation.rests import modelled_shifts

COARSE_SPACING = 1.6  # what the coarse view shows for the distance between two wells
COARSE_GAIN = 0.1  # the most that it shows for one tolerance
FINE_GAIN = 0.2  # the fine view saturates at about 1 / FINE_GAIN tolerances


def multiscale_observation(readings: Readings) -> NDArray[np.float32]:
    """Show the offsets from the target at a coarse and at a fine scale, and the springs' forces.

    The coarse view covers whole swings, and the fine view resolves the last few tolerances. The
    forces show how near each spring is to snapping or to a limit, whatever its target.
    """
    offsets = readings.offsets.T
    coarse_gain = np.minimum(COARSE_GAIN, COARSE_SPACING / readings._well_spacing)
    rows = [
        coarse_gain * readings._balanced_offsets,
        2 * readings.target.T - 1,
        np.tanh(FINE_GAIN * offsets, dtype=np.float32),  # far quicker in single precision
        np.arcsinh(readings.spring_forces.T, dtype=np.float32),
    ]
    return np.concatenate(rows, dtype=np.float32).T


# The compiled step computes the first two itself.
OBSERVATIONS = {"relative": None, "paper": None, "multiscale": multiscale_observation}


def builtin_size(chain: Chain, name: str) -> int:
    """Return the length of a built-in observation, without any observed parameters."""
    if name == "multiscale":
        return 2 * observation_size(chain)
    return observation_size(chain)


def compiled_kind(observation: Choice) -> str:
    """Return the observation that the compiled step computes for an environment."""
    return "paper" if observation == "paper" else "relative"


def multiscale_of_state(chain: Chain, states: Floats, bits: Bits) -> NDArray[np.float32]:
    """Return the multiscale observations (B, size) of `states` (S, B) with the targets `bits`."""
    model = chain.model
    targets = Targets(
        handle=model.handle,
        params=model.params[:, None],
        bits=bits.astype(float),
        shifts=modelled_shifts(chain, bits),
        tolerances=np.array([[chain.position_tolerance], [chain.velocity_tolerance]]),
        dt=np.array([chain.dt]),
    )
    return multiscale_observation(Readings(states, targets))


def multiscale_from_relative(chain: Chain, relative: Floats) -> NDArray[np.float32]:
    """Convert relative observations (..., size) into the multiscale ones of the same states."""
    columns = relative.reshape(-1, relative.shape[-1]).T
    # A relative observation has the state's scaled offset from the target, and then bits as ±1.
    scaled_offsets = columns[: -chain.n]
    bits = columns[-chain.n :] > 0
    scales = observation_frame(chain, "relative")[[PER_METRE, PER_SPEED]].reshape(-1, 1)
    rests = chain.model.rests([state_of(target) for target in bits.T])
    converted = multiscale_of_state(chain, rests + scaled_offsets / scales, bits)
    return converted.reshape(*relative.shape[:-1], -1)
