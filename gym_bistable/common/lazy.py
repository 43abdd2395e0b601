"""Public names that are imported on first use, so that the environments need few libraries."""

import ast
import importlib
import re
import sys
from collections.abc import Callable
from pathlib import Path

# The libraries that pip knows by another name than `import` does.
_ON_PIP = {"yaml": "pyyaml", "PIL": "pillow", "pygame": "pygame-ce"}


def attach(
    package: str, file: str
) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """Return a package's `__getattr__`, `__dir__` and `__all__`, from the imports in its stub."""
    stub = ast.parse(Path(file).with_suffix(".pyi").read_text(encoding="utf-8"))
    homes = {
        alias.name: f"{package}.{node.module}"
        for node in stub.body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }

    def fetch(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        try:
            value: object = getattr(importlib.import_module(homes[name]), name)
        except ModuleNotFoundError as error:
            if advice := install_advice(error):
                error.add_note(advice)
            raise
        setattr(sys.modules[package], name, value)
        return value

    return fetch, lambda: sorted(homes), sorted(homes)


def install_advice(error: ModuleNotFoundError) -> str | None:
    """Say what to install, if the missing module is one of this package's requirements."""
    from importlib import metadata

    module = (error.name or "").partition(".")[0]
    library = _ON_PIP.get(module, module.replace("_", "-"))
    try:
        required = metadata.requires("gym-bistable") or []
    except metadata.PackageNotFoundError:
        return None
    required_libraries = [re.split(r"[^\w-]", line)[0].replace("_", "-") for line in required]
    if library not in required_libraries:
        return None
    return (
        f"This needs {library}, which is not installed. Run `pip install {library}`, or get all "
        "that gym-bistable uses with `pip install gym-bistable`."
    )
