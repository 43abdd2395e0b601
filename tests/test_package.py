"""The package's shape, and that it works when installed away from the checkout."""

import ast
import importlib
import os
import shutil
from pathlib import Path

import networkx as nx
import pytest

import gym_bistable as gb

ROOT = Path(__file__).parents[1]

# Each layer may import those before it.
LAYERS = [
    *("common", "files", "physics", "descriptions", "fitting", "plots", "simulation", "envs"),
    *("control", "policies", "planning", "training", "api", "tuning", "suite", "paper", "cli"),
]


def folder_of(module):
    path = ROOT.joinpath(*module.split("."))
    return module if path.is_dir() else module.rpartition(".")[0]


def imports_between_folders():
    graph = nx.DiGraph()
    for path in (ROOT / "gym_bistable").glob("*/**/*.py"):
        own = ".".join(path.relative_to(ROOT).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gym_bistable."):
                graph.add_edge(own, folder_of(node.module), file=path.name)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return graph


def test_no_folders_import_each_other():
    assert list(nx.simple_cycles(imports_between_folders())) == []


def test_imports_run_one_way():
    def height(folder):
        return LAYERS.index(folder.split(".")[1])

    edges = imports_between_folders().edges(data="file")
    assert [(a, b, file) for a, b, file in edges if height(b) > height(a)] == []


@pytest.mark.parametrize("name", ["gym_bistable", "gym_bistable.training"])
def test_every_public_name_is_there_and_documented(name):
    module, manual = importlib.import_module(name), (ROOT / "docs/reference.md").read_text()
    assert [
        x for x in module.__all__ if not (getattr(module, x).__doc__ and f"`{x}" in manual)
    ] == []


@pytest.mark.slow
def test_an_installed_wheel_has_everything(python, tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("gym_bistable", "hyperparams"):
        shutil.copytree(ROOT / name, source / name, ignore=skipped)
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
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
        "10",
    ]


@pytest.mark.parametrize(
    "call",
    [
        lambda x: gb.write("000", "111", x),
        lambda x: gb.replay("p.csv", "000", x),
        lambda x: gb.fit("run.csv", "000", x),
        lambda x: gb.export(x, "out", 2000),
        lambda x: gb.transfer([3], chain=x),
        lambda x: gb.figure("model", x),
        lambda x: gb.save_chain(x, "new.toml"),
        *(lambda x, name=name: getattr(gb, name)(x) for name in ("evaluate", "train", "tune")),
        lambda x: gb.slow_forcing(x),
    ],
)
def test_a_file_s_name_in_place_of_a_chain_gets_advice(call):
    with pytest.raises(gb.InputError, match="such as load_chain gives"):
        call("mine.toml")
