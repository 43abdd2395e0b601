"""Protocol files: tables with the columns `time_s` and `force_N`."""

from gym_bistable.control.protocol import Protocol
from gym_bistable.files.columns import Choice
from gym_bistable.files.headings import FORCE, TIME
from gym_bistable.files.table import Table, read_table
from gym_bistable.files.text import PathLike, write_csv

FORMAT = 1


def save_protocol(protocol: Protocol, path: PathLike) -> None:
    """Write the forces, each beside the state expected when it begins."""
    numbers = range(1, protocol.chain.n + 1)
    states = [*(f"u{i}_m" for i in numbers), *(f"v{i}_m_per_s" for i in numbers)]
    rows = (
        (f"{time:.15g}", force, *(f"{x:.7g}" for x in state), FORMAT)
        for time, force, state in zip(
            protocol.times, protocol.forces, protocol.states, strict=False
        )
    )
    write_csv(path, ["time_s", "force_N", *states, "format"], rows)


def read_protocol(
    path: PathLike, columns: Choice = None, units: Choice = None, sheet: str | None = None
) -> Table:
    table = read_table(path, (TIME, FORCE), columns, units, sheet, FORMAT)
    table.rising("time")
    return table
