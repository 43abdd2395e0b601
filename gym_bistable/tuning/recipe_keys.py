"""Reads and changes any setting of a recipe, by a dotted key.

| key | where it lies in the recipe |
|---|---|
| `tau` | at the top |
| `env_kwargs.force_noise` | within a mapping, at any depth |
| `callback.NoiseSpread.lowest` | among the arguments of that callback; wrappers work alike |
| `policy_kwargs.n_critics` | within a mapping, or within text such as "dict(n_critics=1)" |

The zoo evaluates `policy_kwargs` as Python. So a text value there is code, such as "nn.ReLU".
"""

import ast
from typing import Any

from gym_bistable.common.errors import InputError
from gym_bistable.training.recipes import Recipe

MISSING: Any = object()

_CLASS_LISTS = ("callback", "env_wrapper", "vec_env_wrapper")
_EVALUATED = ("policy_kwargs", "replay_buffer_kwargs", "monitor_kwargs")


def get_value(recipe: Recipe, key: str) -> Any:
    """Return the recipe's value for `key`, or `MISSING` if the recipe does not set it."""
    section, *path = key.split(".")
    value = recipe.get(section, MISSING)
    if path and section in _CLASS_LISTS:
        found = _find_class(_as_list(value), path)
        if found is None:
            return MISSING
        _, _, value, path = found
    elif path and section in _EVALUATED and isinstance(value, str):
        value = _parse(value)
    for step in path:
        value = value.get(step, MISSING) if isinstance(value, dict) else MISSING
    return value


def set_value(recipe: Recipe, key: str, value: Any) -> None:
    """Give `key` this value in `recipe`, and leave every other setting as it is."""
    section, *path = key.split(".")
    if path and section in _CLASS_LISTS:
        recipe[section] = _with_class_argument(recipe.get(section), section, path, value)
    elif path and section in _EVALUATED:
        recipe[section] = _with_evaluated_argument(recipe.get(section) or {}, path, value)
    else:
        recipe.update(_with_nested(recipe, [section, *path], value))


def _with_nested(mapping: object, path: list[str], value: Any) -> dict[str, Any]:
    """Return a copy of `mapping` that has `value` at the end of `path`."""
    step, *rest = path
    if not isinstance(mapping, dict):
        raise InputError(f"{mapping!r:.60} is not a mapping, so it has no key {step!r}")
    if rest:
        value = _with_nested(mapping.get(step, {}), rest, value)
    return {**mapping, step: value}


# Callbacks and wrappers. Each entry is a class's import path, or maps that to its arguments.


def _as_list(entries: Any) -> list[Any]:
    if entries is None or entries is MISSING:
        return []
    return list(entries) if isinstance(entries, list) else [entries]


def _name_and_arguments(entry: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(entry, dict) and entry:
        name = next(iter(entry))
        return str(name), entry[name] or {}
    return str(entry), {}


def _find_class(
    entries: list[Any], path: list[str]
) -> tuple[int, str, dict[str, Any], list[str]] | None:
    """Find the entry that `path` begins with, by its class's name or by its whole import path.

    Returns:
        The entry's index, import path and arguments, and the rest of `path`. None if there is none.
    """
    for index, entry in enumerate(entries):
        name, arguments = _name_and_arguments(entry)
        parts = name.split(".")
        for prefix in (parts, parts[-1:]):
            rest = path[len(prefix) :]
            if rest and path[: len(prefix)] == prefix:
                return index, name, arguments, rest
    return None


def _with_class_argument(listed: Any, section: str, path: list[str], value: Any) -> list[Any]:
    entries = _as_list(listed)
    found = _find_class(entries, path)
    if found is None:
        classes = [_name_and_arguments(entry)[0].rpartition(".")[2] for entry in entries]
        raise InputError(
            f"write {section}.CLASS.ARGUMENT, where CLASS is one that the recipe lists: "
            f"{', '.join(classes) or 'it lists none'}"
        )
    index, name, arguments, rest = found
    entries[index] = {name: _with_nested(arguments, rest, value)}
    return entries


# Arguments that the zoo evaluates. Once parsed, each string in them is Python code.


def _with_evaluated_argument(arguments: Any, path: list[str], value: Any) -> Any:
    if isinstance(arguments, dict) and not isinstance(value, str):
        return _with_nested(arguments, path, value)
    text = arguments if isinstance(arguments, str) else repr(arguments)
    return _as_code(_with_nested(_parse(text), path, value))


def _parse(text: str) -> Any:
    """Turn Python code into dicts, lists and numbers. All else stays code, and nothing is run."""
    try:
        return _parse_node(ast.parse(text.strip(), mode="eval").body)
    except SyntaxError as error:
        raise InputError(f"the recipe's {text!r:.60} is not valid Python: {error.msg}") from None


def _parse_node(node: ast.expr) -> Any:
    match node:
        case ast.Call(func=ast.Name(id="dict"), args=[]) if all(x.arg for x in node.keywords):
            return {keyword.arg: _parse_node(keyword.value) for keyword in node.keywords}
        case ast.Dict() if all(_is_identifier(key) for key in node.keys):
            names = [ast.literal_eval(key) for key in node.keys if key]
            return dict(zip(names, map(_parse_node, node.values), strict=True))
        case ast.List():
            return [_parse_node(item) for item in node.elts]
        case ast.Constant(value=int() | float() | None):
            return node.value
    return ast.unparse(node)


def _is_identifier(node: ast.expr | None) -> bool:
    return isinstance(node, ast.Constant) and str(node.value).isidentifier()


def _as_code(value: Any) -> str:
    if isinstance(value, dict):
        arguments = [f"{key}={_as_code(item)}" for key, item in value.items()]
        return f"dict({', '.join(arguments)})"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_code, value))}]"
    return str(value)
