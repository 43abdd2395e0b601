"""The package's exceptions, and the checks of single values that raise them."""

import difflib
import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real

_LARGEST_FINITE = 1e300


class InputError(ValueError):
    """A setting, a file or a request cannot be used. The message names the cause.

    It is a `ValueError`, and the error that the package's functions raise for bad input.
    """


class NoAgentError(InputError):
    """A model cannot be exported as an `Agent`, although it may be a sound model."""


def real(name: str, value: object, *, zero_ok: bool = False) -> float:
    """Return `value` as a finite, positive float, or raise an error that calls it `name`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    if number < 0 or (number == 0 and not zero_ok):
        allowed = "zero or positive" if zero_ok else "positive"
        raise InputError(f"{name} must be {allowed}, not {number:g}")
    return number + 0.0  # -0.0 becomes 0.0


def whole(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int from `low` to `high`, or raise an error that calls it `name`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not low <= int(value) <= high:
        raise InputError(f"{name} must be from {low:,} to {high:,}, not {int(value):,}")
    return int(value)


def numbers(
    name: str, values: object, fewest: int, most: int, *, infinite_ok: bool = False
) -> tuple[float, ...]:
    """Return `values` as a tuple of `fewest` to `most` floats, each of either sign."""
    if hasattr(values, "tolist"):
        values = values.tolist()
    count = f"{fewest}" if fewest == most else f"{fewest} to {most:,}"
    requirement = f"{name} must be a list of {count} numbers"
    if not isinstance(values, Sequence) or not fewest <= len(values) <= most:
        raise InputError(f"{requirement}, not {str(values)[:60]}")
    for value in values:
        if not _is_number(value, infinite_ok=infinite_ok):
            raise InputError(f"{requirement}, and has {value!r}")
    return tuple(float(value) for value in values)


def _is_number(value: object, infinite_ok: bool) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    if abs(value) == math.inf:
        return infinite_ok
    return bool(abs(value) < _LARGEST_FINITE)  # type: ignore[operator]


def check_keys(keys: Iterable[str], known: Collection[str]) -> None:
    """Refuse any of `keys` that is not `known`, and suggest the closest one that is."""
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
            raise InputError(f"unknown key {key!r}: {hint}")
