"""Play one waveform, of any timing, on chains that have errors."""

import math

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.simulation.batch import ChainBatch
from gym_bistable.simulation.noise import Noise

TRIALS_PER_BATCH = 2048

_JITTER_PER_BATCH = 20_000_000  # numbers


def control_steps(times: Floats, dt: float) -> int:
    """Return how many control steps a waveform with these `times` (T + 1,) spans."""
    return max(1, math.ceil((times[-1] - times[0]) / dt - 1e-6))


def trials_per_batch(noise: Noise, steps: int) -> int:
    """Return how many trials to run at once, so that their noise fits in memory."""
    if not noise.force_noise:
        return TRIALS_PER_BATCH
    return max(1, min(TRIALS_PER_BATCH, _JITTER_PER_BATCH // max(steps, 1)))


def play_waveform(
    chains: ChainBatch,
    times: Floats,
    commands: Floats,
    noise: Noise,
    steps: int,
    random: np.random.Generator,
) -> None:
    """Play the `commands` (T,) between `times` (T + 1,), which count from about 0.

    The drive's noise changes once in each of `steps` control steps.
    """
    jitter = None
    if noise.force_noise:
        deviation = noise.force_noise * chains.chain.max_command
        jitter = random.normal(0, deviation, (steps, chains.width))[:, : chains.size]
    chains.play(commands[:, None], np.diff(times), jitter=jitter, start_time=times[0])
