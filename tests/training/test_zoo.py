"""The stock command lines of rl-zoo3, as the README gives them."""

import shlex
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from paths import ROOT
from stable_baselines3 import TD3
from stable_baselines3.common import callbacks
from stable_baselines3.common.monitor import load_results
from stable_baselines3.common.vec_env import VecNormalize
from toy_wrappers import Flip
from training_tools import SEED, no_pictures, small_recipe  # noqa: F401

from gym_bistable import Chain, InputError, load_agent
from gym_bistable.training import BatchedVecEnv, MatchEvaluation, recipes
from gym_bistable.training.recipes import FOLDER, load_recipe, save_recipe
from gym_bistable.training.td3_recipe import PLAIN_FILE

pytestmark = pytest.mark.slow


def readme_command(module):
    lines = (ROOT / "README.md").read_text().replace("\\\n", " ").splitlines()
    (line,) = (x for x in lines if f"python -m rl_zoo3.{module}" in x)
    return [str(ROOT / x) if x.startswith("hyperparams/") else x for x in shlex.split(line)[1:]]


def test_train_then_enjoy_then_our_own_commands(python, cli):
    resource = pytest.importorskip("resource")
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)

    def limit_open_files_as_macos_does():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard_limit))

    python(
        *readme_command("train"),
        "-n",
        13_000,
        "--eval-freq",
        6400,
        "--env-kwargs",
        "eta:3",
        "max_steps:20",
        preexec_fn=limit_open_files_as_macos_does,
    )
    assert "Mean reward" in python(*readme_command("enjoy"), "-n", 400)
    run = Path("logs/td3/BistableChain-v0_1")
    assert len(load_results(run)) >= 512  # an episode in each environment
    assert load_agent(run).chain == Chain(eta=3, max_steps=20)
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
        line = [*readme_command("train")[1:], "--seed", SEED, *arguments]
        monkeypatch.setattr("sys.argv", list(map(str, line)))
        train()

    return run


@pytest.fixture
def evaluated(monkeypatch):
    """The environments on which SB3's evaluations really ran."""
    envs, real = [], callbacks.evaluate_policy

    def noting(model, env, **options):
        envs.append(env)
        return real(model, env, **options)

    monkeypatch.setattr(callbacks, "evaluate_policy", noting)
    return envs


QUICK = ("--conf-file", "mine.yml", "-n", 120, "--eval-freq", 120, "--eval-episodes", 1)
RUN = "logs/td3/BistableChain-v0_1"


@pytest.mark.filterwarnings("ignore:using SB3's own")
@pytest.mark.parametrize(
    ("changes", "wrapper"),
    [
        ({}, None),
        ({"normalize": True}, "VecNormalize"),
        ({"frame_stack": 2}, "VecFrameStack"),
        ({"env_wrapper": "toy_wrappers.Flip"}, "Flip"),
        ({"vec_env_wrapper": "toy_wrappers.VecFlip"}, "VecFlip"),
    ],
)
@pytest.mark.filterwarnings("ignore:the copies will step one by one")
def test_evaluation_has_the_files_physics_and_wrappers(zoo, evaluated, changes, wrapper):
    small_recipe(env_kwargs={"springs": 4, "max_steps": 7}, **changes)  # and so other spaces
    zoo(*QUICK)
    (env,) = evaluated
    chain = Chain.standard(4).replace(max_steps=7)
    assert env.get_attr("chain") == [chain]
    assert wrapper in (None, "Flip" if env.env_is_wrapped(Flip)[0] else type(env).__name__)
    if wrapper is None:
        assert load_agent(RUN).chain == chain
    else:
        with pytest.raises(InputError, match=f"trained with (the )?{next(iter(changes))}"):
            load_agent(RUN)


@pytest.mark.filterwarnings("ignore:--env-kwargs replaces")
def test_the_users_own_evaluation_stands_even_on_the_default_chain(zoo, evaluated):
    small_recipe()
    zoo(*QUICK, "--env-kwargs", "eta:6.0", "--eval-env-kwargs", "eta:2.0")
    assert evaluated[0].get_attr("chain") == [Chain()]
    assert load_agent(RUN).chain == Chain(eta=6)


