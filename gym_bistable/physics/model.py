"""A chain as the compiled kernels take it: a handle for its structure, and an array of numbers.

In shapes, P counts the coefficients, S the numbers in a state, and K the chains or states.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_bistable.physics.arithmetic import PIECES, TERMS, Floats
from gym_bistable.physics.coefficients import coefficients
from gym_bistable.physics.equations import System
from gym_bistable.physics.equilibrium import at_equilibrium, in_wells
from gym_bistable.physics.laws import Curve
from gym_bistable.physics.parameters import SPREAD, keys_with, split_name
from gym_bistable.physics.scales import Scales
from gym_bistable.physics.states import parse_state
from gym_bistable.physics.structure import CUBIC, CURVE, Structure

# The first argument of every kernel. It holds the curves' tables, and its dtype spells out a
# `Signature`. So Numba compiles each kernel once for each, at no cost to a call.
Handle = NDArray[np.void]


class Signature(NamedTuple):
    """What a kernel is compiled for: a structure, and where each coefficient is in `params`."""

    structure: Structure
    rows: Mapping[str, slice]

    def system(self, params: Any, table_at: Callable[[int], Any]) -> System:
        """Unpack `params`, a sequence of P rows, into what the equations take.

        `table_at(piece)` must return the curve's table that starts at that piece of the handle.
        """
        structure = self.structure
        p = SimpleNamespace(**{name: params[span] for name, span in self.rows.items()})
        tables = []
        for cell in range(structure.cells):
            curves_before = structure.laws[:cell].count(CURVE)
            tables.append(table_at(PIECES * curves_before))
        return System(structure, p, tables)


@cache
def signature_of(dtype: Any) -> Signature:
    """Read the signature from a handle's NumPy or Numba dtype, whose field name is JSON."""
    (name,) = dtype.fields
    layout, laws, terms, counts = json.loads(name)
    rows = {}
    start = 0
    for coefficient, count in counts.items():
        rows[coefficient] = slice(start, start + count)
        start += count
    return Signature(Structure(layout, laws, tuple(terms)), rows)


@cache
def _handle_type(name: str) -> np.dtype[np.void]:
    """Return a dtype whose one field is called `name`, and holds one piece of a curve's table.

    Numba compiles once for each dtype, so a name that spells out a structure gives that structure
    its own kernels.
    """
    return np.dtype([(name, "f8", TERMS)])


def _make_handle(scales: Scales, row_counts: Mapping[str, int]) -> Handle:
    """Pack the curves' tables into an array whose dtype `signature_of` can read."""
    structure = scales.structure
    name = json.dumps([structure.layout, structure.laws, structure.terms, row_counts])
    tables = [part.law.constants[1] for part in scales.parts if isinstance(part.law, Curve)]
    flat = np.concatenate(tables or [np.zeros(TERMS)]).ravel()
    return flat.view(_handle_type(name))


def plain_system(handle: Handle, params: Floats) -> System:
    """Return the system for floats or arrays. `params` is (P,), or (P, K) for K chains."""
    table = handle.view(float).reshape(-1, TERMS)
    values = params.tolist() if params.ndim == 1 else params
    return signature_of(handle.dtype).system(values, lambda i: table[i : i + PIECES])


