"""The checks of a chain's description: each value, and whether they make one rig together."""

import dataclasses
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError, numbers, real, whole
from gym_bistable.physics.cell import NESTED_KEYS, Cell, Part, checked
from gym_bistable.physics.structure import Structure
from gym_bistable.physics.uncertainty import Errors

MAX_SPRINGS = 64
MAX_STEPS = 100_000
MAX_SUBSTEPS = 10_000


class _Default(Enum):
    UNSET = "left to the chain"


UNSET: Any = _Default.UNSET

_WORDS = {"layout": ("series", "mass-in-mass"), "drive": ("force", "stage")}
_STAGE_KEYS = ("max_acceleration", "max_speed", "travel", "lag", "servo_damping")
_NEVER_NONE = (
    *("delta0", "delta1", "eta", "mass", "stiffness", "dt", "max_steps", "hold_time"),
    *("position_tolerance", "velocity_tolerance", "no_crossing", *_WORDS),
)


def checked_fields(
    values: Mapping[str, Any], delta0: Sequence[float], delta1: Sequence[float]
) -> dict[str, Any]:
    """A chain's fields in their proper types. `delta0` and `delta1` are the default wells."""
    given = {
        name: _checked(name, value)
        for name, value in values.items()
        if value is not UNSET and (value is not None or name in _NEVER_NONE)
    }
    if given["drive"] == "stage":
        if "max_force" in given:
            raise InputError("a stage has max_acceleration, not max_force")
        if "max_acceleration" not in given:
            raise InputError("a stage needs max_acceleration (m/s²)")
        given["max_force"] = None
    elif wrong := [name for name in _STAGE_KEYS if name in given]:
        raise InputError(f'{wrong[0]} belongs to a stage: set drive = "stage"')
    else:
        given["max_force"] = real(
            "max_force", 1 if values["max_force"] is UNSET else values["max_force"]
        )
    if "servo_damping" in given and "lag" not in given:
        raise InputError("servo_damping has an effect only with a lag")

    cells = given.get("cells", ())
    if given["layout"] == "series":
        for owner in (given, *(cell.given() for cell in cells)):
            if wrong := [name for name in NESTED_KEYS if name in owner]:
                raise InputError(f'a series chain has no {wrong[0]}: set layout = "mass-in-mass"')
    elif wrong := [name for name in ("lengths", "no_crossing") if given.get(name)]:
        raise InputError(f"a mass-in-mass rig has no {wrong[0]}: limit its stroke instead")
    if not cells:
        given = {"delta0": delta0, "delta1": delta1} | given
        _check_count("delta1", given["delta1"], "delta0 has", len(given["delta0"]))
    if "lengths" in given:
        owner = "the cells need" if cells else "delta0 has"
        _check_count("lengths", given["lengths"], owner, len(cells or given["delta0"]))
    return given


def _check_count(name: str, values: Sequence[float], owner: str, n: int) -> None:
    if len(values) != n:
        raise InputError(
            f"{owner} {n} values and {name} has {len(values)}: give one of each per spring"
        )


def _checked(name: str, value: Any) -> Any:
    if name in ("delta0", "delta1", "lengths", "cells"):
        values = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(values, str | bytes) or not isinstance(values, Sequence):
            what = "cell" if name == "cells" else "length"
            raise InputError(f"{name} must be a list with one {what} per spring, not {value!r}")
        whole(f"the number of springs in {name}", len(values), 1, MAX_SPRINGS)
        if name == "cells":
            return tuple(in_cell(i, Cell.of, x) for i, x in enumerate(values, 1))
        return tuple(real(f"{name} of spring {i}", x) for i, x in enumerate(values, 1))
    if name in ("substeps", "max_steps"):
        return whole(name, value, 1, MAX_SUBSTEPS if name == "substeps" else MAX_STEPS)
    if name in _WORDS:
        word = "-".join(str(value).lower().replace("_", " ").split())
        if word not in _WORDS[name]:
            raise InputError(
                f"{name} must be {' or '.join(map(repr, _WORDS[name]))}, not {value!r}"
            )
        return word
    if name == "no_crossing":
        if not isinstance(value, bool):
            raise InputError(f"no_crossing must be true or false, not {value!r}")
        return value
    if name == "travel":
        low, high = numbers(name, value, 2, 2)
        if not low <= 0 <= high or low == high:
            raise InputError(
                f"travel = [{low:g}, {high:g}] must include 0, where the stage rests in all zeros"
            )
        return low, high
    return Errors.of(value) if name == "errors" else checked(name, value)


def in_cell(number: int, make: Any, *arguments: Any) -> Any:
    """`make(*arguments)`, with an error that names the cell."""
    try:
        return make(*arguments)
    except InputError as error:
        raise InputError(f"cell {number}: {error}") from None


def parts_of(
    cells: Sequence[Cell],
    defaults: Mapping[str, Any],
    lengths: Sequence[float] | None,
    no_crossing: bool,
) -> tuple[Part, ...]:
    parts: list[Part] = [in_cell(i, Part.of, cell, defaults) for i, cell in enumerate(cells, 1)]
    for i, part in enumerate(parts if no_crossing else ()):
        length = lengths[i] if lengths else -2 * part.law.wells[0]
        if length <= -part.law.wells[0]:
            raise InputError(
                f"cell {i + 1}: no_crossing excludes a well, as its length is too short"
            )
        parts[i] = dataclasses.replace(part, stroke=(max(part.stroke[0], -length), part.stroke[1]))
    return tuple(parts)


def check_nested(parts: Sequence[Part], structure: Structure) -> None:
    for i, part in enumerate(parts if structure.nested else ()):
        for name in ("inner_mass", "coupling")[: 1 + (i < structure.couplings)]:
            if not getattr(part, name):
                raise InputError(f"cell {i + 1}: a mass-in-mass cell needs {name}")
