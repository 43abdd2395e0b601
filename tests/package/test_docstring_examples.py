"""The examples in the package's docstrings give what they show."""

import doctest
import importlib

import pytest
from paths import ROOT

MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("gym_bistable/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_the_examples_of_a_module_give_what_they_show(name):
    module = importlib.import_module(name)
    assert any(docstring.examples for docstring in doctest.DocTestFinder().find(module))
    assert doctest.testmod(module, verbose=False).failed == 0
