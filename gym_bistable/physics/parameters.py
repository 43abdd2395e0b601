"""Every key of a chain and of a cell, in one table.

Chain files, validation, the kernels' arguments, noise, `fit` and `set_parameter` all read it.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping
from enum import Flag, auto
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from gym_bistable.common.errors import InputError, check_keys, numbers, real, whole
from gym_bistable.physics.laws import Curve, Extrema, Magnets, Truss
from gym_bistable.physics.layouts import LAYOUTS

MAX_STEPS = 100_000
MAX_SUBSTEPS = 10_000

Check = Callable[[str, Any], Any]  # from a key and a value to that value in its proper type


class Trait(Flag):
    """A way in which the package treats a parameter."""

    TERM = auto()  # the equations get it as it is: `p.key` has a value for each of its owners
    OPTIONAL = auto()  # at its default in every cell, it is left out of `Structure.terms`
    SPREAD = auto()  # it errs on a bench
    FITTED = auto()  # `fit` corrects it
    LOSS = auto()  # it only takes energy away
    CARRIED = auto()  # it may change while an environment runs
    UNBIASED = auto()  # it is no loss, and still does not change what load a spring can hold


TERM, OPTIONAL, SPREAD, FITTED, LOSS, CARRIED, UNBIASED = Trait
_ELEMENT = TERM | SPREAD | FITTED | CARRIED  # the traits of an ordinary mechanical element
_DAMPER = _ELEMENT | LOSS


class ParameterSpec(NamedTuple):
    """One key of a chain or of a cell.

    Attributes:
        owner: What the key belongs to. "law" is a spring's law, which only a cell can give. One of
            `_PARTS`, such as "mass", is that part of a cell, for which the chain gives a default.
            "force", "stage" or the name of a layout is a chain with that drive or layout, and
            "chain" is every chain. "shape" is an error of a curve, which only trials and `fit`
            set: see `equations.reshaped`.
        unit: The SI unit, or "" if there is none.
        check: The function that validates a value, and returns it in its proper type.
        default: What the model takes if neither the cell nor its chain has a value.
        traits: How the package treats it.
        format: The first version of the file format that has it.
    """

    owner: str
    unit: str
    check: Check
    default: Any = None
    traits: Trait = Trait(0)
    format: int = 2


_positive = real
_not_negative = partial(real, zero_ok=True)


def _signed(key: str, value: Any) -> float:
    """Check a finite number of either sign."""
    if isinstance(value, Real) and value < 0:
        return -_positive(key, -value)
    return _not_negative(key, value)


def _interval(key: str, value: Any) -> tuple[float, ...]:
    return numbers(key, value, fewest=2, most=2, infinite_ok=True)


def _travel(key: str, value: Any) -> tuple[float, float]:
    low, high = numbers(key, value, fewest=2, most=2)
    if not low <= 0 <= high or low == high:
        raise InputError(
            f"travel = [{low:g}, {high:g}] must include 0, where the stage rests in all zeros"
        )
    return low, high


def _count(most: int) -> Check:
    """Make a check for a whole number from 1 to `most`."""
    return lambda key, value: whole(key, value, 1, most)


def _flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}")
    return value


def _word(choices: Collection[str]) -> Check:
    """Make a check for one of `choices`, which ignores case and takes "_" or a space for "-"."""

    def check(key: str, value: Any) -> str:
        pieces = str(value).lower().replace("_", " ").split()
        word = "-".join(pieces)
        if word not in choices:
            raise InputError(f"{key} must be {' or '.join(map(repr, choices))}, not {value!r}")
        return word

    return check


def fields_of(kind: Any) -> Check:
    """Make a check that takes an instance of the dataclass `kind`, or a dict of its fields."""

    def check(key: str, value: Any) -> Any:
        if isinstance(value, kind):
            return value
        fields = dataclasses.fields(kind)
        needed = [field.name for field in fields if field.default is dataclasses.MISSING]
        if isinstance(value, Mapping):
            check_keys(value, [field.name for field in fields])
        if not isinstance(value, Mapping) or set(needed) - set(value):
            raise InputError(f"{key} needs {', '.join(needed)}, not {str(value)[:60]}")
        return kind(**value)

    return check


_SHAPE = ParameterSpec("shape", "", _signed, 0.0, TERM | FITTED, format=3)

# Seeded episodes draw their errors in this order, so a new row with SPREAD goes after the others.
PARAMETERS = {
    "curve": ParameterSpec("law", "", fields_of(Curve)),
    "truss": ParameterSpec("law", "", fields_of(Truss)),
    "extrema": ParameterSpec("law", "", fields_of(Extrema), format=3),
    "delta0": ParameterSpec("law", "m", _positive, format=1),
    "delta1": ParameterSpec("law", "m", _positive, format=1),
    "scale": ParameterSpec("law", "", _positive, 1.0, FITTED),
    "stiffness": ParameterSpec("spring", "N/m^3", _positive, None, CARRIED, format=1),
    "mass": ParameterSpec("mass", "kg", _positive, None, FITTED | CARRIED, format=1),
    "inner_mass": ParameterSpec("inner mass", "kg", _positive, 0.0, FITTED | CARRIED),
    "eta": ParameterSpec("mass", "kg/s", _not_negative, None, _DAMPER, format=1),
    "friction": ParameterSpec("mass", "N", _not_negative, 0.0, _DAMPER | OPTIONAL),
    "dashpot": ParameterSpec("spring", "kg/s", _not_negative, 0.0, _DAMPER | OPTIONAL),
    "coupling": ParameterSpec("coupling", "N/m", _positive, 0.0, _ELEMENT | OPTIONAL | UNBIASED),
    "coupling_dashpot": ParameterSpec("coupling", "kg/s", _not_negative, 0.0, _DAMPER),
    "loop": ParameterSpec("spring", "N", _not_negative, 0.0, _DAMPER | OPTIONAL, format=3),
    "magnets": ParameterSpec("magnets", "", fields_of(Magnets), None, OPTIONAL, format=3),
    # Constant loads.
    "preload": ParameterSpec("series", "N", _signed, 0.0, TERM | OPTIONAL | CARRIED, format=3),
    "gravity": ParameterSpec("chain", "m/s^2", _signed, 0.0, TERM | OPTIONAL | CARRIED, format=3),
    # Limits.
    "max_load": ParameterSpec("spring", "N", _positive, math.inf, CARRIED),
    "stroke": ParameterSpec("spring", "m", _interval, (-math.inf, math.inf)),
    "coupling_stroke": ParameterSpec("coupling", "m", _positive, math.inf),
    # The layout.
    "layout": ParameterSpec("chain", "", _word(LAYOUTS)),
    "lengths": ParameterSpec("series", "m", _positive, format=1),
    "no_crossing": ParameterSpec("series", "", _flag, False),
    "far_end": ParameterSpec("lattice", "", _word(("fixed", "free")), "fixed", OPTIONAL, format=3),
    # The drive.
    "drive": ParameterSpec("chain", "", _word(("force", "stage"))),
    "max_force": ParameterSpec("force", "N", _positive, 1.0, CARRIED, format=1),
    "max_acceleration": ParameterSpec("stage", "m/s^2", _positive, None, CARRIED),
    "max_speed": ParameterSpec("stage", "m/s", _positive, math.inf, CARRIED),
    "travel": ParameterSpec("stage", "m", _travel),
    "lag": ParameterSpec("stage", "s", _not_negative, 0.0, OPTIONAL | FITTED | CARRIED),
    "servo_damping": ParameterSpec("stage", "", _positive, 1.0, FITTED),
    "max_jerk": ParameterSpec("stage", "m/s^3", _positive, math.inf, format=3),
    "home_offset": ParameterSpec(
        "stage", "m", _signed, 0.0, TERM | OPTIONAL | FITTED | UNBIASED, format=3
    ),
    # The errors of a curve's shape: between its wells, and where it is a guess.
    **dict.fromkeys(("rise", "fall", "below", "above"), _SHAPE._replace(default=1.0)),
    **dict.fromkeys(("below_bend", "below_wave", "above_bend", "above_wave"), _SHAPE),
    # The task. These defaults are the paper's: `Scales` chooses those of other chains.
    "dt": ParameterSpec("chain", "s", _positive, 0.1, format=1),
    "position_tolerance": ParameterSpec("chain", "m", _positive, 0.005, format=1),
    "velocity_tolerance": ParameterSpec("chain", "m/s", _positive, 0.01, format=1),
    "hold_time": ParameterSpec("chain", "s", _positive, 60.0, format=1),
    "max_steps": ParameterSpec("chain", "", _count(MAX_STEPS), 200, format=1),
    "substeps": ParameterSpec("chain", "", _count(MAX_SUBSTEPS), format=1),
}

_PARTS = ("spring", "mass", "inner mass", "coupling", "magnets")
# The keys that a cell may set, and for which its chain gives the default.
SHARED_KEYS = tuple(key for key, row in PARAMETERS.items() if row.owner in _PARTS)
CELL_KEYS = tuple(key for key, row in PARAMETERS.items() if row.owner in ("law", *_PARTS))
SHAPE_KEYS = tuple(key for key, row in PARAMETERS.items() if row.owner == "shape")
PER_CELL = CELL_KEYS + SHAPE_KEYS


def keys_with(traits: Trait) -> list[str]:
    """List the keys that have all of these `traits`."""
    return [key for key, row in PARAMETERS.items() if traits in row.traits]


def biasing_keys() -> list[str]:
    """List the optional forces that move the equilibria: all but the LOSS and UNBIASED ones."""
    exempt = keys_with(LOSS) + keys_with(UNBIASED)
    return [key for key in keys_with(TERM | OPTIONAL) if key not in exempt]


def split_name(name: str) -> tuple[str, int | None]:
    """Split a parameter's name into its key and the index of its cell.

    Names count cells from 1, so "mass_2" gives `("mass", 1)`. "mass" gives `("mass", None)`.
    """
    match = re.fullmatch("(.*)_([1-9][0-9]?)", name)
    if match is None:
        return name, None
    key, number = match.groups()
    return key, int(number) - 1


def checked(key: str, value: Any) -> Any:
    """Return `value` in the proper type for `key`, or raise an `InputError` that names the key."""
    return PARAMETERS[key].check(key, value)
