"""What we put in place of SB3's own code gives SB3's own results."""

import numpy as np
import pytest
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise

from gym_bistable import InputError
from gym_bistable.training import Accelerate, BatchedVecEnv, NoiseSpread, agent_from_model, batched


def learned(callbacks, activation=torch.nn.SiLU, **settings):
    model = TD3(
        "MlpPolicy",
        BatchedVecEnv(4, max_steps=9, eta=0.5, position_tolerance=0.019, velocity_tolerance=0.1),
        learning_starts=40,
        batch_size=32,
        action_noise=NormalActionNoise(np.zeros(1), np.array([0.3])),
        policy_kwargs={"net_arch": {"pi": [16, 8], "qf": [24, 12, 8]}, "activation_fn": activation},
        seed=3,
        **settings,
    )
    return model.learn(240, [NoiseSpread(0.01), *callbacks])


def numbers(model):
    moments = [
        x
        for net in (model.actor, model.critic)
        for state in net.optimizer.state.values()
        for x in state.values()
    ]
    return torch.cat([x.flatten() for x in (*model.policy.state_dict().values(), *moments)]).numpy()


@pytest.mark.parametrize(
    "settings",
    [
        {"activation": torch.nn.ReLU},
        {"activation": torch.nn.Tanh, "policy_delay": 3, "gradient_steps": 2},
        {"n_steps": 4, "buffer_size": 100, "tau": 0.1, "learning_rate": lambda left: 0.004 * left},
    ],
)
def test_compiled_learning_equals_sb3s(settings):
    stock, compiled = learned([], **settings), learned([Accelerate()], **settings)
    assert type(compiled) is TD3
    assert compiled._n_updates == stock._n_updates >= 50
    assert not np.array_equal(numbers(compiled), numbers(stock))  # the other code did run
    np.testing.assert_allclose(numbers(compiled), numbers(stock), rtol=1e-3, atol=2e-5)


def test_n_step_returns_stop_at_successes_timeouts_and_the_newest_step():
    from gym_bistable.training.sb3.accelerate import CompiledTD3

    model = learned([], n_steps=4, buffer_size=100)
    buffer = model.replay_buffer
    buffer.dones[::4, 1], buffer.timeouts[::4, 1] = 1, 0
    np.random.seed(0)
    expected = buffer.sample(500)
    np.random.seed(0)
    inputs, later, returns, discounts = CompiledTD3._sample(model, 500)
    assert np.array_equal(inputs.T, torch.cat([expected.observations, expected.actions], 1))
    assert np.array_equal(later.T, expected.next_observations)
    np.testing.assert_allclose(returns, expected.rewards[:, 0], rtol=1e-5)
    np.testing.assert_allclose(
        discounts, (expected.discounts * (1 - expected.dones))[:, 0], rtol=1e-5
    )
    assert len(set(discounts.round(4))) == 5


def test_stock_sb3_loads_the_model_and_trains_on():
    model = learned([Accelerate()])
    model.save("model")
    loaded = TD3.load("model", BatchedVecEnv(4))
    assert np.array_equal(numbers(loaded), numbers(model))
    observations = loaded.env.reset()
    expected = loaded.predict(observations)[0][:, 0]
    assert agent_from_model(model).act(observations) == pytest.approx(expected, abs=1e-6)
    assert loaded.learn(100)._n_updates > model._n_updates


def test_what_is_not_covered_keeps_sb3s_update():
    with pytest.warns(UserWarning, match="activation"):
        model = learned([Accelerate()], torch.nn.ELU)
    assert np.array_equal(numbers(model), numbers(learned([], torch.nn.ELU)))
    with pytest.raises(InputError, match="activation_fn"):
        agent_from_model(model)


def test_noise_is_spread_over_the_environments():
    noise = learned([]).action_noise
    spread = np.std([noise() for _ in range(2000)], axis=0)[:, 0]
    assert spread == pytest.approx(np.geomspace(0.01, 0.3, 4), rel=0.1)


def test_the_batch_behaves_as_sb3s_list_of_environments():
    def make():
        venv = make_vec_env(
            "BistableChain-v0", 5, seed=7, env_kwargs={"max_steps": 6, "render_mode": None}
        )
        venv.set_options({"start": "010", "target": "010"})
        return venv

    stock, ours = make(), batched(make())
    assert isinstance(ours, BatchedVecEnv)
    ours.set_options({"start": "010", "target": "010"})
    assert np.array_equal(ours.reset(), stock.reset())
    successes = []
    for actions in np.random.default_rng(0).uniform(-0.3, 0.3, (20, 5, 1)):
        (*own, infos), (*expected, stock_infos) = ours.step(actions), stock.step(actions)
        assert all(map(np.array_equal, own, expected))
        for j in np.flatnonzero(own[2]):
            for info in (infos[j], stock_infos[j]):
                info["episode"]["t"] = 0
            np.testing.assert_equal(infos[j], stock_infos[j])
            successes.append(infos[j]["is_success"])
    assert set(successes) == {True, False}


def test_wrapped_environments_are_not_swapped():
    from gymnasium.wrappers import ClipAction

    venv = make_vec_env(
        "BistableChain-v0", 2, wrapper_class=ClipAction, env_kwargs={"render_mode": None}
    )
    assert batched(venv) is venv
