"""Whether a profile is that of a snapping spring, where its zero is, and its law.

A refusal quotes only forces that are still as the file has them.
"""

import math

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.descriptions.profile import Profile
from gym_bistable.descriptions.smoothing import candidate_knots
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.laws import Curve

FEWEST_EXTENSIONS = 7

_SATURATION_ADVICE = "as when a load cell saturates. Test it with a wider range of force"
_PROBE_ADVICE = "Fix the probe to the spring, so that it can pull as well as push"


def count_extensions(x: Floats, span: float = 0.0) -> int:
    """Count the extensions that differ by over a 500th of `span`, or else of their own range."""
    if not len(x):
        return 0
    span = span or np.ptp(x) or 1
    return len(np.unique(np.rint((x - x.min()) * 500 / span)))


def check_saturation(x: Floats, f: Floats) -> None:
    """Refuse an extreme reading that lasts far longer than rounding would make it."""
    readings = np.unique(f)
    highest, lowest = readings[::-1][:3], readings[:3]
    for extreme, *next_two in (highest, lowest):
        n_stuck = count_extensions(x[f == extreme], np.ptp(x))
        n_near = count_extensions(x[np.isin(f, next_two)], np.ptp(x))
        is_large = abs(extreme) > 0.3 * np.abs(f).max()
        if next_two and is_large and n_stuck > max(2 * n_near, 4):
            beginning = x[np.argmax(f == extreme)]
            raise InputError(
                f"its force sticks at {extreme:.3g} N from {1e3 * beginning:.3g} mm, "
                f"{_SATURATION_ADVICE}"
            )


def sign_of(data: Profile) -> int:
    """Return the sign of force with which the profile rises, falls and rises again."""
    sign = max((1, -1), key=lambda sign: data.scaled(sign).snap())
    upright = data.scaled(sign)
    f = upright.smooth
    peak, trough = upright.fall()
    fall = f[peak] - f[trough]
    noise = 6 * data.noise / math.sqrt(1 + len(f) // 200)
    if upright.snap() <= max(noise, 0.05 * fall, 1e-3 * np.ptp(f)):
        raise InputError(_why_no_snap(data, slight=max(noise, 0.03 * np.ptp(f))))
    for row, view in ((trough, upright), (peak, upright.turned())):
        if not view.has_flat_trough():
            continue
        flat = f"its force stays at {data.smooth[row]:.2g} N around {1e3 * data.x[row]:.3g} mm"
        if abs(f[row]) < 0.3 * fall:
            raise InputError(f"{flat}, as when the spring leaves the probe. {_PROBE_ADVICE}")
        raise InputError(f"{flat}, {_SATURATION_ADVICE}")
    return sign


def _why_no_snap(data: Profile, slight: float) -> str:
    """Explain a profile that does not snap. A change of force under `slight` does not count."""
    f = data.smooth
    largest_fall = np.max(np.maximum.accumulate(f) - f)
    largest_rise = np.max(f - np.minimum.accumulate(f))
    if min(largest_fall, largest_rise) <= slight:
        return (
            f"its force goes from {data.f[0]:.3g} to {data.f[-1]:.3g} N and never turns back, "
            "so nothing snaps"
        )
    if min(f.max(), -f.min()) <= slight:
        peak = np.abs(data.f).argmax()
        return (
            f"its force peaks at {data.f[peak]:.3g} N near {1e3 * data.x[peak]:.3g} mm and falls "
            f"back, but never grows again, so it shows no second well. {_PROBE_ADVICE}, and go "
            "further"
        )
    return (
        "its force changes sign, but does not turn back toward zero on both sides. "
        "Test it from one well to past the other"
    )


def in_contact(data: Profile) -> Profile:
    """Remove the approach at either end, in which the probe does not touch the spring."""
    for _ in range(2):
        if approach := data.approach():
            data = data.since(approach.contact)
        if len(data.x) < FEWEST_EXTENSIONS:
            raise InputError(f"fewer than {FEWEST_EXTENSIONS} of its points touch the spring")
        data = data.turned()
    return data


def no_load_reading(data: Profile, start: float) -> float:
    """Return what the tester reads with no load (N), in a test that began at extension `start`.

    That is the reading on an approach, or at the start if the spring could be resting in a well.
    """
    if abs(start - data.x[0]) > abs(start - data.x[-1]):
        return -no_load_reading(data.turned(), -start)
    if approach := data.approach():
        return approach.force
    peak, trough = data.switching_forces()
    departure = data.turned().approach()
    if departure and trough < -departure.force < peak:
        return -departure.force
    force, error = data.first_force()
    # A sweep from past one well to as far past the other does not start at rest.
    is_sweep = force < 0 < data.f[-1] < -3 * force
    starts_at_end = abs(start - data.x[0]) < 0.01 * np.ptp(data.x)
    negligible = max(3 * error, 0.015 * abs(peak), data.loop or 0)
    is_plausible_offset = negligible < abs(force) < 0.3 * (peak - force)
    return force if starts_at_end and not is_sweep and is_plausible_offset else 0.0


def sign_margin(data: Profile) -> float:
    """Return the force (N) that a peak or a trough must pass, for its sign to be sure."""
    peak, trough = data.switching_forces()
    return float(max(data.noise, 0.01 * (peak - trough)))


def smooth_law(data: Profile) -> Curve:
    """Smooth and continue the profile, about a load that makes it bistable: none, if it will do."""
    peak, trough = data.switching_forces()
    is_bistable = min(peak, -trough) > sign_margin(data)
    bias = 0.0 if is_bistable else (peak + trough) / 2
    data = data.scaled(1, zero=bias)
    peak -= bias
    trough -= bias
    f = data.smooth
    clear_signs = np.sign(f[np.abs(f) > 0.3 * min(peak, -trough)])
    n_crossings = np.count_nonzero(np.diff(clear_signs))
    if n_crossings > 3:
        crosses = "passes the middle of its fall" if bias else "changes sign"
        raise InputError(f"its force {crosses} {n_crossings} times, and two wells give at most 3")
    if f[0] > 0.5 * peak or f[-1] < 0.5 * trough:
        raise InputError("the test stops far short of a well. Go further past the snap")
    for knots in candidate_knots(data):
        try:
            return Curve(knots.x.tolist(), (knots.f + bias).tolist(), (data.x[0], data.x[-1]))
        except InputError:  # this spline has too many wells, and a smoother one may not
            continue
    raise InputError(
        "no smooth law through it has just two wells, and a force that goes on rising past both"
    )
