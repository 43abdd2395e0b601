"""A spring's law from a tester's file of force against extension."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError, whole
from gym_bistable.descriptions import snapping
from gym_bistable.descriptions.cycles import Cycle, split_cycles, whole_cycles
from gym_bistable.descriptions.profile import profile
from gym_bistable.files.flags import Choice
from gym_bistable.files.headings import FORCE, Field
from gym_bistable.files.sources import Source
from gym_bistable.files.table import Table, read_table
from gym_bistable.files.units import quantity
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.laws import Curve

_NAMES = (
    "extension|displacement|disp|deflection|deformation|elongation|travel|stroke|position|distance|"
    "deplacement|allongement|course|weg|standardweg|verformung|desplazamiento|spostamento"
)
_FIELDS = (
    Field("extension", "m", f"[xuzd]|{_NAMES}", f"{_NAMES}|crosshead", gaps=True),
    replace(FORCE, gaps=True),
)


class RefusedCurveError(InputError):
    """A table that was read, but gives no spring. It is kept, so that it can be drawn."""

    table: Table


@dataclass(frozen=True, eq=False, repr=False)
class Spring:
    """A measured spring: its smooth `curve`, and the data behind it, in the file's coordinate.

    `forces` (N) at `extensions` (m) are the file's, less `zero` and times `sign`. `loop` (N) is
    half the mean gap between loading and unloading, if the test has both. The law is that of
    `cycle` (from 1), of the test's `cycles`.
    """

    curve: Curve
    table: Table
    extensions: Floats
    forces: Floats
    zero: float
    sign: int
    loop: float | None
    cycle: int = 1
    cycles: int = 1
    _rows: slice = field(default_factory=lambda: slice(None))  # of that cycle

    @property
    def wells(self) -> tuple[float, float]:
        first, second = self.curve.wells
        return self.barrier + first, self.barrier + second

    @property
    def barrier(self) -> float:
        return self.curve.barrier

    @property
    def switching_fields(self) -> Floats:
        return self.curve.switching_fields

    @property
    def preload(self) -> tuple[float, float] | None:
        """The range of load (N) under which it is bistable, or None if it is so with no load."""
        low, high = self.switching_fields.tolist()
        return None if low < 0 < high else (low, high)

    @property
    def measured(self) -> tuple[float, float]:
        """The range of extension (m) that the law has from data."""
        low, high = self.curve.measured or ()
        return low, high

    @property
    def unmeasured_wells(self) -> list[int]:
        """The bits past whose wells there are next to no data."""
        (first, second), (low, high) = self.wells, self.measured
        margins = first - low, high - second
        return [bit for bit in (0, 1) if margins[bit] < 0.005 * (second - first)]

    @property
    def used(self) -> np.ndarray:
        """Which rows are of the chosen cycle, and in contact with the spring."""
        slack = 1e-3 * np.ptp(self.measured)
        low, high = self.measured
        x, used = self.extensions[self._rows], np.zeros(len(self.extensions), bool)
        used[self._rows] = (x >= low - slack) & (x <= high + slack)
        return used

    @property
    def residuals(self) -> Floats:
        """The data less the law (N), for each row."""
        return self.forces - self.curve.load(self.extensions - self.barrier)

    @property
    def residual(self) -> float:
        """Their root mean square (N), over the rows that are used."""
        return float(np.sqrt(np.mean(self.residuals[self.used] ** 2)))

    def in_mm(self, extension: float) -> str:
        """To about a thousandth of the wells' spacing."""
        places = max(0, -math.floor(math.log10(np.ptp(self.wells))) - 1)
        return f"{round(1e3 * extension, places) + 0.0:.{places}f}"

    def __repr__(self) -> str:
        return f"Spring({self.table.name}: {self.curve})"

    def to_dict(self) -> dict[str, Any]:
        return {
            "wells": list(self.wells),
            "barrier": self.barrier,
            "switching_fields": self.switching_fields.tolist(),
            "residual": self.residual,
            "measured": list(self.measured),
            "max_load": self.curve.largest_load,
            **{key: getattr(self, key) for key in ("zero", "sign", "loop", "cycle", "cycles")},
            "preload": list(self.preload) if self.preload else None,
            "columns": self.table.to_dict(),
        }


