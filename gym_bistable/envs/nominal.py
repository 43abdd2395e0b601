"""The nominal chain of each copy in a batch: as it is described, before a bench's errors."""

import zlib
from collections.abc import Mapping

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.envs import task
from gym_bistable.envs.observations import compiled_kind
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.stepping import Rules
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Bits
from gym_bistable.simulation.rests import modelled_shifts, true_shifts

_ROW_OF_RULE = {name: row for row, name in enumerate(Rules._fields)}


class NominalChains:
    """The numbers of each copy's nominal chain.

    Each two-dimensional array has a column for each copy, or only one while all are `alike`.

    Attributes:
        chain: The chain that the copies share. With `vary`, it is the middle of the family.
        own: The chains of the copies that were given one of their own.
        params: The numbers of the equations.
        numbers: The `Rules` of a step, and then the observation's frame.
        reach: How far past its wells (m), and how fast (m/s), a random start may be.
        checksums: They tell the snapshots of one chain from another's.
        max_steps: (width,), the length of each copy's episodes.
        substeps: As many as the most demanding copy needs. All copies take that many.
    """

    params: Floats
    numbers: Floats
    reach: Floats
    checksums: Floats
    _demands: Floats

    def __init__(self, settings: Settings, width: int) -> None:
        family = settings.family
        self.settings = settings
        self.chain = family.middle if family else settings.chain
        self.own: dict[int, Chain] = {}
        self.max_steps = np.full(width, self.chain.max_steps)
        self._width = width
        columns = self._columns_of(self.chain)
        self._array_names = list(columns)
        for name, column in columns.items():
            setattr(self, name, column[:, None].copy())
        if family:
            self._give_each_copy_a_column()
            self._demands[:] = np.max([_demands_of(x) for x in family.corners], axis=0)[:, None]
            self.checksums[:] = zlib.crc32(repr(settings.vary).encode(), int(self.checksums[0, 0]))
        self._share_substeps()

    @property
    def alike(self) -> bool:
        """Whether all copies have the same nominal chain."""
        return not (self.own or self.settings.vary)

    @property
    def tolerances(self) -> Floats:
        """The success rule's bounds on deformation (m) and on velocity (m/s), in two rows."""
        first = _ROW_OF_RULE["position_tolerance"]
        return self.numbers[first : first + 2]

    @property
    def dt(self) -> Floats:
        """Each copy's control step (s), or one for them all."""
        return self.numbers[_ROW_OF_RULE["dt"]]

    def chain_of(self, copy: int) -> Chain:
        """Return a copy's chain. With `vary`, this is the middle of the family."""
        return self.own.get(copy, self.chain)

    def params_of(self, copies: Indices) -> Floats:
        """Return the `params` of these copies, or one column if all are alike."""
        return self.params if self.alike else self.params[:, copies]

    def shifts(self, bits: Bits, copies: Indices) -> Floats:
        """Return how far (S, J) loads hold the states `bits` from their wells, or else NaN."""
        if self.alike:
            return modelled_shifts(self.chain, bits)
        return true_shifts(self.chain.model.handle, self.params[:, copies], bits)

    def assign(self, chains: Mapping[int, Chain]) -> None:
        """Give these copies chains of their own."""
        if self.settings.vary or self.settings.noise.needs_estimate:
            raise InputError(
                "with vary, delay or positions_only, the copies share one chain: give them all "
                "the same value in one call, or use SyncVectorEnv or DummyVecEnv"
            )
        # A handle's dtype stands for the equations' terms, and its data for any measured curves.
        handle = self.chain.model.handle
        for copy, chain in chains.items():
            task.check_tolerances(chain)
            if chain.model.handle.dtype != handle.dtype or (chain.model.handle != handle).any():
                raise InputError(
                    f"the chain of copy {copy} has other springs, terms or curves than the rest, "
                    "so they cannot share a batch: use SyncVectorEnv or DummyVecEnv"
                )
        self._give_each_copy_a_column()
        for copy, chain in chains.items():
            for name, column in self._columns_of(chain).items():
                getattr(self, name)[:, copy] = column
            self.own[copy] = chain
            self.max_steps[copy] = chain.max_steps
        self._share_substeps()

    def vary(self, copies: Indices, values: Floats) -> None:
        """Make these copies the family's members with the `values` (V, J)."""
        family, chain = self.settings.family, self.chain
        assert family is not None
        params = family.params(values)
        self.params[:, copies] = params
        for name, row in zip(family.names, values, strict=True):
            if name in ("max_force", "max_acceleration"):
                self.numbers[_ROW_OF_RULE["max_command"], copies] = row
        if compiled_kind(self.settings.observation) == "relative":
            frame = self.numbers[len(Rules._fields) :].reshape(task.FRAME_ROWS, -1, self._width)
            frame[task.ORIGIN_0][: chain.n, copies] = -params[chain.model.rows["delta0"]]
            frame[task.ORIGIN_1][: chain.n, copies] = params[chain.model.rows["delta1"]]

    def _columns_of(self, chain: Chain) -> dict[str, Floats]:
        """Return one chain's column of each array."""
        model = chain.model
        rules = Rules(
            dt=chain.dt,
            substep=chain.substep,
            max_command=chain.max_command,
            max_speed=model.drive.max_speed,
            position_tolerance=chain.position_tolerance,
            velocity_tolerance=chain.velocity_tolerance,
            resolved_deformation=chain.resolved_deformation,
            limit_weight=float(self.settings.limit_penalty),
        )
        frame = task.observation_frame(chain, compiled_kind(self.settings.observation))
        physics = np.r_[model.params, chain.dt, chain.max_command, model.handle.view(float)]
        return {
            "params": model.params,
            "numbers": np.append(rules, frame),
            "reach": np.array([chain.start_margin, task.START_SPEED * chain.velocity_tolerance]),
            "checksums": np.array([zlib.crc32(physics.tobytes())], float),
            "_demands": _demands_of(chain),
        }

    def _give_each_copy_a_column(self) -> None:
        for name in self._array_names:
            array = getattr(self, name)
            setattr(self, name, np.tile(array, self._width // array.shape[1]))

    def _share_substeps(self) -> None:
        needed_substeps, stiffening = self._demands
        self.substeps = int(needed_substeps.max())
        substep = self.numbers[_ROW_OF_RULE["dt"]] / self.substeps
        self.numbers[_ROW_OF_RULE["substep"]] = substep
        with np.errstate(divide="ignore"):  # only cubic springs stiffen
            self.numbers[_ROW_OF_RULE["resolved_deformation"]] = 1 / (stiffening * substep)


def _demands_of(chain: Chain) -> Floats:
    """Return the substeps that a chain needs, and how soon a stretched spring outruns them."""
    return np.array([chain.rk4_substeps, 1 / (chain.resolved_deformation * chain.substep)])
