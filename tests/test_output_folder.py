"""Which folders count as unused."""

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
