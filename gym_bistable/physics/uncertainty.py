"""The parameters that a fit corrects, by name, and the errors that it leaves in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gym_bistable.common.errors import InputError, numbers
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.parameters import (
    FITTED,
    LOSS,
    PARAMETERS,
    PER_CELL,
    SHAPE_KEYS,
    keys_with,
    split_name,
)

_FITTED = keys_with(FITTED)
_SWEEPS = 6  # of the Gibbs sampler

# The ranges of error in a curve's shape: for its factors, which are 1, and its bends, which are 0.
_SHAPE_FACTOR_ERRORS = (-2 / 3, 1.0)
_SHAPE_BEND_ERRORS = (-0.35, 0.7)


def parse_name(name: object) -> tuple[str, int | None]:
    """Split a name into its key and its cell's index, and refuse one that `fit` cannot correct."""
    key, cell = split_name(str(name))
    is_cell_valid = cell is None or key in PER_CELL
    if key not in _FITTED or not is_cell_valid:
        raise InputError(f"errors names {name!r}, which is no parameter such as 'mass_1' or 'lag'")
    return key, cell


def is_loss(name: str) -> bool:
    """Return whether the parameter `name` only takes energy away, as friction does."""
    key, _ = parse_name(name)
    return LOSS in PARAMETERS[key].traits


@dataclass(frozen=True, repr=False)
class Errors:
    """The uncertainty that a fit leaves in a chain's parameters, as a joint normal distribution.

    Attributes:
        names: The parameters, such as "mass_1" or "lag".
        factor: The rows of the covariance's lower Cholesky factor, in SI units. Row `i`, counted
            from 1, has `i` numbers. Unlike the covariance, the factor stays valid when rounded.
        records: A digest of each measured record that the fit used.
        doubts: A description of each way in which the model did not explain the records.
    """

    names: Sequence[str]
    factor: Sequence[Sequence[float]]
    records: Sequence[str] = ()
    doubts: Sequence[str] = ()

    def __post_init__(self) -> None:
        for key in self.__dataclass_fields__:
            if not isinstance(getattr(self, key), list | tuple):
                raise InputError(f"{key} in errors must be a list")
        distinct = {parse_name(name) for name in self.names}
        if not distinct or not len(distinct) == len(self.names) == len(self.factor):
            raise InputError("errors needs distinct names, and one row of factor for each")
        factor = [
            numbers(f"row {number} of factor", row, fewest=number, most=number)
            for number, row in enumerate(self.factor, start=1)
        ]
        if not all(row[-1] > 0 for row in factor):
            raise InputError("each row of factor in errors must end in a positive number")
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "factor", tuple(factor))
        object.__setattr__(self, "records", tuple(map(str, self.records)))
        object.__setattr__(self, "doubts", tuple(map(str, self.doubts)))

    def __repr__(self) -> str:
        return f"Errors(of {len(self.names)} parameters, from {len(self.records)} records)"

    @property
    def root(self) -> Floats:
        """The Cholesky `factor` as a square matrix."""
        matrix = np.zeros((len(self.names), len(self.names)))
        for index, row in enumerate(self.factor):
            matrix[index, : len(row)] = row
        return matrix

    @property
    def format(self) -> int:
        """The oldest version of the file format that can store these errors."""
        formats = [3 if self.doubts else 2]
        for name in self.names:
            key, _ = parse_name(name)
            is_shared_by_cells = name in PER_CELL  # such as "mass", with no cell's number
            formats.append(3 if is_shared_by_cells else PARAMETERS[key].format)
        return max(formats)

    def to_dict(self) -> dict[str, object]:
        """Return the fields by name. Empty `doubts` are left out, as format 2 has no such key."""
        fields = dict(vars(self))
        if not self.doubts:
            fields.pop("doubts", None)
        return fields

    def check_cells(self, count: int) -> None:
        """Refuse a name that refers to a cell beyond a chain of `count` cells."""
        for name in self.names:
            _, cell = parse_name(name)
            if cell is not None and cell >= count:
                raise InputError(
                    f"errors names {name}, but there are {count} cells: fit again, or remove errors"
                )


def drawn(errors: Errors, values: Floats, count: int, generator: np.random.Generator) -> Floats:
    """Draw `count` sets of parameters around their fitted `values`, as (names, count)."""
    ranges = [_error_range(name, value) for name, value in zip(errors.names, values, strict=True)]
    low, high = np.transpose(ranges)[..., None]
    return values[:, None] + _truncated_normal(errors.root, low, high, count, generator)


def _error_range(name: str, value: float) -> tuple[float, float]:
    """Return the lowest and highest error that a draw may add to a parameter's fitted `value`."""
    key, _ = parse_name(name)
    if is_loss(name):
        return -value, np.inf  # a loss cannot be negative
    if key in SHAPE_KEYS:
        return _SHAPE_FACTOR_ERRORS if value else _SHAPE_BEND_ERRORS
    if value > 0 and key != "home_offset":
        return -value / 3, value / 3  # near enough for the chain's own substeps
    return -np.inf, np.inf


def _truncated_normal(
    root: Floats, low: Floats, high: Floats, count: int, generator: np.random.Generator
) -> Floats:
    """Draw `x = root @ z` between bounds that include 0, by Gibbs sampling of the normal `z`.

    Clipping would not do: where records fix only the sum of two losses, it would change that sum.
    """
    from scipy.special import ndtr, ndtri

    z = np.zeros((len(root), count))
    x = np.zeros((len(root), count))
    bounds = np.array([low, high])
    for _ in range(_SWEEPS):
        for j in range(len(root)):
            # Find the range of z[j] that keeps each x that depends on it within its bounds.
            affected = np.flatnonzero(root[:, j])
            column = root[affected, j, None]
            z_at_bounds = z[j] + (bounds[:, affected] - x[affected]) / column
            least = z_at_bounds.min(axis=0).max(axis=0)
            most = z_at_bounds.max(axis=0).min(axis=0)

            # Draw z[j] in that range, by inverting the normal distribution function.
            quantile = ndtr(least) + (ndtr(most) - ndtr(least)) * generator.random(count)
            new_z = ndtri(quantile).clip(least, most)
            x[affected] += column * (new_z - z[j])
            z[j] = new_z
    return x.clip(low, high)
