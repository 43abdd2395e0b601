"""What a column's heading says: which quantity it holds, and in which unit."""

import functools
import re
import unicodedata
from dataclasses import dataclass

from gym_bistable.files.units import factor

_BRACKETS = re.compile(r"(.*?)[(\[{<]\s*(?:in )?([^()\[\]]*?)\s*[)\]}>]\W*")
_SUFFIX = re.compile(r"(.+?)(?:\s+(?:in|en)\s+|[\s_/,:-]+)([^\s_,:]+(?:_per_\w+)?)\W*", re.I)

# Headings come in any letter case, and load cells count in grams. "MN" is left to be refused.
_MEANT = {
    "s": {"s": "s", "ms": "ms", "us": "us", "sec": "s", "secs": "s", "second": "s", "sek": "s"},
    "m": {"m": "m", "mm": "mm", "cm": "cm", "um": "um"},
    "N": {"n": "N", "kn": "kN", "mn": "mN", "g": "gf", "kg": "kgf", "lb": "lbf", "lbs": "lbf"},
}


@dataclass(frozen=True)
class Field:
    """A column to look for, in the SI `unit`. Flags call it `key`.

    `names` is a pattern for its heading, in lower case without the unit, and `words` one for any
    word of a longer heading. With `gaps`, a cell may be empty, and is then NaN. With
    `by_unit`, the only column in such a unit will do, whatever its name.
    """

    key: str
    unit: str
    names: str
    words: str = ""
    required: bool = True
    gaps: bool = False
    by_unit: bool = True

    def rank(self, heading: str) -> int:
        """3 for our own name, 2 for a usual one, 1 for a telling word, and otherwise 0."""
        whole = plain(heading)
        if whole.replace(" ", "") == plain(self.key + self.unit):
            return 3
        if any(re.fullmatch(self.names, x) for x in (whole, plain(split_unit(heading)[0]))):
            return 2
        return int(bool(self.words and re.search(rf"\b(?:{self.words})\b", whole)))

    def scale(self, unit: str) -> float | None:
        """How many SI units one `unit` is, or None if this quantity has no such unit."""
        if unit == "MN":
            return None
        unit = _MEANT.get(self.unit, {}).get(unit.lower(), unit)
        return factor(unit, self.unit) or factor(unit.lower(), self.unit)


_TIME = "time|temps|duree|zeit|tiempo|tempo|tijd"
_FORCE = "force|load|kraft|charge|fuerza|forza|kracht|carga|standardkraft"
TIME = Field("time", "s", f"t|seconds?|{_TIME}", f"{_TIME}|prufzeit|timestamp")
FORCE = Field("force", "N", f"f|{_FORCE}", _FORCE)


@functools.lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """In lower case, without accents, and with single spaces between its words."""
    letters = (x for x in unicodedata.normalize("NFKD", text[:200]) if not unicodedata.combining(x))
    return " ".join(re.findall(r"[^\W_]+", "".join(letters).lower()))


@functools.lru_cache(maxsize=4096)
def split_unit(heading: str) -> tuple[str, str, bool]:
    """The name, what may be its unit, and whether brackets mark that as one."""
    heading = unicodedata.normalize("NFKC", heading[:200])
    if match := _BRACKETS.fullmatch(heading):
        return match[1].strip(), match[2], True
    if (match := _SUFFIX.fullmatch(heading)) and not match[2].isdigit():
        return match[1], match[2], False
    if match := re.fullmatch(r"((?i:time|force|load|position))([mk]?[A-Z][a-z]?)", heading):
        return match[1], match[2], False
    return heading, "", False
