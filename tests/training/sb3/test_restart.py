import pytest
import torch
from stable_baselines3 import TD3
from training_tools import SEED

from gym_bistable.training import Accelerate, BatchedVecEnv, Restart


def learned(callbacks, steps=400, learning_starts=40):
    model = TD3(
        "MlpPolicy",
        BatchedVecEnv(4, max_steps=5, velocity_tolerance=1e-6),
        learning_starts=learning_starts,
        batch_size=16,
        policy_kwargs={"net_arch": [8]},
        seed=SEED,
    )
    return model.learn(steps, callbacks)


def updates_since_new(network):
    return {int(state["step"]) for state in network.optimizer.state.values()}


@pytest.mark.parametrize("others", [[], [Accelerate()]])
def test_a_failing_run_gets_new_networks_and_keeps_its_buffer(others):
    plain, restarted = learned(others), learned([*others, Restart(200)])
    assert (updates_since_new(plain.critic), updates_since_new(plain.actor)) == ({90}, {45})
    assert (updates_since_new(restarted.critic), updates_since_new(restarted.actor)) == ({51}, {26})
    assert restarted.replay_buffer.size() == plain.replay_buffer.size()
    weights = [
        network.mu[0].weight for network in (restarted.actor, restarted.actor_target, plain.actor)
    ]
    assert torch.dist(weights[0], weights[1]) < 0.2 * torch.dist(weights[0], weights[2])


@pytest.mark.parametrize("options", [{"steps": 396}, {"learning_starts": 0}])
def test_late_and_warm_runs_are_left_alone(options):
    model = learned([Restart(200)], **options)
    assert updates_since_new(model.critic) == {model._n_updates}


def test_a_run_that_succeeds_is_left_alone():
    model = learned([])
    model.replay_buffer.timeouts[:] = 0
    model.learn(420, Restart(404), reset_num_timesteps=False)
    assert updates_since_new(model.critic) == {model._n_updates}


def test_frozen_layers_keep_their_weights():
    model = learned([], 40)
    frozen = model.actor.mu[0].requires_grad_(False).weight.clone()
    model.learn(160, Restart(80))
    assert updates_since_new(model.critic) == {21}
    assert torch.equal(model.actor.mu[0].weight, frozen)
