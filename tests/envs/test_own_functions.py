"""A researcher's own reward and observation, in every kind of environment and through the zoo."""

import pickle
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3 import TD3
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import load_results
from test_vec_env import pair as sb3_pair
from test_vec_env import step_both
from test_vector import ID, NOISY, pair
from training_tools import SEED

import gym_bistable as gb
from gym_bistable.training import BatchedVecEnv, MatchEvaluation, batched

RUN = f"logs/td3/{ID}_1"


def reward(step, weight=1.0):
    distance = np.abs(step.offsets).sum(axis=1)
    return step.reward + 7 * step.success - weight * step.action**2 - distance - step.cost


def observation(state):
    return np.hstack([state.deformations, state.velocities, state.target, state.spring_forces])


OWN = {"reward": reward, "observation": observation, **NOISY}


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_gives_what_single_environments_give(mode):
    envs = pair(mode, **OWN)
    np.testing.assert_allclose(*(env.reset(seed=0)[0] for env in envs), atol=1e-6)
    endings = 0
    for actions in np.random.default_rng(0).uniform(-1.2, 1.2, (20, 3, 1)):
        ours, theirs = (env.step(actions) for env in envs)
        for one, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(one, other, atol=1e-6)
        ended = ours[2] | ours[3]
        endings += ended.sum()
        if ended.any() and mode is AutoresetMode.SAME_STEP:
            finals = (np.stack(result[4]["final_obs"][ended]) for result in (ours, theirs))
            np.testing.assert_allclose(*finals, atol=1e-6)
        if ended.any() and mode is AutoresetMode.DISABLED:
            firsts = (env.reset(options={"reset_mask": ended})[0] for env in envs)
            np.testing.assert_allclose(*firsts, atol=1e-6)
    assert endings >= 9
    assert envs[0].get_attr("reward") == (reward,) * 3


def test_an_sb3_batch_gives_what_single_environments_give():
    envs = sb3_pair(**OWN)
    for env in envs:
        env.seed(0)
        env.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (12, 3, 1))
    assert sum(len(step_both(envs, action)) for action in actions) >= 6


def test_pickles_specs_and_states_keep_the_functions():
    names = {"reward": f"{__name__}:reward", "observation": f"{__name__}:observation"}
    env, named = gym.make(ID, **OWN), gym.make(ID, **OWN | names)
    check_env(env.unwrapped, skip_render_check=True)
    env.reset(seed=0)
    seen = env.step([0.4])[0]
    state = env.unwrapped.get_state()
    others = [
        pickle.loads(pickle.dumps(env)),
        gym.make(env.spec),
        gym.make(EnvSpec.from_json(named.spec.to_json())),
    ]
    expected = env.step([-0.3])
    for other in others:
        np.testing.assert_array_equal(other.unwrapped.set_state(state), seen)
        np.testing.assert_equal(other.unwrapped.step([-0.3]), expected)


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_id_with_a_partial_keeps_the_batch(monkeypatch):
    spec = EnvSpec("Own-v0", gym.spec(ID).entry_point, kwargs={"reward": partial(reward, weight=2)})
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert batched(make_vec_env(spec.id, 2)).reward.keywords == {"weight": 2}


@pytest.mark.parametrize("make", [partial(gym.make, ID), partial(BatchedVecEnv, 1)])
@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"reward": lambda step: 1.0}, r"reward function must return the shape \(1,\)"),
        ({"reward": lambda step: step.reward * np.nan}, "reward function returned nan"),
        ({"observation": lambda state: state.target[0]}, r"the shape \(1, k\)"),
        ({"observation": lambda state: state.target * np.nan}, "observation function returned nan"),
    ],
)
def test_a_wrong_shape_or_a_nan_gets_a_clear_error(make, keywords, cause):
    def take_a_step():
        env = make(**keywords)
        env.reset()
        env.step(np.zeros(1, np.float32))

    with pytest.raises(gb.InputError, match=cause):
        take_a_step()


@pytest.mark.parametrize("keywords", [{"reward": reward}, {"observation": observation}])
def test_the_goal_environment_refuses_both(keywords):
    with pytest.raises(gb.InputError, match=f"{next(iter(keywords))}="):
        gym.make("BistableChainGoal-v0", **keywords)


def test_a_policy_may_return_a_tensor_with_a_graph():
    push = torch.tensor(0.5, requires_grad=True)
    protocol = gb.write("000", "111", agent=lambda seen: push * torch.ones(len(seen), 1))
    assert set(protocol.forces) == {0.5}


@pytest.fixture
def evaluated(monkeypatch):
    """The settings on which SB3's evaluations really ran."""
    found, evaluate = [], callbacks.evaluate_policy

    def noting(model, env, **options):
        found.extend(env.get_attr("settings", 0))
        return evaluate(model, env, **options)

    monkeypatch.setattr(callbacks, "evaluate_policy", noting)
    return found


