"""Our vector environment against Gymnasium's `SyncVectorEnv`, and the conventions of both."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

from gym_bistable import InputError
from gym_bistable.envs.settings import ADJUSTABLE

ID, COPIES = "BistableChain-v0", 3
# Loose tolerances and a short limit, so that episodes end often and in both ways.
EASY = {"max_steps": 5, "position_tolerance": 0.019, "velocity_tolerance": 0.1}
NOISY = {**EASY, "position_noise": 1e-3, "force_noise": 0.02, "spread": 0.05}
AT_TARGET = {"start": "010", "target": "010"}


def pair(mode=AutoresetMode.NEXT_STEP, **keywords):
    return (
        gym.make_vec(ID, COPIES, autoreset_mode=mode, **keywords),
        gym.make_vec(ID, COPIES, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords),
    )


def reported(info, j):
    """What a vector's `info` says about copy `j`, going by its masks, without the clock."""
    return {
        key: reported(value, j) if isinstance(value, dict) else value[j]
        for key, value in info.items()
        if key[0] != "_" and key != "t" and (f"_{key}" not in info or info[f"_{key}"][j])
    }


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple):
        for own, other in zip(ours, theirs, strict=True):
            assert_same(own, other)
    elif np.asarray(theirs).dtype.kind == "f":
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6, strict=True)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


def both(envs, act):
    """Resets or steps both, which must agree."""
    results = [act(env) for env in envs]
    assert_same(*([*r[:-1], [reported(r[-1], j) for j in range(COPIES)]] for r in results))
    return results[0]


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_calls_gives_what_sync_gives(mode, seed):
    rng, envs, endings = np.random.default_rng(seed), pair(mode, **NOISY), np.zeros(2)
    both(envs, lambda env: env.reset(seed=seed))
    for _ in range(120):
        actions = rng.uniform(-0.2, 0.2, (COPIES, 1))
        _, _, terminated, truncated, _ = both(envs, lambda env, a=actions: env.step(a))
        endings += terminated.sum(), truncated.sum()
        mask = (rng.random(COPIES) < 0.1) | (terminated | truncated) & (mode is mode.DISABLED)
        if mask.any():
            seeds = [None, int(rng.integers(99)), [7, None, 8]][rng.integers(3)]
            options = [{}, {"start": "110"}, AT_TARGET][rng.integers(3)] | {"reset_mask": mask}
            both(envs, lambda env, s=seeds, o=options: env.reset(seed=s, options=dict(o)))
        if rng.random() < 0.1:
            eta = rng.uniform(1, 5)
            envs[0].set_attr("eta", eta), envs[1].set_attr("eta", eta)
        if rng.random() < 0.1:
            envs = pickle.loads(pickle.dumps(envs[0])), envs[1]
        for name in ("target", "deformations", "velocities", "eta", "np_random_seed"):
            assert_same(*(env.get_attr(name) for env in envs))
    assert endings.all()


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.RecordEpisodeStatistics,
        wrappers.NormalizeObservation,
        wrappers.NormalizeReward,
        wrappers.ClipAction,
        wrappers.FlattenObservation,
    ],
)
def test_under_wrappers(wrap):
    envs = [wrap(env) for env in pair(**EASY)]
    both(envs, lambda env: env.reset(seed=1, options=AT_TARGET))
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, COPIES, 1)).astype(np.float32):
        both(envs, lambda env, a=actions: env.step(a))


def test_calls_attributes_and_frames():
    envs = pair(render_mode="rgb_array")
    for env in envs:
        env.reset(seed=[4, 9, 2])
        env.set_attr("label", ["a", "b", "c"])
        assert env.call("set_eta", 3) == (None,) * COPIES
        with pytest.raises(AttributeError):
            env.get_attr("nothing")
    for ask in (
        lambda env: env.get_attr("label"),
        lambda env: [rng.random() for rng in env.get_attr("np_random")],
        lambda env: [spec.max_episode_steps for spec in env.get_attr("spec")],
        lambda env: env.call("reset", seed=0, options={"target": "001"}),
        lambda env: env.render(),
    ):
        assert_same(*map(ask, envs))
    for name in ("chain", "settings", "render_mode", "observation_space", "action_space"):
        assert envs[0].get_attr(name) == envs[1].get_attr(name)
    for name in ("metadata", "autoreset_mode", "observation_space", "single_action_space"):
        assert getattr(envs[0], name) == getattr(envs[1], name)
    envs[0].close()
    assert envs[0].closed


def test_a_copy_without_a_seed_gets_a_random_one():
    one, other = (gym.make_vec(ID, 2, rest_share=0).reset(seed=[1, None])[0] for _ in range(2))
    assert np.array_equal(one[0], gym.make(ID, rest_share=0).reset(seed=1)[0])
    assert not np.array_equal(one[1], other[1])


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda env: env.set_attr("eta", [-1.0, 3.0, 4.0]), "eta"),
        (lambda env: env.set_attr("eta", [1, 1]), "one value for each"),
        (lambda env: env.set_attr("np_random", np.random.default_rng(0)), "give it a seed"),
        (lambda env: env.call("step", [0]), "cannot step alone"),
        (lambda env: env.reset(seed=[1, 2]), "one entry for each"),
        (lambda env: env.reset(options={"reset_mask": [True]}), "one entry for each"),
    ],
)
def test_what_a_batch_cannot_do_is_refused(act, cause):
    env = gym.make_vec(ID, COPIES)
    env.reset(seed=0)
    with pytest.raises(InputError, match=cause):
        act(env)
    assert env.chain.eta == 2


def test_setting_an_argument_works_or_raises():
    env, made = gym.make(ID), gym.make(ID, eta=9, mass=2)
    env.unwrapped.eta, env.unwrapped.mass, env.unwrapped.render_mode = 9, 2, "rgb_array"
    env.reset(seed=0), made.reset(seed=0)
    assert np.array_equal(env.step([1])[0], made.step([1])[0])
    assert env.render().ndim == 3
    names = {*env.unwrapped.settings.keywords(), "chain", "springs", "max_episode_steps"}
    for name in sorted(names - {*ADJUSTABLE}):
        for change in (env.set_wrapper_attr, *(vector.set_attr for vector in pair())):
            with pytest.raises(InputError, match=f"{name} is fixed"):
                change(name, 0.123)


@pytest.mark.parametrize(
    ("keywords", "limit"),
    [
        ({}, 200),
        ({"max_episode_steps": 500}, 500),
        ({"max_episode_steps": 30}, 30),
        ({"max_episode_steps": -1}, 200),
        ({"max_steps": 350}, 350),
        ({"chain": "long.toml"}, 260),
        ({"chain": "long.toml", "max_episode_steps": 300}, 300),
        ({"max_steps": 350, "max_episode_steps": 250}, 250),
    ],
)
def test_one_time_limit_however_it_is_given(keywords, limit):
    Path("long.toml").write_text("max_steps = 260")
    env = gym.make(ID, **keywords)
    assert env.spec.max_episode_steps == limit
    assert gym.wrappers.TimeAwareObservation(env).max_timesteps == limit
    for made in (env, gym.make(env.spec), gym.make_vec(env.spec), *pair(**keywords)):
        made.reset(options={"start": "000", "target": "111"})
        still = np.zeros(made.action_space.shape, np.float32)
        cut = [np.all(made.step(still)[3]) for _ in range(limit)]
        assert cut == [False] * (limit - 1) + [True]
