"""An extended Kalman filter, which makes the model follow a record.

A bistable chain that runs open loop magnifies every error, so its misfit has minima everywhere. A
filter is pulled back to the record at each frame. Its innovations, the differences between what it
predicted and what was seen, are smooth in the parameters. They are also independent where the model
is right, which is what makes the fit's errors honest.

The filter's state `x` has the model's S numbers, then the origin of each of M tracks. The filter
keeps one matrix, `belief = [P | ∂x/∂θ | x]`, which has the state's covariance, its derivatives by
the N unknowns, and the state itself. In the textbook's letters, `readout` is `H`.

All derivatives are finite differences, between the columns of one batch that `Variants` describes.
Loops stand in for array expressions, which take Numba far longer to compile.
"""

from typing import NamedTuple

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.dynamics.kernels import SUBSTEP_ROUNDING, advance, sizes
from gym_bistable.physics.model import Handle

_OUTLIER = 16.0  # a squared innovation of more variances than this counts ever less
_ORIGIN_VARIANCE = 1e4  # of a track's origin at first, in units of that track's own variance


class FilterInputs(NamedTuple):
    """A record of T moments, in which a track is NaN where it has no frame."""

    start: Floats  # (S + M, N + 1) the first state's derivatives by the unknowns, then that state
    durations: Floats  # (T - 1,) of the steps between the moments
    commands: Floats  # (T - 1,) forces, or the accelerations of a stage's command
    rates: Floats  # (T - 1,) at which forces change
    speeds: Floats  # (T - 1,) of a stage's command as each step begins; empty if there is none
    tracks: Floats  # (T, M)
    readout: Floats  # (M, S + M) gives the tracks from the state
    state_increments: Floats  # (S,) small changes of the state, for finite differences


class Variants(NamedTuple):
    """The batch of slightly different chains that gives the finite differences.

    Column 0 is the model itself. In each of the next S, the filter increments one number of the
    state. In each of the N after those, one unknown is incremented. Any others are padding.
    """

    params: Floats  # (P, columns)
    leads: Floats  # how long (s) each column gets its command in advance
    camera_scales: Floats  # one for each column
    drive_gains: Floats  # the factor on each column's command
    increments: Floats  # (N,) of the unknowns
    substep: float  # the longest RK4 step (s)


@compiled()
def follow(
    handle: Handle, inputs: FilterInputs, variants: Variants, process: Floats, noise: Floats
) -> tuple[float, Floats, Floats]:
    """Run the filter through a record.

    Args:
        handle: That of the chain's `Model`.
        inputs: The record.
        variants: The model, and the variants of it that give derivatives.
        process: (S,), the variance that each number of the state gains in a second from forces
            that the model lacks. Where all are 0, the model runs open loop.
        noise: (M,), the variance of each track.

    Returns:
        -2 log likelihood, the states (T, S + M), and an array (T, M, N + 1) that has each weighted
        innovation's derivatives by the unknowns, then the innovation itself.
    """
    state_size = len(inputs.state_increments)
    filter_size = len(inputs.start)
    n_unknowns = len(variants.increments)
    n_columns = len(variants.leads)
    n_moments, n_tracks = inputs.tracks.shape
    first_variant = 1 + state_size
    varied_scales = variants.camera_scales[first_variant : first_variant + n_unknowns]
    scale_slopes = (varied_scales / variants.camera_scales[0] - 1) / variants.increments

    belief = np.zeros((filter_size, filter_size + n_unknowns + 1))
    for i in range(filter_size):
        if i >= state_size:
            belief[i, i] = _ORIGIN_VARIANCE * noise[i - state_size]
        for k in range(n_unknowns + 1):
            belief[i, filter_size + k] = inputs.start[i, k]

    # Working arrays, which every step reuses.
    next_belief = np.zeros(belief.shape)
    transposed = np.empty((filter_size, filter_size))
    covariance = np.empty((filter_size, filter_size))
    jacobian = np.empty((state_size, state_size))
    batch = np.empty((state_size, n_columns))
    commands = np.empty((1, n_columns))
    uses = np.empty((sizes(handle).n_limits, n_columns))

    cost = 0.0
    states = np.empty((n_moments, filter_size))
    innovations = np.zeros((n_moments, n_tracks, n_unknowns + 1))
    for t in range(n_moments):
        # Correct the belief by what the camera saw.
        for track in range(n_tracks):
            seen = inputs.tracks[t, track]
            if not np.isnan(seen):
                readout = inputs.readout[track]
                out = innovations[t, track]
                cost += _correct(belief, readout, scale_slopes, seen, noise[track], out)
        for i in range(filter_size):
            states[t, i] = belief[i, -1]
        if t == n_moments - 1:
            break

        # Predict the next moment. Half of the process noise comes before the step, and half after.
        duration = inputs.durations[t]
        substeps = int(duration / variants.substep - SUBSTEP_ROUNDING) + 1
        _add_process_noise(belief, process, duration)
        _fill_batch(belief, inputs, variants, t, batch, commands)
        advance(handle, batch, commands, variants.params, duration, substeps, uses, 0, n_columns)
        _fill_jacobian(batch, inputs.state_increments, jacobian)
        _propagate(belief, jacobian, transposed, covariance, next_belief)
        belief, next_belief = next_belief, belief
        _add_process_noise(belief, process, duration)
        _take_new_state(belief, batch, variants.increments)
    return cost, states, innovations


