"""Files from programs whose headers follow rules of their own, restated as plain tables."""

import math
import re
from collections.abc import Iterator
from itertools import count, repeat, zip_longest

from gym_bistable.files.layout import cell_at, split
from gym_bistable.files.numbers import parse_number

_LABVIEW_FILE = re.compile(r'"?LabVIEW Measurement|X_Value\W.*\WComment$')
_LABVIEW_SETTING = re.compile(r"(Y_Unit_Label|X_Unit_Label|X_Dimension|X0|Delta_X|X_Value)([\t,;])")
_LABVIEW_ROW_WITHOUT_TIME = re.compile(r"[\t,;]+[-+.\dNI]")  # N and I begin NaN and Inf
_DEEPLABCUT_FILE = re.compile(r'"?scorer"?[\t,;]')

# The cells of each of a segment's settings, by its key. The first cell is the key itself.
_Settings = dict[str, list[str]]


def with_plain_header(lines: list[str]) -> list[str]:
    """Restate a LabVIEW or DeepLabCut header as one row of headings.

    The result has as many lines as the file, so that messages can give line numbers.
    """
    if _LABVIEW_FILE.match(lines[0]):
        return _labview(lines)
    if _DEEPLABCUT_FILE.match(lines[0]):
        return _deeplabcut(lines)
    return lines


def _labview(lines: list[str]) -> list[str]:
    """Restate each segment: its settings, then a row of headings, and then its data."""
    restated: list[str] = []
    settings: _Settings = {}
    settings_begin: int | None = 0  # None among the data
    times: Iterator[str] = repeat("")
    for index, line in enumerate(lines):
        if settings_begin is None and _LABVIEW_ROW_WITHOUT_TIME.match(line):
            restated.append(next(times) + line)
            continue
        restated.append(line)
        if settings_begin is None and line.startswith("Channels"):
            settings_begin = index
            settings = {}
        match = _LABVIEW_SETTING.match(line)
        if match is None:
            continue
        key, delimiter = match.groups()
        settings[key] = split(line, delimiter)
        if key == "X_Value" and settings_begin is not None:
            blank_lines = [""] * (index - settings_begin)
            restated[settings_begin:] = [*blank_lines, delimiter.join(_labview_headings(settings))]
            settings_begin = None
            times = _labview_times(settings)
    return restated


def _labview_headings(settings: _Settings) -> list[str]:
    def setting(key: str, column: int) -> str:
        return cell_at(settings.get(key, []), column)

    headings = []
    for column, name in enumerate(settings["X_Value"]):
        unit = setting("Y_Unit_Label", column)
        if name == "X_Value":  # its settings stand over the channel that follows it
            name = setting("X_Dimension", column + 1) or "Time"
            unit = setting("X_Unit_Label", column + 1)
            if not unit and name == "Time":
                unit = "s"
        headings.append(f'"{name} ({unit})"' if unit else f'"{name}"')
    return headings


def _labview_times(settings: _Settings) -> Iterator[str]:
    """Return the time cell of each row, for a segment that gives only X0 and Delta_X.

    If the channels do not share one clock, each cell says so. A reader that needs the time then
    quotes that in its error, and one that does not is undisturbed.
    """
    first = _shared_number(settings, "X0")
    interval = _shared_number(settings, "Delta_X")
    if first is None or interval is None:
        return repeat("(no X0 and Delta_X for all channels)")
    has_decimal_comma = "," in "".join(settings["X0"] + settings["Delta_X"])
    mark = "," if has_decimal_comma else "."
    return (f"{first + row * interval:.15g}".replace(".", mark) for row in count())


def _shared_number(settings: _Settings, key: str) -> float | None:
    """Return the number that every channel has for this setting, if there is one."""
    cells = {cell for cell in settings.get(key, [])[1:] if cell}
    if len(cells) != 1:
        return None
    number = parse_number(cells.pop())
    return number if math.isfinite(number) else None


def _deeplabcut(lines: list[str]) -> list[str]:
    """Join the rows of individuals, body parts and coordinates. Its units are frames and pixels."""
    delimiter = lines[0].replace('"', "")[len("scorer")]
    rows = [split(line, delimiter) for line in lines[:4]]
    last = next((index for index, row in enumerate(rows) if row[:1] == ["coords"]), None)
    if last is None:
        return lines
    columns = list(zip_longest(*rows[1 : last + 1], fillvalue=""))
    headings = ["time (frames)"]
    for words in columns[1:]:
        name = " ".join(words)
        unit = "px" if name.endswith((" x", " y")) else "1"
        headings.append(f'"{name} ({unit})"')
    blank_lines = [""] * last
    return [*blank_lines, delimiter.join(headings), *lines[last + 1 :]]