class Model:
    """The numbers of one chain, packed for the kernels, and its states of rest.

    Attributes:
        structure: The form of the equations.
        drive: The force or the stage that drives the chain.
        params: All the `coefficients` end to end, of shape (P,).
        rows: The slice of `params` for each coefficient.
        handle: The first argument of every kernel.
    """

    def __init__(self, scales: Scales, values: Mapping[str, Any], frequency: float) -> None:
        """Compute the coefficients.

        Args:
            scales: The chain's structure, cells and drive.
            values: A list for each parameter, with a value for each cell or one for the chain.
            frequency: The highest angular frequency (1/s) that the integrator follows.
        """
        self.structure = scales.structure
        self.drive = scales.drive
        self._scales = scales
        self._values = values
        self._frequency = frequency
        found = self._coefficients(names=[], values=np.empty((0, 1)))
        self.params: Floats = np.concatenate(list(found.values()))[:, 0]
        self.handle = _make_handle(scales, {name: len(rows) for name, rows in found.items()})
        self.rows = signature_of(self.handle.dtype).rows
        self._rests: dict[str, Floats] = {}
        if len(found["sag"]):
            self._set_sag()

    def _set_sag(self) -> None:
        """Store how far (m) the constant loads move the stage in the all-zeros state."""
        structure = self.structure
        wells = in_wells(self.system, np.zeros((structure.cells, 1)))
        moved = np.nan_to_num(self.rests(["0" * structure.cells]) - wells)
        self.params[self.rows["sag"]] = structure.places[-1] @ moved[: structure.size]
        del self.system  # it was cached with no sag

    @cached_property
    def system(self) -> System:
        """What the functions in `equations` need to run on this chain."""
        return plain_system(self.handle, self.params)

    def rests(self, states: Sequence[str]) -> Floats:
        """Return where each of K states rests, as (S, K), with NaN if it has no equilibrium."""
        new = [state for state in set(states) if state not in self._rests]
        if new:
            bits = np.array([parse_state(state, self.structure.cells) for state in new]).T
            equilibria = at_equilibrium(self.system, bits)
            self._rests.update(zip(new, equilibria.T, strict=True))
        return np.array([self._rests[state] for state in states]).T

    def exist(self, states: Sequence[str]) -> NDArray[np.bool_]:
        """Return whether each of `states` has an equilibrium."""
        return np.isfinite(self.rests(states)[0])

    @property
    def tensions(self) -> Floats:
        """The tension (N) that constant loads put on each spring, if no coupling shares them."""
        structure, p, _ = self.system
        loads = np.zeros(structure.size)
        loads[: structure.free] = sum(p.gravity) * self._scales.masses
        loads[structure.driven] += sum(p.preload)
        return loads @ structure.places[:, : structure.cells]

    def no_equilibrium(self, state: str) -> str:
        """Return a message that says why `state` has no equilibrium."""
        cause = "the couplings and loads pull a cell out of its well"
        if not self.structure.has_closed_loops:  # otherwise the springs' tensions are not known
            for cell, part in enumerate(self._scales.parts):
                low, high = part.switching_fields
                tension = self.tensions[cell]
                is_flipped = tension <= low if state[cell] == "1" else tension >= high
                if not is_flipped:
                    continue
                cause = (
                    f"cell {cell + 1} bears {tension:.3g} N, and is bistable only from "
                    f"{low:.3g} to {high:.3g} N"
                )
                if self.structure.layout == "series":
                    cause += ": change the preload"
        return f"the state {state} has no equilibrium: {cause}"

    @cached_property
    def sensitivity(self) -> Floats:
        """The power of a random factor by which each of `params` errs on a bench: 1, -1 or 0.

        The wells of a truss or a curve are measured lengths, and do not err.
        """
        powers = np.zeros(len(self.params))
        for name in ("strength", "repulsion", *keys_with(SPREAD)):
            powers[self.rows[name]] = 1
        for name in ("delta0", "delta1"):
            powers[self.rows[name]] = [1 if law == CUBIC else 0 for law in self.structure.laws]
        powers[self.rows["inverse_mass"]] = -1
        return powers

    def takes(self, name: str) -> bool:
        """Return whether `variants` can change the parameter `name`."""
        return split_name(name)[0] in self._values

    def values_of(self, names: Sequence[str]) -> Floats:
        """Return the values of parameters such as "mass_2" or "lag". "mass" is the cells' mean."""
        values = []
        for name in names:
            key, cell = split_name(name)
            per_cell = self._values[key]
            values.append(np.mean(per_cell) if cell is None else per_cell[cell])
        return np.array(values)

    def variants(self, names: Sequence[str], values: Floats) -> Floats:
        """Return the `params` (P, K) of K chains whose parameters `names` have `values` (names, K).

        The variants have this chain's structure, so a term that is off stays off.
        """
        params = np.concatenate(list(self._coefficients(names, values).values()))
        params[self.rows["sag"]] = self.params[self.rows["sag"], None]
        return params

    def _coefficients(self, names: Sequence[str], values: Floats) -> dict[str, Floats]:
        """Return each coefficient (rows, K), with the parameters `names` set to `values`."""
        ones = np.ones(values.shape[1])
        table = {key: np.outer(per_cell, ones) for key, per_cell in self._values.items()}
        for name, row in zip(names, values, strict=True):
            key, cell = split_name(name)
            if cell is None:
                table[key][:] = row
            else:
                table[key][cell] = row
        found = coefficients(self._scales, table, self._frequency)
        for name, rows in found.items():
            if np.ndim(rows) != 2:  # all K variants share it
                found[name] = np.outer(rows, ones)
        return found
