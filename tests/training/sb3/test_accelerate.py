"""What we put in place of SB3's own code gives SB3's own results."""

import copy
import sys
import warnings

import numpy as np
import pytest
import torch
from stable_baselines3 import DDPG, TD3
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.vec_env import VecNormalize
from threadpoolctl import threadpool_info
from torch import nn
from training_tools import SEED

from gym_bistable.training import (
    SOAP,
    Accelerate,
    BatchedVecEnv,
    NoiseSpread,
    agent_from_model,
    batched,
    soap,
)
from gym_bistable.training.sb3.acceleration import replay, td3_update


def new_model(
    activation=nn.SiLU, algorithm=TD3, wrap=lambda x: x, policy=(), seed=SEED, **settings
):
    env = BatchedVecEnv(4, max_steps=9, eta=0.5, position_tolerance=0.019, velocity_tolerance=0.1)
    usual = {"learning_starts": 40, "batch_size": 32, "buffer_size": 1000}
    usual["action_noise"] = NormalActionNoise(np.zeros(1), np.array([0.3]))
    shape = {"net_arch": {"pi": [16, 8], "qf": [24, 12, 8]}, "activation_fn": activation}
    policy_kwargs = shape | dict(policy)
    return algorithm(
        "MlpPolicy", wrap(env), policy_kwargs=policy_kwargs, seed=seed, **usual | settings
    )


def learned(callbacks, steps=160, **settings):
    return new_model(**settings).learn(steps, [NoiseSpread(0.01), *callbacks])


def groups(model):
    """Each kind of number that learning leaves behind."""
    found = {}
    for name in ("actor", "critic"):
        net, target = getattr(model, name), getattr(model, f"{name}_target")
        found[name], found[f"{name} target"] = list(net.parameters()), list(target.parameters())
        # Torch's pass for the actor adds to the critic's gradient, which no update then uses.
        if name == "actor" or model._n_updates % model.policy_delay:
            found[f"{name} gradient"] = [x.grad for x in net.parameters() if x.grad is not None]
        for state in net.optimizer.state.values():
            for key, value in state.items():
                found.setdefault(f"{name} {key}", []).append(value)
    return {k: torch.cat([x.detach().flatten().float() for x in v]) for k, v in found.items() if v}


def gap(model, stock):
    """The largest relative distance between two models' groups of numbers."""
    own, expected = groups(model), groups(stock)
    assert own.keys() == expected.keys()
    return max(float(torch.dist(own[k], x) / x.norm()) for k, x in expected.items())


# Over 12 seeds of the first test, the gap was at most 3e-6. A `tau` that is 10% off makes 8e-4.
ROUNDING = 1e-4


class Once(BaseCallback):
    def __init__(self, change, at=80):
        super().__init__()
        self.change, self.at = change, at

    def _on_step(self):
        if self.num_timesteps == self.at:
            self.change(self.model)
        return True


@pytest.fixture
def compiled_updates(monkeypatch):
    calls, real = [], td3_update.critic_gradient
    monkeypatch.setattr(td3_update, "critic_gradient", lambda *x: calls.append(1) or real(*x))
    return calls


COVERED = [
    {"activation": nn.Tanh, "policy_delay": 3, "gradient_steps": 2},
    {"n_steps": 4, "buffer_size": 100, "tau": 0.1, "learning_rate": lambda left: 0.004 * left},
    {"policy": {"net_arch": [37, 5, 50]}, "batch_size": 203, "policy_delay": 4},
    {"policy": {"net_arch": [], "n_critics": 3}, "batch_size": 1, "target_noise_clip": 0.1},
    {"action_noise": NormalActionNoise(np.zeros(1), 0.1)},
    {"action_noise": OrnsteinUhlenbeckActionNoise(np.zeros(1), 0.5)},
]


