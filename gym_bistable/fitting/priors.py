"""How well each unknown is known before a fit, and how far the fit may move it."""

from typing import NamedTuple

import numpy as np

from gym_bistable.physics.chain import Chain
from gym_bistable.physics.parameters import PARAMETERS
from gym_bistable.physics.uncertainty import is_loss, parse_name

CAMERA = "camera_scale"

# Standard errors, as shares of the value. A tester knows a force better than a formula does.
_DESCRIBED_ERROR = 0.1
_TESTED_ERROR = 0.05
_CAMERA_ERROR = 0.03

# How far a value may move.
_OFFSET_RANGE = 5  # standard errors, either way
_ELEMENT_RANGE = 4  # a factor on a mass or a spring, either way
_LOSS_RANGE = 20  # standard errors, upward


class Unknown(NamedTuple):
    """A number to fit, with its value `before` the fit, that value's `error`, and its bounds."""

    name: str
    before: float
    error: float
    low: float
    high: float


class _ShapePrior(NamedTuple):
    """The standard error and the bounds of a number that reshapes a measured curve."""

    error: float
    low: float
    high: float


# By the last word of a key. `equations.reshaped` says what these do to a spring's curve.
_SHAPE_PRIORS = {
    "rise": _ShapePrior(error=0.01, low=0.8, high=1.2),
    "fall": _ShapePrior(error=0.01, low=0.8, high=1.2),
    "below": _ShapePrior(error=0.6, low=0.2, high=4.0),
    "above": _ShapePrior(error=0.6, low=0.2, high=4.0),
    "bend": _ShapePrior(error=0.5, low=-0.35, high=1.2),
    "wave": _ShapePrior(error=0.3, low=-0.8, high=0.8),
}


def camera_prior() -> Unknown:
    """Return the unknown factor by which the camera magnifies every track."""
    return _offset_prior(CAMERA, 1.0, _CAMERA_ERROR)


def trigger_prior(number: int, guess: float, error: float) -> Unknown:
    """Return the unknown time (s) by which the tracks of record `number` follow its drive."""
    return _offset_prior(f"trigger_{number}", guess, error)


def chain_prior(chain: Chain, name: str, value: float) -> Unknown:
    """Return the unknown for a parameter such as "mass_2", to which `chain` gives that `value`."""
    key, cell = parse_name(name)
    cell = cell or 0  # the first cell stands for all, where they share a value
    if key == "servo_damping":
        return Unknown(name, before=value, error=0.4, low=0.3, high=3.0)
    if key == "home_offset":
        return _offset_prior(name, value, chain.position_tolerance)
    if PARAMETERS[key].owner == "shape":
        prior = _SHAPE_PRIORS[key.rpartition("_")[2]]
        return Unknown(name, before=value, error=prior.error, low=prior.low, high=prior.high)
    if key == "lag":
        return _loss_prior(name, value, least_error=3 * chain.dt)
    if PARAMETERS[key].unit == "N":  # dry friction, or a spring's hysteresis loop
        switching_force = np.ptp(chain.parts[cell].switching_fields) / 2
        least_error = max(0.2 * switching_force, 0.05 * chain.scales.usual_force)
        return _loss_prior(name, value, least_error)
    if is_loss(name):
        return _loss_prior(name, value, least_error=0.5 * chain.natural_damping)
    is_tested = key == "scale" and chain.as_cells[cell].curve
    return Unknown(
        name,
        before=value,
        error=value * (_TESTED_ERROR if is_tested else _DESCRIBED_ERROR),
        low=value / _ELEMENT_RANGE,
        high=value * _ELEMENT_RANGE,
    )


def _offset_prior(name: str, value: float, error: float) -> Unknown:
    """Return an unknown that may move equally far either way."""
    reach = _OFFSET_RANGE * error
    return Unknown(name, before=value, error=error, low=value - reach, high=value + reach)


def _loss_prior(name: str, value: float, least_error: float) -> Unknown:
    """Return a loss or a lag, which may be there even if the description has none."""
    error = max(value, least_error)
    # It stays above zero, so that the fitted chain has a term for its error.
    low = 1e-6 * error
    return Unknown(name, before=value, error=error, low=low, high=value + _LOSS_RANGE * error)
