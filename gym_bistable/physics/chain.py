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
from gym_bistable.physics.cell import Cell, Part, plain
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

# The settings of the task, which are chosen to suit any chain unlike the paper's.
NUMERICAL = ("dt", "position_tolerance", "velocity_tolerance", "hold_time", "max_steps")


@dataclass(frozen=True, repr=False)
class Chain:
    """`n` masses and bistable springs, driven at one end. By default, the paper's.

    | field | meaning | unit |
    |---|---|---|
    | `delta0`, `delta1` | bit 0 rests at `u = -delta0`, bit 1 at `u = +delta1`; they set `n` | m |
    | `cells` | in their place, a `Cell` for each spring, the furthest from the drive first | |
    | `mass`, `eta`, `stiffness`, `friction`, ... | the defaults for every `Cell` | |
    | `layout` | "series", "mass-in-mass", "lattice" or "table" | |
    | `far_end` | of a lattice: "fixed" to the frame by a coupling, or "free" | |
    | `preload`, `gravity` | constant loads, toward the drive | N, m/s² |
    | `drive` | "force", on the last mass, or "stage", whose acceleration is commanded | |
    | `max_force` | the limit of a force, by default 1 | N |
    | `max_acceleration`, `max_speed`, `travel` | the limits of a stage | m/s², m/s, m |
    | `max_jerk` | how fast its acceleration may change, which the planners keep to | m/s³ |
    | `home_offset` | how far it stands from where it should | m |
    | `lag`, `servo_damping` | a stage's delay behind its command, and its damping ratio | s |
    | `lengths` | the springs' lengths at `u = 0`, by default `2 delta0` | m |
    | `no_crossing` | whether no spring may be compressed past that length | |
    | `dt`, `max_steps` | how long each command is held, and how many one write may take | s |
    | `substeps` | RK4 steps per control step; by default 10, or more if the chain needs them | |
    | `position_tolerance`, `velocity_tolerance` | the success rule | m, m/s |
    | `hold_time` | how long a written state must last once the drive has stopped | s |
    | `errors` | what `fit` left uncertain, from which bench trials and `sturdy` draw | |

    `dt`, the tolerances, `hold_time` and `max_steps` are the paper's unless you give them. With
    cells, a stage or inner masses they are chosen to suit instead, and `chosen` names them.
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
        values = {name: getattr(self, name) for name in KEYS}
        self._unset: tuple[str, ...]
        self._set(_unset=tuple(name for name, value in values.items() if value is UNSET))
        given = {} if self.cells is not None else {"delta0": _DELTA0[:3], "delta1": _DELTA1[:3]}
        for name, value in values.items():
            if value is not UNSET and (value is not None or name in _NEVER_NONE):
                given[name] = value
        self._set(**validation.checked_fields(given))
        validation.check_complete(self.parts, self.structure)
        if self.cells:
            self._describe_cells()
        self._choose_settings()
        if self.hold_time / self.dt > MAX_HOLD_STEPS:
            raise InputError(f"hold_time must be at most {MAX_HOLD_STEPS:,} times dt")
        if self.substeps is not None and self.substeps < (needed := self._needs(_ALLOWED_TURN)):
            raise InputError(
                f"this chain is too stiff or too light for substeps = {self.substeps}: "
                f"it needs at least {needed}, or leave substeps unset"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What was derived from the fields may come from another release, so it is left behind."""
        self._set(**{name: state[name] for name in KEYS if name in state})
        self._set(_unset=state.get("_unset", ()))

    def __deepcopy__(self, memo: object) -> "Chain":
        return self

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _describe_cells(self) -> None:
        """Fill the fields that the cells decide: the wells, and means where no default is used."""
        low, high = np.transpose([part.law.wells for part in self.parts])
        for name, wells in (("delta0", tuple((-low).tolist())), ("delta1", tuple(high.tolist()))):
            if getattr(self, name) not in (UNSET, wells):
                raise InputError(f"this chain has cells, so give {name} in each of them")
            self._set(**{name: wells})
        for name in ("eta", "mass"):
            if None not in (own := [getattr(cell, name) for cell in self.cells or ()]):
                self._set(**{name: float(np.mean(own))})

    def _choose_settings(self) -> None:
        scales = self.scales
        rules = {
            "dt": scales.dt,
            "position_tolerance": scales.position_tolerance,
            "velocity_tolerance": lambda: scales.velocity_tolerance(
                self.position_tolerance, self.dt
            ),
            "hold_time": lambda: float(f"{600 * self.dt:.3g}"),
            "max_steps": lambda: scales.max_steps(self.dt),
        }
        for name, rule in rules.items():
            if name in self._unset:
                self._set(**{name: rule() if name in self.chosen else PARAMETERS[name].default})

    @property
    def chosen(self) -> list[str]:
        """The settings that were chosen to suit this chain."""
        papers = not self.cells and (self.layout, self.drive) == ("series", "force")
        return [] if papers else [name for name in NUMERICAL if name in self._unset]

    @classmethod
    def standard(cls, springs: int = 3, **settings: Any) -> "Chain":
        """The first `springs` (1 to 8) of the built-in springs, with any other `settings`."""
        n = whole("the number of built-in springs", springs, 1, BUILT_IN_SPRINGS)
        return cls(delta0=_DELTA0[:n], delta1=_DELTA1[:n]).replace(**settings)

    def replace(self, **settings: Any) -> "Chain":
        """A copy with some fields changed. A cell's key changes in every cell.

        What was chosen to suit the chain is chosen again.
        """
        check_keys(settings, KEYS)
        changes = dict.fromkeys(self._unset, UNSET)
        if self.cells or settings.get("cells"):
            changes |= {"delta0": UNSET, "delta1": UNSET}
        if self.cells and "cells" not in settings:
            common = dict.fromkeys(settings.keys() & SHARED_KEYS)
            changes["cells"] = [dataclasses.replace(cell, **common) for cell in self.cells]
        return dataclasses.replace(self, **changes | settings)

    def pinned(self) -> "Chain":
        """An equal chain, whose copies keep its step, its tolerances and its `max_steps`."""
        return dataclasses.replace(self) if self.chosen else self

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as JSON and TOML can store them."""
        values = {name: getattr(self, name) for name in KEYS}
        later = ("layout", "drive", "no_crossing")  # which a file of version 1 must not have
        unused = {name for name in later if values[name] == getattr(Chain, name)}
        if self.cells:
            unused |= {"delta0", "delta1"}
            unused |= set() if any(cell.delta0 for cell in self.cells) else {"stiffness"}
        if self.errors:
            values["errors"] = self.errors.to_dict()
        return plain({k: v for k, v in values.items() if v is not None and k not in unused})

    @property
    def format(self) -> int:
        """The oldest version of our files that can hold this chain."""
        keys = {*self.to_dict(), *(key for cell in self.cells or () for key in cell.given())}
        formats = [PARAMETERS[key].format if key in PARAMETERS else 2 for key in keys]
        formats += [3] * any(part.bias for part in self.parts)
        formats += [self.errors.format] if self.errors else []
        return max(LAYOUTS[self.layout].format, *formats)

    def __repr__(self) -> str:
        fields = (f"{name}={getattr(self, name)!r}" for name in self.to_dict())
        return f"Chain({', '.join(fields)})"

    @property
    def as_cells(self) -> Sequence[Cell]:
        """`cells`, or the cells that `delta0` and `delta1` stand for."""
        if self.cells:
            return self.cells
        return [Cell(delta0=a, delta1=b) for a, b in zip(self.delta0, self.delta1, strict=True)]

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """Each cell, with the chain's defaults filled in."""
        defaults = {k: v for k in SHARED_KEYS if (v := getattr(self, k)) is not None}
        return validation.parts_of(self.as_cells, defaults, self.lengths, self.no_crossing)

    def _values(self, key: str) -> list[Any]:
        """One for each cell, or the chain's own."""
        if key in CELL_KEYS:
            return [getattr(part, key) for part in self.parts]
        if key in SHAPE_KEYS:
            return [PARAMETERS[key].default] * self.n
        return [getattr(self, key) or PARAMETERS[key].default]

    def _terms(self) -> list[str]:
        optional = keys_with(OPTIONAL)
        terms = [key for key in optional if {*self._values(key)} != {PARAMETERS[key].default}]
        has_biasing_force = any(key in terms for key in biasing_keys())
        if has_biasing_force or any(part.bias for part in self.parts):
            terms.append("bias")
        if self.drive == "stage":
            terms.append("stage")
        limits = [x for p in self.parts for x in (*p.stroke, p.max_load, *p.coupling_bounds)]
        if self.travel or self.max_speed or any(map(math.isfinite, limits)):
            terms.append("limits")
        return terms

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.layout, "".join(p.law.letter for p in self.parts), (*self._terms(),))

    @cached_property
    def scales(self) -> Scales:
        drive: Drive = ForceDrive(self.max_command)
        if self.structure.stage:
            drive = StageDrive(self.max_command, self.max_speed or math.inf, self.travel)
        return Scales(self.structure, self.parts, drive)

    @cached_property
    def model(self) -> Model:
        """The chain as the kernels take it."""
        keys = *keys_with(TERM), *keys_with(FITTED), "max_load"
        values = {key: self._values(key) for key in keys}
        strengths = [part.law.constants[0] for part in self.parts]
        values |= {"stiffness": strengths, "delta0": [*self.delta0], "delta1": [*self.delta1]}
        return Model(self.scales, values, self.frequency)

    @property
    def n(self) -> int:
        """The number of springs."""
        return len(self.parts)

    @property
    def springs(self) -> tuple[int, ...]:
        """The springs' indices."""
        return tuple(range(self.n))

    @property
    def parameters(self) -> Floats:
        """The paper's model as (5 n,): each spring's `k`, `delta0`, `delta1`, `1 / m` and `eta`."""
        if not is_paper_model(self):
            raise AttributeError("only the paper's kind of chain has parameters: use to_dict")
        k, inverse_mass, eta = ([x] * self.n for x in (self.stiffness, 1 / self.mass, self.eta))
        return np.array([*k, *self.delta0, *self.delta1, *inverse_mass, *eta])

    @property
    def max_command(self) -> float:
        """The limit of the force (N), or of the stage's acceleration (m/s²)."""
        return self.max_acceleration or self.max_force

    def rest(self, state: str) -> Floats:
        """The deformations (m) at which the bits of `state` rest, under any loads."""
        parse_state(state, self.n)
        if not self.model.exist([state])[0]:
            raise InputError(self.model.no_equilibrium(state))
        return self.model.rests([state])[: self.n, 0]

    def positions(self, deformations: ArrayLike) -> Floats:
        """In series, the masses' distances (m) from the wall, for deformations (..., n)."""
        return np.cumsum(np.asarray(deformations) + self.spring_lengths, axis=-1)

    def deformations(self, positions: ArrayLike) -> Floats:
        """The inverse of `positions`."""
        return np.diff(positions, axis=-1, prepend=0.0) - self.spring_lengths

    @property
    def spring_lengths(self) -> Floats:
        """`lengths`, or twice `delta0`, which is what the paper's springs have."""
        return 2 * np.array(self.delta0) if self.lengths is None else np.array(self.lengths)

    @property
    def start_margin(self) -> float:
        """How far (m) beyond its wells a random start may put a spring: 0.2 by default."""
        s = self.structure
        return 0.0 if s.limits or s.stage or s.loaded else 40 * self.position_tolerance

    @property
    def natural_damping(self) -> float:
        """Where drag rivals inertia (kg/s): the paper's `m^(1/2) k^(1/6) F_max^(1/3)`."""
        return self.scales.natural_damping

    @cached_property
    def rk4_substeps(self) -> int:
        """The substeps in use: the user's, or enough for this chain."""
        return self.substeps or max(10, self._needs(_CHOSEN_TURN))

    @property
    def substep(self) -> float:
        """The length (s) of one RK4 step."""
        return self.dt / self.rk4_substeps

    @cached_property
    def rough_substeps(self) -> int:
        """Enough for a first guess, or for a gradient."""
        return max(3, self.rk4_substeps // 3)

    @property
    def resolved_deformation(self) -> float:
        """The deformation (m) past which the springs are too stiff for the substeps."""
        stiffening = self.scales.stiffening
        return _RESOLVED_TURN / self.substep / stiffening if stiffening else math.inf

    def unresolved(self) -> InputError:
        """The error for a trajectory that went past `resolved_deformation`."""
        return InputError(
            f"a spring was driven past {self.resolved_deformation:.3g} m, which "
            f"{self.rk4_substeps} substeps cannot follow: set substeps to {4 * self.rk4_substeps}"
        )

    @cached_property
    def frequency(self) -> float:
        """The highest angular frequency (1/s) that the substeps must follow."""
        return self.scales.highest_frequency(self.start_margin)

    def _needs(self, turn: float) -> int:
        ratio = self.servo_damping or 1.0
        servo = ratio * max(ratio, 1.0) / self.lag if self.lag else 0.0  # it need only be stable
        needed = max(self.frequency, self.scales.damping_rate, servo) * self.dt / turn
        if not needed <= MAX_SUBSTEPS:
            raise InputError(
                f"this chain is too stiff or too light for dt = {self.dt:g} s: it needs "
                f"{needed:.3g} substeps and the limit is {MAX_SUBSTEPS:,}, so shorten dt"
            )
        return max(1, math.ceil(needed))


KEYS = tuple(x.name for x in dataclasses.fields(Chain))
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
    """Refuse what a program gave in a chain's place, such as its file's name. None passes."""
    if not isinstance(chain, Chain | None):
        raise InputError(f"chain must be a Chain, such as load_chain gives, not {chain!r:.60}")
