"""Whatever describes an environment rebuilds the same motion."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from hypothesis import given, settings
from hypothesis import strategies as st
from rig_tools import EXAMPLES
from stable_baselines3.common.env_util import make_vec_env

from gym_bistable import Cell, Chain, InputError, load_chain, save_chain
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.training import batched

ID = "BistableChain-v0"
ACTIONS = np.random.default_rng(0).uniform(-1, 1, 12).astype(np.float32)


def through_json(spec):
    text = spec.to_json()
    assert ".toml" not in text
    return EnvSpec.from_json(text)


def motion(env, seed=0):
    """Return each step's observation, reward and endings, for a single or a vector environment."""
    env.reset(seed=seed)
    rows = []
    for action in ACTIONS:
        observation, *others, _ = env.step(np.full(env.action_space.shape, action))
        rows.append(np.concatenate([observation, np.stack(others, axis=-1)], axis=-1))
    return np.array(rows)


@st.composite
def chains(draw):
    """Chains whose cells may differ. They share `substeps`, as the copies of a batch do."""
    etas = draw(st.lists(st.sampled_from([0.5, 2.0, 3.5]), min_size=3, max_size=3))
    shared = {"max_steps": draw(st.integers(3, 14)), "substeps": 12}
    if draw(st.booleans()):
        return Chain(eta=etas[0], **shared)
    wells = zip(Chain().delta0, Chain().delta1, etas, strict=True)
    return Chain(cells=[Cell(delta0=a, delta1=b, eta=eta) for a, b, eta in wells], **shared)


CHAIN_CHANGES = st.tuples(st.sampled_from(["eta", "mass", "max_force"]), st.floats(0.5, 3))
TASK_CHANGES = st.tuples(
    st.sampled_from(["rest_share", "force_noise", "spread"]), st.sampled_from([0.0, 0.1])
)


@settings(max_examples=12)
@given(chains(), st.lists(CHAIN_CHANGES | TASK_CHANGES, max_size=3), st.booleans())
def test_a_single_environment_is_rebuilt_as_it_is_at_present(chain, changes, gives_keyword):
    env = gym.make(ID, chain=chain, **({"eta": np.float32(1.5)} if gives_keyword else {}))
    first_spec, first_motion = env.spec, motion(env)  # the wrappers cache this spec
    for name, value in changes:
        env.set_wrapper_attr(name, value)
        assert getattr(env.unwrapped, name) == value
    expected = motion(env)
    for rebuilt in (
        gym.make(through_json(env.spec)),
        BistableChainEnv(**env.unwrapped.settings.keywords()),
        pickle.loads(pickle.dumps(env)),
    ):
        assert rebuilt.unwrapped.settings == env.unwrapped.settings
        np.testing.assert_allclose(motion(rebuilt), expected, atol=1e-5)
    np.testing.assert_array_equal(motion(gym.make(first_spec)), first_motion)


@settings(max_examples=12)
@given(st.lists(chains(), min_size=2, max_size=2), st.lists(CHAIN_CHANGES, max_size=2), st.data())
def test_a_batch_and_each_copy_are_rebuilt_as_they_are_at_present(own_chains, changes, data):
    keywords = data.draw(st.sampled_from([{"chains": own_chains}, {"chain": own_chains[0]}]))
    envs = gym.make_vec(ID, 2, autoreset_mode=AutoresetMode.DISABLED, **keywords)
    for name, value in changes:
        envs.set_attr(name, data.draw(st.sampled_from([value, [value, 1.0]])))
    expected = motion(envs)
    np.testing.assert_allclose(motion(gym.make_vec(through_json(envs.spec))), expected, atol=1e-5)
    for j in range(2):
        for rebuilt in (
            gym.make(through_json(envs.get_attr("spec")[j])),
            BistableChainEnv(**envs.get_attr("settings")[j].keywords()),
        ):
            assert rebuilt.unwrapped.chain == envs.get_attr("chain")[j]
            np.testing.assert_allclose(motion(rebuilt, seed=j), expected[:, j], atol=1e-5)


def test_paths_among_the_chains_stay_out_of_a_spec(tmp_path):
    own_chains = [Chain(eta=1), Chain(eta=4, max_steps=30)]
    paths = [tmp_path / "first.toml", str(tmp_path / "second.toml")]
    for chain, path in zip(own_chains, paths, strict=True):
        save_chain(chain, path)
    envs = gym.make_vec(ID, 2, chains=paths)
    assert list(gym.make_vec(through_json(envs.spec)).get_attr("chain")) == own_chains


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        ("BistableShells-v1", {}),
        ("BistableChainVaried-v0", {}),
        ("BistableChainGoal-v0", {"reward_type": "dense", "springs": 4}),
        (ID, {"cells": load_chain(EXAMPLES / "shells.toml").cells, "mass": 0.1}),
    ],
)
def test_a_changed_rig_family_or_goal_is_rebuilt(env_id, keywords):
    env = gym.make(env_id, **keywords)
    env.unwrapped.set_parameter("max_force" if "Varied" in env_id else "eta", 0.7)
    rebuilt = gym.make(through_json(env.spec)).unwrapped
    assert rebuilt.settings == env.unwrapped.settings
    assert getattr(rebuilt, "reward_type", None) == keywords.get("reward_type")


def test_the_copies_of_an_sb3_batch_describe_themselves():
    venv = batched(make_vec_env(ID, 2, monitor_dir="logs"))
    for etas in ([9.0, 2.0], [9.0, 9.0]):
        for j, eta in enumerate(etas):
            venv.set_attr("eta", eta, j)
        assert [BistableChainEnv(**spec.kwargs).eta for spec in venv.get_attr("spec")] == etas
    assert venv.chain == venv.settings.chain == Chain(eta=9)
    venv.close()


def test_the_copies_of_a_batch_change_a_curriculum_setting_together():
    envs, venv = gym.make_vec(ID, 2), batched(make_vec_env(ID, 2))
    for batch in (envs, venv):
        batch.set_attr("rest_share", 0.9)
        assert list(batch.get_attr("rest_share")) == [0.9, 0.9]
    assert gym.make_vec(envs.spec).rest_share == 0.9
    with pytest.raises(InputError, match="share one rest_share"):
        venv.set_attr("rest_share", 0.1, 0)
    with pytest.raises(InputError, match="share one force_noise"):
        envs.set_attr("force_noise", [0.1, 0.2])


def test_setting_the_mean_of_unequal_cells_takes_effect():
    cells = [Cell(delta0=0.05, delta1=0.05, eta=eta) for eta in (0.5, 2.0, 3.5)]
    env = gym.make(ID, chain=Chain(cells=cells))
    env.unwrapped.set_eta(2.0)
    assert [part.eta for part in env.unwrapped.chain.parts] == [2.0] * 3


def test_a_batch_takes_a_whole_chain_for_one_copy_or_for_all():
    venv = batched(make_vec_env(ID, 2))
    venv.env_method("_set_chain", Chain(eta=5), indices=1)
    assert venv.get_attr("eta") == [2, 5]
    venv.env_method("_set_chain", Chain())
    assert venv.get_attr("chain") == [Chain(), Chain()]
