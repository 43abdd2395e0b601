"""A spring's law from a tester's file of force against extension."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError, whole
from gym_bistable.descriptions import snapping
from gym_bistable.descriptions.cycles import Cycle, split_cycles, whole_cycles
from gym_bistable.descriptions.profile import Profile, profile
from gym_bistable.files.flags import Choice
from gym_bistable.files.headings import FORCE, Field
from gym_bistable.files.sources import Source
from gym_bistable.files.table import Table, read_table
from gym_bistable.files.units import quantity
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.laws import Curve

_EXTENSION_WORDS = (
    "extension|displacement|disp|deflection|deformation|elongation|travel|stroke|position|distance|"
    "deplacement|allongement|course|weg|standardweg|verformung|desplazamiento|spostamento"
)
_FIELDS = (
    Field(
        "extension", "m", f"[xuzd]|{_EXTENSION_WORDS}", f"{_EXTENSION_WORDS}|crosshead", gaps=True
    ),
    replace(FORCE, gaps=True),
)


class RefusedCurveError(InputError):
    """A table that was read, but gives no spring. The `table` is kept, so that it can be drawn."""

    table: Table


@dataclass(frozen=True, eq=False, repr=False)
class Spring:
    """A measured spring: its smooth law and the data behind it, in the file's own coordinate.

    Attributes:
        curve: The smooth law, which a `Cell` takes.
        table: The columns that were read.
        extensions: The extension of each row (m).
        forces: The force of each row (N), less `zero` and then times `sign`.
        zero: What the tester reads with no load (N).
        sign: -1 if the file counts force against extension, and otherwise 1.
        loop: Half the mean gap between loading and unloading (N), or None if the test lacks one.
        cycle: The cycle from which the law comes, counted from 1.
        cycles: How many cycles the test has.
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
        """The extensions (m) at which it rests in bit 0 and in bit 1."""
        first, second = self.curve.wells
        return self.barrier + first, self.barrier + second

    @property
    def barrier(self) -> float:
        """The extension (m) of the unstable equilibrium between the wells."""
        return self.curve.barrier

    @property
    def switching_fields(self) -> Floats:
        """The forces (N) at which it snaps to bit 0 and to bit 1."""
        return self.curve.switching_fields

    @property
    def preload(self) -> tuple[float, float] | None:
        """The range of load (N) under which it is bistable, or None if it is so with no load."""
        low, high = self.switching_fields.tolist()
        return None if low < 0 < high else (low, high)

    @property
    def measured(self) -> tuple[float, float]:
        """The range of extension (m) in which the law comes from data."""
        low, high = self.curve.measured or ()
        return low, high

    @property
    def unmeasured_wells(self) -> list[int]:
        """The bits past whose wells there are next to no data."""
        first, second = self.wells
        low, high = self.measured
        margins = first - low, high - second
        return [bit for bit in (0, 1) if margins[bit] < 0.005 * (second - first)]

    @property
    def used(self) -> NDArray[np.bool_]:
        """For each row, whether it is of the chosen cycle and in contact with the spring."""
        low, high = self.measured
        slack = 1e-3 * (high - low)
        extensions = self.extensions[self._rows]
        used = np.zeros(len(self.extensions), bool)
        used[self._rows] = (extensions >= low - slack) & (extensions <= high + slack)
        return used

    @property
    def residuals(self) -> Floats:
        """The data less the law (N), for each row."""
        return self.forces - self.curve.load(self.extensions - self.barrier)

    @property
    def residual(self) -> float:
        """The root mean square of the residuals (N), over the rows that are used."""
        return float(np.sqrt(np.mean(self.residuals[self.used] ** 2)))

    def in_mm(self, extension: float) -> str:
        """Write an extension in millimetres, to about a thousandth of the wells' spacing.

        Args:
            extension: In metres.

        Returns:
            The number alone, such as "12.70".
        """
        decimals = max(0, -math.floor(math.log10(np.ptp(self.wells))) - 1)
        return f"{round(1e3 * extension, decimals):z.{decimals}f}"

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON can store it."""
        return {
            "wells": list(self.wells),
            "barrier": self.barrier,
            "switching_fields": self.switching_fields.tolist(),
            "residual": self.residual,
            "measured": list(self.measured),
            "max_load": self.curve.largest_load,
            "zero": self.zero,
            "sign": self.sign,
            "loop": self.loop,
            "cycle": self.cycle,
            "cycles": self.cycles,
            "preload": list(self.preload) if self.preload else None,
            "columns": self.table.to_dict(),
        }

    def __repr__(self) -> str:
        return f"Spring({self.table.name}: {self.curve})"


def read_spring(
    path: Source,
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
    zero: float | str | None = None,
    cycle: int | None = None,
) -> Spring:
    """Find the law of a snapping spring from a test of force against extension.

    It warns of all that it assumes or leaves out.

    Args:
        path: A tester's export, as text or .xlsx; or a data frame, a dictionary or an array.
        columns: Overrules the header, as in "3,4" or "force=Load 2".
        units: Overrules the header, as in "mm,N" or "10mm/V,2N/V".
        sheet: A workbook's sheet, or one specimen of several.
        zero: What the tester reads with no load (N). By default, the start of the test tells.
        cycle: Which cycle to take, counted from 1. By default, the last whole one.

    Returns:
        The smooth law, with its wells, barrier and switching forces, and the data behind it.

    Raises:
        InputError: If the table cannot be read, or its curve is not that of a snapping spring.
    """
    no_load = quantity("--zero", zero, "N")
    if not (no_load is None or (isinstance(no_load, int | float) and math.isfinite(no_load))):
        raise InputError(f"--zero must be a force, not {zero!r}")
    table = read_table(path, _FIELDS, columns, units, sheet)
    notes: list[str] = []
    try:
        spring = _spring(table, no_load, cycle, notes)
    except InputError as error:
        refusal = RefusedCurveError(f"{table.name}: {error}")
        refusal.table = table
        raise refusal from None
    for note in notes:
        warnings.warn(f"{table.name}: {note}", stacklevel=2)
    return spring


def _spring(table: Table, zero: float | None, cycle: int | None, notes: list[str]) -> Spring:
    """Find the table's spring. What is assumed or left out joins `notes`."""
    x, f = _points(table, notes)
    cycles = split_cycles(x)
    whole_numbers = whole_cycles(x, cycles)
    if cycle is None:
        cycle = whole_numbers[-1]
        if change := _change_over_cycles(x, f, cycles, whole_numbers):
            notes.append(f"took the last whole cycle, {cycle}; {change} (--cycle takes another)")
    else:
        cycle = whole("--cycle", cycle, 1, len(cycles))
    rows = np.concatenate(cycles[cycle - 1])

    snapping.check_saturation(x[rows], f[rows])
    data = profile(x, f, cycles[cycle - 1])
    sign = snapping.sign_of(data)
    is_zero_given = zero is not None
    if zero is None:  # later cycles may start under load, once the spring has taken a set
        early = profile(x, f, cycles[min(cycle, whole_numbers[0]) - 1])
        zero = sign * snapping.no_load_reading(early.scaled(sign), start=x[0])
    data = snapping.in_contact(data.scaled(sign, zero))
    spring = Spring(
        curve=snapping.smooth_law(data),
        table=table,
        extensions=x,
        forces=sign * (f - zero),
        zero=zero + 0.0,  # -0.0 becomes 0.0
        sign=sign,
        loop=data.loop,
        cycle=cycle,
        cycles=len(cycles),
        _rows=slice(rows.min(), rows.max() + 1),
    )
    notes += _assumptions(spring, data, is_zero_given)
    return spring


