"""The source distribution can run its own tests, and no package is left out of it."""

import shutil
import tarfile
from pathlib import Path

import pytest
from paths import ROOT

FOLDERS = ("gym_bistable", "hyperparams", "tests", "examples", "docs", "benchmarks")
FILES = ("setup.cfg", "pyproject.toml", "MANIFEST.in", "README.md", "LICENSE")


@pytest.mark.slow
def test_the_sdist_has_all_that_the_tests_need(python):
    for name in FOLDERS:
        shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in FILES:
        shutil.copy(ROOT / name, name)
    wanted = {path.as_posix() for path in Path().rglob("*") if path.is_file()}

    python("-P", "-c", "from setuptools import build_meta; build_meta.build_sdist('dist')")
    (archive,) = Path("dist").iterdir()
    with tarfile.open(archive) as sdist:
        shipped = {name.partition("/")[2] for name in sdist.getnames()}
    assert "tests/conftest.py" in wanted
    assert wanted - shipped == set()
