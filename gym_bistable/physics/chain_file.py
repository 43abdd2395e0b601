"""Chain files: TOML, with the fields of `Chain` as optional keys."""

import re
import tomllib
from typing import Any

from gym_bistable.common.errors import InputError
from gym_bistable.files.text import PathLike, check_format, read_text, write_text
from gym_bistable.physics.chain import Chain

FORMAT = 1

_SETTING = re.compile(r"[=\[]|^\s*\w+[\s:]+[-+.,\deE\s]+(#.*)?$")


def load_chain(path: PathLike, base: Chain | None = None) -> Chain:
    """The chain in a TOML file. Keys that it leaves out come from `base`, or are the defaults."""
    settings = _settings(path, _parse(path, read_text(path, 1)))
    check_format(path, {"format": settings.pop("format", FORMAT)}, FORMAT)
    try:
        return (base or Chain()).replace(**settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_chain(chain: Chain, path: PathLike) -> None:
    """Write a file that `load_chain` reads back as an equal chain."""
    lines = [f"{key} = {value!r}\n" for key, value in {"format": FORMAT, **chain.to_dict()}.items()]
    write_text(path, "".join(lines))


def _parse(path: PathLike, text: str) -> dict[str, Any]:
    lines = text.split("\n")
    first = next((i for i, line in enumerate(lines) if line.strip()), 0)
    # A first line of prose is a title. One that looks like a setting with no "=" is a mistake.
    if "=" in text and not _SETTING.search(lines[first]):
        lines[first] = ""
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _settings(path: PathLike, table: dict[str, Any]) -> dict[str, Any]:
    settings = {}
    for key, value in table.items():
        name = key.strip().lower()
        if name in settings:
            raise InputError(f"{path}: the key {name!r} is given twice")
        settings[name] = value
    return settings
