"""The package's shape, and that it works when installed away from the checkout."""

import ast
import importlib
import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Each layer may import those before it.
LAYERS = [
    "common",
    "files",
    "physics",
    "plots",
    "envs",
    "control",
    "training",
    "api",
    "paper",
    "cli",
]


def test_imports_run_one_way():
    wrong = []
    for path in (ROOT / "gym_bistable").glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gym_bistable."):
                layer = node.module.split(".")[1]
                if layer in LAYERS and LAYERS.index(layer) > LAYERS.index(
                    path.relative_to(ROOT).parts[1]
                ):
                    wrong.append((path.name, node.module))
    assert wrong == []


@pytest.mark.parametrize("name", ["gym_bistable", "gym_bistable.training"])
def test_every_public_name_is_there_and_documented(name):
    module, manual = importlib.import_module(name), (ROOT / "docs/reference.md").read_text()
    assert [
        x for x in module.__all__ if not (getattr(module, x).__doc__ and f"`{x}" in manual)
    ] == []


@pytest.mark.slow
def test_an_installed_wheel_has_everything(python, tmp_path):
    skipped = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "runs", "logs")
    source, site = shutil.copytree(ROOT, tmp_path / "source", ignore=skipped), tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, source)
    for path in (*source.glob("gym_bistable/**/*.*"), *source.glob("hyperparams/*")):
        assert (
            site / "gym_bistable" / str(path.relative_to(source)).removeprefix("gym_bistable/")
        ).exists()
    shutil.rmtree(source)

    options = {"env": os.environ | {"PYTHONPATH": str(site)}}
    assert "and holds" in python(site / "bin/gym-bistable", "write", "111", "010", **options)
    code = "from gym_bistable.training import recipes as r; print(r.TD3_FILE, len(r.hyperparams))"
    assert python("-c", code, **options).split() == [
        str(site / "gym_bistable/hyperparams/td3.yml"),
        "4",
    ]