@compiled(fastmath={"reassoc", "contract"})
def _correct(
    belief: Floats, readout: Floats, scale_slopes: Floats, seen: float, noise: float, out: Floats
) -> float:
    """Update `belief` by one position that was `seen`, and return -2 log likelihood of that.

    `scale_slopes` (N,) has the derivatives of the logarithm of the camera's scale. `out` (N + 1,)
    receives the weighted innovation's derivatives, then that innovation.
    """
    size, width = belief.shape
    predicted = np.zeros(width)  # becomes `readout @ belief`
    for i in range(size):
        if readout[i] != 0:
            for k in range(width):
                predicted[k] += readout[i] * belief[i, k]

    # The camera's scale multiplies the distance from the origin, which is the last entry read out.
    origin = 0.0
    for i in range(size - 1, -1, -1):
        if readout[i] != 0:
            origin = belief[i, -1]
            break
    for k in range(len(scale_slopes)):
        predicted[size + k] += scale_slopes[k] * (predicted[-1] - origin)

    predicted[-1] -= seen  # which makes it the innovation
    variance = noise
    for i in range(size):
        variance += predicted[i] * readout[i]
    squared_error = predicted[-1] ** 2 / variance
    inflation = max(squared_error / _OUTLIER, 1.0)
    weight = 1 / (variance * inflation)
    for i in range(size):
        gain = predicted[i] * weight
        for k in range(width):
            belief[i, k] -= gain * predicted[k]
    for k in range(width - size):
        out[k] = predicted[size + k] * weight**0.5
    return squared_error / inflation + _OUTLIER * np.log(inflation) + np.log(variance)


@compiled(allocates=False)
def _add_process_noise(belief: Floats, process: Floats, duration: float) -> None:
    """Add the variance that the state gains in half of a step of that `duration`."""
    for i in range(len(process)):
        belief[i, i] += process[i] * duration / 2


@compiled(allocates=False)
def _fill_batch(
    belief: Floats,
    inputs: FilterInputs,
    variants: Variants,
    t: int,
    batch: Floats,
    commands: Floats,
) -> None:
    """Give each column of `batch` its state, and of `commands` its command, for step `t`."""
    state_size, n_columns = batch.shape
    for i in range(state_size):
        for column in range(n_columns):
            batch[i, column] = belief[i, -1]
        batch[i, 1 + i] += inputs.state_increments[i]
    for column in range(n_columns):
        gain = variants.drive_gains[column]
        lead = variants.leads[column]
        commands[0, column] = gain * (inputs.commands[t] + lead * inputs.rates[t])
        if len(inputs.speeds):  # the last row is then the speed of the stage's command
            batch[-1, column] = gain * (inputs.speeds[t] + lead * inputs.commands[t])


@compiled(allocates=False)
def _fill_jacobian(batch: Floats, state_increments: Floats, jacobian: Floats) -> None:
    """Find the derivatives of the new state by the old one, from the advanced `batch`."""
    for i in range(len(batch)):
        for j in range(len(batch)):
            jacobian[i, j] = (batch[i, 1 + j] - batch[i, 0]) / state_increments[j]


@compiled(allocates=False)
def _propagate(
    belief: Floats, jacobian: Floats, transposed: Floats, covariance: Floats, out: Floats
) -> None:
    """Write `J belief` into `out`, but with `J P Jᵀ` as its covariance.

    `transposed` and `covariance` are working arrays of the same shape as `P`.
    """
    size = len(belief)
    _multiply(jacobian, belief, out)
    for i in range(size):
        for j in range(size):
            transposed[i, j] = out[j, i]
    _multiply(jacobian, transposed, covariance)
    for i in range(size):
        for j in range(size):
            out[i, j] = (covariance[i, j] + covariance[j, i]) / 2  # rounding would skew it


@compiled(allocates=False)
def _take_new_state(belief: Floats, batch: Floats, increments: Floats) -> None:
    """Copy the state from the advanced `batch`, and add each unknown's effect in that step."""
    state_size = len(batch)
    first_derivative = len(belief)
    first_variant = 1 + state_size
    for i in range(state_size):
        belief[i, -1] = batch[i, 0]
        for k in range(len(increments)):
            effect = (batch[i, first_variant + k] - batch[i, 0]) / increments[k]
            belief[i, first_derivative + k] += effect


@compiled(fastmath={"reassoc", "contract"})
def _multiply(a: Floats, b: Floats, out: Floats) -> None:
    """Set `out = a @ b`, where `a` counts as the identity past its own size."""
    for i in range(len(b)):
        if i >= len(a):
            for k in range(b.shape[1]):
                out[i, k] = b[i, k]
            continue
        for k in range(b.shape[1]):
            out[i, k] = 0.0
        for j in range(len(a)):
            entry = a[i, j]
            for k in range(b.shape[1]):
                out[i, k] += entry * b[j, k]
