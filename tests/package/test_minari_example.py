"""The example's data set for offline RL replays exactly."""

import os
import subprocess
import sys

import pytest
from rig_tools import EXAMPLES

REPLAY = """
import minari, numpy as np
dataset = minari.load_dataset("bistable/three/planner-v0")
env = dataset.recover_environment()
for episode, about in zip(dataset, dataset.storage.get_episode_metadata(range(56)), strict=True):
    seen = [env.reset(options=about["options"])[0], *(env.step(x)[0] for x in episode.actions)]
    np.testing.assert_array_equal(seen, episode.observations)
    assert episode.terminations[-1] and not episode.terminations[:-1].any()
print(len(dataset))
"""


@pytest.mark.slow
@pytest.mark.long
def test_the_minari_data_set_replays_in_a_process_that_knows_only_its_name(tmp_path):
    def python(*arguments):
        environment = os.environ | {"MINARI_DATASETS_PATH": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, *arguments], env=environment, cwd=tmp_path, text=True
        )

    assert "56 episodes" in python(EXAMPLES / "minari_dataset.py")
    assert python("-c", REPLAY).strip() == "56"
