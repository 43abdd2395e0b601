"""Which column contains each wanted quantity, and in which unit: by the flags, or by the header."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from string import digits

from gym_bistable.common.errors import InputError
from gym_bistable.files.flags import flagged_scale
from gym_bistable.files.headings import (
    COUNTS,
    OWN_NAME,
    TELLING_WORD,
    USUAL_NAME,
    Field,
    plain,
    split_unit,
)
from gym_bistable.files.layout import Cells, TableLayout, cell_at, split
from gym_bistable.files.units import is_unit

_GENERIC_NAME = re.compile(r"(?:ch|channel|col|column|value|data|y)? ?\d*")
_PART_NAME = re.compile(r"(?:track|trajectory|particle|specimen)(?: id| no| number)?")
# A line above the table, such as "Units: lbF" or "Travel Unit, in".
_UNIT_SETTING = re.compile(
    r'[#%/\s"]*([^\W\d]\w*(?: \w+)?[ _])?units?"?\s*[:=,;|\t][\s",;]*([^\s",;|]+)[\s",;|]*',
    re.IGNORECASE,
)
_MOST_LISTED = 12  # columns in a message


class MissingColumnError(InputError):
    """The table has no column for a quantity."""


class ColumnUnitError(InputError):
    """The table has every column, but one of them is in a unit that cannot be used."""


@dataclass(frozen=True)
class Column:
    """The column of a table from which one quantity was read.

    Attributes:
        number: Its place, counted from 1.
        heading: Its name in the header, or "" if it has none.
        unit: The unit of its figures.
        scale: How many SI units one of those is.
        doubt: What had to be assumed about the column, or "" if nothing.
        stated: False if its unit had to be assumed.
    """

    number: int
    heading: str
    unit: str
    scale: float
    doubt: str = ""
    stated: bool = True

    def __str__(self) -> str:
        if self.heading:
            return f"column {self.number} ({self.heading}) in {self.unit}"
        return f"column {self.number} in {self.unit}"


class Header:
    """The lines above a table, read for the wanted `fields`. Columns are counted from 0."""

    def __init__(self, lines: list[str], layout: TableLayout, fields: Sequence[Field]) -> None:
        self.lines = lines
        self.layout = layout
        self.fields = fields
        self.names = layout.names

    def choose(self, columns: dict[str, str], units: dict[str, str]) -> dict[str, Column]:
        """Return the column of each field. `columns` and `units` are the flags, by key."""
        places = {key: self._flagged_column(text) for key, text in columns.items()}
        if len(set(places.values())) < len(places):
            raise InputError("--columns names one column twice")
        for field in self.fields:
            # Once x2 has a column, x needs none.
            if any(field.key in (key, key.rstrip(digits)) for key in places):
                continue
            column = self._named_column(field, places.values(), field.key in units)
            if column is not None:
                places[field.key] = column
        guessed = self._guess_missing(places)
        places |= guessed
        return {
            field.key: self._describe(
                field, places[field.key], units.get(field.key), is_guess=field.key in guessed
            )
            for field in self.fields
            if field.key in places
        }

    def heading_of(self, field: Field) -> str | None:
        """Return the first heading that could be that of `field`, whatever its unit."""
        for column, name in enumerate(self.names):
            if self._rank(field, column):
                return name
        return None

    def version(self) -> int | None:
        """Return the number that the first row has in a column named `format`."""
        row = split(self.lines[self.layout.first_line], self.layout.delimiter)
        for name, cell in zip(self.names, row, strict=False):
            if plain(name) == "format" and cell.isdecimal() and len(cell) < 10:
                return int(cell)
        return None

    def part_column(self) -> int | None:
        """Return the column that says to which track or specimen each row belongs."""
        for column, name in enumerate(self.names):
            if _PART_NAME.fullmatch(plain(name)):
                return column
        return None

    def check_alignment(self, chosen: Collection[Column]) -> None:
        """Refuse a header with a word too many, where spaces cannot show an empty cell."""
        if self.layout.delimiter != " " or len(self.names) <= self.layout.width:
            return
        rows = self.lines[self.layout.first_line :][:1000]
        has_full_row = any(len(split(row, " ")) == len(self.names) for row in rows)
        are_leftmost = max(column.number for column in chosen) <= len(chosen)
        if not has_full_row and not are_leftmost:
            raise InputError(
                f"the header has {len(self.names)} words over {self.layout.width} columns: "
                "number them with --columns, and give their --units"
            )

    # Finding a column.

    def _name(self, column: int) -> str:
        return cell_at(self.names, column)

    def _bare_name(self, column: int) -> str:
        return split_unit(self._name(column)).name

    def _full_name(self, column: int) -> str:
        """Return the column's heading, after the name of its specimen or track."""
        if not self._name(column):
            return ""
        return f"{self._groups[column]} {self.names[column]}".strip()

    @cached_property
    def _groups(self) -> Cells:
        """Each column's specimen or track, which the row above names at its first column."""
        names_line = self.layout.names_line or 0
        above = max((index for index in self.layout.heading if index < names_line), default=None)
        row = []
        if above is not None and not _UNIT_SETTING.fullmatch(self.lines[above][:200]):
            row = self.layout.heading[above]
        if len(row) == len(self.names) and all(row):
            return row
        if sum(map(bool, row)) >= len(self.names):
            row = []
        groups = []
        group = ""
        for column in range(len(self.names)):
            group = cell_at(row, column) or group
            groups.append(group)
        return groups

    def _rank(self, field: Field, column: int) -> int:
        """Return how well a column's heading names `field`, on the scale of `Field.rank`.

        A heading that says nothing alone is tried again after the name of its specimen or track.
        """
        if not self._name(column):
            return 0
        if rank := field.rank(self._name(column)):
            return rank
        return USUAL_NAME if field.rank(self._full_name(column)) > TELLING_WORD else 0

    def _flagged_column(self, text: str) -> int:
        """Return the column that an item of `--columns` means, by its number or its heading."""
        every_column = range(max(len(self.names), self.layout.width))
        if re.fullmatch(r"[0-9]{1,6}", text):
            found = [column for column in every_column if column == int(text) - 1]
        else:
            for name_of in (self._name, self._full_name, self._bare_name):
                found = [column for column in every_column if plain(name_of(column)) == plain(text)]
                if found:
                    break
        if len(found) != 1:
            advice = self._advice(self.fields[0], among=found or every_column)
            raise InputError(
                f"{len(found) or 'no'} columns match {text[:40]!r} of --columns. {advice}"
            )
        return found[0]

    def _named_column(self, field: Field, taken: Collection[int], has_flag: bool) -> int | None:
        """Return the free column whose heading best names `field`. A fitting unit breaks ties."""
        ranks = {i: self._rank(field, i) for i in range(len(self.names)) if i not in taken}
        found = [column for column, rank in ranks.items() if rank]
        if not found:
            return None
        if len(found) > 1 and max(ranks.values()) < OWN_NAME and not has_flag:
            found = [column for column in found if self._has_unit_of(field, column)] or found
        best_rank = max(ranks[column] for column in found)
        best = [column for column in found if ranks[column] == best_rank]
        if len(best) > 1:
            raise InputError(f"{len(best)} columns may be {field.key}. {self._advice(field, best)}")
        return best[0]

    def _guess_missing(self, places: dict[str, int]) -> dict[str, int]:
        """Place the required fields that no heading names: by their unit, or else in order."""
        missing = [field for field in self.fields if field.required and field.key not in places]
        spare = [column for column in self.layout.numeric if column not in places.values()]
        guessed = {}
        for order, field in enumerate(missing):
            fitting = [
                column for column in spare if field.by_unit and self._has_unit_of(field, column)
            ]
            if len(fitting) == 1:
                guessed[field.key] = fitting[0]
            elif len(spare) == len(missing) and all(map(self._has_generic_name, spare)):
                guessed[field.key] = spare[order]
            else:
                advice = self._advice(field, among=self.layout.numeric, likely=spare)
                raise MissingColumnError(f"no header names a column of {field.key}. {advice}")
        return guessed

    def _has_generic_name(self, column: int) -> bool:
        return bool(_GENERIC_NAME.fullmatch(plain(self._bare_name(column))))

    def _advice(self, field: Field, among: Sequence[int], likely: Sequence[int] = ()) -> str:
        """Say how to choose one of the columns `among`, with a `likely` one as the example."""
        example = str([*likely, *among, 0][0] + 1)
        if field.key == "time":
            frames = (self._name(i) for i in likely if plain(self._name(i)) in ("frame", "frames"))
            example = next(frames, example)
        advice = f"Choose one, as in --columns {field.key}={example}"
        choices = [f"{i + 1} {self._full_name(i)[:40]}".strip() for i in among[:_MOST_LISTED]]
        return f"{advice}, from: {'; '.join(choices)}" if choices else advice

    # Finding its unit.

    def _describe(self, field: Field, column: int, flagged: str | None, is_guess: bool) -> Column:
        """Describe a chosen column. `flagged` is its item of `--units`, if it has one."""
        doubts = [f"taken for {field.key} (--columns overrules)"] if is_guess else []
        stated = self._stated_units(field, column)
        heading = self._name(column)
        if flagged is not None:
            size = flagged_scale(field, flagged, stated[0] if stated else "")
            return Column(column + 1, heading, flagged, size, doubt=" and ".join(doubts))
        unit = stated[0] if stated else field.unit
        scale = field.scale(unit)
        if scale is None:
            raise ColumnUnitError(
                f"column {column + 1} is in {unit[:20]!r}, which is no unit of {field.key}. Give "
                f'its unit or its scale, as in --units {field.key}="2.5 {field.unit}", '
                "or use --columns"
            )
        conflicting = [other for other in stated if field.scale(other) not in (None, scale)]
        if not stated:
            doubts.append(f"assumed to be in {unit}, as no unit is given (--units overrules)")
        elif conflicting:
            doubts.append(
                f"read in {unit}, though the header also says {conflicting[0]} (--units overrules)"
            )
        doubt = " and ".join(doubts)
        return Column(column + 1, heading, unit, scale, doubt=doubt, stated=bool(stated))

    def _has_unit_of(self, field: Field, column: int) -> bool:
        units = self._units_over(field, column)
        return bool(units and field.scale(units[0]))

    def _stated_units(self, field: Field, column: int) -> list[str]:
        """Return the units that the file gives for a column, the most binding first."""
        return self._units_over(field, column) or self._units_in_settings(field, column)

    def _units_over(self, field: Field, column: int) -> list[str]:
        units = [*self._units_in_rows(column), self._unit_in_heading(field, column)]
        return [unit for unit in units if unit.strip("-0123456789 ")]

    def _units_in_rows(self, column: int) -> list[str]:
        """Return the column's cell in each row of units."""
        units = []
        widest = max(len(self.names), self.layout.width) + 1
        for index, row in list(self.layout.heading.items())[-5:]:
            if index == self.layout.names_line or not column < len(row) <= widest:
                continue
            cell = split_unit(row[column])
            if cell.is_bracketed and not cell.name and self._is_below_names(index):
                units.append(cell.unit)
            elif sum(map(bool, row)) > 1 and self._is_row_of_units(row, index):
                units.append(cell.unit if cell.is_bracketed else row[column])
        return units

    def _unit_in_heading(self, field: Field, column: int) -> str:
        heading = self._name(column)
        if field.rank(heading) == OWN_NAME:
            return field.unit
        name, unit, is_bracketed = split_unit(heading)
        if is_bracketed or field.scale(unit) or re.fullmatch(COUNTS, unit):
            return unit
        names_a_channel = len(unit) == 1 and unit.isalpha()
        if field.rank(name) and not names_a_channel and is_unit(unit):
            return unit  # a unit of something else, which will be refused
        if field.scale(heading) or re.fullmatch(COUNTS, heading):
            return heading
        return ""

    def _units_in_settings(self, field: Field, column: int) -> list[str]:
        """Return the units that lines such as "Travel Unit: in" give above the table."""
        own, general = [], []
        for line in self.lines[: self.layout.first_line]:
            if match := _UNIT_SETTING.fullmatch(line[:200]):
                owner, unit = match.groups("")
                unit = unit.strip("()[]")
                if not owner and field.scale(unit):
                    general.append(unit)
                elif owner and plain(owner) == plain(self._bare_name(column)):
                    own.append(unit)
        return own or general

    def _is_below_names(self, index: int) -> bool:
        return index > (self.layout.names_line or -1)

    def _is_row_of_units(self, row: Cells, index: int) -> bool:
        """Return whether a row has units. One is enough under the names, and two above them."""
        if len(row) <= max(self.layout.numeric[:2]):
            return False
        cells = [row[i].strip("()[]") for i in self.layout.numeric if cell_at(row, i)]
        if any(len(cell) > 12 for cell in cells):
            return False
        n_known = sum(any(field.scale(cell) for field in self.fields) for cell in cells)
        return n_known >= (1 if self._is_below_names(index) else 2)
