"""What the tests that train share. `TEST_SEED=7 pytest` runs them all on other random numbers."""

import os
from itertools import count
from pathlib import Path

import pytest

from gym_bistable.training.recipes import load_recipe, save_recipe
from gym_bistable.training.runs.folder import RunFolder
from gym_bistable.training.td3_recipe import PLAIN_FILE

SEED = int(os.environ.get("TEST_SEED", "0"))


def same(one, other):
    def essence(stage):
        curve = [{**row, "seconds": 0} for row in stage.curve]
        return curve, [weight.tobytes() for weight, _ in stage.agent.actor]

    return essence(one) == essence(other)


def interrupt_after(calls):
    countdown = iter(range(calls, -1, -1))

    def progress(*_):
        if next(countdown) == 0:
            raise KeyboardInterrupt

    return progress


@pytest.fixture
def checkpoint_often(monkeypatch):
    calls = count(1)
    monkeypatch.setattr(RunFolder, "checkpoint_due", lambda self: next(calls) % 70 == 0)


@pytest.fixture
def no_pictures(monkeypatch):
    """A learning curve takes longer to draw than a small run takes to train."""
    monkeypatch.setattr("gym_bistable.plots.style.save", lambda *_: None)


def small_recipe(**changes):
    """A file with the plain recipe, cut down to 100 quick rollouts. None removes a key."""
    env_id, recipe = load_recipe("BistableChain-v0", PLAIN_FILE)
    recipe |= {"n_timesteps": 400, "n_envs": 4, "learning_starts": 100, "buffer_size": 1000}
    recipe |= {"batch_size": 16, "gradient_steps": 1, "env_kwargs": {"max_steps": 20}}
    recipe |= {"policy_kwargs": "dict(net_arch=[8], activation_fn=nn.SiLU)", **changes}
    save_recipe("mine.yml", env_id, {k: v for k, v in recipe.items() if v is not None})
    return Path("mine.yml")
