"""Protocol files: a column of time, with forces, or with a stage's positions or accelerations."""

from dataclasses import replace

import numpy as np

from gym_bistable.common.errors import InputError, real
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.scales import Scale, parse_scale, saved_scale
from gym_bistable.files.columns import MissingColumnError
from gym_bistable.files.flags import Choice, flag_items, named_keys
from gym_bistable.files.guard import PROTOCOL, check_output
from gym_bistable.files.headings import FORCE, TIME, Field
from gym_bistable.files.sources import MAX_ROWS
from gym_bistable.files.table import Table, find_headings, read_table
from gym_bistable.files.text import PathLike, write_csv
from gym_bistable.files.units import quantity
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.drive import ForceDrive
from gym_bistable.physics.dynamics.motion import at_rest, stage_position

FORMATS = {"force": 1, "stage": 2}

_EXTRA_ROWS = 3  # of a waveform, beyond its duration times its rate

_POSITION_WORDS = "position|pos|displacement|command|setpoint|stage|travel|weg|deplacement"
_ACCELERATION_WORDS = "acceleration|accel|acc|beschleunigung|aceleracion"
_SIGNALS = {
    "force": FORCE,
    "position": Field("position", "m", f"x|{_POSITION_WORDS}", _POSITION_WORDS, by_unit=False),
    "acceleration": Field(
        "acceleration", "m/s^2", f"a|{_ACCELERATION_WORDS}", _ACCELERATION_WORDS, by_unit=False
    ),
}
# Beside positions, only our own column counts: another might be an accelerometer's reading.
_PLANNED_ACCELERATION = Field("acceleration", "m/s^2", "acceleration m per s2", required=False)
_OUTPUT = Field("output", "V", r"output(?: \w+)?")  # in a device's own unit


def save_protocol(
    protocol: Protocol, path: PathLike, rate: float | str | None = None, *, scale: str | None = None
) -> None:
    """Save a protocol as CSV: its commands with the expected states, or a sampled waveform.

    Without a `rate`, each row has a command and the state expected when it begins. A stage's file
    has its positions too, and a last row in which it is at rest.

    Args:
        protocol: What `write` returned.
        path: The file. One that exists is replaced only if it is a protocol too.
        rate: Samples per second (Hz). The file then has only the time and one signal, for an
            instrument to play: forces (N), or a stage's positions (m).
        scale: The instrument's own unit for that signal, as in "2 N/V" or "10 mm/V". A stage gets
            accelerations in place of positions with "10 m/s^2/V", "1 g/V" or just "m/s^2".

    Raises:
        InputError: If the protocol is empty, the rate skips commands or gives over a million rows,
            the scale does not suit the drive, or the file cannot be written.
    """
    check_output(path, PROTOCOL)
    if not protocol.steps:
        raise InputError("this protocol has no steps to save")
    if rate is not None:
        hertz = checked_rate(rate, protocol.chain)
        _save_waveform(protocol, path, hertz, checked_scale(scale, protocol.chain))
    elif scale is not None:
        raise InputError("a scale is for a waveform: give its rate too")
    else:
        _save_commands(protocol, path)


def _save_commands(protocol: Protocol, path: PathLike) -> None:
    chain = protocol.chain
    commands = np.array(protocol.commands)
    columns = chain.model.drive.columns(protocol.times, commands, _stage_origin(protocol))
    numbers = range(1, chain.structure.size + 1)
    header = [
        "time_s",
        *columns,
        *(f"u{number}_m" for number in numbers),
        *(f"v{number}_m_per_s" for number in numbers),
        "format",
    ]
    signals = np.column_stack(list(columns.values())).tolist()
    rows = []
    for time, signal, state in zip(protocol.times, signals, protocol.states, strict=False):
        expected = [f"{value:.7g}" for value in state]
        rows.append([f"{time:.15g}", *signal, *expected, FORMATS[chain.drive]])
    write_csv(path, header, rows)


def _save_waveform(protocol: Protocol, path: PathLike, rate: float, scale: Scale) -> None:
    samples = sample_waveform(protocol, rate, scale.signal)
    values = samples / scale.size + 0.0  # -0.0 becomes 0.0
    rows = ((f"{i / rate:.15g}", repr(value)) for i, value in enumerate(values.tolist()))
    write_csv(path, ["time_s", scale.heading], rows)


def sample_waveform(protocol: Protocol, rate: float, signal: str) -> Floats:
    """Sample the protocol at `rate` (Hz), as a "force", "position" or "acceleration" in SI."""
    check_row_count(protocol.times[-1], rate)
    chain = protocol.chain
    commands = np.array(protocol.commands)
    if signal != "acceleration":
        return chain.model.drive.waveform(protocol.times, commands, _stage_origin(protocol), rate)
    # Like a force, each sample is the mean over its interval, so the stage ends at rest. The zero
    # is for an instrument that goes on playing its last sample.
    means = ForceDrive(chain.max_command).waveform(protocol.times, commands, 0.0, rate)
    return np.append(means, 0.0)


