"""The chain of each copy in a batch, as it is described: that is, before a bench's errors."""

import zlib
from collections.abc import Sequence

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.envs import task
from gym_bistable.envs.observations import compiled_kind
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.stepping import Rules
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.equilibrium import at_equilibrium, in_wells
from gym_bistable.physics.model import plain_system
from gym_bistable.physics.states import Bits

_RULE = {name: row for row, name in enumerate(Rules._fields)}


class Described:
    """Its arrays have a column for each copy, or only one while all are `alike`.

    `numbers` are the `Rules` and the observation's frame. `reach` bounds a random start, `steps` is
    `max_steps`, and `checksums` tell the states of one chain from another's. All copies take as
    many `substeps` as the most demanding one needs.
    """

    def __init__(self, settings: Settings, width: int) -> None:
        self.settings, self.width, family = settings, width, settings.family
        self.chain = family.middle if family else settings.chain
        self.own: dict[int, Chain] = {}  # of the copies that were given one
        self._columns = [np.array(x, float)[:, None] for x in self._column(self.chain)]
        self.steps = np.full(width, self.chain.max_steps)
        if family:
            self._spread_out()
            self._needs[:] = np.transpose([_needs(x) for x in family.corners]).max(axis=1)[:, None]
            self.checksums[:] = zlib.crc32(repr(settings.vary).encode(), int(self.checksums[0, 0]))
        self._share_substeps()

    params = property(lambda self: self._columns[0])
    numbers = property(lambda self: self._columns[1])
    reach = property(lambda self: self._columns[2])
    checksums = property(lambda self: self._columns[3])
    _needs = property(lambda self: self._columns[4])

    @property
    def tolerances(self) -> Floats:
        """The success rule's bounds on deformation (m) and on velocity (m/s), in two rows."""
        first = _RULE["position_tolerance"]
        return self.numbers[first : first + 2]

    @property
    def alike(self) -> bool:
        return not (self.own or self.settings.vary)

    def _column(self, chain: Chain) -> tuple[Sequence[float] | Floats, ...]:
        s, model = self.settings, chain.model
        own = {"max_speed": model.drive.max_speed, "limit_weight": float(s.limit_penalty)}
        rules = [own[name] if name in own else getattr(chain, name) for name in Rules._fields]
        numbers = np.append(rules, task.observation_frame(chain, compiled_kind(s.observation)))
        physics = np.r_[model.params, chain.dt, chain.max_command, model.handle.view(float)]
        reach = chain.start_margin, task.START_SPEED * chain.velocity_tolerance
        return model.params, numbers, reach, [zlib.crc32(physics.tobytes())], _needs(chain)

    def _spread_out(self) -> None:
        self._columns = [np.tile(x, self.width // x.shape[1]) for x in self._columns]

    def _share_substeps(self) -> None:
        self.substeps, stiffening = int(self._needs[0].max()), self._needs[1]
        numbers = self.numbers
        numbers[_RULE["substep"]] = numbers[_RULE["dt"]] / self.substeps
        with np.errstate(divide="ignore"):
            numbers[_RULE["resolved_deformation"]] = 1 / (stiffening * numbers[_RULE["substep"]])

    def chain_of(self, j: int) -> Chain:
        """Of a family, this is its middle."""
        return self.own.get(j, self.chain)

    def assign(self, chains: dict[int, Chain]) -> None:
        """Give these copies chains of their own."""
        if self.settings.vary or self.settings.noise.needs_estimate:
            raise InputError(
                "with vary, delay or positions_only, the copies share one chain: give them all "
                "the same value in one call, or use SyncVectorEnv or DummyVecEnv"
            )
        handle = self.chain.model.handle
        for j, chain in chains.items():
            task.check_tolerances(chain)
            if chain.model.handle.dtype != handle.dtype or (chain.model.handle != handle).any():
                raise InputError(
                    f"the chain of copy {j} has other springs, terms or curves than the rest, so "
                    "they cannot share a batch: use SyncVectorEnv or DummyVecEnv"
                )
        self._spread_out()
        for j, chain in chains.items():
            for array, column in zip(self._columns, self._column(chain), strict=True):
                array[:, j] = column
            self.own[j], self.steps[j] = chain, chain.max_steps
        self._share_substeps()

    def vary(self, j: Indices, values: Floats) -> None:
        """The copies `j` become the family's members with these `values` (V, J)."""
        family, size = self.settings.family, self.chain.structure.size
        assert family is not None
        self.params[:, j] = params = family.params(values)
        for name, row in zip(family.names, values, strict=True):
            if name in ("max_force", "max_acceleration"):
                self.numbers[_RULE["max_command"], j] = row
        if compiled_kind(self.settings.observation) == "relative":
            frame, at = (
                self.numbers[len(_RULE) :].reshape(-1, size, self.width),
                self.chain.model.rows,
            )
            frame[task.ORIGIN_0][: self.chain.n, j] = -params[at["delta0"]]
            frame[task.ORIGIN_1][: self.chain.n, j] = params[at["delta1"]]

    def shifts(self, bits: Bits, j: Indices, params: Floats | None = None) -> Floats:
        """How far (S, J) loads hold the states `bits` from their wells. NaN has no equilibrium.

        `params` (P, J) are those of chains that err from the copies `j`.
        """
        if params is None and self.alike:
            return task.shifts(self.chain, bits)
        system = plain_system(
            self.chain.model.handle, self.params[:, j] if params is None else params
        )
        return at_equilibrium(system, bits) - in_wells(system, bits)


def _needs(chain: Chain) -> tuple[float, float]:
    """Its substeps, and how soon a stretched spring outruns them."""
    return chain.rk4_substeps, 1 / (chain.resolved_deformation * chain.substep)
