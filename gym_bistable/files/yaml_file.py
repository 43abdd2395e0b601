"""Reads YAML files strictly, so that no setting is dropped in silence."""

import re
from typing import Any, NamedTuple

import yaml

from gym_bistable.common.errors import InputError
from gym_bistable.files.text import PathLike, read_text

_MAX_MEGABYTES = 1
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


class YamlFile(NamedTuple):
    """A file's top-level entries, and where they stand."""

    entries: dict[str, Any]
    lines: dict[str, int]  # of each key, counted from 1
    anchored: set[str]  # the keys whose values have an `&anchor`, for use elsewhere in the file


class _Loader(yaml.SafeLoader):
    """Refuses a key that stands twice in one mapping, where PyYAML would keep the last."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        mapping = super().compose_mapping_node(anchor)
        self.lines: dict[str, int] = {}  # the top-level mapping ends last, so its lines remain
        self.anchored: set[str] = set()
        for key, value in mapping.value:
            name = str(key.value)
            line = key.start_mark.line + 1
            if name in self.lines and name != "<<":
                raise InputError(
                    f"line {line}: {name} is already set on line {self.lines[name]}: "
                    "remove one of the two"
                )
            self.lines[name] = line
            if value in self.anchors.values():
                self.anchored.add(name)
        return mapping


def load_yaml(path: PathLike) -> YamlFile:
    """Read a YAML file. It has no entries unless its top level is a mapping."""
    text = read_text(path, _MAX_MEGABYTES)
    try:
        loader = _Loader(text)
        entries = _with_numbers(loader.get_single_data())
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>", ', "on ").split())
        raise InputError(f"{path} is not valid YAML: {cause}") from None
    if not isinstance(entries, dict):
        return YamlFile(entries={}, lines={}, anchored=set())
    return YamlFile(entries=entries, lines=loader.lines, anchored=loader.anchored)


def _with_numbers(value: object) -> object:
    """Return a copy in which text that spells a number is one. YAML reads `1e-3` as text."""
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_numbers(item) for item in value]
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        number = float(value)
        return int(number) if number.is_integer() else number
    return value
