"""The tutorial notebook runs from top to bottom, and is stored without outputs."""

import json
import re

import pytest
from paths import ROOT

NOTEBOOK = ROOT / "examples/tutorial.ipynb"


def test_the_notebook_is_stored_without_outputs():
    cells = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    assert [cell["id"] for cell in cells if cell.get("outputs")] == []


@pytest.mark.slow
@pytest.mark.long
def test_the_notebook_draws_its_pictures_and_transfers_an_agent():
    import nbclient
    import nbformat

    notebook = nbclient.execute(nbformat.read(NOTEBOOK, as_version=4))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = [output for output in outputs if "image/png" in output.get("data", {})]
    printed = "".join(output.get("text", "") for output in outputs)
    assert len(pictures) == sum(cell.source.count("gb.plot(") for cell in notebook.cells)
    assert re.search(r"After transfer: 5\d/56 solved, 5\d held", printed)
