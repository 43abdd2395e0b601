"""A recipe's file is refused, with the line or the key, rather than misread."""

from pathlib import Path

import pytest

from gym_bistable import Chain, InputError
from gym_bistable.training.pipeline.settings import pipeline_for
from gym_bistable.training.recipes import FOLDER, load_recipe, read_recipes, read_yaml

RECIPE = """\
BistableChain-v0:
  policy: MlpPolicy
  n_timesteps: 2000
  learning_rate: 0.004
  env_kwargs:
    eta: 2.5
"""


def load(text):
    Path("mine.yml").write_text(text)
    return load_recipe("BistableChain-v0", "mine.yml")[1]


@pytest.mark.parametrize(
    ("last_line", "words"),
    [
        ("gamma: 0.99", "line 7: gamma belongs to no recipe"),
        ("policy_kwargs: {n_critics: 1}", "line 7: policy_kwargs belongs to no recipe"),
        ("  learning_rate: 0.5", "line 7: learning_rate is already set on line 4"),
        ("    eta: 3", "line 7: eta is already set on line 6"),
        ("BistableChain-v0: {}", "line 7: BistableChain-v0 is already set on line 1"),
        ("  gamma: 0,99", "gamma must be a number, not '0,99'"),
        ("  gamma: 99", "gamma must be from 0 to 1"),
        ("  tau:", "tau must be a number, not None"),
        ("  batch_size: 12.5", "batch_size must be a whole number"),
        ("  n_envs: yes", "n_envs must be a whole number"),
        ("  train_freq: [1, epoch]", "train_freq must be"),
        ("  policy_kwargs: [64, 64]", "policy_kwargs must be a mapping"),
        ("\tgamma: 0.99", "not valid YAML.*line 7"),
    ],
)
def test_a_setting_that_would_be_dropped_or_misread_is_refused(last_line, words):
    with pytest.raises(InputError, match=f"mine.yml.*{words}"):
        load(RECIPE + last_line)


def test_a_mistyped_schedule_is_refused():
    with pytest.raises(InputError, match="learning_rate must be a number, or a schedule"):
        load(RECIPE.replace("0.004", "lin_0,004"))


def test_anchors_merges_and_other_environments_are_read():
    recipe = load(
        "rate: &rate 1e-3\n"
        "CartPole-v1: &base {policy: MlpPolicy, n_timesteps: 5, gamma: 0.9}\n"
        "BistableChain-v0: {<<: *base, gamma: 0.5, learning_rate: *rate, buffer_size: !!float 1e4}"
    )
    assert (recipe["n_timesteps"], recipe["gamma"], recipe["learning_rate"]) == (5, 0.5, 0.001)
    assert repr(recipe["buffer_size"]) == "10000"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.yml")), ids=lambda path: path.stem)
def test_every_shipped_file_passes_the_checks(path):
    read = read_yaml if path.stem in ("pipeline", "her") else read_recipes  # no agent takes goals
    assert read(path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("pipeline:\n  updates: 5\n  updates: 6", "line 3: updates is already set"),
        ("pipeline:\n  updates: 5\nrounds: 6", "rounds"),
        ("pipeline:\n  updates: 5,5", "updates"),
    ],
)
def test_the_pipelines_settings_are_read_as_strictly(text, words):
    Path("mine.yml").write_text(text)
    with pytest.raises(InputError, match=words):
        pipeline_for(Chain(), path="mine.yml")
