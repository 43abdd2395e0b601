"""The baselines' zoo files, and models that only their pickles can rebuild."""

import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from paths import ROOT
from rl_zoo3 import ALGOS, create_test_env, get_saved_hyperparams
from rl_zoo3.train import train
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from gym_bistable import Chain, InputError, benchmark, evaluate, load_agent, shipped_agent, write
from gym_bistable.training.sb3.weights import load_weights, shape_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:--env-kwargs replaces"),
    pytest.mark.filterwarnings("ignore:the copies will step one by one"),
]

FILES = ROOT / "hyperparams"
ID, GOAL = "BistableChain-v0", "BistableChainGoal-v0"
BRIEF = ["n_envs:2", "learning_starts:30", "batch_size:8", "buffer_size:100"]
ON_POLICY = ["n_envs:2", "n_steps:8", "batch_size:16", "n_epochs:1"]
WRAPPED = ["normalize:True", "frame_stack:2", "env_wrapper:'toy_wrappers.Flip'"]


@pytest.fixture
def zoo(monkeypatch):
    def run(algo, file, env_id, changes):
        line = (
            f"train --algo {algo} --env {env_id} --gym-packages gym_bistable -n 40 --seed 0 "
            "--eval-freq -1 --env-kwargs eta:3 max_steps:6 --hyperparams"
        )
        monkeypatch.setattr("sys.argv", [*line.split(), *changes, "-conf", str(FILES / file)])
        train()
        return Path(f"logs/{algo}/{env_id}_1")

    return run


def played(model, venv):
    """The actions of 111 → 010, by SB3's own loop."""
    venv.set_options({"start": "111", "target": "010"})
    seen, state, actions = venv.reset(), None, []
    for step in range(6):
        action, state = model.predict(seen, state, np.array([step == 0]), deterministic=True)
        seen, *_ = venv.step(action)
        actions.append(action.item())
    return np.array(actions)


@pytest.mark.parametrize(
    ("algo", "file", "env_id", "changes"),
    [
        ("sac", "sac.yml", ID, BRIEF),
        ("tqc", "tqc.yml", ID, BRIEF),
        ("ppo", "ppo.yml", ID, ON_POLICY),
        ("td3", "her.yml", GOAL, BRIEF),
        ("ppo", "ppo.yml", ID, ON_POLICY + WRAPPED),
        ("ppo", "ppo.yml", ID, [*ON_POLICY, "use_sde:True", "normalize:True"]),
        ("ppo_lstm", "ppo.yml", ID, [*ON_POLICY, "policy:'MlpLstmPolicy'"]),
    ],
)
def test_a_zoo_run_acts_as_in_the_zoos_own_enjoy(zoo, refused, algo, file, env_id, changes):
    run = zoo(algo, file, env_id, changes)
    refused(f"evaluate --agent {run}", "--allow-pickle", "allow_pickle=True")
    protocol = write("111", "010", agent=run, allow_pickle=True)
    assert protocol.chain == Chain(eta=3, max_steps=6)

    config, statistics = get_saved_hyperparams(str(run / env_id), test_mode=True)
    options = {"should_render": False, "hyperparams": config, "env_kwargs": {"eta": 3}}
    venv = create_test_env(env_id, stats_path=statistics, **options)
    model = ALGOS[algo].load(run / f"{env_id}.zip", venv)
    sign = -1 if "env_wrapper" in str(changes) else 1  # Flip also turns the actions round
    assert protocol.forces == pytest.approx(sign * played(model, venv), rel=1e-4)


def test_a_run_takes_another_chain_but_no_other_environment(zoo, cli, refused):
    run = zoo("ppo", "ppo.yml", ID, ON_POLICY + WRAPPED)
    line = f"evaluate --agent {run} --allow-pickle --sample 2"
    assert "η = 5" in cli(f"{line} --eta 5").out
    refused(f"{line} --env {GOAL}", "its own environment")
    refused(f"{line} --springs 4", "vecnormalize.pkl", "shape")
    (run / ID / "vecnormalize.pkl").unlink()
    refused(line, "vecnormalize.pkl is missing")


