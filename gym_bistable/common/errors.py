"""The package's one exception, and the checks of single values that raise it."""

import math
from numbers import Integral, Real

__all__ = ["InputError"]


class InputError(ValueError):
    """A setting, a file or a request that cannot be used. The message names the cause."""


def real(name: str, value: object, *, zero_ok: bool = False) -> float:
    """`value` as a finite, positive float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    if number < 0 or (number == 0 and not zero_ok):
        raise InputError(f"{name} must be {'zero or ' if zero_ok else ''}positive, not {number:g}")
    return number + 0.0  # -0.0 becomes 0.0


def whole(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int from `low` to `high`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not low <= int(value) <= high:
        raise InputError(f"{name} must be from {low:,} to {high:,}, not {int(value):,}")
    return int(value)
