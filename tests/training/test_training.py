import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import TD3
from training_tools import SEED, no_pictures, small_recipe  # noqa: F401

from gym_bistable import (
    Agent,
    Chain,
    InputError,
    evaluate,
    load_agent,
    shipped_agent,
    train,
)
from gym_bistable.api.jobs import make_job
from gym_bistable.training.recipes import load_recipe
from gym_bistable.training.runs import folder as run_folder
from gym_bistable.training.sb3.jobs.zoo_model import make_model
from gym_bistable.training.sb3.scoring import score_callback

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_the_shipped_recipe_masters_three_springs_from_nothing():
    stage = train(out="run", method="td3", seed=SEED)
    assert stage.score.held == 56
    assert stage.score.mean_steps < 1.4 * 26.9  # the planner's; runs take about 1.1 times as many


def test_a_run_of_the_shipped_recipe_leaves_its_folder(cli):
    outcome = cli(f"train --out run --timesteps 40960 --seed {SEED} --tensorboard --json")
    result = outcome.json
    assert outcome.status == (result["held"] < 56)
    assert (result["timesteps"], result["agent"]) == (40_960, "run/agent.npz")
    assert cli("evaluate --agent run --json").json["transitions"] == result["transitions"]

    curve = np.genfromtxt("run/curve.csv", delimiter=",", names=True)
    assert result["held"] == curve["held"].max()
    stored = json.loads(Path("run/settings.json").read_text())
    assert (stored["seed"], stored["settings"]["eta"]) == (SEED, 2)
    assert "torch" in stored["versions"]
    assert stored["recipe"] == load_recipe("BistableChain-v0")[1] | {"n_timesteps": 40_960}
    assert Path("run/curve.png").exists()
    assert list(Path("run/tensorboard").glob("events*"))
    observations = np.random.default_rng(0).normal(size=(9, 18))
    expected = TD3.load("run/model.zip").predict(observations)[0][:, 0]
    assert load_agent("run").act(observations) == pytest.approx(expected, abs=1e-4)
    assert cli("train --out run --resume --json").json == result


@pytest.mark.usefixtures("no_pictures")
def test_a_warm_start_keeps_what_the_agent_knew():
    agent = shipped_agent(Chain())
    stage = train(Chain(mass=1.1), "run", start=agent, timesteps=20_000, seed=SEED)
    assert stage.agent.chain == Chain(mass=1.1)
    assert stage.curve[0]["held"] == evaluate(Chain(mass=1.1), agent=agent).held
    # Six seeds all held 56 here, and 50 at worst on the way. From nothing, runs hold 4 to 15.
    assert stage.curve[-1]["held"] >= 35


@pytest.mark.usefixtures("no_pictures")
def test_an_agent_without_critics_gets_the_recipes_fitted_to_it(monkeypatch):
    monkeypatch.setattr(score_callback, "REFILL_STEPS", 40)
    monkeypatch.setattr(score_callback, "CRITIC_UPDATES", 100)
    shipped = shipped_agent(Chain())
    agent = Agent(shipped.chain, shipped.actor, shipped.activation)
    recipe = small_recipe(policy_kwargs="dict(n_critics=3)", callback=None)
    stage = train(out="run", start=agent, hyperparams=recipe, timesteps=4, seed=SEED)
    assert (stage.curve[0]["held"], len(stage.agent.critics)) == (56, 3)
    assert TD3.load("run/model.zip")._n_updates == 100


@pytest.mark.usefixtures("no_pictures")
def test_a_warm_start_keeps_the_recipes_other_policy_kwargs():
    recipe = small_recipe(
        policy_kwargs="dict(n_critics=3, optimizer_kwargs=dict(eps=0.5))", callback=None
    )
    with pytest.warns(UserWarning, match="n_critics"):
        model, _ = make_model(make_job(None, 0, shipped_agent(Chain()), recipe))
    assert (model.critic.n_critics, model.critic.optimizer.defaults["eps"]) == (2, 0.5)


@pytest.mark.long
def test_a_folder_named_beyond_the_locale():
    line = f"train --out η4 --hyperparams {small_recipe()} --json"
    # The zoo would write the command line to a file, in the locale's encoding.
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [sys.executable, "-m", "gym_bistable", *line.split()], env=ascii_only, capture_output=True
    )
    assert done.stdout, done.stderr
    assert json.loads(done.stdout)["timesteps"] == 400
    assert load_agent("η4").chain.max_steps == 20


@pytest.mark.usefixtures("no_pictures")
def test_the_papers_recipe_is_the_papers():
    _, recipe = load_recipe("BistableChainPaper-v0")
    expected = {
        "learning_rate": 0.001,
        "batch_size": 100,
        "gamma": 0.99,
        "noise_std": 0.1,
        "learning_starts": 10_000,
    }
    assert recipe.items() >= expected.items()
    stage = train(out="run", env_id="BistableChainPaper-v0", timesteps=10_020)
    assert (stage.agent.observation, stage.agent.activation) == ("paper", "relu")
    assert [len(bias) for _, bias in stage.agent.actor] == [400, 300, 1]


@pytest.mark.usefixtures("no_pictures")
def test_a_users_recipe_with_yamls_traps():
    text = "BistableChain-v0:\n  policy: MlpPolicy\n  n_timesteps: 1e2\n  learning_rate: 1e-3\n"
    Path("mine.yml").write_text(text + "  env_kwargs: {eta: 5}\n", encoding="utf-16")
    stage = train(out="run", hyperparams="mine.yml")
    assert (stage.timesteps, stage.eta) == (100, 5)


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("gama", {"gama": 0.9}),
        ("normalize", {"normalize": True}),
        ("frame_stack", {"frame_stack": 2}),
        ("Flip", {"env_wrapper": "toy_wrappers.Flip"}),
        ("VecFlip", {"vec_env_wrapper": "toy_wrappers.VecFlip"}),
        ("checkpoint cannot hold Diary.file", {"env_wrapper": "toy_wrappers.Diary"}),
        ("checkpoint cannot hold Normal", {"env_wrapper": "gymnasium.wrappers.NormalizeReward"}),
    ],
)
@pytest.mark.filterwarnings("ignore:the copies will step one by one")
def test_a_bad_recipe_leaves_the_folder_free(cause, changes):
    small_recipe(**changes)
    with pytest.raises(InputError, match=cause):
        train(out="run", hyperparams="mine.yml")
    run_folder.RunFolder("run").check_unused()


@pytest.mark.usefixtures("no_pictures")
def test_a_run_that_falls_short_says_what_to_try(cli):
    outcome = cli(f"train --timesteps 100 --seed {SEED}")
    assert outcome.status == 1
    assert "--method pipeline" in outcome.err.splitlines()[-1]
