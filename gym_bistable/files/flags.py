"""The flags `--columns` and `--units`, which overrule a table's header."""

import re
from collections.abc import Mapping, Sequence

from gym_bistable.common.errors import InputError
from gym_bistable.files.headings import COUNTS, Field
from gym_bistable.files.units import quantity

# "3,4", "force=Load 2", [3, 4] or {"force": "Load 2"}
Choice = str | Sequence[str | int] | Mapping[str, str | int] | None

_SCALE = re.compile(rf"([-+]?)([\d.,]+(?:[eE][-+]?\d+)?)?\s*(.*?)(?:\s*/\s*({COUNTS}))?", re.DOTALL)
_IN_VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3}


def flag_items(choice: Choice) -> list[str]:
    """Return a flag's items, each as "key=value" or as a bare value."""
    if choice is None:
        return []
    if isinstance(choice, str):
        return choice.split(",")
    if isinstance(choice, Mapping):
        return [f"{key}={value}" for key, value in choice.items()]
    if isinstance(choice, Sequence):
        return [str(item) for item in choice]
    return [str(choice)]


def named_keys(choice: Choice) -> set[str]:
    """Return the keys that a flag names outright, such as "force" in "force=3"."""
    return {item.rpartition("=")[0].strip().lower() for item in flag_items(choice) if "=" in item}


def by_key(flag: str, choice: Choice, keys: list[str]) -> dict[str, str]:
    """Return what a flag says for each key. Items that name no key take `keys` in order."""
    chosen: dict[str, str] = {}
    for place, item in enumerate(flag_items(choice)):
        key, equals_sign, value = item.rpartition("=")
        if equals_sign:
            key = key.strip().lower()
        elif place < len(keys):
            key = keys[place]
        if key not in keys or key in chosen:
            raise InputError(f"{flag} takes {', '.join(keys)}, once each, not {item[:40]!r}")
        if value.strip():
            chosen[key] = value.strip()
    return chosen


def flagged_scale(field: Field, flagged: str, stated: str) -> float:
    """Return one count of a column in SI, from "mm", "-0.21 mm", "2 N/V" or "4000 fps".

    `flagged` is that text from `--units`, and `stated` is the unit in the header, if any.
    """
    flag = f"--units {field.key}"
    match = _SCALE.fullmatch(flagged[:100])
    assert match  # each of its groups may be empty
    sign, number, unit, per = match.groups("")
    if re.fullmatch(COUNTS, unit) or not (number or field.scale(unit) or len(unit) > 2):
        raise InputError(f'{flag} needs a unit or a scale, as in "2.5 {field.unit}", not {unit!r}')
    is_frame_rate = field.unit == "s" and unit.lower() in ("fps", "hz")
    pint_unit = "" if is_frame_rate else field.pint_name(unit) or unit
    size = quantity(flag, f"{sign}{number or 1} {pint_unit}", field.unit)
    if not isinstance(size, float) or not size:
        raise InputError(f"{flag} must not be zero")
    if per.lower() in _IN_VOLTS and stated.lower() in _IN_VOLTS:
        size *= _IN_VOLTS[stated.lower()] / _IN_VOLTS[per.lower()]
    return 1 / size if is_frame_rate else size