@pytest.mark.parametrize(
    "given", [{}, {"observation": "multiscale", "revisit_share": 0.5, "eta": 3}]
)
def test_match_evaluation_rebuilds_what_make_vec_env_made(evaluated, given):
    keywords = {"observation": "multiscale", "revisit_share": 0.5, "eta": 3}
    eval_env = make_vec_env(ID, monitor_dir="logs", env_kwargs=given)
    evaluator = callbacks.EvalCallback(eval_env, eval_freq=1, n_eval_episodes=1, verbose=0)
    env = make_vec_env(ID, env_kwargs=keywords)
    model = TD3("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [4]})
    model.learn(1, [MatchEvaluation(), evaluator])

    (settings,) = evaluated
    assert (settings.observation, settings.revisit_share, settings.chain.eta) == (
        "multiscale",
        0,
        3,
    )
    (spec,) = evaluator.eval_env.get_attr("spec")
    assert gym.make(ID, **spec.kwargs).unwrapped.settings == settings
    assert len(load_results("logs")) == 1
    evaluator.eval_env.close()


@pytest.fixture
def zoo(monkeypatch):
    """Runs `python -m rl_zoo3.train` in this process, on a tiny recipe with these arguments."""
    from rl_zoo3.train import train

    def run(env_kwargs, options=""):
        recipe = {
            "policy": "MlpPolicy",
            "policy_kwargs": "dict(net_arch=[4])",
            "n_timesteps": 20,
            "n_envs": 2,
            "buffer_size": 100,
            "vec_env_wrapper": "gym_bistable.training.batched",
            "callback": "gym_bistable.training.MatchEvaluation",
            "env_kwargs": {"max_steps": 5, **env_kwargs},
        }
        Path("mine.yml").write_text(yaml.safe_dump({ID: recipe}))
        line = f"train --algo td3 --env {ID} --conf-file mine.yml --device cpu --seed {SEED}"
        line += f" --eval-freq 20 --eval-episodes 1 {options}"
        monkeypatch.setattr("sys.argv", line.split())
        train()

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "eta"),
    [
        ("", 2),
        ("--eval-env-kwargs eta:4", 4),
        ("--env-kwargs observation:'multiscale' reward:'bounded' revisit_share:0.5", 2),
    ],
)
@pytest.mark.filterwarnings("ignore:--env-kwargs replaces")
def test_the_zoo_evaluates_on_the_recipes_reward_and_observation(zoo, evaluated, options, eta):
    zoo({"observation": "multiscale", "reward": "bounded", "revisit_share": 0.5}, options)
    (settings,) = evaluated
    assert (settings.observation, settings.reward) == ("multiscale", "bounded")
    assert (settings.revisit_share, settings.chain.eta) == (0, eta)
    agent = gb.load_agent(RUN)
    assert agent.observation == "multiscale"
    alone = gb.write("000", "111", agent=agent, env=ID)  # which runs as plain Python
    (in_batch,) = agent.write_all([("000", "111")])
    assert alone.forces[:5] == pytest.approx(in_batch.forces[:5], abs=1e-5)


@pytest.mark.slow
def test_enjoy_plays_with_the_recipes_observation(zoo, monkeypatch, capsys):
    from rl_zoo3.enjoy import enjoy

    zoo({"observation": "multiscale"})
    line = f"enjoy --algo td3 --env {ID} -f logs --no-render -n 10 --num-threads 1"
    monkeypatch.setattr("sys.argv", line.split())
    enjoy()
    assert "Mean reward" in capsys.readouterr().out


OWN_MODULE = """
import numpy as np

def reward(step):
    return step.reward + 1000

def observation(state):
    return np.hstack([state.offsets, state.target]) / 10
"""


@pytest.fixture
def train_with_own(zoo, monkeypatch):
    """Trains with one function of a module in this folder, which is then out of reach again."""
    Path("own_module.py").write_text(OWN_MODULE)
    monkeypatch.setattr("sys.path", [folder for folder in sys.path if folder])

    def run(argument):
        with monkeypatch.context() as patch:
            patch.syspath_prepend(Path.cwd())
            zoo({argument: f"own_module:{argument}"}, "--eval-freq -1")
        del sys.modules["own_module"]

    yield run
    sys.modules.pop("own_module", None)


@pytest.mark.slow
def test_a_run_with_its_own_reward_is_scored_by_our_rule_without_importing_it(train_with_own, cli):
    train_with_own("reward")
    result = cli(f"benchmark three --agent {RUN} --json").json
    assert "own_module" not in sys.modules
    agent = gb.load_agent(RUN).on(gb.Chain())
    assert (result["total"], result["held"]) == (56, gb.evaluate(agent=agent).held)


@pytest.mark.slow
def test_a_runs_own_observation_is_imported_only_with_allow_pickle(train_with_own, refused, cli):
    train_with_own("observation")
    refused(f"benchmark three --agent {RUN}", "own_module:observation", "--allow-pickle")
    assert "own_module" not in sys.modules
    with pytest.raises(gb.InputError, match=r"Cannot import.*PYTHONPATH"):
        gb.write("000", "111", agent=RUN, allow_pickle=True)

    written = cli(f"write 000 111 --agent {RUN} --allow-pickle --json").json
    model = TD3.load(f"{RUN}/{ID}.zip")
    env = gym.make(ID, observation="own_module:observation")
    seen, _ = env.reset(options={"start": "000", "target": "111"})
    assert len(written["forces"]) == 5
    for force in written["forces"]:
        action, _ = model.predict(seen, deterministic=True)
        assert force == pytest.approx(action[0], abs=1e-6)
        seen = env.step(action)[0]
