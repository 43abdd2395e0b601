"""Values with units, such as "100 g". Pint knows the units, and is loaded only to convert one."""

import functools
import math
import re
from typing import TYPE_CHECKING, NamedTuple

from gym_bistable.common.errors import InputError

if TYPE_CHECKING:
    from pint import UnitRegistry

# Pint's whole registry takes longer to build than a protocol takes to find, so these come first.
_EVERYDAY_DEFINITIONS = (
    "micro- = 1e-6 = u-",
    "milli- = 1e-3 = m-",
    "centi- = 1e-2 = c-",
    "kilo- = 1e3 = k-",
    "meter = [length] = m",
    "second = [time] = s = sec",
    "gram = [mass] = g",
    "newton = kilogram * meter / second ** 2 = N",
    "hertz = 1 / second = Hz",
    "radian = [] = rad",
    f"degree = {math.pi / 180!r} * radian = deg",
    "standard_gravity = 9.80665 * meter / second ** 2",
)

# Spellings that Pint accepts, but as something that no laboratory means: what Pint would read,
# and what was probably meant.
_MISLEADING = {
    "gr": ("grains", "g"),
    "grs": ("grains", "g"),
    "Gm": ("gigametres", "g"),
    "Mg": ("megagrams", "mg"),
    "Mm": ("megametres", "mm"),
    "Ms": ("megaseconds", "ms"),
    "grad": ("gradians", "deg"),
}

_MAX_CHARACTERS = 60
_VALUE = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TO_ASCII = str.maketrans("⁻¹²³⁴−·⋅×µμ\u00a0\u202f", "-1234-***uu  ")
# Pint evaluates arithmetic, so it gets only names, each with at most one small power.
_TERM = r"\(?[A-Za-z_]+(\^-?\d)?\)?"
_PRODUCT = re.compile(rf"(1/)?{_TERM}([*/]{_TERM})*")


class _RootUnits(NamedTuple):
    """A unit as `size` times a product of Pint's root units, each raised to one of `powers`."""

    size: float
    powers: dict[str, object]


def quantity(name: str, value: object, unit: str) -> object:
    """Convert a string such as "5 mm" to a float in `unit`, and return any other value as it is.

    `name` is what error messages call the value.
    """
    if not isinstance(value, str):
        return value
    text = value.translate(_TO_ASCII).strip()
    match = _VALUE.fullmatch(text) if len(text) <= _MAX_CHARACTERS else None
    if match is None:
        raise InputError(
            f'{name} must be a number, or one with a unit such as "2.5 {unit}", '
            f"not {value[:_MAX_CHARACTERS]!r}"
        )
    number, given = match.groups()
    if _THOUSANDS.fullmatch(number):
        raise InputError(
            f"{name}: {number} could be {number.replace(',', '.')} or {number.replace(',', '')}; "
            "write one of those"
        )
    size = factor(given or unit, unit)
    if size is None:
        raise InputError(f"{name} = {value!r} is in {given!r}, {_why_unusable(given, unit)}")
    result = float(number.replace(",", ".")) * size
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {value!r}")
    return result if size == 1 else _without_rounding_error(result)


def factor(given: str, unit: str) -> float | None:
    """Return how many of `unit` make one `given`, or None if `given` measures something else."""
    if _pint_spelling(given) == _pint_spelling(unit):
        return 1.0
    if _misleading_word(given):
        return None
    if unit.startswith("m/s^"):  # in an acceleration or a jerk, g cannot be a gram
        given = re.sub(r"\b[gG]\b", "standard_gravity", given)
    source = _in_root_units(given)
    target = _in_root_units(unit)
    if source is None or target is None or source.powers != target.powers:
        return None
    return _without_rounding_error(source.size / target.size)


def is_unit(text: str) -> bool:
    """Return whether Pint knows `text` as a unit of anything."""
    return _in_root_units(text) is not None


def _without_rounding_error(value: float) -> float:
    """Round to 15 digits, so that "11 mm" is exactly 0.011."""
    return float(f"{value:.15g}")


def _misleading_word(unit: str) -> str | None:
    words = re.findall(r"[A-Za-z]+", unit)
    return next((word for word in words if word in _MISLEADING), None)


def _why_unusable(given: str, unit: str) -> str:
    if word := _misleading_word(given):
        read_as, meant = _MISLEADING[word]
        return f"but {word!r} stands for {read_as}: did you mean {meant!r}?"
    if is_unit(given):
        return f"which does not convert to {unit}"
    return "which is no known unit"


def _pint_spelling(unit: str) -> str:
    """Turn "Ns/m", "N s m-1" and "N·s·m⁻¹" into the products of powers that Pint reads."""
    text = unit[: _MAX_CHARACTERS + 1].translate(_TO_ASCII).strip().replace("**", "^")
    text = re.sub(r"[°º]", "degree", text).replace("%", "percent")
    text = re.sub(r"[ _]per[ _]", "/", text.removesuffix("."))
    text = re.sub(r"\bmils?\b", "thou", text)  # Pint's mil is an angle
    text = re.sub(r"\bNs\b", "N*s", text)
    text = re.sub(r"\s*([*/^])\s*", r"\1", text)
    text = re.sub(r"(?<=[A-Za-z])(-?\d)", r"^\1", text)
    return re.sub(r"\s+|\.(?=[A-Za-z])", "*", text)


@functools.lru_cache(maxsize=1024)
def _in_root_units(unit: str) -> _RootUnits | None:
    text = _pint_spelling(unit)
    if len(unit) > _MAX_CHARACTERS or not _PRODUCT.fullmatch(text):
        return None
    if re.search(r"px|pixel", text):  # Pint knows a screen's, and a camera's has no fixed size
        return None
    for is_complete in (False, True):
        try:
            root = _registry(is_complete).Quantity(1.0, text).to_root_units()
        except Exception:  # Pint's parser fails in many ways, and each means "no such unit"
            continue
        if 0 < root.magnitude < math.inf:
            return _RootUnits(float(root.magnitude), dict(root.unit_items()))
    return None


@functools.cache
def _registry(is_complete: bool) -> "UnitRegistry":
    """Return Pint's complete registry, or a quick one with only the everyday units."""
    import pint

    if is_complete:
        return pint.UnitRegistry()
    registry: UnitRegistry = pint.UnitRegistry(None)
    registry.load_definitions(list(_EVERYDAY_DEFINITIONS))
    return registry
