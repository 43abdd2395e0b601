"""A family of chains: one chain, and a range for each of some of its parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError, numbers
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import TASK_SETTINGS, Chain
from gym_bistable.physics.laws import Cubic
from gym_bistable.physics.parameters import CARRIED, CELL_KEYS, SHARED_KEYS, keys_with, split_name

Ranges = Mapping[str, Sequence[float]]

VARIED = [key for key in ("delta0", "delta1", "scale", *keys_with(CARRIED)) if key != "max_speed"]
# A policy sees each range as ± this. At ±1, critics learn to tell episodes apart, and little else.
OBSERVED_RANGE = 0.05
_FASTER_WHEN_LOW = ("mass", "inner_mass", "lag")
# A member must have exactly these values of the family's chain.
_FIXED_SETTINGS = ("dt", "position_tolerance", "velocity_tolerance", "max_command")


def checked_ranges(vary: object, cells: int) -> dict[str, list[float]]:
    """Check the user's `vary`, for a chain of that many `cells`, and return each `[low, high]`.

    A name is a key such as "mass", for one value in all cells, or "mass_2" for the second cell's.
    """
    if not isinstance(vary, Mapping):
        raise InputError(f"vary gives names their ranges, as {{'eta': (0.5, 6)}}, not {vary!r}")
    for name in vary:
        key, cell = split_name(str(name))
        is_cell_valid = cell is None or (key in CELL_KEYS and cell < cells)
        if key not in VARIED or not is_cell_valid:
            raise InputError(
                f"vary takes {', '.join(VARIED)}, or a cell's own, from mass_1 to mass_{cells}, "
                f"not {name!r}"
            )
        if cell is not None and key in vary:
            raise InputError(f"vary has both {key} and {name}: give a range for each cell")
    ranges = {}
    for name, ends in vary.items():
        ranges[name] = list(numbers(f"the range of {name}", ends, fewest=2, most=2))
    for name, (low, high) in ranges.items():
        if not low < high:
            raise InputError(f"the range of {name} must rise, not go from {low:g} to {high:g}")
    return ranges


def value_of(chain: Chain, name: str) -> float:
    """Return the value in `chain` of a parameter such as "mass" or "mass_2".

    It is NaN if the name covers cells that differ, or if the spring's law has no such parameter.
    """
    key, cell = split_name(name)
    if key not in CELL_KEYS:
        return float(getattr(chain, key) or 0.0)
    if key in ("delta0", "delta1", "stiffness"):
        laws = [part.law for part in chain.parts]
        values = [getattr(law, key) if isinstance(law, Cubic) else np.nan for law in laws]
    else:
        values = [getattr(part, key) for part in chain.parts]
    if cell is not None:
        return float(values[cell])
    return float(values[0]) if len(set(values)) == 1 else np.nan


class Family:
    """The chains that differ from `chain` only in V parameters, each within a range.

    Every member has the control step and the success rule of `chain`. The `values` of the
    parameters are in the order of `names`, with the shape (V,) for one member or (V, K) for K.
    """

    def __init__(self, chain: Chain, vary: Ranges) -> None:
        """Take the chain to start from, and the `(low, high)` of each parameter that varies."""
        self.chain = chain
        self.names = list(vary)
        self.low, self.high = np.array(list(vary.values()), float).T

    def member(self, values: Floats) -> Chain:
        """Build the member that has these `values` (V,)."""
        chain = self.chain
        chain_changes = {key: getattr(chain, key) for key in TASK_SETTINGS}
        cell_changes: list[dict[str, Any]] = [{} for _ in chain.parts]
        for name, value in zip(self.names, values.tolist(), strict=True):
            key, cell = split_name(name)
            if cell is not None:
                cell_changes[cell][key] = value
            elif key in SHARED_KEYS or key not in CELL_KEYS:
                chain_changes[key] = value
            else:  # a key that only cells take, such as "scale"
                for changes in cell_changes:
                    changes[key] = value
        if any(cell_changes):
            pairs = zip(chain.as_cells, cell_changes, strict=True)
            cells = [dataclasses.replace(old, **changes) for old, changes in pairs]
            chain = chain.replace(cells=cells)
        return chain.replace(**chain_changes)

    def sample(self, count: int, seed: int) -> list[Chain]:
        """Draw `count` members, uniformly within the ranges."""
        draws = np.random.default_rng(seed).uniform(self.low, self.high, (count, len(self.low)))
        return [self.member(values) for values in np.atleast_2d(draws)]

    def values_of(self, chain: Chain) -> Floats:
        """Return the values (V,) that the varied parameters have in `chain`."""
        return np.array([value_of(chain, name) for name in self.names])

    def has(self, chain: Chain) -> bool:
        """Return whether `chain` is in the family, ignoring `max_steps` and `hold_time`."""
        if chain.n != self.chain.n:
            return False
        values = self.values_of(chain)
        is_in_range = abs(self.scaled(values)) <= OBSERVED_RANGE + 1e-9
        if not is_in_range.all():
            return False
        member = self.member(values)
        return (
            member.structure == chain.structure
            and np.allclose(member.model.params, chain.model.params, rtol=1e-9, atol=0)
            and all(getattr(member, key) == getattr(chain, key) for key in _FIXED_SETTINGS)
        )

    def scaled(self, values: Floats) -> Floats:
        """Scale `values` to ±`OBSERVED_RANGE` for the observation. The result is (V,) or (K, V)."""
        return OBSERVED_RANGE * (2 * (values.T - self.low) / (self.high - self.low) - 1)

    @cached_property
    def middle(self) -> Chain:
        """The member in the middle of the ranges, which has every term that a member needs."""
        # Without this offset, a range that is centred on zero would switch its term off.
        offset = 1e-9 * (self.high - self.low)
        return self.member((self.low + self.high) / 2 + offset)

    @cached_property
    def corners(self) -> list[Chain]:
        """The members at the low ends, at the high ends, and with the fastest motion."""
        is_faster_when_low = [split_name(name)[0] in _FASTER_WHEN_LOW for name in self.names]
        fastest = np.asarray(np.where(is_faster_when_low, self.low, self.high), dtype=float)
        try:
            corners = [self.member(values) for values in (self.low, self.high, fastest)]
            for corner in corners:
                self._check_corner(corner)
        except InputError as error:
            raise InputError(f"at an end of vary's ranges, {error}") from None
        for name, value in zip(self.names, self.values_of(corners[1]), strict=True):
            if np.isnan(value):
                raise InputError(f"this chain has no {name} to vary")
        return corners

    def _check_corner(self, corner: Chain) -> None:
        """Refuse a member that loses the all-zeros state, the all-ones state or the stage's lag."""
        for state in ("0" * corner.n, "1" * corner.n):
            if self.chain.model.exist([state])[0]:
                corner.rest(state)  # raises if the state has no equilibrium
        if bool(corner.lag) != bool(self.middle.lag):
            raise InputError("a lag must stay above 0")

    def params(self, values: Floats) -> Floats:
        """Return the coefficients (P, K) of the members `values` (V, K), for `middle.model`."""
        model = self.middle.model
        known = [i for i, name in enumerate(self.names) if model.takes(name)]
        params = model.variants([self.names[i] for i in known], values[known])
        params[model.rows["quiet_energy"]] = 0.0  # its shortcut holds for the middle alone
        return params
