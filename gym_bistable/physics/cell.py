"""One bit of a chain: its spring, its masses, its losses and its limits."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError, check_keys
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.laws import Cubic, Curve, Extrema, Law, Magnets, Truss
from gym_bistable.physics.parameters import CELL_KEYS, PARAMETERS, checked

_LAW_KEYS = ("curve", "extrema", "truss", "stiffness", "delta0", "delta1")


@dataclass(frozen=True)
class Cell:
    """One bit of a `Chain`: a bistable spring, with its mass, its losses and its limits.

    Give the spring's law of force in exactly one way: as `curve`, as `extrema`, as `truss`, or as
    `delta0` and `delta1` for the paper's cubic. Any other argument that you leave as None takes the
    chain's value.

    A cell is immutable. All units are SI, but for the angle of a truss. Each argument is also an
    attribute.

    Args:
        curve: A measured law, such as `read_spring(path).curve`. It can also be a dict with the
            lists "extensions" (m) and "forces" (N), of 5 to 300 points.
        truss: A von Mises truss, which is two elastic bars that snap through. Give a dict with
            each bar's axial "stiffness" (N/m), its "length" (m), and the "angle" (degrees) by
            which it leans at rest.
        delta0: For a cubic spring, the distance (m) from the barrier to the well of bit 0.
        delta1: For a cubic spring, the distance (m) from the barrier to the well of bit 1.
        stiffness: For a cubic spring, the `k` (N/m³) in its force `-k u (u + delta0) (u - delta1)`,
            where `u` is the deformation from the barrier.
        scale: A factor on the spring's force, whatever its law. The default is 1.
        mass: The cell's mass (kg). In the "mass-in-mass" layout, this is the carrier's.
        eta: The viscous drag (kg/s) on that mass.
        friction: The dry friction (N) on that mass.
        dashpot: The viscous damping (kg/s) across the spring.
        max_load: The largest elastic force (N) that the spring may bear beyond either well. If the
            chain has none either, a `curve` is limited to the larger force at its two ends.
        stroke: The lowest and highest extension (m) that the spring may have. For `curve` and
            `extrema` they are in the same coordinate as the law. Otherwise they count from the
            barrier.
        inner_mass: In the "mass-in-mass" layout, the mass (kg) that the spring holds inside the
            carrier.
        coupling: The stiffness (N/m) of the linear spring, or *coupling*, that joins this cell to
            the next one toward the drive. The "series" layout has no couplings.
        coupling_dashpot: The viscous damping (kg/s) across that coupling.
        coupling_stroke: How far (m) that coupling may be stretched or compressed.
        extrema: A law drawn through four points. Give a dict with "wells", the two extensions (m)
            at rest, and with the "peak" and the "trough" of the force between them, each as a
            pair of extension (m) and force (N).
        loop: Half the height (N) of the spring's hysteresis loop, which acts as dry friction
            across the spring.
        magnets: In a lattice or a table, magnets that repel the next cell toward the drive with
            `force * (gap / spacing) ** -exponent`. Give a dict with "force" (N), "spacing" (m)
            and "exponent".

    Raises:
        InputError: If the spring has no law or several, or if a value is out of range.

    Example:
        A cubic spring and a truss in series. The truss has its own mass, and the cubic spring
        takes the chain's:

        >>> from gym_bistable import Cell, Chain
        >>> cubic = Cell(delta0=0.01, delta1=0.02, stiffness=1e6)
        >>> truss = Cell(truss={"stiffness": 500, "length": 0.04, "angle": 30}, mass=0.2)
        >>> chain = Chain(cells=[cubic, truss], mass=0.1, max_force=5.0)
        >>> chain.rest("01").round(3).tolist()
        [-0.01, 0.02]
    """

    curve: Curve | None = None
    truss: Truss | None = None
    delta0: float | None = None
    delta1: float | None = None
    stiffness: float | None = None
    scale: float | None = None
    mass: float | None = None
    eta: float | None = None
    friction: float | None = None
    dashpot: float | None = None
    max_load: float | None = None
    stroke: Sequence[float] | None = None
    inner_mass: float | None = None
    coupling: float | None = None
    coupling_dashpot: float | None = None
    coupling_stroke: float | None = None
    extrema: Extrema | None = None
    loop: float | None = None
    magnets: Magnets | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            object.__setattr__(self, name, checked(name, value))
        given = self.given()
        laws: list[str] = [key for key in ("curve", "extrema", "truss") if key in given]
        cubic_keys = [key for key in ("delta0", "delta1", "stiffness") if key in given]
        if cubic_keys:
            laws.append(cubic_keys[0])
        if len(laws) > 1:
            raise InputError(f"a spring has one law, but this one has {' and '.join(laws)}")
        if not (self.curve or self.extrema or self.truss or (self.delta0 and self.delta1)):
            raise InputError("a spring needs a curve, extrema, a truss, or both delta0 and delta1")

    @classmethod
    def of(cls, value: object) -> "Cell":
        """Convert a dict of arguments to a cell.

        Args:
            value: A mapping such as `to_dict` returns, or a `Cell`, which is returned as it is.

        Returns:
            The cell.

        Raises:
            InputError: If `value` is neither, or has an unknown key or an invalid value.
        """
        if isinstance(value, Cell):
            return value
        if not isinstance(value, Mapping):
            raise InputError(f"a cell is a table of keys, not {value!r}")
        check_keys(value, cls.__dataclass_fields__)
        return cls(**value)

    def given(self) -> dict[str, Any]:
        """Collect what this cell sets for itself, and does not leave to the chain.

        Returns:
            The arguments that are not None, by name.
        """
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {name: value for name, value in values.items() if value is not None}

    def to_dict(self) -> dict[str, Any]:
        """Convert the cell to plain data, which JSON and TOML can store.

        Returns:
            The arguments that are not None, by name, as numbers, lists and dicts. `Cell.of`
            rebuilds the cell from them.
        """
        return plain(self.given())


class ResolvedCell(SimpleNamespace):
    """A cell with nothing left to defaults: its spring's `law`, and a value for every other key.

    A limit that is not set is infinite, and `stroke` counts from the barrier.
    """

    law: Law

    @classmethod
    def of(cls, cell: Cell, defaults: Mapping[str, Any]) -> "ResolvedCell":
        """Resolve `cell`, taking what it lacks from the chain's `defaults` or from `PARAMETERS`."""
        given = {**defaults, **cell.given()}
        law = _law_of(given)
        values = {key: PARAMETERS[key].default for key in CELL_KEYS}
        if cell.curve:
            values["max_load"] = cell.curve.largest_load
        values.update({key: value for key, value in given.items() if key not in _LAW_KEYS})
        if "stroke" in given:
            values["stroke"] = _stroke_from_barrier(given["stroke"], law)
        return cls(law=law, **values)

    @property
    def spacing(self) -> float:
        """The distance (m) from one well to the other."""
        return self.law.wells[1] - self.law.wells[0]

    @property
    def switching_fields(self) -> Floats:
        """The steady forces `(F-, F+)` (N) that flip the spring to 0, and to 1."""
        return self.scale * self.law.switching_fields

    def load(self, u: ArrayLike) -> Floats:
        """Return the tension (N) that holds the spring at the deformation `u` (m)."""
        return self.scale * self.law.load(u)

    def slope(self, u: ArrayLike) -> Floats:
        """Return the spring's stiffness (N/m) at the deformation `u` (m)."""
        step = 1e-5 * self.spacing
        return (self.load(np.add(u, step)) - self.load(np.subtract(u, step))) / (2 * step)

    @property
    def bias(self) -> float:
        """The tension (N) in the middle of a bistable range that excludes zero; otherwise 0."""
        return self.scale * self.law.bias

    def reach(self, load: float, about: float = 0.0) -> Floats:
        """Return the two deformations (m), one beyond each well, at which the spring bears `load`.

        The tension (N) is `about - load` at the first, and `about + load` at the second.
        """
        distances = self.spacing * np.geomspace(1e-6, 1e4, 4000)
        ends = []
        for sign, well in zip((-1, 1), self.law.wells, strict=True):
            u = well + sign * distances
            outward_loads = sign * (self.load(u) - about)
            rising_loads = np.maximum.accumulate(outward_loads)  # as `interp` requires
            ends.append(np.interp(load, rising_loads, u))
        return np.array(ends)

    @property
    def has_limits(self) -> bool:
        """Whether the spring or the coupling has a limit of extension or of load."""
        limits = [*self.stroke, self.max_load, *self.coupling_bounds]
        return any(math.isfinite(limit) for limit in limits)

    @property
    def coupling_bounds(self) -> tuple[float, float]:
        """The lowest and highest extension (m) of its coupling."""
        compression = self.coupling_stroke
        if self.magnets:
            compression = min(compression, (1 - Magnets.CLOSEST) * self.magnets.spacing)
        return -compression, self.coupling_stroke

    def coupling_stiffness(self, gap: float) -> float:
        """Return the coupling's stiffness (N/m), with any magnets `gap` spacings apart."""
        return self.coupling + (self.magnets.stiffness(gap) if self.magnets else 0.0)

    @cached_property
    def bounds(self) -> Floats:
        """The lowest and highest deformation (m) that break neither `stroke` nor `max_load`."""
        low, high = self.reach(self.max_load) if self.max_load < math.inf else self.stroke
        return np.array([max(low, self.stroke[0]), min(high, self.stroke[1])])


def _law_of(given: Mapping[str, Any]) -> Law:
    """Return the spring's law, from whichever of a cell's keys describe it."""
    if "curve" in given:
        return given["curve"]
    if "extrema" in given:
        return given["extrema"].curve
    if "truss" in given:
        return given["truss"]
    return Cubic(stiffness=given["stiffness"], delta0=given["delta0"], delta1=given["delta1"])


def _stroke_from_barrier(stroke: Sequence[float], law: Law) -> tuple[float, float]:
    """Shift `stroke` (m) from the law's own coordinate, and check that it includes both wells."""
    low, high = stroke
    wells = np.add(law.wells, law.barrier)
    if not low < wells[0] < wells[1] < high:
        raise InputError(
            f"stroke = [{low:g}, {high:g}] excludes a well: "
            f"they are at {wells[0]:.4g} and {wells[1]:.4g} m"
        )
    return low - law.barrier, high - law.barrier


def plain(value: Any) -> Any:
    """Convert `value` to lists, dicts and numbers, which JSON, YAML and TOML can store."""
    if isinstance(value, Cell):
        return value.to_dict()
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    return value


Part = ResolvedCell  # the name in chains that releases 0.2 and 0.3 have pickled
