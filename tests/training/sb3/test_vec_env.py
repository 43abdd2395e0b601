"""`BatchedVecEnv` against SB3's `DummyVecEnv`, and the swap of one for the other."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor, load_results
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize
from test_vector import AT_TARGET, ID, NOISY, assert_same

from gym_bistable import InputError
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.training import BatchedVecEnv, batched


def pair(**keywords):
    stock = DummyVecEnv([lambda: Monitor(BistableChainEnv(**keywords))] * 3)
    return BatchedVecEnv(3, **keywords), stock


def step_both(envs, actions):
    results = [env.step(actions) for env in envs]
    for info in (*results[0][3], *results[1][3]):
        info.get("episode", {}).pop("t", None)
    assert_same(*results)
    return [info["is_success"] for info in results[0][3] if "terminal_observation" in info]


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "wrap", [lambda env: env, VecNormalize, VecMonitor, lambda env: VecFrameStack(env, 2)]
)
def test_any_sequence_of_calls_gives_what_dummy_gives(wrap, seed):
    rng, envs, successes = np.random.default_rng(seed), [*map(wrap, pair(**NOISY))], []
    for turn in range(100):
        if turn == 0 or rng.random() < 0.1:
            assert_same(*(env.seed(seed + turn) for env in envs))
        if turn % 12 == 0:
            options = [[AT_TARGET, {}, {"target": "100"}], AT_TARGET, None][turn % 36 // 12]
            envs[0].set_options(options), envs[1].set_options(options)
            assert_same(*(env.reset() for env in envs))
        if rng.random() < 0.1:
            assert_same(*(env.env_method("reset", seed=turn, indices=[2, 0]) for env in envs))
        if rng.random() < 0.1:
            assert_same(*(env.env_method("set_wrapper_attr", "eta", turn / 20) for env in envs))
        successes += step_both(envs, rng.uniform(-0.2, 0.2, (3, 1)))
        assert envs[0].unwrapped.reset_infos == envs[1].unwrapped.reset_infos
        indices = [None, 1, [2, -3]][turn % 3]
        for name in ("target", "velocities", "eta", "np_random_seed", "episode_returns"):
            assert_same(*(env.get_attr(name, indices) for env in envs))
        for name in ("get_total_steps", "get_episode_lengths"):
            assert_same(*(env.env_method(name, indices=indices) for env in envs))
    assert set(successes) == {True, False}


def test_attributes_wrappers_frames_and_pickling():
    envs = pair(render_mode="rgb_array")
    for env in envs:
        env.seed(3), env.reset(), env.set_attr("label", "b", 1)
    envs = pickle.loads(pickle.dumps(envs))
    for ask in (
        lambda env: env.get_attr("label", 1),
        lambda env: [env.has_attr(name) for name in ("label", "chain", "nothing", "num_envs")],
        lambda env: [env.env_is_wrapped(kind, [0, 2]) for kind in (Monitor, gym.Wrapper)],
        lambda env: env.env_is_wrapped(gym.wrappers.ClipAction),
        lambda env: [rng.random() for rng in env.get_attr("np_random")],
        lambda env: env.get_images(),
        lambda env: env.render(),
        lambda env: env.metadata,
    ):
        assert_same(*map(ask, envs))
    step_both(envs, np.ones((3, 1)))


def test_set_attr_works_or_raises():
    env = BatchedVecEnv(3)
    env.set_attr("eta", 9.0)
    for arguments, cause in [
        (("dt", 2.0), "dt is fixed"),
        (("allow_early_resets", False), "use DummyVecEnv"),
    ]:
        with pytest.raises(InputError, match=cause):
            env.set_attr(*arguments)
    assert env.settings == BatchedVecEnv(3, eta=9).settings


def test_the_swap_keeps_monitors_limits_seeds_and_options():
    def make(folder):
        venv = make_vec_env(
            lambda: gym.wrappers.TimeLimit(gym.make(ID, **NOISY), 4),
            3,
            seed=7,
            monitor_dir=folder,
            monitor_kwargs={"info_keywords": ("is_success",)},
        )
        venv.set_options([AT_TARGET, {}, {"start": "111"}])
        venv.envs[1].unwrapped.label = "mine"
        return venv

    envs = batched(make("ours")), make("stock")
    assert isinstance(envs[0], BatchedVecEnv)
    assert envs[0].get_attr("label", 1) == ["mine"]
    assert envs[0].get_attr("spec") == envs[1].get_attr("spec")
    assert_same(*(env.action_space.sample() for env in envs))
    assert_same(*(env.reset() for env in envs))
    for _ in range(20):
        step_both(envs, np.zeros((3, 1)))
    envs[0].close(), envs[1].close()
    assert all(writer.file_handler.closed for writer in envs[0].get_attr("results_writer"))
    ours, stock = (load_results(x)[["r", "l", "is_success"]] for x in ("ours", "stock"))
    assert_same(*(table.sort_values("r").to_numpy(float) for table in (ours, stock)))
    assert set(ours["is_success"]) == {True, False}


class Subclass(BistableChainEnv):
    pass


def altered(change):
    env = gym.make(ID)
    change(env.unwrapped)
    return env


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (lambda: gym.make(ID, eta=3), "copy 1 differs from copy 0 in eta$"),
        (lambda: gym.make(ID, max_episode_steps=50), "in max_steps$"),
        (lambda: gym.wrappers.TransformReward(gym.make(ID), abs), "TransformReward.*reward="),
        (lambda: gym.wrappers.TimeLimit(Monitor(gym.make(ID)), 200), "outermost"),
        (lambda: Monitor(gym.make(ID), allow_early_resets=False), "allow_early_resets"),
        (lambda: Monitor(gym.make(ID), reset_keywords=("seed",)), "reset_keywords"),
        (lambda: altered(lambda env: env.reset(seed=1)), "already been reset"),
        (lambda: altered(lambda env: setattr(env, "step", print)), "method step"),
        (Subclass, "not Subclass"),
    ],
)
def test_what_the_swap_cannot_keep_is_left_alone_with_a_warning(second, cause):
    venv = DummyVecEnv([lambda: gym.make(ID), second])
    with pytest.warns(UserWarning, match=f"one by one.*{cause}"):
        assert batched(venv) is venv


def test_the_swap_names_a_vec_env_that_it_cannot_replace():
    venv = VecNormalize(make_vec_env(ID, 2))
    with pytest.warns(UserWarning, match="this is a VecNormalize"):
        assert batched(venv) is venv


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_id_of_ones_own_keeps_the_batch(monkeypatch):
    spec = EnvSpec("Mine-v0", gym.spec(ID).entry_point, max_episode_steps=70, kwargs={"eta": 3})
    monkeypatch.setitem(gym.registry, spec.id, spec)
    venv = batched(make_vec_env(spec.id, 2))
    assert isinstance(venv, BatchedVecEnv)
    assert (venv.eta, venv.max_steps) == (3, 70)
    assert batched(venv) is venv


@pytest.mark.parametrize("keyword", ["max_steps", "max_episode_steps"])
def test_a_long_limit_holds_under_the_zoos_time_limit(keyword):
    import rl_zoo3  # noqa: F401  it replaces Gymnasium's TimeLimit

    assert TimeFeatureWrapper(gym.make(ID, **{keyword: 300}))._max_steps == 300
    venv = batched(make_vec_env(gym.spec(ID).make, 2, env_kwargs={keyword: 300}))
    assert isinstance(venv, BatchedVecEnv)
    venv.set_options({"start": "000", "target": "111"})
    venv.reset()
    assert [venv.step(np.zeros((2, 1)))[2].all() for _ in range(300)] == [False] * 299 + [True]