@pytest.mark.parametrize("settings", COVERED)
def test_compiled_learning_equals_sb3s(settings, compiled_updates):
    stock, compiled = learned([], **settings), learned([Accelerate()], **settings)
    assert type(compiled) is TD3
    assert len(compiled_updates) == compiled._n_updates == stock._n_updates >= 30
    assert gap(compiled, stock) < ROUNDING


@pytest.mark.parametrize(("tau", "is_right"), [(0.005, True), (0.0055, False)])
def test_relu_is_held_so_closely_that_a_tau_10_percent_off_shows(tau, is_right):
    """Rounding can put an input beyond ReLU's kink on one seed. A fault shows on every seed."""

    def agrees(seed):
        stock = learned([], activation=nn.ReLU, seed=seed, tau=0.005)
        compiled = learned([Accelerate()], activation=nn.ReLU, seed=seed, tau=tau)
        return gap(compiled, stock) < ROUNDING

    assert any(agrees(SEED + i) for i in range(4)) == is_right


SOAP_SETTINGS = {"betas": (0.8, 0.9), "eps": 1e-4, "covariance_interval": 3, "max_norm_ratio": 1.1}


@pytest.mark.parametrize(("n_critics", "optimizer_kwargs"), [(1, {}), (2, SOAP_SETTINGS)])
def test_compiled_soap_equals_torchs(n_critics, optimizer_kwargs, compiled_updates):
    """Rounding decides the eigenvectors of a singular covariance, so both share their first."""
    policy = {"optimizer_class": SOAP, "optimizer_kwargs": optimizer_kwargs, "n_critics": n_critics}
    models = []
    for callbacks in ([], [Accelerate()]):
        model = learned([], policy=policy, n_steps=4, learning_rate=0.005)
        models.append(model.learn(80, callbacks, reset_num_timesteps=False))
    assert len(compiled_updates) == 20
    assert gap(*models) < ROUNDING


def add_layer_norm(model):
    for critic in (model.critic, model.critic_target):
        critic.qf0.insert(1, nn.LayerNorm(24, elementwise_affine=False))


def use_adamw(model):
    model.critic.optimizer = torch.optim.AdamW(model.critic.parameters(), weight_decay=0.5)


def clip_on_step(model):
    def step(original=model.actor.optimizer.step):
        nn.utils.clip_grad_norm_(model.actor.parameters(), 1e-3)
        original()

    model.actor.optimizer.step = step


def tie(model):
    model.critic.qf1[2].weight.data = model.critic.qf0[2].weight.data


def double_rewards(model):
    class Doubling(ReplayBuffer):
        def sample(self, *args, **kwargs):
            batch = super().sample(*args, **kwargs)
            return batch._replace(rewards=2 * batch.rewards)

    model.replay_buffer.__class__ = Doubling


CHANGES = {
    "frozen": lambda m: m.actor.mu[0].requires_grad_(False),
    "LayerNorm": add_layer_norm,
    "AdamW": use_adamw,
    "eps": lambda m: m.actor.optimizer.param_groups[0].update(eps=0.1),
    "maximize": lambda m: m.critic.optimizer.param_groups[0].update(maximize=True),
    "just its parameters": lambda m: m.actor.optimizer.param_groups[0]["params"].pop(),
    "step of its own": clip_on_step,
    "actor has a hook": lambda m: m.actor.mu.register_forward_hook(lambda _, x, y: -y),
    "critic has a hook": lambda m: m.critic_target.register_forward_hook(lambda _, x, y: y[:1]),
    "hook on a gradient": lambda m: m.critic.qf1[0].bias.register_hook(torch.neg),
    "ELU": lambda m: m.actor_target.mu.__setitem__(1, nn.ELU()),
    "share their weights": tie,
    "forward of its own": lambda m: setattr(m.actor.mu[1], "forward", torch.sin),
    "Softplus": lambda m: setattr(m.critic.qf0[1], "__class__", type("Softplus", (nn.SiLU,), {})),
    "Doubling": double_rewards,
    "predict": lambda m: setattr(m, "predict", lambda x, **_: (np.ones((4, 1)), None)),
}


