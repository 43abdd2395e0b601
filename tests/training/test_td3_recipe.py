"""How the shipped TD3 recipe is fitted to a user's chain."""

import dataclasses

import pytest

from gym_bistable import Chain, shipped_agent
from gym_bistable.api.jobs import make_job
from gym_bistable.envs.settings import Settings
from gym_bistable.training.recipes import load_recipe
from gym_bistable.training.td3_recipe import MOST_BUDGET, PLAIN_FILE, recipe_for


def ramp_of(recipe):
    return recipe["callback"][-1]["gym_bistable.training.TransferCallback"]["ramp"]


@pytest.mark.parametrize(
    "name", ["Chain-v0", "Chain4-v0", "Chain6-v0", "Chain8-v0", "MassInMass-v1", "Table-v0"]
)
def test_a_registered_chain_gets_the_entry_that_the_zoo_reads(name):
    env_id = f"Bistable{name}"
    _, entry = load_recipe(env_id)
    assert recipe_for(Settings.of_id(env_id, {}).chain) == entry


def test_the_varied_entry_is_the_plain_one():
    env_id = "BistableChainVaried-v0"
    assert load_recipe(env_id) == load_recipe(env_id, PLAIN_FILE)


def test_light_damping_gets_a_longer_ramp_and_a_wider_network():
    damped = recipe_for(Chain.standard(4))
    light = recipe_for(Chain.standard(4, eta=0.2))
    assert ramp_of(light) > ramp_of(damped)
    assert light["n_timesteps"] > damped["n_timesteps"]
    assert "96" in light["policy_kwargs"]


def test_a_warm_start_has_no_ramp():
    assert ramp_of(recipe_for(Chain(eta=0.2), is_warm_start=True)) == 0


def test_the_budget_grows_with_the_protocols_up_to_a_limit():
    usual, slower, slowest = (recipe_for(Chain(dt=dt))["n_timesteps"] for dt in (0.1, 0.05, 0.005))
    assert slower == 2 * usual
    assert slowest == MOST_BUDGET * usual


def test_a_slow_chain_gets_a_longer_horizon_unless_it_is_lightly_damped():
    usual = recipe_for(Chain())
    slow = recipe_for(Chain(dt=0.05))
    light = recipe_for(Chain(dt=0.02, eta=0.2))
    assert 1 - slow["gamma"] == pytest.approx((1 - usual["gamma"]) / 2, rel=0.1)
    assert slow["n_steps"] == 2 * usual["n_steps"]
    assert float(slow["learning_rate"][4:]) < 0.6 * float(usual["learning_rate"][4:])
    assert (light["gamma"], light["n_steps"]) == (usual["gamma"], usual["n_steps"])


def agent_that_learned_from(reward):
    return dataclasses.replace(shipped_agent(Chain()), about={"reward": reward})


@pytest.mark.parametrize("reward", ["paper", "bounded"])
def test_a_warm_start_keeps_a_built_in_reward_and_the_observation(reward):
    job = make_job(None, seed=0, start=agent_that_learned_from(reward))
    assert (job.settings.reward, job.settings.observation) == (reward, "relative")
    assert job.about["reward"] == reward


def test_a_warm_start_says_that_it_drops_the_users_reward():
    with pytest.warns(UserWarning, match="learned from the reward mine:reward"):
        make_job(None, seed=0, start=agent_that_learned_from("mine:reward"))
