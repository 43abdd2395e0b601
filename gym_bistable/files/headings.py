"""What a column's heading says: which quantity it contains, and in which unit."""

import functools
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from gym_bistable.files.units import factor

_BRACKETS = re.compile(r"(.*?)[(\[{<]\s*(?:in )?([^()\[\]]*?)\s*[)\]}>]\W*")
_SUFFIX = re.compile(r"(.+?)(?:\s+(?:in|en)\s+|[\s_/,:-]+)([^\s_,:]+(?:_per_\w+)?)\W*", re.I)
_CAMEL_CASE = re.compile(r"((?i:time|force|load|position))([mk]?[A-Z][a-z]?)")

# What a laboratory means, in any letter case. To Pint, "A" is a year and "g" is no force.
_SPELLINGS = {
    "s": {
        "s": "s|secs?|sek|seg|seconds?|secondes?|sekunden?|segundos?",
        "ms": "ms|msecs?|milliseconds?",
        "us": "us|usecs?|microseconds?",
        "ns": "ns|nanoseconds?",
        "min": "mins?|minutes?",
        "hour": "h|hrs?|hours?",
    },
    "m": {
        "m": "m|met(er|re)s?",
        "cm": "cm|centimet(er|re)s?",
        "mm": "mm|millimet(er|re)s?",
        "um": "um|microns?|micromet(er|re)s?",
        "nm": "nm|nanomet(er|re)s?",
        "inch": "in|inch|inches",
        "thou": "mils?|thou",
        "foot": "ft|foot|feet",
    },
    "N": {
        "N": "n|newtons?",
        "kN": "kn|kilonewtons?",
        "daN": "dan",
        "cN": "cn|centinewtons?",
        "mN": "mn|millinewtons?",
        "uN": "un|micronewtons?",
        "nN": "nn|nanonewtons?",
        "gf": "gf?|grams?( force)?",
        "kgf": "kgf?|kp|kilograms?( force)?",
        "lbf": "lb[fs]?|pounds?( force)?",
        "ozf": "ozf?|ounces?( force)?",
        "kip": "kips?",
        "dyn": "dyn|dynes?",
    },
}
_AMBIGUOUS = ("MN", "Nm", "NM")  # mega or milli; a torque or a length
COUNTS = r"(?i:m?v|volts?|px|pixels?|counts?|frames?)"  # which need a scale

# How well a heading names a field: "peak load", "Load (kN)" and "force_N", for a force.
TELLING_WORD, USUAL_NAME, OWN_NAME = 1, 2, 3


@dataclass(frozen=True)
class Field:
    """A quantity to look for among a table's columns.

    Attributes:
        key: What the flags and the results call it.
        unit: Its SI unit.
        names: A pattern for its whole heading, in lower case and without the unit.
        words: A pattern for any one word of a longer heading.
        required: Whether a table must have it.
        gaps: Whether a cell may be empty, which gives NaN.
        by_unit: Whether the only column in such a unit will do, whatever its name.
    """

    key: str
    unit: str
    names: str
    words: str = ""
    required: bool = True
    gaps: bool = False
    by_unit: bool = True

    def rank(self, heading: str) -> int:
        """Return `OWN_NAME`, `USUAL_NAME` or `TELLING_WORD`, or 0 for an unrelated heading."""
        whole = plain(heading)
        if whole.replace(" ", "") == plain(self.key + self.unit):
            return OWN_NAME
        without_unit = plain(split_unit(heading).name)
        if re.fullmatch(self.names, whole) or re.fullmatch(self.names, without_unit):
            return USUAL_NAME
        if self.words and re.search(rf"\b(?:{self.words})\b", whole):
            return TELLING_WORD
        return 0

    def scale(self, unit: str) -> float | None:
        """Return how many SI units one `unit` is, or None if this quantity has no such unit."""
        name = self.pint_name(unit)
        return factor(name, self.unit) if name else None

    def pint_name(self, unit: str) -> str | None:
        """Return Pint's name for what a laboratory would mean by `unit`, for this quantity."""
        if self.unit not in _SPELLINGS:
            return unit
        if unit in _AMBIGUOUS:
            return None
        text = re.sub(r"[\s_-]", " ", unit.lower().strip(". ")).replace("μ", "u")
        for name, pattern in _SPELLINGS[self.unit].items():
            if re.fullmatch(pattern, text):
                return name
        return None


class SplitHeading(NamedTuple):
    """A heading's `name` and what may be its `unit`. It surely is one if it `is_bracketed`."""

    name: str
    unit: str
    is_bracketed: bool


_TIME = "time|temps|duree|zeit|tiempo|tempo|tijd"
_FORCE = "force|load|kraft|charge|fuerza|forza|kracht|carga|standardkraft"
TIME = Field("time", "s", f"t|seconds?|{_TIME}", f"{_TIME}|prufzeit|timestamp")
FORCE = Field("force", "N", f"f|{_FORCE}", _FORCE)


@functools.lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Return `text` in lower case, without accents, and with single spaces between its words."""
    decomposed = unicodedata.normalize("NFKD", text[:200])
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", unaccented.lower()))


@functools.lru_cache(maxsize=4096)
def split_unit(heading: str) -> SplitHeading:
    """Split a heading such as "Load (kN)", "F/mN" or "ForceN" into its name and its unit."""
    heading = unicodedata.normalize("NFKC", heading[:200])
    if match := _BRACKETS.fullmatch(heading):
        return SplitHeading(match[1].strip(), match[2], is_bracketed=True)
    match = _SUFFIX.fullmatch(heading)
    if match is None or match[2].isdigit():
        match = _CAMEL_CASE.fullmatch(heading)
    if match:
        return SplitHeading(match[1], match[2], is_bracketed=False)
    return SplitHeading(heading, "", is_bracketed=False)