@pytest.mark.parametrize("reason", CHANGES)
def test_a_change_in_mid_run_is_noticed_and_named(reason, compiled_updates):
    stock = learned([Once(CHANGES[reason])], 120)
    with pytest.warns(UserWarning, match=reason) as caught:
        model = learned([Accelerate(), Once(CHANGES[reason])], 120)
    assert len(caught) == 1
    assert len(compiled_updates) == 9  # those before the change
    assert gap(model, stock) < ROUNDING


@pytest.mark.parametrize(
    ("reason", "settings"),
    [
        ("activation", {"activation": nn.ELU}),
        ("VecNormalize", {"wrap": VecNormalize}),
        ("DDPG", {"algorithm": DDPG}),
        ("weight_decay", {"policy": {"optimizer_kwargs": {"weight_decay": 0.1}}}),
    ],
)
def test_what_is_not_covered_from_the_start_is_left_to_sb3(reason, settings):
    with pytest.warns(UserWarning, match=reason):
        model = learned([Accelerate()], 60, **settings)
    assert gap(model, learned([], 60, **settings)) == 0


def test_a_patch_of_sb3_itself_is_respected(monkeypatch):
    calls = []
    monkeypatch.setattr(TD3, "train", lambda *_: calls.append(1))
    with pytest.warns(UserWarning, match="TD3.train has been replaced"):
        learned([Accelerate()], 60)
    assert len(calls) == 5


def test_a_layer_that_does_not_fit_is_left_for_torch_to_report():
    model = new_model()
    model.actor.mu[0], model.actor_target.mu[0] = nn.Linear(2, 16), nn.Linear(2, 16)
    with (
        pytest.warns(UserWarning, match="does not fit"),
        pytest.raises(RuntimeError, match="shapes"),
    ):
        model.learn(60, Accelerate())


@pytest.mark.parametrize("flushed", [False, True])
def test_denormals_are_flushed_only_during_an_update(flushed, monkeypatch):
    def is_flushing():
        return sys.float_info.min / 2 == 0

    during, polyak = [], td3_update.polyak
    monkeypatch.setattr(td3_update, "polyak", lambda *x: during.append(is_flushing()) or polyak(*x))
    if not torch.set_flush_denormal(flushed):
        pytest.skip("torch cannot flush denormals on this processor")
    try:
        learned([Accelerate()], 60)
        assert is_flushing() == flushed
    finally:
        torch.set_flush_denormal(False)
    assert set(during) == {True}


def test_a_rollout_still_puts_the_policy_in_evaluation_mode():
    model = learned([Accelerate(), Once(lambda m: m.policy.set_training_mode(True))], 100)
    assert not any(module.training for module in model.policy.modules())
    assert "set_training_mode" not in vars(model.policy)


def new_adam(model):
    model.actor.optimizer = torch.optim.Adam(model.actor.parameters())


def new_weights(model):
    model.actor.mu[0].weight.data = torch.full_like(model.actor.mu[0].weight, 0.1)


@pytest.mark.parametrize(
    "change", [new_adam, new_weights, lambda m: m.set_parameters(copy.deepcopy(m.get_parameters()))]
)
def test_tensors_that_are_replaced_are_taken_up(change, compiled_updates):
    model = learned([Accelerate(), Once(change)], 120)
    assert len(compiled_updates) == model._n_updates
    assert gap(model, learned([Once(change)], 120)) < ROUNDING


def test_soap_begins_anew_when_its_state_is_cleared(compiled_updates):
    def run(callbacks):
        clear = Once(lambda m: m.critic.optimizer.state.clear(), at=60)
        return learned([*callbacks, clear], 76, policy={"optimizer_class": SOAP})

    assert gap(run([Accelerate()]), run([])) < ROUNDING
    assert len(compiled_updates) == 9