def test_a_model_in_memory_or_in_a_zip_keeps_its_normalisation():
    chain = Chain(max_steps=6)
    venv = VecNormalize(make_vec_env(ID, seed=0))
    model = PPO("MlpPolicy", venv, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(16)
    model.save("ppo.zip")
    venv.save("vecnormalize.pkl")
    from_memory = write("111", "010", chain, agent=model).forces
    assert venv.training
    venv.training = False
    assert from_memory == pytest.approx(played(model, venv), rel=1e-4)
    assert write("111", "010", chain, agent="ppo.zip", allow_pickle=True).forces == from_memory


def trained(algorithm, venv, callback=None):
    options = {"n_steps": 16, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 99}
    model = algorithm("MlpPolicy", venv, batch_size=16, policy_kwargs={"net_arch": [8]}, **options)
    return model.learn(32, callback)


def forces(agent, **options):
    return write("111", "010", Chain(max_steps=6), agent=agent, allow_pickle=True, **options).forces


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_normalised_model_gets_its_own_statistics_or_is_refused(algorithm):
    saving = CheckpointCallback(16, ".", save_vecnormalize=True)
    trained(algorithm, venv := VecNormalize(make_vec_env(ID, seed=0)), saving).save("last.zip")
    for bare in ("last.zip", algorithm.load("last.zip")):
        with pytest.raises(InputError, match="behind VecNormalize"):
            forces(bare)
    with pytest.warns(UserWarning, match="unless env normalises"):
        forces("last.zip", env=lambda **keywords: gymnasium.make(ID, **keywords))

    venv.save("vecnormalize.pkl")  # of a later time
    then = VecNormalize.load("rl_model_vecnormalize_16_steps.pkl", make_vec_env(ID))
    then.training = False
    expected = played(algorithm.load("rl_model_16_steps.zip"), then)
    assert forces("rl_model_16_steps.zip") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_model_that_saw_raw_observations_gets_them(algorithm):
    (other := VecNormalize(make_vec_env(ID, 4, seed=0))).reset()
    other.save("vecnormalize.pkl")
    for venv in (make_vec_env(ID, seed=0), VecNormalize(make_vec_env(ID, seed=0), norm_obs=False)):
        (model := trained(algorithm, venv)).save("model.zip")
        expected = pytest.approx(played(model, venv), rel=1e-4)
        assert forces("model.zip") == expected
        assert forces(algorithm.load("model.zip")) == expected


def test_a_zoo_checkpoint_gets_its_own_statistics_or_a_warning(zoo):
    run = zoo("ppo", "ppo.yml", ID, [*ON_POLICY, "normalize:True"])
    checkpoint = shutil.copy(run / f"{ID}.zip", run / "rl_model_8_steps.zip")
    with pytest.warns(UserWarning, match="kept no statistics"):
        latest = forces(checkpoint)
    (own := VecNormalize(make_vec_env(ID, seed=0), clip_obs=2)).reset()
    own.training = False
    own.save(run / "rl_model_vecnormalize_8_steps.pkl")
    assert latest != forces(checkpoint)
    assert forces(checkpoint) == pytest.approx(played(PPO.load(checkpoint), own), rel=1e-4)


def test_the_benchmark_does_not_pick_a_runs_better_model(zoo):
    run = zoo("td3", "td3.yml", ID, [*BRIEF, "policy_kwargs:'dict(net_arch=[8])'"])
    agent = shipped_agent(Chain())
    best = TD3("MlpPolicy", ID, buffer_size=1, policy_kwargs=dict(shape_of(agent)))
    load_weights(best, agent)
    best.save(run / "best_model.zip")
    for name in ("args.yml", "config.yml"):  # as if it had run on the default chain
        (run / ID / name).write_text("algo: td3")
    assert evaluate(agent=run).held == benchmark("three", run / "best_model.zip").score.held == 56
    assert benchmark("three", run).spl == benchmark("three", run / f"{ID}.zip").spl < 0.5


def test_a_zip_is_not_unpickled_unasked_nor_given_the_wrong_observation(monkeypatch, refused):
    SAC("MlpPolicy", "BistableChainPaper-v0", buffer_size=1).save("sac.zip")
    with monkeypatch.context() as patch:
        patch.setattr("cloudpickle.loads", lambda *_: pytest.fail("unpickled"))
        refused("write 111 010 --agent sac.zip", "--allow-pickle")
        with pytest.raises(InputError, match="SB3 model"):
            load_agent("sac.zip")
    refused("write 111 010 --agent sac.zip --allow-pickle", "other bounds", "--env")
    options = {"env": "BistableChainPaper-v0", "allow_pickle": True, "sample": 2}
    assert evaluate(Chain(max_steps=3), agent="sac.zip", **options).total == 2
    shutil.copy(FILES / "sac.yml", "sac.zip")
    refused("write 111 010 --agent sac.zip --allow-pickle", "sac.zip")