def _assumptions(spring: Spring, data: Profile, is_zero_given: bool) -> list[str]:
    """Describe what was assumed of the force's sign and zero, and any doubt of bistability."""
    down, up = spring.switching_fields
    weaker, stronger = min(down, up, key=abs), max(down, up, key=abs)
    notes = []
    if spring.sign < 0:
        notes.append(
            "force and extension count in opposite directions, so the force's sign was turned: "
            f"the file's peak is {spring.zero - stronger:.3g} N"
        )
    if not is_zero_given and abs(spring.zero) > 0.01 * abs(weaker):
        notes.append(
            f"the test starts at {spring.zero:.3g} N, which was taken for no load and subtracted "
            "(--zero 0 keeps it)"
        )
    margin = snapping.sign_margin(data)
    if abs(weaker) < margin:
        notes.append(
            f"it may not be bistable with no load: a switching force of {weaker:.2g} N cannot be "
            f"told from zero, within {margin:.2g} N. A preload of {(down + up) / 2:.3g} N is safe"
        )
    return notes


def _points(table: Table, notes: list[str]) -> tuple[Floats, Floats]:
    """Return the extension and the force of each row that has both."""
    extensions, forces = table.values["extension"], table.values["force"]
    is_full = np.isfinite(extensions) & np.isfinite(forces)
    x, f = extensions[is_full], forces[is_full]
    if snapping.count_extensions(x) < snapping.FEWEST_EXTENSIONS:
        raise InputError(f"a curve needs forces at {snapping.FEWEST_EXTENSIONS} extensions or more")
    if not table.columns["extension"].stated and np.ptp(x) > 1:
        raise InputError(
            f"it gives no unit of extension, and {np.ptp(x):.3g} m is unlikely: "
            "give the units, as in --units mm,N"
        )
    last_full = np.flatnonzero(is_full)[-1]  # after it, another specimen's column may go on
    holes = np.flatnonzero(~is_full[:last_full])
    if len(holes):
        notes.append(
            f"left out each row that lacks a value, {len(holes):,} in all, "
            f"from line {table.lines[holes[0]]}"
        )
    return x, f


def _change_over_cycles(x: Floats, f: Floats, cycles: list[Cycle], numbers: list[int]) -> str:
    """Say how far the first and the last but one of these cycles lie from the last, if at all."""
    *earlier, last_number = numbers
    if not earlier:
        return ""
    last = profile(x, f, cycles[last_number - 1])
    gaps = {}
    for number in sorted({earlier[0], earlier[-1]}):
        other = profile(x, f, cycles[number - 1])
        differences = np.interp(last.x, other.x, other.f, left=np.nan, right=np.nan) - last.f
        gaps[number] = np.sqrt(np.nanmean(differences**2))
    if max(gaps.values()) <= max(3 * last.noise, 0.005 * np.ptp(last.f)):
        return ""
    return " and ".join(
        f"cycle {number} differs by {gap:.2g} N rms" for number, gap in gaps.items() if gap
    )
