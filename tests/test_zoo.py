"""The stock command lines of rl-zoo3, as the README gives them."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import TD3

from gym_bistable import Chain, InputError, load_agent
from gym_bistable.training import recipes
from gym_bistable.training.recipes import FOLDER, load_recipe, save_recipe

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def readme_command(module):
    lines = (ROOT / "README.md").read_text().replace("\\\n", " ").splitlines()
    (line,) = (x for x in lines if f"python -m rl_zoo3.{module}" in x)
    return [str(ROOT / x) if x.startswith("hyperparams/") else x for x in shlex.split(line)[1:]]


def test_train_then_enjoy_then_our_own_commands(python, cli):
    python(*readme_command("train"), "-n", 26_000, "--env-kwargs", "eta:3")
    assert "Mean reward" in python(*readme_command("enjoy"))
    run = Path("logs/td3/BistableChain-v0_1")
    assert len((run / "0.monitor.csv").read_text().splitlines()) > 100
    assert load_agent(run).chain == Chain(eta=3)
    observations = np.random.default_rng(0).normal(size=(9, 9))
    expected = TD3.load(run / "best_model.zip").predict(observations)[0][:, 0]
    assert load_agent(run / "best_model.zip").act(observations) == pytest.approx(expected, abs=1e-4)
    assert cli(f"evaluate --agent {run} --json").json["total"] == 56
    with pytest.raises(InputError, match="such as logs/td3/BistableChain-v0_1"):
        load_agent("logs/td3")


@pytest.fixture
def zoo(monkeypatch):
    """`python -m rl_zoo3.train`, in this process."""
    from rl_zoo3.train import train

    def run(*arguments):
        monkeypatch.setattr("sys.argv", [*readme_command("train")[1:], *map(str, arguments)])
        train()

    return run


def test_a_files_env_kwargs_reach_the_evaluation(zoo):
    env_id, recipe = load_recipe("BistableChain-v0")
    save_recipe("mine.yml", env_id, recipe | {"env_kwargs": {"max_steps": 7}})
    zoo("--conf-file", "mine.yml", "-n", 200, "--eval-freq", 64)
    assert np.load("logs/td3/BistableChain-v0_1/evaluations.npz")["ep_lengths"].max() == 7
    assert load_agent("logs/td3/BistableChain-v0_1").chain == Chain(max_steps=7)


@pytest.mark.parametrize(
    "env_id", ["BistableChain4-v0", "BistableChainPaper-v0", "BistableChain4Paper-v0"]
)
def test_the_installed_recipes_by_module_name(zoo, env_id):
    zoo("--conf-file", "gym_bistable.training.recipes", "--env", env_id, "-n", 200)
    assert "n_timesteps" in recipes.hyperparams[env_id]  # which the zoo deletes from its copy
    assert load_agent(f"logs/td3/{env_id}_1").chain.n == (4 if "4" in env_id else 3)


def test_the_transfer_file(zoo):
    env_id, recipe = load_recipe("BistableChain-v0", FOLDER / "td3_transfer.yml")
    ladder = recipe["callback"].pop()
    assert recipe | {"n_timesteps": 0} == load_recipe(env_id)[1] | {"n_timesteps": 0}
    ladder["gym_bistable.training.TransferCallback"] |= {"etas": [2, 4], "budget": 11_000}
    recipe["callback"].append(ladder)
    save_recipe("short.yml", env_id, recipe)
    zoo("--conf-file", "short.yml", "--eval-freq", 2000)
    run = Path("logs/td3/BistableChain-v0_1")
    assert [
        load_agent(run / x).chain.eta for x in ("eta_2", "eta_3", "eta_4", "best_model.zip", ".")
    ] == [2, 3, 4, 4, 4]


@pytest.mark.filterwarnings("ignore")
def test_the_zoos_own_tuning_runs_to_its_end(zoo):
    options = "-optimize --n-trials 2 -n 400 --n-evaluations 1 --no-optim-plots --seed 0"
    zoo(*options.split(), "--hyperparams", "learning_starts:320")
    (report,) = Path("logs/td3").glob("report*.csv")
    assert report.read_text().count("COMPLETE") == 2