def test_compiled_soap_renews_its_basis_when_torchs_does(monkeypatch):
    steps = []
    monkeypatch.setattr(soap, "renew_basis", lambda state: steps.append(int(state["step"])))
    policy = {"optimizer_class": SOAP, "optimizer_kwargs": {"basis_interval": 7}}
    learned([], 120, policy=policy)
    stock_steps = steps.copy()
    learned([Accelerate()], 120, policy=policy)
    assert set(stock_steps) == {3, 10, 17}
    assert steps == 2 * stock_steps


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize(
    "where",
    ["_on_training_start", "_on_step", "_on_rollout_end", "_on_training_end", "env", "train"],
)
def test_the_model_is_stock_however_learn_ends(where, error):
    def fail(*_):
        raise error

    model, before, after = new_model(), Once(id), Once(id)
    owners = {"env": (model.env, "step_wait"), "train": (model, "lr_schedule")}
    setattr(*owners.get(where, (before if where == "_on_training_end" else after, where)), fail)
    known, threads = set(vars(model)), [x["num_threads"] for x in threadpool_info()]
    with pytest.raises(error):
        model.learn(60, [before, Accelerate(), after])
    assert type(model) is TD3
    assert set(vars(model)) - known <= {"_logger"}
    assert not {"on_training_start", "on_training_end"} & {*vars(before), *vars(after)}
    assert all(x.untyped_storage().nbytes() == 4 * x.numel() for x in model.policy.parameters())
    assert [x["num_threads"] for x in threadpool_info()][: len(threads)] == threads


def test_what_is_saved_or_copied_in_mid_run_is_stock():
    kinds = []

    def keep(model):
        model.save("model")
        kinds.extend([type(model).__name__, type(copy.copy(model)).__name__])

    with warnings.catch_warnings(action="error"):
        learned([Accelerate(), Accelerate(), Once(keep)], 100)
    assert kinds == ["CompiledTD3", "TD3"]
    assert not any("acceler" in name for name in vars(TD3.load("model")))


def test_n_step_returns_stop_at_successes_timeouts_and_the_newest_step():
    model = learned([], 240, n_steps=4, buffer_size=100, gradient_steps=0)
    buffer = model.replay_buffer
    buffer.dones[::4, 1], buffer.timeouts[::4, 1] = 1, 0
    np.random.seed(0)
    expected = buffer.sample(500)
    np.random.seed(0)
    observations, actions, later, returns, discounts = replay.sample(buffer, 500, model.gamma)
    assert np.array_equal(observations, expected.observations)
    assert np.array_equal(actions, expected.actions[:, 0])
    assert np.array_equal(later, expected.next_observations)
    np.testing.assert_allclose(returns, expected.rewards[:, 0], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(
        discounts, (expected.discounts * (1 - expected.dones))[:, 0], rtol=1e-5
    )
    assert len(set(discounts.round(4))) == 5


def test_stock_sb3_loads_the_model_and_trains_on():
    model = learned([Accelerate()])
    model.save("model")
    loaded = TD3.load("model", BatchedVecEnv(4))
    assert all(torch.equal(x, groups(model)[key]) for key, x in groups(loaded).items())
    observations = loaded.env.reset()
    expected = loaded.predict(observations)[0][:, 0]
    assert agent_from_model(model).act(observations) == pytest.approx(expected, abs=1e-6)
    assert loaded.learn(60)._n_updates > model._n_updates


@pytest.mark.parametrize("sigma", [0.3, np.array([0.3])])
def test_noise_is_spread_over_the_environments(sigma):
    noise = learned([], 4, action_noise=NormalActionNoise(np.zeros(1), sigma)).action_noise
    spread = np.std([noise() for _ in range(2000)], axis=0)[:, 0]
    assert spread == pytest.approx(np.geomspace(0.01, 0.3, 4), rel=0.1)  # six standard errors


def test_noise_that_cannot_be_spread_is_reported():
    with pytest.warns(UserWarning, match="NoiseSpread does nothing"):
        learned([], 4, action_noise=None)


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
    with pytest.warns(UserWarning, match="ClipAction"):
        assert batched(venv) is venv
