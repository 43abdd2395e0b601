"""A chain of bistable springs, with its actuator and the meaning of "written"."""

import dataclasses
import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.physics.states import parse_state

MAX_SPRINGS = 64
MAX_STEPS = 100_000
MAX_SUBSTEPS = 10_000
MAX_HOLD_STEPS = 10_000_000

# Springs 1 to 4 are those of Jules, Michel, Douin and Lechenault.
_DELTA0 = (0.050, 0.040, 0.030, 0.055, 0.035, 0.045, 0.025, 0.050)
_DELTA1 = (0.050, 0.020, 0.045, 0.055, 0.040, 0.030, 0.050, 0.035)

# How far the fastest mode may turn in one substep, in radians.
_CHOSEN_TURN = 0.15  # when we choose the substeps
_ALLOWED_TURN = 0.3  # when the user does
_RESOLVED_TURN = 1.0  # in a chain pumped far past its usual swing


@dataclass(frozen=True)
class Chain:
    """`n` equal masses joined by bistable springs, pushed at the end away from the wall.

    | field | meaning | unit |
    |---|---|---|
    | `delta0`, `delta1` | bit 0 rests at `u = -delta0`, bit 1 at `u = +delta1`; they set `n` | m |
    | `eta` | viscous drag on each mass | kg/s |
    | `mass`, `stiffness` | `m` and `k`, with `F = -k u (u + delta0) (u - delta1)` | kg, N/m³ |
    | `max_force`, `dt` | the actuator's limit, and how long it holds each force | N, s |
    | `substeps` | RK4 steps per control step; by default 10, or more if the chain needs them | |
    | `max_steps` | control steps allowed for one write | |
    | `position_tolerance`, `velocity_tolerance` | the success rule | m, m/s |
    | `hold_time` | how long a written state must last without force | s |
    | `lengths` | the springs' lengths at `u = 0`, which shift positions only | m |
    """

    delta0: Sequence[float] = _DELTA0[:3]
    delta1: Sequence[float] = _DELTA1[:3]
    eta: float = 2.0
    mass: float = 1.0
    stiffness: float = 88.7
    max_force: float = 1.0
    dt: float = 0.1
    substeps: int | None = None
    max_steps: int = 200
    position_tolerance: float = 0.005
    velocity_tolerance: float = 0.01
    hold_time: float = 60.0
    lengths: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
        for name, values in (("delta1", self.delta1), ("lengths", self.lengths)):
            if values is not None and len(values) != self.n:
                raise InputError(
                    f"delta0 has {self.n} values and {name} has {len(values)}: "
                    "give one of each per spring"
                )
        if self.hold_time / self.dt > MAX_HOLD_STEPS:
            raise InputError(f"hold_time must be at most {MAX_HOLD_STEPS:,} times dt")
        if self.substeps is not None and self.substeps < (needed := self._needs(_ALLOWED_TURN)):
            raise InputError(
                f"this chain is too stiff or too light for substeps = {self.substeps}: "
                f"it needs at least {needed}, or leave substeps unset"
            )

    @classmethod
    def standard(cls, springs: int = 3, **settings: Any) -> "Chain":
        """The first `springs` (1 to 8) of the built-in springs, with any other `settings`."""
        n = whole("the number of built-in springs", springs, 1, len(_DELTA0))
        return cls(delta0=_DELTA0[:n], delta1=_DELTA1[:n]).replace(**settings)

    def replace(self, **settings: Any) -> "Chain":
        """A copy with some fields changed."""
        check_keys(settings)
        return dataclasses.replace(self, **settings)

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as JSON and TOML can store them."""
        fields = dataclasses.asdict(self).items()
        return {k: list(v) if isinstance(v, tuple) else v for k, v in fields if v is not None}

    @property
    def n(self) -> int:
        """The number of springs."""
        return len(self.delta0)

    def rest(self, state: str) -> NDArray[np.float64]:
        """The deformations (m) at which the bits of `state` rest."""
        return np.where(parse_state(state, self.n), self.delta1, np.negative(self.delta0))

    def positions(self, deformations: ArrayLike) -> NDArray[np.float64]:
        """The masses' distances (m) from the wall, for deformations of shape (..., n)."""
        return np.cumsum(np.asarray(deformations) + self.spring_lengths, axis=-1)

    def deformations(self, positions: ArrayLike) -> NDArray[np.float64]:
        """The inverse of `positions`."""
        return np.diff(positions, axis=-1, prepend=0.0) - self.spring_lengths

    @property
    def spring_lengths(self) -> NDArray[np.float64]:
        """`lengths`, or twice `delta0`, which is what the paper's springs have."""
        return 2 * np.array(self.delta0) if self.lengths is None else np.array(self.lengths)

    @property
    def parameters(self) -> NDArray[np.float64]:
        """The fields of `equations.Parameters`, end to end, as the kernels take them."""
        k, inverse_mass, eta = ([x] * self.n for x in (self.stiffness, 1 / self.mass, self.eta))
        return np.array([*k, *self.delta0, *self.delta1, *inverse_mass, *eta])

    @property
    def springs(self) -> tuple[int, ...]:
        """The springs' indices. Kernels are compiled for the length of this tuple."""
        return tuple(range(self.n))

    @property
    def start_margin(self) -> float:
        """How far (m) beyond its wells a random start may put a spring: 0.2 by default."""
        return 40 * self.position_tolerance

    @property
    def natural_damping(self) -> float:
        """The paper's scale `m^(1/2) k^(1/6) F_max^(1/3)` (kg/s), where drag rivals inertia."""
        return float(self.mass ** (1 / 2) * self.stiffness ** (1 / 6) * self.max_force ** (1 / 3))

    @cached_property
    def rk4_substeps(self) -> int:
        """The substeps in use: the user's, or enough for this chain."""
        return self.substeps or max(10, self._needs(_CHOSEN_TURN))

    @property
    def substep(self) -> float:
        """The length (s) of one RK4 step."""
        return self.dt / self.rk4_substeps

    @property
    def resolved_deformation(self) -> float:
        """The deformation (m) past which the springs are too stiff for the substeps."""
        return _RESOLVED_TURN / self.substep / self._frequency(1.0)

    def unresolved(self) -> InputError:
        """The error for a trajectory that went past `resolved_deformation`."""
        return InputError(
            f"a spring was driven past {self.resolved_deformation:.3g} m, which "
            f"{self.rk4_substeps} substeps cannot follow: set substeps to {4 * self.rk4_substeps}"
        )

    def _frequency(self, deformation: float) -> float:
        """The highest angular frequency of the chain, with every spring that far stretched."""
        return 2 * deformation * math.sqrt(3 * self.stiffness / self.mass)

    def _needs(self, turn: float) -> int:
        widest = max(*self.delta0, *self.delta1)
        # A sudden full force overshoots to where its work equals the quartic potential.
        overshoot = (4 * self.max_force / self.stiffness) ** (1 / 3)
        swing = widest + max(overshoot, min(self.start_margin, 10 * widest))
        needed = max(self._frequency(swing), self.eta / self.mass) * self.dt / turn
        if not needed <= MAX_SUBSTEPS:
            raise InputError(
                f"this chain is too stiff or too light for dt = {self.dt:g} s: it needs "
                f"{needed:.3g} substeps and the limit is {MAX_SUBSTEPS:,}, so shorten dt"
            )
        return max(1, math.ceil(needed))


def check_keys(settings: Mapping[str, Any]) -> None:
    """Refuse a name that is not a field of `Chain`."""
    known = [field.name for field in dataclasses.fields(Chain)]
    for key in settings:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
            raise InputError(f"unknown key {key!r}: {hint}")


def _checked(name: str, value: Any) -> Any:
    if name in ("delta0", "delta1", "lengths"):
        values = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(values, str | bytes) or not isinstance(values, Sequence):
            raise InputError(f"{name} must be a list with one length per spring, not {value!r}")
        whole(f"the number of springs in {name}", len(values), 1, MAX_SPRINGS)
        return tuple(real(f"{name} of spring {i}", x) for i, x in enumerate(values, 1))
    if name in ("substeps", "max_steps"):
        return whole(name, value, 1, MAX_SUBSTEPS if name == "substeps" else MAX_STEPS)
    return real(name, value, zero_ok=name == "eta")
