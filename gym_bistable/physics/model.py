"""A chain as the kernels take it: arrays and numbers."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_bistable.physics.arithmetic import PIECES, TERMS, Floats, Number
from gym_bistable.physics.equations import Parameters, System, counts
from gym_bistable.physics.laws import Curve, Truss
from gym_bistable.physics.scales import Scales
from gym_bistable.physics.structure import CUBIC, CURVE, Structure

# The curves' tables, end to end. Its dtype bears the structure's name, which makes Numba compile
# and cache each kernel once for each structure, and costs nothing in a call.
Rig = NDArray[np.void]

_UNCERTAIN = ("strength", "eta", "friction", "dashpot", "coupling", "coupling_dashpot")


@cache
def rows(structure: Structure) -> dict[str, slice]:
    """Where each field of `Parameters` lies in an array of parameters."""
    sizes = counts(structure)
    ends = accumulate(sizes[name] for name in Parameters._fields)
    pairs = zip(Parameters._fields, ends, strict=True)
    return {name: slice(end - sizes[name], end) for name, end in pairs}


@cache
def _rig_type(structure: Structure) -> np.dtype[np.void]:
    return np.dtype([(structure.name, "f8", TERMS)])


def structure_of(dtype: Any) -> Structure:
    """Of a `Rig`, from its NumPy or Numba dtype."""
    (name,) = dtype.fields
    return Structure.named(name)


def system_of(structure: Structure, params: Any, table_at: Any) -> System:
    """`params` is a sequence of rows, and `table_at` gives the table that starts at a piece."""
    p = Parameters(**{name: params[span] for name, span in rows(structure).items()})
    starts = (PIECES * structure.laws[:i].count(CURVE) for i in range(structure.cells))
    return System(structure, p, [table_at(start) for start in starts])


def plain_system(rig: Rig, params: Floats) -> System:
    """For floats or arrays. `params` is one chain's, or has one chain in each column."""
    table = rig.view(float).reshape(-1, TERMS)
    values = params.tolist() if params.ndim == 1 else params
    return system_of(structure_of(rig.dtype), values, lambda i: table[i : i + PIECES])


@dataclass(frozen=True, eq=False)
class Model:
    """`params` holds the fields of `Parameters`, end to end."""

    structure: Structure
    rig: Rig
    params: Floats

    @cached_property
    def system(self) -> System:
        return plain_system(self.rig, self.params)

    @cached_property
    def sensitivity(self) -> Floats:
        """The power of a random factor by which each parameter errs on a bench: 1, -1 or 0.

        The wells of a truss or a curve are measured lengths, and do not err.
        """
        powers, at = np.zeros(len(self.params)), rows(self.structure)
        for name in _UNCERTAIN:
            powers[at[name]] = 1
        powers[at["delta0"]] = powers[at["delta1"]] = [x == CUBIC for x in self.structure.laws]
        powers[at["inverse_mass"]] = -1
        return powers


def slip(slowing: Floats, frequency: float) -> Floats:
    """Friction that slows a mass by `slowing` (m/s²) fades, so that the integrator can follow."""
    return np.maximum(slowing / (frequency or 1.0), 1e-30)


def servo_terms(lag: Number, ratio: Number) -> dict[str, Number]:
    natural = 2 * ratio / lag
    return {"servo_stiffness": natural**2, "servo_drag": 2 * ratio * natural}


def build_model(
    scales: Scales, travel: Any, servo: tuple[float, float] | None, frequency: float
) -> Model:
    """`servo` is a stage's lag (s) and damping ratio. `frequency` (1/s) is the chain's highest."""
    s, parts = scales.structure, scales.parts
    laws = [p.law for p in parts]
    values: dict[str, Any] = {
        name: [getattr(p, name) for p in parts]
        for name in ("eta", "friction", "dashpot", "coupling", "coupling_dashpot")
    }
    values |= {
        "strength": [p.scale * p.law.constants[0] for p in parts],
        "delta0": [-law.wells[0] for law in laws],
        "delta1": [law.wells[1] for law in laws],
        "inverse_mass": 1 / scales.masses,
        "slip": slip(np.array([p.friction / p.mass for p in parts]), frequency),
        "inverse_max_load": [1 / p.max_load for p in parts],
    }
    for kind, names in ((Truss, ("base", "bar")), (Curve, ("grid_start", "grid_density"))):
        pairs = [law.constants[-2:] if isinstance(law, kind) else (0, 0) for law in laws]
        values |= dict(zip(names, np.transpose(pairs), strict=True))
    if servo:
        values |= {name: [value] for name, value in servo_terms(*servo).items()}
    if s.limits:
        values |= _gauges(scales, travel) | {"quiet_energy": [_quiet_energy(scales)]}

    sizes = counts(s)
    params = np.concatenate([values[x][: sizes[x]] for x in Parameters._fields if sizes[x]])
    tables = [law.constants[1] for law in laws if isinstance(law, Curve)] or [np.zeros(TERMS)]
    return Model(s, np.concatenate(tables).ravel().view(_rig_type(s)), params.astype(float))


def _gauges(scales: Scales, travel: Any) -> dict[str, Floats]:
    s, parts = scales.structure, scales.parts
    rests = [p.law.wells for p in parts] + [(0.0, 0.0)] * s.couplings
    limits = [p.stroke for p in parts]
    limits += [(-p.coupling_stroke, p.coupling_stroke) for p in parts[: s.couplings]]
    if s.stage:
        low, high = travel or (-math.inf, math.inf)
        # The stage may rest anywhere, so its room is the whole way from the middle.
        middle = (low + high) / 2 if travel else 0.0
        rests += [(middle, middle), (0.0, 0.0)]
        limits += [(low, high), (-scales.max_speed, scales.max_speed)]
    rates = 1 / np.abs(np.subtract(limits, rests))
    names = ("low", "high", "low_rate", "high_rate")
    return dict(zip(names, [*np.transpose(rests), *rates.T], strict=True))


def _quiet_energy(scales: Scales) -> float:
    """Half the least that takes one link to a limit, which leaves room for a bench's errors."""
    energies = [math.inf]
    for p in scales.parts:
        for well, bound in zip(p.law.wells, p.bounds, strict=True):
            if math.isfinite(bound):
                energies.append(p.scale * float(p.law.energy(bound) - p.law.energy(well)))
    for p in scales.parts[: scales.structure.couplings]:
        energies.append(p.coupling * p.coupling_stroke**2 / 2)
    return min(energies) / 2
