"""Keeps an output from destroying a measurement: a file is replaced only by one of its own kind."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from gym_bistable.common.errors import InputError

_HEAD_BYTES = 4096  # by which a file is recognised
_NOT_CSV = "xls[xmb]?|ods|mat|np[yz]|h5|hdf5|parquet|tdms|wav|zip|json|png|pdf|svg|jpe?g|eps|gif"


@dataclass(frozen=True)
class Kind:
    """A kind of file that this package saves.

    Attributes:
        name: What messages call it.
        start: A pattern that matches the beginning of every such file.
        csv: Whether it is a table in text.
    """

    name: str
    start: bytes
    csv: bool = False


_WITH_VERSION = rb"time_s,[\w,]*,format\r?\n"
# A sampled waveform has no version, but unlike an instrument's log it never pads with zeros.
_SAMPLED = (
    rb"time_s,(force_N|position_m|acceleration_m_per_s2|output_\w+( \([^)]*\))?)\r?\n"
    rb"0,(?!.*\.\d+0[,\r\n])"
)
PROTOCOL = Kind("protocol", _WITH_VERSION + b"|" + _SAMPLED, csv=True)
MOTION = Kind(
    "table of a motion",
    rb"time_s(,u\d+_m)+(,v\d+_m_per_s)+,(force_N|position_m,acceleration_m_per_s2)\r?\n",
    csv=True,
)
SCORES = Kind("table of scores", rb"start,target,", csv=True)
CHAIN = Kind("chain file", rb"format = \d")
AGENT = Kind("agent", rb"PK\x03\x04.{26}header\.npy")
PICTURE = Kind(
    "picture", rb"\x89PNG|%PDF|%!PS|%% Creator|\xff\xd8|GIF8|II\*|RIFF....WEBP|<\?xml.*<svg"
)


def check_output(path: str | os.PathLike[str], kind: Kind) -> None:
    """Refuse a name that promises another format, or that another kind of file already has."""
    extension = Path(path).suffix[1:].lower()
    if kind.csv and re.fullmatch(_NOT_CSV, extension):
        raise InputError(f"a {kind.name} is saved as CSV, so {path} must end in .csv")
    file = Path(os.path.realpath(path))
    if not os.path.isfile(file) or (kind is CHAIN and file.suffix == ".toml"):
        return
    try:
        with open(file, "rb") as existing:
            head = existing.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if head and not re.match(kind.start, head, re.DOTALL):
        raise InputError(
            f"{path} exists and is no {kind.name} as this package saves one, so it is not "
            "overwritten: choose another name, or delete it"
        )