def _stage_origin(protocol: Protocol) -> float:
    return float(stage_position(protocol.chain, at_rest(protocol.chain, protocol.start)))


def check_row_count(duration: float, rate: float) -> None:
    """Refuse a waveform of that `duration` (s) and `rate` (Hz), if a file cannot contain it."""
    if duration * rate + _EXTRA_ROWS > MAX_ROWS:
        raise InputError(
            f"{rate:g} Hz gives {duration * rate:.3g} rows in {duration:.4g} s, and the limit is "
            f"{MAX_ROWS:,}: choose a lower rate"
        )


def checked_rate(rate: float | str, chain: Chain) -> float:
    """Return `rate` in Hz, if it shows every command, and a file can contain at least one."""
    hertz = real("the rate", quantity("the rate", rate, "Hz"))
    if hertz * chain.dt < 1 - 1e-9:
        raise InputError(
            f"a rate of {hertz:g} Hz would skip commands, which last {chain.dt:g} s each: use "
            f"{1 / chain.dt:g} Hz or more, or a longer dt in the chain file"
        )
    check_row_count(chain.dt, hertz)
    return hertz


def checked_scale(scale: str | None, chain: Chain) -> Scale:
    """Return what a waveform's numbers stand for, if `scale` suits the chain's drive."""
    return parse_scale(scale, chain.drive)


def read_protocol(
    path: PathLike,
    drive: str = "force",
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
    scale: str | None = None,
) -> Table:
    """Read a table of `time` with `force`, or for a stage with `position`, `acceleration` or both.

    A waveform in a device's unit needs its `scale`, unless its heading or its export gives that.
    """
    headings = find_headings(path, [TIME, *_SIGNALS.values(), _OUTPUT], sheet)
    signal = "force" if drive == "force" else _stage_signal(headings, columns, units)
    is_output = "output" in headings and signal not in headings
    if is_output and scale is None and not _gives_signal(units):
        scale = _output_scale(path, headings["output"], drive, columns)
    meaning = None if scale is None else parse_scale(scale, drive)
    if meaning:
        signal = meaning.signal
        units = [*flag_items(units), f"{signal}={meaning.amount}"]

    field = _SIGNALS[signal]
    if is_output:
        field = replace(field, names=_OUTPUT.names)
    fields = [TIME, field, _PLANNED_ACCELERATION] if signal == "position" else [TIME, field]
    try:
        table = read_table(path, fields, columns, units, sheet, newest=max(FORMATS.values()))
    except MissingColumnError as error:
        _check_drive(path, drive, headings)
        raise MissingColumnError(
            f"{error}\nIf it is a record, its tracks need the names x1, x2, ..., and any frames or "
            "pixels a scale, as in --units time=100fps,x=0.2mm/px"
        ) from None
    table.rising("time")
    if meaning:
        table.columns[signal] = replace(table.columns[signal], unit=str(meaning))
    return table


def _stage_signal(headings: dict[str, str], columns: Choice, units: Choice) -> str:
    """Return "acceleration" for a stage's file that gives only those, and otherwise "position"."""
    if "position" in named_keys(columns) | named_keys(units):
        return "position"
    if "acceleration" in named_keys(columns):
        return "acceleration"
    if "position" in headings or _gives_signal(columns):
        return "position"
    has_accelerations = "acceleration" in headings or "acceleration" in named_keys(units)
    return "acceleration" if has_accelerations else "position"


def _gives_signal(flag: Choice) -> bool:
    """Return whether `--columns` or `--units` has an item for more than the time."""
    return len(flag_items(flag)) > 1 or bool(named_keys(flag) - {"time"})


def _output_scale(path: PathLike, heading: str, drive: str, columns: Choice) -> str | None:
    """Return the scale of the column `heading`. Only `--columns` may do without that column."""
    scale = saved_scale(path, heading)
    if scale is None and not _gives_signal(columns):
        example = "2 N/V" if drive == "force" else "10 mm/V"
        raise InputError(
            f"{path}: the column {heading!r} is in a device's own unit, and no export beside the "
            f'file says which. Give the scale that it was saved with, as in --scale "{example}"'
        )
    return scale


def _check_drive(path: PathLike, drive: str, headings: dict[str, str]) -> None:
    """Refuse a file whose `headings` are for the other kind of drive."""
    if drive == "force":
        other_drive, other_signals = "stage", ["position", "acceleration"]
    else:
        other_drive, other_signals = "force", ["force"]
    for signal in other_signals:
        if signal in headings and "time" in headings:
            raise InputError(
                f"{path} has {signal}s, but this chain is driven by a {drive}: "
                f'give --chain a file with drive = "{other_drive}"'
            ) from None
