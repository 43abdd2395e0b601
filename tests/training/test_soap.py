"""SOAP follows its published rule, and is an optimiser like any other to torch and SB3."""

import copy

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC, TD3
from torch import nn

from gym_bistable.common.errors import InputError
from gym_bistable.training import SOAP, BatchedVecEnv, soap


def reference(gradients, rate):
    """The change that SOAP's defaults make to a matrix, in plain NumPy."""
    rows, columns = gradients[0].shape
    change, mean, square = np.zeros((3, rows, columns))
    left_covariance, right_covariance = np.zeros((rows, rows)), np.zeros((columns, columns))
    left, right = np.eye(rows), np.eye(columns)
    mean_norm = np.linalg.norm(gradients[0])
    for step, gradient in enumerate(gradients, start=1):
        norm = min(np.linalg.norm(gradient), 2 * mean_norm)
        mean_norm = 0.98 * mean_norm + 0.02 * norm
        gradient = gradient * norm / np.linalg.norm(gradient)
        if step % 4 == 1:
            left_covariance = 0.96 * left_covariance + 0.04 * gradient @ gradient.T
            right_covariance = 0.96 * right_covariance + 0.04 * gradient.T @ gradient
        mean = 0.9 * mean + 0.1 * gradient
        square = 0.99 * square + 0.01 * (left.T @ gradient @ right) ** 2
        direction = (left.T @ mean @ right) / (1 - 0.9**step) / np.sqrt(square / (1 - 0.99**step))
        change -= rate * min(1, step / 30) * left @ direction @ right.T
        if step % 100 == 10:
            new_left = np.linalg.eigh(left_covariance).eigenvectors
            new_right = np.linalg.eigh(right_covariance).eigenvectors
            square = (new_left.T @ left) ** 2 @ square @ (right.T @ new_right) ** 2
            left, right = new_left, new_right
    return change


def matrix_of(layer):
    return np.column_stack([layer.weight.detach(), layer.bias.detach()])


def test_soap_follows_the_numpy_reference():
    random = np.random.default_rng(0)
    gradients = random.normal(size=(130, 3, 5)) * random.lognormal(size=(130, 1, 1))
    layer = nn.Linear(4, 3, dtype=torch.float64)
    start, optimizer = matrix_of(layer), SOAP(layer.parameters(), lr=0.01)
    for gradient in torch.tensor(gradients):
        layer.weight.grad, layer.bias.grad = gradient[:, :-1], gradient[:, -1]
        optimizer.step()
    np.testing.assert_allclose(matrix_of(layer) - start, reference(gradients, 0.01), atol=1e-8)


def fit(network, optimizer, steps):
    inputs = torch.linspace(-1, 1, 64).reshape(16, 4).sin()

    def closure():
        optimizer.zero_grad()
        loss = (network(inputs) - inputs[:, :1] ** 2).square().mean()
        loss.backward()
        return loss

    return [optimizer.step(closure).item() for _ in range(steps)]


def mixed_network():
    torch.manual_seed(0)
    convolution = [nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 2, 2), nn.Flatten()]
    dense = [nn.Linear(6, 8), nn.LayerNorm(8), nn.Tanh(), nn.Linear(8, 1, bias=False)]
    return nn.Sequential(*convolution, *dense)


def test_every_kind_of_parameter_learns_unless_it_is_frozen():
    network = mixed_network()
    network[3].bias.requires_grad_(False)
    before = copy.deepcopy(network.state_dict())
    losses = fit(network, SOAP(network.parameters(), lr=0.02), 60)
    assert losses[-1] < losses[0] / 3
    after = network.state_dict()
    assert [name for name in before if torch.equal(before[name], after[name])] == ["3.bias"]


def test_a_vector_and_a_matrix_too_large_to_rotate_get_adams_rule(monkeypatch):
    monkeypatch.setattr(soap, "MAX_ROTATED_SIZE", 0)
    ours, adams = mixed_network().double(), mixed_network().double()
    for network in (ours, adams):
        network.register_forward_pre_hook(lambda _, inputs: inputs[0].double())
    fit(ours, SOAP(ours.parameters(), lr=0.01, warmup_steps=0, max_norm_ratio=None), 15)
    fit(adams, torch.optim.Adam(adams.parameters(), lr=0.01, betas=(0.9, 0.99), eps=1e-12), 15)
    torch.testing.assert_close(ours.state_dict(), adams.state_dict(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("cleared", [False, True])
def test_a_new_optimiser_goes_on_from_a_loaded_or_a_cleared_state(cleared):
    network = mixed_network()
    optimizer = SOAP(network.parameters(), basis_interval=5)
    fit(network, optimizer, 12)
    twin = copy.deepcopy(network)
    new_optimizer = SOAP(twin.parameters(), basis_interval=5)
    if cleared:
        optimizer.state.clear()
    else:
        new_optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert fit(twin, new_optimizer, 12) == fit(network, optimizer, 12)


def test_a_gradient_of_zero_does_not_clip_later_ones():
    parameter = nn.Parameter(torch.zeros(2))
    optimizer = SOAP([parameter])
    for size in (0.0, 5.0):
        parameter.grad = torch.full((2,), size)
        optimizer.step()
    assert optimizer.state[parameter]["exp_avg"].tolist() == [[0.5, 0.5]]


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        (PPO, {"n_steps": 8, "batch_size": 16, "n_epochs": 6}),
        (SAC, {"learning_starts": 8, "batch_size": 8, "buffer_size": 100}),
        (TD3, {"learning_starts": 8, "batch_size": 8, "buffer_size": 100}),
    ],
)
def test_sb3_learns_saves_and_loads_with_soap(algorithm, settings):
    policy_kwargs = {"optimizer_class": SOAP, "net_arch": [8]}
    model = algorithm("MlpPolicy", BatchedVecEnv(2), policy_kwargs=policy_kwargs, **settings)
    model.learn(32).save("model")
    loaded = algorithm.load("model", BatchedVecEnv(2))
    name = "policy.optimizer" if algorithm is PPO else "critic.optimizer"
    state = loaded.get_parameters()[name]["state"]
    torch.testing.assert_close(state, model.get_parameters()[name]["state"], atol=0, rtol=0)
    assert max(layer["step"] for layer in state.values()) == 12
    loaded.learn(32)
    assert max(layer["step"] for layer in loaded.get_parameters()[name]["state"].values()) == 24


@pytest.mark.parametrize(
    "setting",
    [{"lr": -1}, {"betas": 0.9}, {"betas": (0.9, 1)}, {"basis_interval": 0}, {"max_norm_ratio": 1}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        SOAP(nn.Linear(1, 1).parameters(), **setting)
