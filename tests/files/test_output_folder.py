"""Which output folders count as unused, and that a refused command leaves none."""

from pathlib import Path

import pytest

from gym_bistable import InputError
from gym_bistable.files.folder import OutputFolder


@pytest.mark.parametrize("name", [".DS_Store", "._run", "Thumbs.db", "desktop.ini", ".gitkeep"])
def test_what_a_file_manager_leaves_does_not_make_a_folder_used(name):
    folder = OutputFolder("out")
    folder.path.mkdir()
    Path("out", name).touch()
    folder.check_unused()

    Path("out", ".notes").touch()
    with pytest.raises(InputError, match="already in use"):
        folder.check_unused()


def test_a_figure_of_too_many_springs_is_refused_before_its_graph_is_made(refused, monkeypatch):
    monkeypatch.delattr("gym_bistable.paper.model.slow_forcing")
    refused("figure model --springs 7 --out figures", "room for 6 springs")
    assert not Path("figures").exists()