def test_outside_the_zoo_the_evaluation_keeps_its_wrappers_or_is_refused(evaluated):
    def learn(eval_env):
        env = VecNormalize(BatchedVecEnv(1, max_steps=7))
        model = TD3("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [4]})
        model.learn(1, [MatchEvaluation(), callbacks.EvalCallback(eval_env, eval_freq=1)])

    learn(own := VecNormalize(BatchedVecEnv(1)))
    assert evaluated == [own]
    assert own.get_attr("chain") == [Chain(max_steps=7)]
    with pytest.warns(UserWarning, match="same type"), pytest.raises(InputError, match="Flip"):
        learn(Flip(gymnasium.make("BistableChain-v0")))


@pytest.mark.parametrize(
    "env_id", ["BistableChain4-v0", "BistableChainPaper-v0", "BistableChain4Paper-v0"]
)
def test_the_installed_recipes_by_module_name(zoo, env_id):
    zoo("--conf-file", "gym_bistable.training.recipes", "--env", env_id, "-n", 200)
    assert "n_timesteps" in recipes.hyperparams[env_id]  # which the zoo deletes from its copy
    assert load_agent(f"logs/td3/{env_id}_1").chain.n == (4 if "4" in env_id else 3)


@pytest.mark.usefixtures("no_pictures")
def test_the_transfer_file(zoo):
    env_id, recipe = load_recipe("BistableChain-v0", FOLDER / "td3_transfer.yml")
    ladder = recipe["callback"].pop()
    assert recipe | {"n_timesteps": 0} == load_recipe(env_id, PLAIN_FILE)[1] | {"n_timesteps": 0}
    ladder["gym_bistable.training.TransferCallback"] |= {"etas": [2, 4], "budget": 11_000}
    recipe["callback"].append(ladder)
    save_recipe("short.yml", env_id, recipe)
    zoo("--conf-file", "short.yml", "--eval-freq", 2000, "--eval-episodes", 1)
    run = Path("logs/td3/BistableChain-v0_1")
    assert [
        load_agent(run / x).chain.eta for x in ("eta_2", "eta_3", "eta_4", "best_model.zip", ".")
    ] == [2, 3, 4, 4, 4]


@pytest.mark.usefixtures("no_pictures")
def test_a_run_that_goes_on_from_a_ladder_is_opened_on_its_own_physics(zoo):
    def chain_after(number, *arguments, **ladder):
        small_recipe(
            callback=[{"gym_bistable.training.TransferCallback": ladder}] if ladder else None
        )
        earlier = ("-i", f"{RUN}/BistableChain-v0.zip") if number > 1 else ()
        zoo("--conf-file", "mine.yml", "-n", 200, "--eval-freq", -1, *earlier, *arguments)
        chain = load_agent(f"logs/td3/BistableChain-v0_{number}").chain
        return chain.eta, chain.max_force

    assert chain_after(1, etas=[3], budget=40) == (3, 1)
    assert chain_after(2, "--env-kwargs", "eta:0.5") == (0.5, 1)
    assert chain_after(3) == (2, 1)
    assert chain_after(4, etas=[0.9], budget=40, parameter="max_force") == (2, 0.9)


def test_the_zoo_s_env_kwargs_do_not_drop_the_recipe_s_in_silence(zoo):
    small_recipe(env_kwargs={"max_steps": 20, "reward": "bounded"})
    with pytest.warns(UserWarning, match="add: reward:\"'bounded'\"$"):
        zoo("--conf-file", "mine.yml", "-n", 8, "--env-kwargs", "max_steps:30")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_the_zoos_own_tuning_runs_to_its_end(zoo):
    options = "-optimize --n-trials 2 -n 400 --n-evaluations 1 --no-optim-plots --seed 0"
    zoo(*options.split(), "--hyperparams", "learning_starts:320")
    (report,) = Path("logs/td3").glob("report*.csv")
    assert report.read_text().count("COMPLETE") == 2
