"""Chain files: TOML, with the fields of `Chain` as keys, and a `[[cell]]` for each cell."""

import difflib
import json
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from gym_bistable.common.errors import InputError, check_keys
from gym_bistable.files.guard import CHAIN, check_output
from gym_bistable.files.text import PathLike, check_format, read_text, write_text
from gym_bistable.files.units import quantity
from gym_bistable.physics.cell import Cell
from gym_bistable.physics.chain import KEYS, Chain, check_chain
from gym_bistable.physics.laws import Curve
from gym_bistable.physics.parameters import PARAMETERS
from gym_bistable.physics.validation import in_cell

FORMAT = 3

_UNIT_OF = {key: parameter.unit for key, parameter in PARAMETERS.items()} | {
    "curve.extensions": "m",
    "curve.forces": "N",
    "curve.measured": "m",
    "extrema.wells": "m",
    "magnets.force": "N",
    "magnets.spacing": "m",
    "truss.angle": "degree",
    "truss.length": "m",
    "truss.stiffness": "N/m",
}
_KEYS_OF_LAWS = ({"curve"}, {"extrema"}, {"truss"}, {"delta0", "delta1"})
_CELL_ONLY_KEYS = {"curve", "extrema", "truss", "scale"}
_CURVE_FILE_KEYS = ("file", "columns", "units", "sheet", "zero", "cycle")

# A file's first line may be a title in prose. These tell such a title from a setting.
_SETTING = re.compile(r"[=\[]|^\s*\w+[\s:]+[-+.,\deE\s]+(#.*)?$")
_BEGINS_LIKE_SETTING = re.compile(r"\s*(\w+?(?:[ -][^\W\d]+){0,2})\s*(:|\s[-+.\d\"'])")
_ENDS_LIKE_SETTING = re.compile(r"[\s:][-+.\d]+ ?\S{0,3}\s*$|^\s*drive\b", re.IGNORECASE)
_UNQUOTED_UNIT = re.compile(
    r"^\s*(\w+)\s*=\s*([-+.\d]+(?:[eE][-+]?\d+)? *(?![eE][-+]?\d)[A-Za-zµ°][^\s#]*)", re.MULTILINE
)

Settings = dict[str, Any]


