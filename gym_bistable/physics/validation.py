"""The checks of a chain's description: each value, and whether they make one chain together."""

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.physics.cell import Cell, ResolvedCell
from gym_bistable.physics.layouts import LAYOUTS
from gym_bistable.physics.parameters import PARAMETERS, checked, fields_of
from gym_bistable.physics.structure import Structure
from gym_bistable.physics.uncertainty import Errors

MAX_SPRINGS = 64


class _Default(Enum):
    UNSET = "left to the chain"


# The default of a field that the chain fills in itself.
UNSET: Any = _Default.UNSET


def checked_fields(values: Mapping[str, Any]) -> dict[str, Any]:
    """Check the fields that a chain was given, and return them in their proper types."""
    given = {name: _checked(name, value) for name, value in values.items()}
    _check_keys_apply(given)
    _check_drive(given)
    _check_counts(given)
    if given["drive"] == "stage":
        given["max_force"] = None
    else:
        given.setdefault("max_force", PARAMETERS["max_force"].default)
    return given


def _check_keys_apply(given: Mapping[str, Any]) -> None:
    """Refuse a key, of the chain or of a cell, that is for another layout or drive."""
    cell_fields = [cell.given() for cell in given.get("cells", ())]
    for fields in (given, *cell_fields):
        for key, value in fields.items():
            if key in PARAMETERS and value is not False:  # a flag that is off suits any chain
                _check_owner(key, given["layout"], given["drive"])


def _check_drive(given: Mapping[str, Any]) -> None:
    """Refuse a drive that does not suit the layout, or that lacks a setting."""
    drives = LAYOUTS[given["layout"]].drives
    if given["drive"] not in drives:
        raise InputError(f'a {given["layout"]} needs drive = "{min(drives)}"')
    if given["drive"] == "stage" and "max_acceleration" not in given:
        raise InputError("a stage needs max_acceleration (m/s²)")
    if "servo_damping" in given and "lag" not in given:
        raise InputError("servo_damping has an effect only with a lag")


def _check_counts(given: Mapping[str, Any]) -> None:
    """Refuse lists that disagree about the number of springs."""
    if "cells" in given:
        n = len(given["cells"])
        expected = f"the cells need {n} values"
        lists = ["lengths"]
    else:
        n = len(given["delta0"])
        expected = f"delta0 has {n} values"
        lists = ["delta1", "lengths"]
    for name in lists:
        if name in given and len(given[name]) != n:
            raise InputError(
                f"{expected} and {name} has {len(given[name])}: give one of each per spring"
            )
    if "errors" in given:
        given["errors"].check_cells(n)


def _check_owner(key: str, layout: str, drive: str) -> None:
    """Refuse `key` if it is for another layout or drive."""
    owner = PARAMETERS[key].owner
    if owner == "stage" and drive != "stage":
        raise InputError(f'{key} belongs to a stage: set drive = "stage"')
    if owner == "force" and drive != "force":
        raise InputError(f"a stage has max_acceleration, not {key}")
    its_layouts = [f'"{name}"' for name, other in LAYOUTS.items() if owner in other.owners]
    if its_layouts and owner not in LAYOUTS[layout].owners:
        raise InputError(
            f"a {layout} chain has no {key}: that is for layout = {' or '.join(its_layouts)}"
        )


def _checked(name: str, value: Any) -> Any:
    """Check one field of a chain, and return it in its proper type."""
    if name == "errors":
        check = fields_of(Errors)
        return check(name, value)
    if name not in ("delta0", "delta1", "lengths", "cells"):
        return checked(name, value)
    values = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(values, str | bytes) or not isinstance(values, Sequence):
        what = "cell" if name == "cells" else "length"
        raise InputError(f"{name} must be a list with one {what} per spring, not {value!r}")
    whole(f"the number of springs in {name}", len(values), 1, MAX_SPRINGS)
    numbered = enumerate(values, start=1)
    if name == "cells":
        return tuple(in_cell(number, Cell.of, cell) for number, cell in numbered)
    return tuple(real(f"{name} of spring {number}", length) for number, length in numbered)


def in_cell(number: int, make: Any, *arguments: Any) -> Any:
    """Return `make(*arguments)`, and put the cell's number in front of any `InputError`."""
    try:
        return make(*arguments)
    except InputError as error:
        raise InputError(f"cell {number}: {error}") from None


def parts_of(
    cells: Sequence[Cell],
    defaults: Mapping[str, Any],
    lengths: Sequence[float] | None,
    no_crossing: bool,
) -> tuple[ResolvedCell, ...]:
    """Fill in each cell's `defaults`. With `no_crossing`, limit its compression to its length."""
    parts: list[ResolvedCell] = [
        in_cell(number, ResolvedCell.of, cell, defaults)
        for number, cell in enumerate(cells, start=1)
    ]
    if not no_crossing:
        return tuple(parts)
    for i, part in enumerate(parts):
        delta0 = -part.law.wells[0]
        length = lengths[i] if lengths else 2 * delta0
        if length <= delta0:
            raise InputError(
                f"cell {i + 1}: no_crossing excludes a well, as its length is too short"
            )
        low, high = part.stroke
        part.stroke = (max(low, -length), high)
    return tuple(parts)


def check_complete(parts: Sequence[ResolvedCell], structure: Structure) -> None:
    """Refuse a mass or a coupling that has no value, and a value that has no part."""
    layout = structure.layout
    takes_magnets = "magnets" in LAYOUTS[layout].owners
    for i, part in enumerate(parts):
        if i in structure.cells_of("inner mass") and not part.inner_mass:
            raise InputError(f"cell {i + 1}: a {layout} cell needs inner_mass")
        if i in structure.cells_of("coupling") and not (part.coupling or part.magnets):
            needed = "coupling or magnets" if takes_magnets else "coupling"
            raise InputError(f"cell {i + 1}: a {layout} cell needs {needed}")
        if structure.cells > 1 and not structure.topology.couplings and part.coupling_dashpot:
            raise InputError("coupling_dashpot has an effect only with a coupling or magnets")
    if structure.is_ungrounded and "home_offset" in structure.terms:
        raise InputError("a chain that floats may stand anywhere, so it has no home_offset")
    if structure.is_ungrounded and structure.has_shifted_equilibria and not structure.stage:
        raise InputError("under a load or gravity, a chain that floats needs a stage to hold it")
