import re
import runpy
from functools import partial

import pytest
from paths import ROOT
from stable_baselines3 import TD3
from training_tools import SEED

import gym_bistable

# The data set has a test of its own.
SCRIPTS = [
    path
    for path in sorted(ROOT.glob("examples/*.py"))
    if path.stem not in ("minari_dataset", "design_rig")
]
LONG = ("own_reward", "transfer")
EXPECTED = {
    "apparatus": r"Wrote 010 in \d+ steps",
    "batched_env": r"(99|100)% of \d+ episodes",
    "enter_benchmark": r"three: 1\d\.\d% held.*planner's steps; SPL 0.0\d+\nundamped",
    "evaluate": r"56/56 solved, 56 held.*\n(99|100)\.\d% of 1,120",
    "gradients": r"000 to 111 ends in 111, 0\.\d+ tolerances",
    "own_chain": r"010: \d+ steps; holds: True\n.*110: \d+ steps; holds: True",
    "own_reward": r"three: .*held \((4|5)\d/56\)",
    "predictive_control": r"Wrote 011 in \d+ steps",
    # Seeds 0 to 9 all held 56, in 36 to 44 mean steps. Their untrained networks held 0 to 7.
    "train": r"5\d/56 solved, 5\d held, [2-5]\d\.\d mean steps.*agent\.npz",
    "transfer": r"eta = 4: mastered.*56 held",
    "write": r"steps; holds: True",
}


def case(path):
    return pytest.param(path, id=path.stem, marks=[pytest.mark.long] if path.stem in LONG else [])


@pytest.mark.slow
@pytest.mark.parametrize("path", [case(path) for path in SCRIPTS])
def test_example(path, capsys, monkeypatch):
    reseed = TD3.set_random_seed
    monkeypatch.setattr(TD3, "set_random_seed", lambda model, seed: reseed(model, seed + SEED))
    monkeypatch.setattr(gym_bistable, "train", partial(gym_bistable.train, seed=SEED))
    runpy.run_path(str(path), run_name="__main__")
    output = capsys.readouterr().out
    assert re.search(EXPECTED[path.stem], output)
    output.encode("cp1252")  # raises if a console on Windows could not print it
