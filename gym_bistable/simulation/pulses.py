"""`sweep`: the state that one pulse leaves, over a grid of amplitudes and frequencies."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.states import MAX_SEED
from gym_bistable.simulation.batch import ChainBatch
from gym_bistable.simulation.drives import ROUNDING, check_work, drive_breach, run_drives
from gym_bistable.simulation.errors import ErrorModel
from gym_bistable.simulation.noise import MAX_TRIALS, Noise, checked_noise, select_errors
from gym_bistable.simulation.pulse_map import Sweep
from gym_bistable.simulation.rollout import settle
from gym_bistable.simulation.verdicts import has_bits, limit_name
from gym_bistable.simulation.waveforms import control_steps, play_waveform, trials_per_batch

MAX_AXIS = 10_000  # amplitudes, or frequencies
MAX_POINTS = 1_000_000
MAX_TRIALS_PER_POINT = 10_000
MAX_SAMPLES = 2_000_000  # of one pulse

_SAMPLES_PER_CYCLE = 200  # at least: the staircase then has the sine's amplitude to 4e-5


def sweep(
    start: str,
    amplitudes: ArrayLike,
    frequencies: ArrayLike,
    chain: Chain | None = None,
    *,
    cycles: float = 1,
    trials: int | None = None,
    noise: Noise | None = None,
    errors: str | Iterable[str] | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Sweep:
    """Map the state in which one pulse leaves a chain, over its amplitude and its frequency.

    A force is `A sin(2π f t)`. A stage's acceleration is `A cos(2π f t)`: it goes out by
    `2 A / (2π f)²` and back in each cycle, and so begins and ends at rest in one place.

    Args:
        start: The bits in which the chain rests before each pulse, such as "000".
        amplitudes: The values of `A` (N, or m/s² for a stage). A negative one reverses the pulse.
        frequencies: The values of `f` (Hz).
        chain: The chain to drive. By default, the paper's three springs.
        cycles: How many periods a pulse lasts. A stage needs a whole number.
        trials: Also try each pulse on this many chains with errors, the same for every pulse.
        noise: The size of the trials' errors. By default, those of a usual bench.
        errors: Draw only these errors in the trials, such as `["mass", "scale"]`.
        seed: The seed of the trials' errors.
        progress: A function that is told how many frequencies are done.

    Returns:
        The state at each point of the grid, and with `trials`, the share that reach it.

    Raises:
        InputError: If a number is not finite, an axis has over 10,000 values, the grid has over a
            million points, or there would be over ten million trials.

    Example:
        >>> from gym_bistable import sweep
        >>> weak = sweep("000", amplitudes=[0.01, 0.02], frequencies=[0.5, 1.0, 2.0])
        >>> weak.states.shape, weak.reached
        ((2, 3), {'000': 6})
    """
    check_chain(chain)
    chain = chain or Chain()
    chain.rest(start)
    amplitudes = _checked_axis("amplitudes", amplitudes)
    frequencies = _checked_axis("frequencies", frequencies)
    cycles = _checked_cycles(cycles, chain)
    _check_grid(chain, amplitudes, frequencies, cycles, trials)
    if trials is None and (noise is not None or errors is not None):
        raise InputError("noise and errors have an effect only with trials")
    tester = None
    if trials is not None:
        model = ErrorModel(chain, select_errors(checked_noise(noise, chain), errors))
        tester = _PulseTester(model, start, int(trials), whole("seed", seed, 0, MAX_SEED))

    shape = len(amplitudes), len(frequencies)
    states = np.full(shape, None)
    breaches = np.full(shape, None)
    settled = np.ones(shape, bool)
    survival = np.full(shape, np.nan)
    for column, frequency in enumerate(frequencies):
        times, unit_pulse = pulse(chain, frequency, cycles)
        breaches[:, column] = _limits_of_drive(chain, times, unit_pulse, amplitudes)
        rows = np.flatnonzero([limit is None for limit in breaches[:, column]])
        if len(rows):
            ends = run_drives(chain, start, unit_pulse[:, None], np.diff(times), amplitudes[rows])
            kept = ends.within_limits
            states[rows, column] = np.where(kept, np.array(ends.states, object), np.array(None))
            settled[rows[kept], column] = ends.settled[kept]
            for gauge in set(ends.breached[~kept]):
                breaches[rows[~kept & (ends.breached == gauge)], column] = limit_name(chain, gauge)
            if tester and kept.any():
                shares = tester.survival(times, unit_pulse, amplitudes[rows[kept]], ends.bits[kept])
                survival[rows[kept], column] = shares
        progress(column + 1, len(frequencies), f"{frequency:.4g} Hz")

    return Sweep(
        chain=chain,
        start=start,
        amplitudes=amplitudes,
        frequencies=frequencies,
        cycles=cycles,
        states=states,
        breaches=breaches,
        settled=settled,
        trials=tester.trials if tester else None,
        survival=survival if tester else None,
        _errors=tester.model.errors if tester else {},
    )


def pulse(chain: Chain, frequency: float, cycles: float) -> tuple[Floats, Floats]:
    """Return the times (T + 1,) and the commands (T,) of a pulse whose amplitude is 1."""
    count = _sample_count(chain, frequency, cycles)
    phases = 2 * np.pi * cycles * (np.arange(count) + 0.5) / count
    commands = np.cos(phases) if chain.structure.stage else np.sin(phases)
    return np.linspace(0, cycles / frequency, count + 1), commands


def _sample_count(chain: Chain, frequency: float, cycles: float) -> int:
    count = max(_SAMPLES_PER_CYCLE * max(cycles, 1), cycles / frequency / chain.substep)
    if count > MAX_SAMPLES:
        raise InputError(
            f"a pulse of {cycles:g} × {1 / frequency:.3g} s takes {count:.3g} substeps on this "
            f"chain, and the limit is {MAX_SAMPLES:,}: raise the frequency, or take fewer cycles"
        )
    return math.ceil(count)


def _limits_of_drive(
    chain: Chain, times: Floats, unit_pulse: Floats, amplitudes: Floats
) -> list[str | None]:
    """Return, for each amplitude, the limit that the commands themselves break, or None."""
    limits: list[str | None] = []
    for amplitude in amplitudes.tolist():
        if abs(amplitude) > chain.max_command * (1 + ROUNDING):
            limits.append(chain.model.drive.key)
        elif chain.max_jerk and drive_breach(chain, times, amplitude * unit_pulse):
            limits.append("max_jerk")
        else:
            limits.append(None)
    return limits


class _PulseTester:
    """Tries every pulse on the same drawn chains, so that the map of survival is smooth."""

    def __init__(self, model: ErrorModel, start: str, trials: int, seed: int) -> None:
        self.model = model
        self.trials = trials
        self._drawn: ChainBatch = model.draw(start, trials, seed << 32)
        self._random = np.random.default_rng([seed, 1])  # apart from the stream of the errors

    def survival(
        self, times: Floats, unit_pulse: Floats, amplitudes: Floats, targets: ArrayLike
    ) -> Floats:
        """Return the share (A,) of chains that each amplitude leaves in its `targets` (A, n)."""
        noise = self.model.noise
        steps = control_steps(times, self.model.chain.dt)
        total, batch_size = len(amplitudes) * self.trials, trials_per_batch(noise, steps)
        survived = np.zeros(len(amplitudes))
        for first in range(0, total, batch_size):
            point, trial = np.divmod(np.arange(first, min(first + batch_size, total)), self.trials)
            chains = self._drawn.take(trial)
            chains.gains[:] *= amplitudes[point]
            play_waveform(chains, times, unit_pulse, noise, steps, self._random)
            settle(chains)
            np.add.at(survived, point, has_bits(chains, np.asarray(targets)[point].T))
        return survived / self.trials


def _checked_axis(name: str, values: ArrayLike) -> Floats:
    kinds = f"{name} must be one real number, or a list of up to {MAX_AXIS:,}"
    try:
        axis = np.atleast_1d(values)
    except ValueError:
        raise InputError(kinds) from None
    if axis.dtype.kind not in "iuf":
        raise InputError(f"{kinds}, not {values!r:.60}")
    if axis.ndim != 1 or not 1 <= len(axis) <= MAX_AXIS:
        raise InputError(f"{kinds}, and not of shape {axis.shape}")
    if not np.isfinite(axis).all():
        raise InputError(f"{name} must be finite, and one is {axis[~np.isfinite(axis)][0]}")
    return axis.astype(float)


def _checked_cycles(cycles: object, chain: Chain) -> float:
    checked = real("cycles", cycles)
    if chain.structure.stage and not checked.is_integer():
        raise InputError(
            f"a stage comes back to rest only after a whole number of cycles, not {checked:g}"
        )
    return checked


def _check_grid(
    chain: Chain, amplitudes: Floats, frequencies: Floats, cycles: float, trials: int | None
) -> None:
    if frequencies.min() <= 0:
        raise InputError(f"frequencies must be positive, and one is {frequencies.min():g}")
    points = len(amplitudes) * len(frequencies)
    if points > MAX_POINTS:
        raise InputError(f"this grid has {points:,} points, and the limit is {MAX_POINTS:,}")
    runs = 1
    if trials is not None:
        most = min(MAX_TRIALS_PER_POINT, MAX_TRIALS // points)
        runs += whole(f"trials, for {points:,} points,", trials, 1, most)
    samples = sum(_sample_count(chain, frequency, cycles) for frequency in frequencies.tolist())
    check_work(samples * len(amplitudes) * runs, "fewer points or trials, or higher frequencies")
