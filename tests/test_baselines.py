"""The baselines' zoo files, and models that only their pickles can rebuild."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from rl_zoo3 import ALGOS, create_test_env, get_saved_hyperparams
from rl_zoo3.train import train
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from gym_bistable import Chain, InputError, evaluate, load_agent, write

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:`n_steps=3` is ignored")]

FILES = Path(__file__).parents[1] / "hyperparams"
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