def load_chain(path: PathLike, base: Chain | None = None) -> Chain:
    """Read a chain from a TOML file.

    It warns if the file describes only part of a chain, and the paper's values fill in the rest.

    Args:
        path: The file. Its values are in SI, or are strings with a unit, such as "100 g".
        base: The chain that supplies the keys which the file leaves out. By default, `Chain()`.

    Returns:
        The chain, with any measured curves read and smoothed.

    Raises:
        InputError: If the file cannot be read, or has a key or a value that cannot be used.
    """
    parsed = _parse(path, read_text(path, max_megabytes=1))
    try:
        settings = _in_si(parsed)
        check_format("the file", {"format": settings.pop("format", 1)}, FORMAT)
        settings = _with_cells(settings, Path(path).parent)
        chain = (base or Chain()).replace(**settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if assumed := _assumed_values(settings, chain):
        warnings.warn(f"{path} leaves values out, so these are assumed: {assumed}", stacklevel=2)
    if chain.errors:
        for doubt in chain.errors.doubts:
            warnings.warn(f"{path} comes from a fit that was doubted: {doubt}", stacklevel=2)
    return chain


def save_chain(chain: Chain, path: PathLike) -> None:
    """Write a TOML file that `load_chain` reads back as an equal chain.

    Args:
        chain: The chain. Its curves are saved inside the file.
        path: The file. One that exists is replaced only if it is a chain file too.

    Raises:
        InputError: If the file cannot be written, or would replace one of another kind.
    """
    check_chain(chain)
    check_output(path, CHAIN)
    write_text(path, chain_text(chain))


def chain_text(chain: Chain) -> str:
    """Return the text of a chain's file."""
    settings = {"format": chain.format, **chain.to_dict()}
    cells = settings.pop("cells", ())
    errors = settings.pop("errors", None)
    text = _toml_lines(settings)
    for cell in cells:
        curve = cell.pop("curve", None)
        text += f"\n[[cell]]\n{_toml_lines(cell)}"
        if curve:
            text += f"[cell.curve]\n{_toml_lines(curve)}"
    if errors:
        rows = "".join(f"  {_toml(row)},\n" for row in errors.pop("factor"))
        text += f"\n[errors]\n{_toml_lines(errors)}factor = [\n{rows}]\n"
    return text


def _toml_lines(table: Settings) -> str:
    return "".join(f"{key} = {_toml(value)}\n" for key, value in table.items())


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    return repr(value)


def _parse(path: PathLike, text: str) -> Settings:
    without_title = _without_title(path, text)
    try:
        return tomllib.loads(without_title)
    except (ValueError, RecursionError) as error:
        message = f"{path} is not valid TOML: {error}"
    if unquoted := _UNQUOTED_UNIT.search(text):
        message += f'; a unit needs quotes: {unquoted[1]} = "{unquoted[2]}"'
    raise InputError(message)


def _without_title(path: PathLike, text: str) -> str:
    """Blank a first line of prose. One that looks like a setting with no "=" is a mistake."""
    lines = text.split("\n")
    index = next((i for i, line in enumerate(lines) if line.strip()), 0)
    line = lines[index]
    if beginning := _BEGINS_LIKE_SETTING.match(line):
        key = re.sub("[ -]", "_", beginning[1].lower())
        close = difflib.get_close_matches(key, [*KEYS, "curve", "extrema", "truss"], cutoff=0.8)
        if close:
            raise InputError(
                f"{path}, line {index + 1}: {line.strip()[:60]!r} is not valid TOML: write "
                f'{close[0]} = VALUE, with quotes around a value that has a unit, such as "5 g"'
            )
    if "=" not in text or _SETTING.search(line):
        return text
    title = line.strip()[:200]
    if "#" not in line and _ENDS_LIKE_SETTING.search(title):
        warnings.warn(f"{path}: {title!r} is taken for a title, not a setting", stacklevel=4)
    lines[index] = ""
    return "\n".join(lines)


def _in_si(value: Any, key: str = "", owner: str = "") -> Any:
    """Put keys in lower case and values in SI. `owner` is the key of the table that has `key`."""
    if isinstance(value, dict):
        table = {}
        for given, item in value.items():
            name = given.strip().lower()
            if name in table:
                raise InputError(f"the key {name!r} is given twice")
            is_flag = name in ("columns", "units")  # whose own keys name columns
            table[name] = item if is_flag else _in_si(item, key=name, owner=key)
        return table
    if isinstance(value, list) and owner == "extrema" and key in ("peak", "trough"):
        return [quantity(key, item, "m" if i == 0 else "N") for i, item in enumerate(value)]
    if isinstance(value, list):
        return [_in_si(item, key, owner) for item in value]
    unit = _UNIT_OF.get(f"{owner}.{key}") or _UNIT_OF.get(key)
    return quantity(key, value, unit) if unit else value


def _with_cells(settings: Settings, folder: Path) -> Settings:
    """Complete each `[[cell]]`: read its curve, and give it the top level's law if it has none."""
    if "cell" in settings and "cells" in settings:
        raise InputError("give every cell as [[cell]], not some as [[cells]]")
    cells = settings.pop("cell" if "cell" in settings else "cells", None)
    if cells is None:
        if stray := _CELL_ONLY_KEYS & settings.keys():
            raise InputError(f"{min(stray)} is a cell's key: add a line [[cell]] for each spring")
        return settings
    if not isinstance(cells, list) or not all(isinstance(cell, dict) for cell in cells):
        raise InputError("begin each cell with the line [[cell]], in double brackets")
    shared: Settings = {}
    for key in ("curve", "extrema", "truss", "delta0", "delta1", "scale"):
        if key in settings:
            shared[key] = settings.pop(key)

    curves: dict[str, Any] = {}  # many cells may name one file
    for number, cell in enumerate(cells, 1):
        if misplaced := (cell.keys() & KEYS) - Cell.__dataclass_fields__.keys():
            raise InputError(f"cell {number}: {min(misplaced)} belongs above the first [[cell]]")
        _inherit_law(cell, shared)
        if "curve" in cell:
            description = repr(cell["curve"])
            if description not in curves:
                curves[description] = in_cell(number, _read_curve, cell["curve"], folder)
            cell["curve"] = curves[description]
    return {**settings, "cells": cells}


def _inherit_law(cell: Settings, shared: Settings) -> None:
    """Give a cell each of the `shared` keys that does not belong to another law than its own."""
    own_law = next((keys for keys in _KEYS_OF_LAWS if keys & cell.keys()), None)
    for key, value in shared.items():
        if isinstance(value, list):
            raise InputError(f"with cells, {key} is one value, here or in each cell")
        if own_law is None or key in own_law or key == "scale":
            cell.setdefault(key, value)


def _read_curve(value: Any, folder: Path) -> Curve | Any:
    """Read a file's name, or a table with `file` and the flags of `spring`. Knots pass through."""
    options = {"file": value} if isinstance(value, str) else value
    if not isinstance(options, dict) or "file" not in options:
        return value
    from gym_bistable.descriptions.measured import read_spring

    check_keys(options, _CURVE_FILE_KEYS)
    path = folder / str(options["file"]).replace("\\", "/")
    flags = {key: item for key, item in options.items() if key != "file"}
    return read_spring(path, **flags).curve


def _assumed_values(settings: Settings, chain: Chain) -> str:
    """List the values that a file should have given, and that were filled in for it."""
    describes_a_rig = settings.keys() & {"delta0", "delta1", "cells", "stiffness", "mass"}
    if settings and not describes_a_rig:  # it only changes, say, the paper's damping
        return ""
    cells = [cell.given() for cell in chain.cells or ()]
    if cells:
        needed = {key for key in ("mass", "eta") if any(key not in cell for cell in cells)}
        if any("delta0" in cell and "stiffness" not in cell for cell in cells):
            needed.add("stiffness")
    else:
        needed = {"delta0", "delta1", "mass", "eta", "stiffness"}
    if chain.drive == "force":
        needed.add("max_force")
    values = chain.to_dict()
    assumed = [key for key in KEYS if key in needed and key not in settings]
    return ", ".join(f"{key} = {_toml(values[key])} {_UNIT_OF[key]}" for key in assumed)
