"""A chain of bistable springs, with its drive, its limits and the meaning of "written"."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError, check_keys, whole
from gym_bistable.physics import validation
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.cell import Cell, ResolvedCell, plain
from gym_bistable.physics.drive import Drive, ForceDrive, StageDrive
from gym_bistable.physics.laws import Magnets
from gym_bistable.physics.layouts import LAYOUTS
from gym_bistable.physics.model import Model
from gym_bistable.physics.parameters import (
    CELL_KEYS,
    FITTED,
    MAX_SUBSTEPS,
    OPTIONAL,
    PARAMETERS,
    SHAPE_KEYS,
    SHARED_KEYS,
    TERM,
    biasing_keys,
    keys_with,
)
from gym_bistable.physics.scales import Scales
from gym_bistable.physics.states import parse_state
from gym_bistable.physics.structure import Structure
from gym_bistable.physics.uncertainty import Errors
from gym_bistable.physics.validation import UNSET

MAX_HOLD_STEPS = 10_000_000

# Springs 1 to 4 are those of Jules, Michel, Douin and Lechenault.
_DELTA0 = (0.050, 0.040, 0.030, 0.055, 0.035, 0.045, 0.025, 0.050)
_DELTA1 = (0.050, 0.020, 0.045, 0.055, 0.040, 0.030, 0.050, 0.035)

BUILT_IN_SPRINGS = len(_DELTA0)

# How far the fastest mode may turn in one substep, in radians.
_CHOSEN_TURN = 0.15  # when we choose the substeps
_ALLOWED_TURN = 0.3  # when the user does
_RESOLVED_TURN = 1.0  # in a chain pumped far past its usual swing

_MIN_SUBSTEPS = 10  # when we choose them
_HOLD_STEPS = 600  # the control steps in a `hold_time` that we choose, as in the paper
_START_MARGIN = 40  # in position tolerances

# The settings of the task, which are chosen to suit any chain unlike the paper's.
TASK_SETTINGS = ("dt", "position_tolerance", "velocity_tolerance", "hold_time", "max_steps")


@dataclass(frozen=True, repr=False)
class Chain:
    """A chain of masses and bistable springs, driven at one end. Each spring stores one bit.

    A spring has two stable positions, its *wells*, with an energy barrier between them. Its
    *deformation* `u` is measured from that barrier: bit 0 rests at `u = -delta0`, and bit 1 at
    `u = +delta1`. A *state* is a string such as "010", which starts with the spring furthest from
    the drive. To *write* a state is to bring the chain to rest in it, by means of the drive alone.

    `Chain()` is the chain of the paper (arXiv:2205.03471): three springs in series, with the force
    `-stiffness u (u + delta0) (u - delta1)`, between a wall and a mass on which a force acts. To
    describe your own rig, give a `Cell` for each spring, or read a file with `load_chain`.

    A chain is immutable: `replace` makes a changed copy. All units are SI. Each argument is also an
    attribute. One that `Cell` has too, such as `mass`, applies to the cells that do not set it.

    Five arguments define the task: `dt`, `max_steps`, `hold_time` and the two tolerances. Their
    defaults below are the paper's. A chain with `cells`, a stage or another layout gets defaults
    that suit its own scales instead, and `chosen` lists them.

    Args:
        delta0: For each cubic spring, the distance (m) from its barrier to the well of bit 0.
            The length of this list, from 1 to 64, is the number of springs.
        delta1: For each cubic spring, the distance (m) from its barrier to the well of bit 1.
        eta: The viscous drag (kg/s) on each mass.
        mass: The mass (kg) of each cell.
        stiffness: The coefficient `k` (N/m³) of the cubic springs.
        max_force: The largest force (N) that a force drive can apply. The default is 1.
        dt: The control step (s), for which each command is held. The default is 0.1.
        substeps: The number of Runge-Kutta (RK4) steps in a control step. The default is 10, or
            more if the chain is stiff or light.
        max_steps: The number of control steps that one write may take. The default is 200.
        position_tolerance: How near (m) to rest each spring must be for a state to count as
            written. The default is 0.005.
        velocity_tolerance: How slow (m/s) each mass must be for a state to count as written.
            The default is 0.01.
        hold_time: How long (s) a written state must last after the drive has stopped. The default
            is 60.
        lengths: In series, the length (m) of each spring at `u = 0`. The default is `2 * delta0`.
        layout: How the masses are joined. In "series", each spring joins a mass to the one before
            it, or to the wall. In "mass-in-mass", each spring holds a mass inside a carrier, and
            couplings join the carriers. In "lattice", each spring holds a mass to a fixed frame,
            and couplings join the masses. In "table", each spring holds a mass to the stage.
        drive: What a command is. With "force", it is the force (N) on the last mass. With "stage",
            it is the acceleration (m/s²) of a motorised stage, which moves as it is told.
        max_acceleration: The largest acceleration (m/s²) of the stage. A stage requires it.
        max_speed: The largest speed (m/s) of the stage. By default there is no limit.
        travel: The lowest and highest position (m) of the stage, counted from where it rests when
            all bits are 0. By default there is no limit.
        lag: The delay (s) of the stage behind its command. By default there is none.
        servo_damping: The damping ratio of a stage that has a `lag`. The default is 1.
        no_crossing: In series, whether compressing a spring to zero length breaks a limit.
        friction: The dry friction (N) on each mass. By default there is none.
        dashpot: The viscous damping (kg/s) across each spring. By default there is none.
        max_load: The largest elastic force (N) that a spring may bear beyond either well.
        stroke: The lowest and highest extension (m) that a spring may have. See `Cell`.
        inner_mass: The mass (kg) inside each carrier. The "mass-in-mass" layout requires it.
        coupling: The stiffness (N/m) of the linear spring, or *coupling*, between neighbouring
            cells. The "series" layout has no couplings.
        coupling_dashpot: The viscous damping (kg/s) across each coupling.
        coupling_stroke: How far (m) a coupling may be stretched or compressed.
        cells: A `Cell` for each spring, in place of `delta0` and `delta1`. The cell furthest from
            the drive comes first.
        errors: The uncertainty that `fit` left in the parameters. Bench tests and robust planning
            draw from it.
        loop: Half the height (N) of each spring's hysteresis loop. By default there is none.
        magnets: The magnets that repel neighbouring cells of a lattice or a table. See `Cell`.
        far_end: Whether the first mass of a lattice is "fixed" to the frame by a coupling, which
            is the default, or "free".
        preload: In series, a constant tension (N) at the driven end.
        gravity: The component (m/s²) of gravity along the chain, positive toward the drive.
        max_jerk: How fast (m/s³) the planners may change the acceleration of the stage.
        home_offset: How far (m) the stage stands from where it should.

    Raises:
        InputError: If a value is out of range, does not apply to this layout or drive, or is
            required and missing, or if the chain is too stiff for `dt` and `substeps`.

    Example:
        The paper's chain, and where its springs rest in the state "101":

        >>> from gym_bistable import Chain
        >>> chain = Chain()
        >>> chain.n
        3
        >>> chain.rest("101").tolist()
        [0.05, -0.04, 0.045]

        Two springs of your own, moved by a stage:

        >>> rig = Chain(
        ...     delta0=[0.010, 0.012],
        ...     delta1=[0.010, 0.008],
        ...     stiffness=2e6,
        ...     mass=0.05,
        ...     eta=0.1,
        ...     drive="stage",
        ...     max_acceleration=20.0,
        ... )
        >>> rig.chosen
        ['dt', 'position_tolerance', 'velocity_tolerance', 'hold_time', 'max_steps']
    """

    delta0: Sequence[float] = UNSET
    delta1: Sequence[float] = UNSET
    eta: float = 2.0
    mass: float = 1.0
    stiffness: float = 88.7
    max_force: float = UNSET
    dt: float = UNSET
    substeps: int | None = None
    max_steps: int = UNSET
    position_tolerance: float = UNSET
    velocity_tolerance: float = UNSET
    hold_time: float = UNSET
    lengths: Sequence[float] | None = None
    _: dataclasses.KW_ONLY
    layout: str = "series"
    drive: str = "force"
    max_acceleration: float | None = None
    max_speed: float | None = None
    travel: Sequence[float] | None = None
    lag: float | None = None
    servo_damping: float | None = None
    no_crossing: bool = False
    friction: float | None = None
    dashpot: float | None = None
    max_load: float | None = None
    stroke: Sequence[float] | None = None
    inner_mass: float | None = None
    coupling: float | None = None
    coupling_dashpot: float | None = None
    coupling_stroke: float | None = None
    cells: Sequence[Cell] | None = None
    errors: Errors | None = None
    loop: float | None = None
    magnets: Magnets | None = None
    far_end: str | None = None
    preload: float | None = None
    gravity: float | None = None
    max_jerk: float | None = None
    home_offset: float | None = None

    def __post_init__(self) -> None:
        self._unset: tuple[str, ...]  # the fields that were left for the chain to fill in
        self._set(_unset=tuple(name for name in KEYS if getattr(self, name) is UNSET))
        self._set(**validation.checked_fields(self._given_fields()))
        validation.check_complete(self.parts, self.structure)
        if self.cells:
            self._copy_fields_from_cells()
        self._choose_settings()
        self._check_time_steps()

    def _given_fields(self) -> dict[str, Any]:
        """Return the fields that have a value, with the paper's springs if there are no others."""
        given: dict[str, Any] = {}
        if self.cells is None:
            given = {"delta0": _DELTA0[:3], "delta1": _DELTA1[:3]}
        for name in KEYS:
            value = getattr(self, name)
            is_omitted = value is UNSET or (value is None and name not in _NEVER_NONE)
            if not is_omitted:
                given[name] = value
        return given

    def _check_time_steps(self) -> None:
        """Refuse a `hold_time` that is too long to simulate, and too few `substeps`."""
        if self.hold_time / self.dt > MAX_HOLD_STEPS:
            raise InputError(f"hold_time must be at most {MAX_HOLD_STEPS:,} times dt")
        if self.substeps is None:
            return
        needed = self._substeps_needed(_ALLOWED_TURN)
        if self.substeps < needed:
            raise InputError(
                f"this chain is too stiff or too light for substeps = {self.substeps}: "
                f"it needs at least {needed}, or leave substeps unset"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle only the fields, since cached values may come from another release."""
        self._set(**{name: state[name] for name in KEYS if name in state})
        self._set(_unset=state.get("_unset", ()))

    def __deepcopy__(self, memo: object) -> "Chain":
        return self  # it is immutable

    def _set(self, **values: Any) -> None:
        """Assign attributes, although the dataclass is frozen."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _copy_fields_from_cells(self) -> None:
        """Set `delta0` and `delta1` from the cells, and `eta` and `mass` if every cell has one."""
        low, high = np.transpose([part.law.wells for part in self.parts])
        distances = {"delta0": tuple((-low).tolist()), "delta1": tuple(high.tolist())}
        for name, from_cells in distances.items():
            if getattr(self, name) not in (UNSET, from_cells):
                raise InputError(f"this chain has cells, so give {name} in each of them")
        self._set(**distances)
        for name in ("eta", "mass"):
            values = [getattr(cell, name) for cell in self.cells or ()]
            if None not in values:
                self._set(**{name: float(np.mean(values))})

    def _choose_settings(self) -> None:
        """Fill in the task's unset settings: the paper's values, or ones that suit this chain."""
        chosen = self.chosen
        for name in TASK_SETTINGS:
            if name in self._unset and name not in chosen:
                self._set(**{name: PARAMETERS[name].default})
        if "dt" in chosen:
            self._set(dt=self.scales.dt())
        if "position_tolerance" in chosen:
            self._set(position_tolerance=self.scales.position_tolerance())
        if "velocity_tolerance" in chosen:
            speed = self.scales.velocity_tolerance(self.position_tolerance, self.dt)
            self._set(velocity_tolerance=speed)
        if "hold_time" in chosen:
            self._set(hold_time=float(f"{_HOLD_STEPS * self.dt:.3g}"))
        if "max_steps" in chosen:
            self._set(max_steps=self.scales.max_steps(self.dt))

    @property
    def chosen(self) -> list[str]:
        """The names of the settings, such as "dt", that were chosen to suit this chain."""
        uses_paper_settings = not self.cells and self.layout == "series" and self.drive == "force"
        if uses_paper_settings:
            return []
        return [name for name in TASK_SETTINGS if name in self._unset]

    @classmethod
    def standard(cls, springs: int = 3, **settings: Any) -> "Chain":
        """Build a chain from the built-in cubic springs, of which the first four are the paper's.

        Args:
            springs: The number of springs, from 1 to 8.
            **settings: Any other arguments of `Chain`.

        Returns:
            The chain of the first `springs` built-in springs.

        Raises:
            InputError: If `springs` is out of range, or a setting is unknown or invalid.

        Example:
            >>> from gym_bistable import Chain
            >>> Chain.standard(4, eta=1.0).delta0
            (0.05, 0.04, 0.03, 0.055)
        """
        n = whole("the number of built-in springs", springs, 1, BUILT_IN_SPRINGS)
        return cls(delta0=_DELTA0[:n], delta1=_DELTA1[:n]).replace(**settings)

    def replace(self, **settings: Any) -> "Chain":
        """Return a copy of the chain with some settings changed.

        The settings in `chosen` are chosen again, to suit the copy. To keep them, use `pinned`.

        Args:
            **settings: Any arguments of `Chain`. One that cells have too, such as `mass`, changes
                in every cell, even in those that set their own.

        Returns:
            The new chain.

        Raises:
            InputError: If a setting is unknown or invalid.

        Example:
            >>> from gym_bistable import Chain
            >>> Chain().replace(eta=4.0).eta
            4.0
        """
        check_keys(settings, KEYS)
        changes = dict.fromkeys(self._unset, UNSET)
        if self.cells or settings.get("cells"):
            changes |= {"delta0": UNSET, "delta1": UNSET}
        if self.cells and "cells" not in settings:
            # A cell whose own value is None takes the chain's.
            cleared = {key: None for key in settings if key in SHARED_KEYS}
            changes["cells"] = [dataclasses.replace(cell, **cleared) for cell in self.cells]
        changes.update(settings)
        return dataclasses.replace(self, **changes)

    def pinned(self) -> "Chain":
        """Fix the settings in `chosen`, so that `replace` does not choose them again.

        Returns:
            An equal chain, whose copies keep its `dt`, tolerances, `hold_time` and `max_steps`.
        """
        return dataclasses.replace(self) if self.chosen else self

    def to_dict(self) -> dict[str, Any]:
        """Convert the chain to plain data, which JSON and TOML can store.

        Returns:
            The arguments that have a value, by name. `Chain(**chain.to_dict())` rebuilds the chain.
        """
        omitted = set()
        # A file of format 1 cannot have these keys, so they are left out at their defaults.
        for name in ("layout", "drive", "no_crossing"):
            if getattr(self, name) == getattr(Chain, name):
                omitted.add(name)
        if self.cells:
            omitted |= {"delta0", "delta1"}
            has_cubic_spring = any(cell.delta0 for cell in self.cells)
            if not has_cubic_spring:
                omitted.add("stiffness")
        values = {name: getattr(self, name) for name in KEYS if name not in omitted}
        if self.errors:
            values["errors"] = self.errors.to_dict()
        return plain({name: value for name, value in values.items() if value is not None})

    @property
    def format(self) -> int:
        """The oldest version of the file format that can store this chain."""
        keys = set(self.to_dict())
        for cell in self.cells or ():
            keys.update(cell.given())
        # The keys that `PARAMETERS` lacks, "cells" and "errors", need format 2.
        formats = [PARAMETERS[key].format if key in PARAMETERS else 2 for key in keys]
        formats.append(LAYOUTS[self.layout].format)
        if any(part.bias for part in self.parts):
            formats.append(3)
        if self.errors:
            formats.append(self.errors.format)
        return max(formats)

    def __repr__(self) -> str:
        fields = (f"{name}={getattr(self, name)!r}" for name in self.to_dict())
        return f"Chain({', '.join(fields)})"

    @property
    def as_cells(self) -> Sequence[Cell]:
        """A `Cell` for each spring, even if the chain was given as `delta0` and `delta1`."""
        if self.cells:
            return self.cells
        wells = zip(self.delta0, self.delta1, strict=True)
        return [Cell(delta0=delta0, delta1=delta1) for delta0, delta1 in wells]

    @cached_property
    def parts(self) -> tuple[ResolvedCell, ...]:
        """Each cell, with the chain's defaults filled in."""
        shared = {key: getattr(self, key) for key in SHARED_KEYS}
        defaults = {key: value for key, value in shared.items() if value is not None}
        return validation.parts_of(self.as_cells, defaults, self.lengths, self.no_crossing)

    def _values(self, key: str) -> list[Any]:
        """Return a parameter's value in each cell, or a list of one if it is the chain's own."""
        if key in CELL_KEYS:
            return [getattr(part, key) for part in self.parts]
        if key in SHAPE_KEYS:
            return [PARAMETERS[key].default] * self.n
        return [getattr(self, key) or PARAMETERS[key].default]

    def _terms(self) -> list[str]:
        """List the optional terms that this chain's equations need, for `Structure.terms`."""
        terms = []
        for key in keys_with(OPTIONAL):
            if any(value != PARAMETERS[key].default for value in self._values(key)):
                terms.append(key)
        has_biasing_force = any(key in terms for key in biasing_keys())
        if has_biasing_force or any(part.bias for part in self.parts):
            terms.append("bias")
        if self.drive == "stage":
            terms.append("stage")
        if self.travel or self.max_speed or any(part.has_limits for part in self.parts):
            terms.append("limits")
        return terms

    @cached_property
    def structure(self) -> Structure:
        """The form of the equations of motion: the layout, the springs' laws and the terms."""
        laws = "".join(part.law.letter for part in self.parts)
        return Structure(layout=self.layout, laws=laws, terms=tuple(self._terms()))

    @cached_property
    def scales(self) -> Scales:
        """The chain's typical forces, times and frequencies."""
        drive: Drive = ForceDrive(self.max_command)
        if self.structure.stage:
            drive = StageDrive(self.max_command, self.max_speed or math.inf, self.travel)
        return Scales(self.structure, self.parts, drive)

    @cached_property
    def model(self) -> Model:
        """The chain's numbers, packed for the compiled simulation."""
        keys = [*keys_with(TERM), *keys_with(FITTED), "max_load"]
        values = {key: self._values(key) for key in keys}
        values["stiffness"] = [part.law.constants[0] for part in self.parts]
        values["delta0"] = list(self.delta0)
        values["delta1"] = list(self.delta1)
        return Model(self.scales, values, self.frequency)

    @property
    def n(self) -> int:
        """The number of springs."""
        return len(self.parts)

    @property
    def springs(self) -> tuple[int, ...]:
        """The indices of the springs, from 0 to `n - 1`."""
        return tuple(range(self.n))

    @property
    def parameters(self) -> Floats:
        """The paper's model as an array (5 n,): `n` each of k, delta0, delta1, 1 / mass and eta.

        Raises:
            AttributeError: If the chain has anything that the paper's lacks. Use `to_dict` then.
        """
        if not is_paper_model(self):
            raise AttributeError("only the paper's kind of chain has parameters: use to_dict")
        stiffnesses = np.full(self.n, self.stiffness)
        inverse_masses = np.full(self.n, 1 / self.mass)
        drags = np.full(self.n, self.eta)
        return np.concatenate([stiffnesses, self.delta0, self.delta1, inverse_masses, drags])

    @property
    def max_command(self) -> float:
        """The largest force (N) of the drive, or the largest acceleration (m/s²) of a stage."""
        return self.max_acceleration or self.max_force

    def rest(self, state: str) -> Floats:
        """Find where the springs rest in a state, under any constant loads.

        Args:
            state: One bit for each spring, such as "010".

        Returns:
            The deformation (m) of each spring from its barrier, of shape (n,).

        Raises:
            InputError: If `state` is not a string of `n` bits, or if loads or couplings leave it
                without an equilibrium.
        """
        parse_state(state, self.n)
        if not self.model.exist([state])[0]:
            raise InputError(self.model.no_equilibrium(state))
        return self.model.rests([state])[: self.n, 0]

    def positions(self, deformations: ArrayLike) -> Floats:
        """Convert the deformations of springs in series to the positions of their masses.

        Args:
            deformations: The deformation (m) of each spring from its barrier, of shape (..., n).

        Returns:
            The distance (m) of each mass from the wall, of the same shape.

        Example:
            >>> from gym_bistable import Chain
            >>> chain = Chain()
            >>> chain.positions(chain.rest("000")).round(3).tolist()
            [0.05, 0.09, 0.12]
        """
        return np.cumsum(np.asarray(deformations) + self.spring_lengths, axis=-1)

    def deformations(self, positions: ArrayLike) -> Floats:
        """Convert the positions of masses in series to the deformations of their springs.

        Args:
            positions: The distance (m) of each mass from the wall, of shape (..., n).

        Returns:
            The deformation (m) of each spring from its barrier, of the same shape.
        """
        return np.diff(positions, axis=-1, prepend=0.0) - self.spring_lengths

    @property
    def spring_lengths(self) -> Floats:
        """The length (m) of each spring at `u = 0`, of shape (n,): `lengths`, or `2 * delta0`."""
        return 2 * np.array(self.delta0) if self.lengths is None else np.array(self.lengths)

    @property
    def start_margin(self) -> float:
        """How far (m) beyond its wells a random start may put a spring: 0.2 in the paper."""
        structure = self.structure
        if structure.limits or structure.stage or structure.has_shifted_equilibria:
            return 0.0
        return _START_MARGIN * self.position_tolerance

    @property
    def natural_damping(self) -> float:
        """The `eta` (kg/s) at which drag rivals inertia: `m^(1/2) k^(1/6) F^(1/3)` in the paper."""
        return self.scales.natural_damping

    @cached_property
    def rk4_substeps(self) -> int:
        """The number of RK4 steps in a control step: `substeps`, or enough for this chain."""
        return self.substeps or max(_MIN_SUBSTEPS, self._substeps_needed(_CHOSEN_TURN))

    @property
    def substep(self) -> float:
        """The length (s) of one RK4 step."""
        return self.dt / self.rk4_substeps

    @cached_property
    def rough_substeps(self) -> int:
        """A smaller number of substeps, which is enough for a first guess or for a gradient."""
        return max(3, self.rk4_substeps // 3)

    @property
    def resolved_deformation(self) -> float:
        """The deformation (m) past which the springs are too stiff for the substeps."""
        stiffening = self.scales.stiffening
        return _RESOLVED_TURN / self.substep / stiffening if stiffening else math.inf

    def unresolved(self) -> InputError:
        """Build the error for a simulation in which a spring went past `resolved_deformation`.

        Returns:
            An error for the caller to raise, which says how many substeps to use.
        """
        return InputError(
            f"a spring was driven past {self.resolved_deformation:.3g} m, which "
            f"{self.rk4_substeps} substeps cannot follow: set substeps to {4 * self.rk4_substeps}"
        )

    @cached_property
    def frequency(self) -> float:
        """The highest angular frequency (1/s) that the substeps must follow."""
        return self.scales.highest_frequency(self.start_margin)

    def _substeps_needed(self, turn: float) -> int:
        """Count the substeps for the fastest motion to advance at most `turn` radians in each."""
        servo_rate = 0.0
        if self.lag:
            # This understates the servo's rate, since its integration need only be stable.
            damping_ratio = self.servo_damping or 1.0
            servo_rate = damping_ratio * max(damping_ratio, 1.0) / self.lag
        fastest_rate = max(self.frequency, self.scales.damping_rate, servo_rate)
        needed = fastest_rate * self.dt / turn
        if not needed <= MAX_SUBSTEPS:  # true of NaN too
            raise InputError(
                f"this chain is too stiff or too light for dt = {self.dt:g} s: it needs "
                f"{needed:.3g} substeps and the limit is {MAX_SUBSTEPS:,}, so shorten dt"
            )
        return max(1, math.ceil(needed))


KEYS = tuple(field.name for field in dataclasses.fields(Chain))
# For these fields None is an invalid value. For the others it means "not given".
_NEVER_NONE = [name for name in KEYS if getattr(Chain, name) is not None and name != "max_force"]


def is_paper_model(chain: Chain) -> bool:
    """Return whether `chain` is the paper's kind: cubic springs in series, with only viscous drag.

    A key whose value switches its term off, such as `friction=0`, makes no difference.
    """
    return not chain.cells and chain.layout == "series" and not chain.structure.terms


def effective_fields(chain: Chain) -> dict[str, Any]:
    """Return `chain.to_dict()` without the keys whose terms are off, such as `friction=0`."""
    unused = [key for key in keys_with(OPTIONAL) if key not in chain.structure.terms]
    fields = chain.to_dict()
    for table in (fields, *fields.get("cells", ())):
        for key in unused:
            table.pop(key, None)
    return fields


def check_chain(chain: object) -> None:
    """Refuse anything but a `Chain` or None, such as the name of a chain's file."""
    if not isinstance(chain, Chain | None):
        raise InputError(
            f"chain must be a Chain, such as load_chain gives, not {chain!r:.60}. "
            "Pass any other argument, such as an agent, by its name."
        )