def read_spring(
    path: Source,
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
    zero: float | str | None = None,
    cycle: int | None = None,
) -> Spring:
    """The snapping spring whose test is in a table of force against extension.

    `columns` and `units`, such as "3,4" and "mm,N", overrule the header. `zero` is what the
    tester reads with no load (N); by default it is told from the start of the test. `cycle`
    counts from 1, and is by default the last whole one.
    """
    given = quantity("--zero", zero, "N")
    if not (given is None or (isinstance(given, int | float) and math.isfinite(given))):
        raise InputError(f"--zero must be a force, not {zero!r}")
    table = read_table(path, _FIELDS, columns, units, sheet)
    notes: list[str] = []
    try:
        spring = _spring(table, given, cycle, notes)
    except InputError as error:
        refusal = RefusedCurveError(f"{table.name}: {error}")
        refusal.table = table
        raise refusal from None
    for note in notes:
        warnings.warn(f"{table.name}: {note}", stacklevel=2)
    return spring


def _spring(table: Table, zero: float | None, cycle: int | None, notes: list[str]) -> Spring:
    """What it assumes or leaves out is added to `notes`."""
    x, f = _points(table, notes)
    cycles = split_cycles(x)
    numbers = whole_cycles(x, cycles)
    if cycle is None and (change := _change(x, f, cycles, numbers)):
        notes.append(f"took the last whole cycle, {numbers[-1]}; {change} (--cycle takes another)")
    cycle = numbers[-1] if cycle is None else whole("--cycle", cycle, 1, len(cycles))
    rows = np.concatenate(cycles[cycle - 1])

    snapping.check_saturation(x[rows], f[rows])
    data = profile(x, f, cycles[cycle - 1])
    sign = snapping.sign_of(data)
    if zero is None:  # later cycles may start under load, once the spring has taken a set
        start = profile(x, f, cycles[min(cycle, numbers[0]) - 1])
        level = sign * snapping.no_load(start.scaled(sign), x[0])
    else:
        level = zero
    data = snapping.in_contact(data.scaled(sign, level))
    curve = snapping.law(data)

    down, up = curve.switching_fields
    if sign < 0:
        notes.append(
            "force and extension count in opposite directions, so the force's sign was turned: "
            f"the file's peak is {level - max(down, up, key=abs):.3g} N"
        )
    if zero is None and abs(level) > 0.01 * min(abs(down), abs(up)):
        notes.append(
            f"the test starts at {level:.3g} N, which was taken for no load and subtracted "
            "(--zero 0 keeps it)"
        )
    if abs(least := min(down, up, key=abs)) < (doubt := snapping.doubt(data)):
        notes.append(
            f"it may not be bistable with no load: a switching force of {least:.2g} N cannot be "
            f"told from zero, within {doubt:.2g} N. A preload of {(down + up) / 2:.3g} N is safe"
        )
    chosen = slice(rows.min(), rows.max() + 1)
    forces = sign * (f - level)
    return Spring(curve, table, x, forces, level + 0.0, sign, data.loop, cycle, len(cycles), chosen)


def _points(table: Table, notes: list[str]) -> tuple[Floats, Floats]:
    """The extension and force of each row that has both."""
    full = np.isfinite(table.values["extension"] + table.values["force"])
    x, f = table.values["extension"][full], table.values["force"][full]
    if snapping.places(x) < snapping.FEWEST:
        raise InputError(f"a curve needs forces at {snapping.FEWEST} extensions or more")
    if not table.columns["extension"].stated and np.ptp(x) > 1:
        raise InputError(
            f"it gives no unit of extension, and {np.ptp(x):.3g} m is unlikely: "
            "give the units, as in --units mm,N"
        )
    if len(holes := np.flatnonzero(~full[: np.flatnonzero(full)[-1]])):
        notes.append(
            f"left out each row that lacks a value, {len(holes):,} in all, "
            f"from line {table.lines[holes[0]]}"
        )
    return x, f


def _change(x: Floats, f: Floats, cycles: list[Cycle], numbers: list[int]) -> str:
    """How far the first and the last but one of these cycles lie from the last, if that shows."""
    last, gaps = profile(x, f, cycles[numbers[-1] - 1]), {}
    for number in sorted({*numbers[:-1][:1], *numbers[-2:-1]}):
        other = profile(x, f, cycles[number - 1])
        between = np.interp(last.x, other.x, other.f, np.nan, np.nan) - last.f
        gaps[number] = np.sqrt(np.nanmean(between**2))
    if max(gaps.values(), default=0) <= max(3 * last.noise, 0.005 * np.ptp(last.f)):
        return ""
    return " and ".join(f"cycle {n} differs by {gap:.2g} N rms" for n, gap in gaps.items() if gap)
