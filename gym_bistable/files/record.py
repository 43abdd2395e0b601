"""Records of a run: the tracked positions of some masses, and what drove them."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.files.columns import Choice
from gym_bistable.files.headings import FORCE, TIME, Field
from gym_bistable.files.table import Table, read_table
from gym_bistable.files.text import PathLike

_COMMAND = Field("command", "m", "command|cmd|setpoint", "command|commanded", required=False)


@dataclass(frozen=True)
class Record:
    """`positions` (m) at `times` (s), by the index of each tracked mass, from 0.

    A lost frame is NaN. `forces` (N) and the stage's `commands` (m) are None if not recorded.
    """

    table: Table
    times: NDArray[np.float64]
    positions: dict[int, NDArray[np.float64]]
    forces: NDArray[np.float64] | None
    commands: NDArray[np.float64] | None


def read_record(
    path: PathLike,
    masses: int,
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
) -> Record:
    """A record of a rig with that many `masses`. Its keys are time, x1, x2, ..., force, command.

    In `units`, the key x stands for every position.
    """
    tracks = [
        Field(f"x{i}", "m", f"(?:x|position) ?{i}|mass ?{i}(?: x(?: \\w+)?)?", "", False, True)
        for i in range(1, masses + 2)
    ]
    fields = [TIME, *tracks, replace(FORCE, required=False), _COMMAND]
    table = read_table(path, fields, columns, units, sheet)
    if extra := table.columns.get(tracks[-1].key):
        raise InputError(f"{table.name} has {tracks[-1].key}, {extra}, for only {masses} masses")
    values = table.values
    positions = {int(x[1:]) - 1: values[x] for x in values if re.fullmatch(r"x\d+", x)}
    if not any(np.isfinite(x).any() for x in positions.values()):
        raise InputError(
            f"{table.name} does not say which mass was tracked: name its columns x1, x2, ..., "
            "or choose them by name or number, as in --columns x1=x"
        )
    return Record(
        table, table.rising("time"), positions, values.get("force"), values.get("command")
    )
