"""What a fit may change, in the chain and in the records."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gym_bistable.fitting.priors import Unknown, camera_prior, chain_prior
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.bench_errors import RealChain, guessed_sides
from gym_bistable.physics.chain import TASK_SETTINGS, Chain
from gym_bistable.physics.parameters import CELL_KEYS, FITTED, PARAMETERS, PER_CELL, keys_with
from gym_bistable.physics.uncertainty import Errors, is_loss, parse_name

SERVO_KEYS = ("lag", "servo_damping")


@dataclass(frozen=True)
class Unknowns:
    """The N numbers to fit: the chain's parameters, the camera's scale, then the `triggers`.

    An array of `values` (N,) has them in that order. A stage's servo is among them only if some
    record has a command.

    Attributes:
        chain: The chain as it is described.
        triggers: For each record that has a drive, how late its tracks are.
        alike: Whether all cells share each value.
        keys: The chain's keys that may change.
        earlier: The errors that a fit to other records left, if there was one.
    """

    chain: Chain
    triggers: Sequence[Unknown] = ()
    alike: bool = False
    keys: Sequence[str] = tuple(keys_with(FITTED))
    earlier: Errors | None = None

    @cached_property
    def of_the_chain(self) -> list[str]:
        """The names of the chain's own unknowns, such as "mass_2", or "mass" if cells share it."""
        structure = self.chain.structure
        names = []
        for key in self.keys:
            if key in PER_CELL:
                names += self._names_of_cell_key(key)
        if structure.stage and not structure.is_ungrounded and "home_offset" in self.keys:
            names.append("home_offset")
        had_lag = self.earlier is not None and "lag" in self.earlier.names
        if structure.stage and (self.triggers or had_lag):
            names += [key for key in SERVO_KEYS if key in self.keys]
        return names

    def _names_of_cell_key(self, key: str) -> list[str]:
        cells = [cell for cell in range(self.chain.n) if self._can_fit(cell, key)]
        if self.alike and cells:
            return [key]
        return [f"{key}_{cell + 1}" for cell in cells]

    def _can_fit(self, cell: int, key: str) -> bool:
        """Return whether a cell has that key. It may have any loss, even one not described."""
        chain = self.chain
        owner = PARAMETERS[key].owner
        if owner == "shape":
            has_curve = bool(chain.as_cells[cell].curve)
            regions = ["rise", "fall", *guessed_sides(chain, cell)]
            return has_curve and key.partition("_")[0] in regions
        may_exist = is_loss(key) or bool(getattr(chain.parts[cell], key))
        return may_exist and cell in chain.structure.cells_of(owner)

    @cached_property
    def table(self) -> list[Unknown]:
        """Every unknown, with its prior."""
        values = self.chain.model.values_of(self.of_the_chain).tolist()
        of_the_chain = [
            chain_prior(self.chain, name, value)
            for name, value in zip(self.of_the_chain, values, strict=True)
        ]
        return [*of_the_chain, camera_prior(), *self.triggers]

    @cached_property
    def names(self) -> list[str]:
        """The name of every unknown."""
        return [unknown.name for unknown in self.table]

    def column(self, field: str) -> Floats:
        """Return one field of every `Unknown`, such as "error", as an array (N,)."""
        return np.array([getattr(unknown, field) for unknown in self.table])

    @property
    def start(self) -> Floats:
        """The values (N,) from which the search begins."""
        return self.column("before").clip(self.column("low"), self.column("high"))

    @property
    def scale_is_free(self) -> bool:
        """Whether all forces and masses could grow alike and leave the motion the same.

        They can under a stage, unless some force or mass is not fitted.
        """
        structure = self.chain.structure
        has_fixed_force = "magnets" in structure.terms or "preload" in structure.terms
        fits_masses_and_springs = "mass" in self.keys and "scale" in self.keys
        return structure.stage and fits_masses_and_springs and not has_fixed_force

    @cached_property
    def prior(self) -> Floats:
        """The covariance (N, N) before these records: an earlier fit's, where there was one."""
        covariance = np.diag(self.column("error") ** 2)
        if earlier := self.earlier:
            shared = [name for name in earlier.names if name in self.names]
            earlier_rows = [earlier.names.index(name) for name in shared]
            rows = [self.names.index(name) for name in shared]
            root = earlier.root[earlier_rows]
            covariance[np.ix_(rows, rows)] = root @ root.T
        return covariance

    @cached_property
    def full(self) -> Chain:
        """The chain with every term that a fit may need."""
        chain = RealChain.of(self.chain_with(self.start, curves={}))
        return chain.replace(lag=chain.dt) if chain.structure.stage else chain

    def cells_named(self, name: str) -> Sequence[int]:
        """Return the cells, counted from 0, to which a name such as "mass_2" or "mass" applies."""
        _, cell = parse_name(name)
        return range(self.chain.n) if cell is None else [cell]

    def chain_with(self, values: Floats, curves: Mapping[int, Mapping[str, Any]]) -> Chain:
        """Return the chain with these `values` in its cells.

        `curves` has the further changes of each cell whose curve is replaced. The new chain keeps
        the control step and the success rule, and chooses its substeps again.
        """
        changes = [dict(curves.get(cell, {})) for cell in range(self.chain.n)]
        for name, value in zip(self.of_the_chain, values.tolist(), strict=False):
            key, _ = parse_name(name)
            if key in CELL_KEYS:
                for cell in self.cells_named(name):
                    changes[cell][key] = value
        cells = [
            dataclasses.replace(described, **changed)
            for described, changed in zip(self.chain.as_cells, changes, strict=True)
        ]
        kept = {key: getattr(self.chain, key) for key in TASK_SETTINGS}
        return self.chain.replace(cells=cells, substeps=None, **kept)
