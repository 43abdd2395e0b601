"""The package's shape, and that it works when installed away from the checkout."""

import ast
import dataclasses
import inspect
import os
import pkgutil
import re
import shutil

import networkx as nx
import pytest
from paths import ROOT

import gym_bistable as gb
from gym_bistable import training

API_REFERENCE = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)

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


def own_docstring(documented):
    """Return the docstring, unless it is inherited or a dataclass wrote it for itself."""
    docstring = inspect.cleandoc(documented.__doc__ or "")
    return "" if docstring.startswith(f"{documented.__name__}(") else docstring


def undocumented_arguments(documented):
    """Return the public arguments that have no entry under `Args:` or `Attributes:`."""
    function = documented
    docstring = own_docstring(documented)
    if inspect.isclass(documented):
        if "__init__" not in vars(documented):
            return []
        function = documented.__init__
        docstring += "\n" + own_docstring(function)
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?|\n)*)", docstring, re.MULTILINE)
    entries = re.findall(r"^ {4}\**(\w+):", "\n".join(sections), re.MULTILINE)
    arguments = inspect.signature(function).parameters
    return [name for name in arguments if name not in (*entries, "self") and name[0] != "_"]


def test_every_public_name_is_in_the_api_reference():
    public = [
        f"{package.__name__}.{name}" for package in (gb, training) for name in package.__all__
    ]
    assert [name for name in public if name not in API_REFERENCE] == []


@pytest.mark.parametrize("name", API_REFERENCE)
def test_a_name_in_the_api_reference_documents_itself_and_its_arguments(name):
    documented = pkgutil.resolve_name(name)
    assert own_docstring(documented)
    assert undocumented_arguments(documented) == []


def test_a_missing_docstring_or_argument_is_noticed():
    assert not own_docstring(dataclasses.make_dataclass("Bare", ["size"]))

    def stretch(length, force):
        """Stretch a spring by a force.

        Args:
            length: Its length.
        """

    assert undocumented_arguments(stretch) == ["force"]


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
        "12",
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
