"""What a waveform's numbers stand for: forces, positions or accelerations, and in which unit."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from gym_bistable.common.errors import InputError
from gym_bistable.files.text import PathLike, check_format, read_text
from gym_bistable.files.units import factor, quantity

EXPORT_SETTINGS = "export.json"  # in a folder of waveforms
EXPORT_FORMAT = 2

SI_UNITS = {"force": "N", "position": "m", "acceleration": "m/s^2"}

_SI_HEADINGS = {
    "force": "force_N",
    "position": "position_m",
    "acceleration": "acceleration_m_per_s2",
}
_SIGNALS_OF_DRIVE = {"force": ("force",), "stage": ("position", "acceleration")}
_EXAMPLES = {
    "force": '"2 N/V"',
    "stage": '"10 mm/V" for positions, or "10 m/s^2/V", "1 g/V" or "m/s^2" for accelerations',
}
_SCALE = re.compile(r"\s*([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(\D.*?)\s*/\s*([A-Za-z]+)\s*")
_HEADING_WITH_SCALE = re.compile(r"output_\w+ ?\((.*\d.*/.*)\)", re.IGNORECASE)
_EXPORTED_NAME = re.compile(r"[01]+_[01]+")


@dataclass(frozen=True)
class Scale:
    """The meaning of a waveform's numbers.

    Attributes:
        signal: "force", "position" or "acceleration".
        size: How much of the signal, in SI, one `device_unit` commands.
        device_unit: Such as "V", or "" if the numbers are in SI.
    """

    signal: str
    size: float = 1.0
    device_unit: str = ""

    @property
    def heading(self) -> str:
        """The heading of the waveform's column."""
        if not self.device_unit:
            return _SI_HEADINGS[self.signal]
        if self.signal == "acceleration":  # which must never pass for a file of positions
            return f"output_{self.device_unit} ({self})"
        return f"output_{self.device_unit}"

    @property
    def amount(self) -> str:
        """What one count commands, as in "0.01 m"."""
        return f"{self.size:.15g} {SI_UNITS[self.signal]}"

    def __str__(self) -> str:
        return f"{self.amount}/{self.device_unit}" if self.device_unit else SI_UNITS[self.signal]


def parse_scale(text: str | None, drive: str) -> Scale:
    """Read a scale such as "10 mm/V", for a "force" or a "stage". None is newtons or metres."""
    signals = _SIGNALS_OF_DRIVE[drive]
    if text is None:
        return Scale(signals[0])
    if drive == "stage" and factor(str(text).removeprefix("1"), "m/s^2") == 1:
        return Scale("acceleration")
    if match := _SCALE.fullmatch(str(text)):
        number, unit, device_unit = match.groups()
        for signal in signals:
            # In "10 m/s", the second is no device's unit.
            if factor(unit, SI_UNITS[signal]) and device_unit != "s":
                size = cast(float, quantity("the scale", f"{number} {unit}", SI_UNITS[signal]))
                if size == 0:
                    raise InputError("the scale must not be zero")
                return Scale(signal, size, device_unit)
    raise InputError(f"a scale for a {drive} is like {_EXAMPLES[drive]}, not {text!r}")


def saved_scale(path: PathLike, heading: str) -> str | None:
    """Return the scale with which a waveform was saved, if its heading or its export says so."""
    if match := _HEADING_WITH_SCALE.fullmatch(heading):
        return match[1]
    settings = Path(path).with_name(EXPORT_SETTINGS)
    if _EXPORTED_NAME.fullmatch(Path(path).stem) and settings.is_file():
        return read_export_settings(settings).get("scale")
    return None


def read_export_settings(path: PathLike) -> dict[str, Any]:
    """Read an `export.json`, which grows with its list of waveforms."""
    try:
        settings = json.loads(read_text(path, max_megabytes=100))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_format(path, settings, EXPORT_FORMAT)
    return dict(settings)
