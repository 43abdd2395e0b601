"""An agent made from a model acts as the model does, or is refused."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import DDPG, TD3
from stable_baselines3.common import vec_env
from stable_baselines3.common.env_util import make_vec_env
from torch import nn
from toy_wrappers import Flip, Halve, Tiring, VecFlip

from gym_bistable import Chain, InputError, shipped_agent
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.training import BatchedVecEnv, TransferCallback, agent_from_model
from gym_bistable.training.sb3.weights import load_weights, shape_of

AGENT = shipped_agent(Chain())


def make():
    return gym.make("BistableChain-v0")


def model_on(env, algorithm=TD3, **policy):
    return algorithm("MlpPolicy", env, buffer_size=10, policy_kwargs=shape_of(AGENT) | policy)


class Trusted(gym.Wrapper):
    passes_through = True


class Backwards(BistableChainEnv):
    def step(self, action):
        return super().step(-action)


@pytest.mark.parametrize(
    "env",
    [
        make,
        lambda: Tiring(wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(make(), 50))),
        lambda: Trusted(make()),
        lambda: vec_env.VecCheckNan(BatchedVecEnv(2)),
        lambda: vec_env.VecNormalize(BatchedVecEnv(2), norm_obs=False),
    ],
)
@pytest.mark.parametrize("algorithm", [TD3, DDPG])
def test_wrappers_that_change_nothing_for_the_policy_pass(env, algorithm):
    model = model_on(env(), algorithm)
    observations = model.env.reset()
    expected = model.predict(observations)[0][:, 0]
    assert agent_from_model(model).act(observations) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "env"),
    [
        ("TransformObservation", lambda: wrappers.TransformObservation(make(), np.negative, None)),
        ("Flip", lambda: wrappers.TimeLimit(Flip(make()), 50)),
        ("Halve", lambda: vec_env.DummyVecEnv([make, lambda: Halve(make())])),
        ("Backwards", Backwards),
        ("VecFlip", lambda: vec_env.VecMonitor(VecFlip(vec_env.DummyVecEnv([make])))),
        ("VecNormalize", lambda: vec_env.VecNormalize(BatchedVecEnv(2))),
    ],
)
def test_no_agent_leaves_or_enters_a_model_behind_any_other_wrapper(name, env):
    model = model_on(env())
    with pytest.raises(InputError, match=f"wrapper {name}"):
        agent_from_model(model)
    with pytest.raises(InputError, match=f"wrapper {name}"):
        model.learn(1000, TransferCallback([2], AGENT))
    assert model.num_timesteps == 0


@pytest.mark.filterwarnings("ignore:.*fork")
def test_wrappers_in_other_processes_are_seen():
    def in_subprocess(wrapper):
        options = {"vec_env_cls": vec_env.SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
        model = model_on(make_vec_env(make, wrapper_class=wrapper, **options))
        try:
            return agent_from_model(model)
        finally:
            model.env.close()

    assert in_subprocess(None).chain == Chain()
    with pytest.raises(InputError, match="wrapper Flip"):
        in_subprocess(Flip)


@pytest.mark.parametrize(
    ("reason", "change"),
    [
        ("activation_fn", lambda m: m.actor.mu.__setitem__(1, nn.ELU())),
        ("one activation", lambda m: m.actor.mu.__setitem__(1, nn.ReLU())),
        ("Identity", lambda m: m.actor.mu.__setitem__(-1, nn.Identity())),
        ("hook", lambda m: m.actor.register_forward_hook(lambda _, x, y: -y)),
        ("extractor", lambda m: setattr(m.actor, "features_extractor", nn.Tanh())),
        ("no environment", lambda m: setattr(m, "env", None)),
    ],
)
def test_an_actor_that_was_altered_is_refused(reason, change):
    model = model_on(BatchedVecEnv(1))
    change(model)
    with pytest.raises(InputError, match=reason):
        agent_from_model(model)


def test_critics_that_an_agent_cannot_hold_are_left_out_aloud():
    model = model_on(BatchedVecEnv(1))
    model.critic.qf0.insert(1, nn.LayerNorm(64))
    with pytest.warns(UserWarning, match="without the critics"):
        assert agent_from_model(model).critics == []


@pytest.mark.parametrize(
    "policy",
    [{"n_critics": 3}, {"n_critics": 1}, {"activation_fn": nn.ReLU}, {"net_arch": [64, 64, 64, 1]}],
)
def test_weights_that_do_not_fill_the_model_are_refused(policy):
    with pytest.raises(InputError, match="policy_kwargs") as refusal:
        load_weights(model_on(BatchedVecEnv(1), **policy), AGENT)
    advice = eval(str(refusal.value).partition("policy_kwargs=")[2])
    model = model_on(BatchedVecEnv(1), **advice)
    load_weights(model, AGENT)
    assert np.array_equal(agent_from_model(model).critics[1][0][0], AGENT.critics[1][0][0])
