"""Rewards and observations as functions, restarts from visited states, and curriculum settings."""

import gymnasium
import numpy as np
import pytest

import gym_bistable as gb
from gym_bistable.envs.observations import builtin_size
from gym_bistable.training.mlp import new_layers


def effort_reward(step):
    return step.reward - step.action**2


def raw_observation(state):
    return np.hstack([state.deformations, state.velocities, state.target])


def rollout(envs, steps, seed=0):
    random = np.random.default_rng(seed)
    envs.reset(seed=seed)
    actions = random.uniform(-1, 1, (steps, envs.num_envs, 1))
    results = [envs.step(action)[:4] for action in actions]
    return actions[..., 0], *map(np.array, zip(*results, strict=True))


@pytest.mark.parametrize("reward", [effort_reward, f"{__name__}:effort_reward"])
def test_a_reward_function_changes_the_rewards_and_nothing_else(reward):
    actions, seen, rewards, *ends = rollout(gymnasium.make_vec("BistableChain-v0", 5), 30)
    own = gymnasium.make_vec("BistableChain-v0", 5, reward=reward)
    _, own_seen, own_rewards, *own_ends = rollout(own, 30)
    np.testing.assert_allclose(own_rewards, rewards - actions**2)
    np.testing.assert_array_equal(own_seen, seen)
    np.testing.assert_array_equal(own_ends, ends)


def test_an_observation_function_sees_the_state_and_the_target():
    env = gymnasium.make("BistableChain-v0", observation=raw_observation).unwrapped
    env.reset(seed=0, options={"start": "111", "target": "010"})
    seen = env.step([0.7])[0]
    assert seen in env.observation_space
    np.testing.assert_allclose(seen, [*env.deformations, *env.velocities, 0, 1, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"reward": lambda step: step.deformations}, r"shape \(4,\)"),
        ({"reward": lambda step: step.reward * np.nan}, "nan for copy 0"),
        ({"reward": lambda step: None}, "returned None"),
        ({"observation": lambda state: state.deformations[0]}, r"shape \(4, k\)"),
        ({"observation": lambda state: state.velocities + np.inf}, "inf for copy 0"),
        ({"observation": lambda state: {"u": 1}}, "array of numbers"),
        ({"reward": "bonded"}, "one of paper, bounded"),
        ({"reward": "no_such_module:reward"}, "Cannot import"),
        ({"revisit_share": 1.5}, "from 0 to 1"),
    ],
)
def test_a_bad_function_gets_a_clear_error(keywords, words):
    with pytest.raises(gb.InputError, match=words):
        rollout(gymnasium.make_vec("BistableChain-v0", 4, **keywords), 1)


def test_a_breach_costs_more_than_waiting_out_the_episode():
    def discounted_return(action):
        env = gymnasium.make("BistableShells-v1", reward="bounded")
        env.reset(seed=0, options={"start": "000", "target": "111"})
        rewards, ended = [], False
        while not ended:
            _, reward, terminated, truncated, info = env.step([action])
            rewards.append(reward)
            ended = terminated or truncated
        return np.polyval(rewards[::-1], 0.99), info["within_limits"]

    waiting, waiting_is_safe = discounted_return(0.0)
    crashing, crashing_is_safe = discounted_return(-1.0)
    assert (waiting_is_safe, crashing_is_safe) == (True, False)
    assert -20 < crashing < waiting < 0


@pytest.mark.parametrize("env_id", ["BistableChain-v0", "BistableShells-v1"])
def test_an_agent_computes_the_multiscale_observation_as_the_environment_does(env_id):
    env = gymnasium.make(env_id, observation="multiscale").unwrapped
    sizes = [builtin_size(env.chain, "multiscale"), 16, 16, 1]
    layers = new_layers(sizes, np.random.default_rng(0), 1.0)
    gb.save_agent(gb.Agent(env.chain, layers, "silu", "multiscale"), "agent.npz")
    agent = gb.load_agent("agent.npz")
    seen, _ = env.reset(seed=1)
    for action in (0.3, -0.2, 0.4):
        command = agent.command(env.deformations, env.velocities, env.target)
        assert command == pytest.approx(agent.act(seen) * env.chain.max_command, rel=1e-5)
        seen = env.step([action])[0]


def test_a_tight_tolerance_on_speed_does_not_make_swings_dearer():
    def rewards(velocity_tolerance):
        envs = gymnasium.make_vec(
            "BistableChain-v0", 4, reward="bounded", velocity_tolerance=velocity_tolerance
        )
        envs.reset(seed=0, options={"start": "000", "target": "101"})
        return [envs.step(np.ones((4, 1)))[1] for _ in range(5)]

    np.testing.assert_allclose(rewards(0.0001), rewards(0.001))


def test_a_share_of_episodes_begins_in_a_state_that_was_visited():
    envs = gymnasium.make_vec(
        "BistableChain-v0", 50, observation=raw_observation, revisit_share=0.5, max_steps=20
    )
    _, seen, _, terminated, truncated = rollout(envs, 3000)
    revisits = []
    for step, copy in zip(*(terminated | truncated)[2000:-1].nonzero(), strict=True):
        start, earlier = seen[2001 + step, copy, :6], seen[: 2001 + step, copy, :6]
        is_moving = start[3:].any()  # any two starts at rest in one state are alike
        revisits.append(is_moving and (earlier == start).all(axis=1).any())
    assert 0.4 < np.mean(revisits) < 0.55


def test_one_seed_gives_one_result_with_revisits():
    envs = gymnasium.make_vec("BistableChain-v0", 4, revisit_share=0.9, max_steps=20)
    np.testing.assert_array_equal(rollout(envs, 300)[1], rollout(envs, 300)[1])


@pytest.mark.parametrize(
    ("name", "value"),
    [("rest_share", 1.0), ("position_noise", 1e-3), ("force_noise", 0.1), ("spread", 0.1)],
)
def test_a_changed_setting_acts_as_in_a_new_environment(name, value):
    changed = gymnasium.make_vec("BistableChain-v0", 4)
    before = getattr(changed, name)
    for wanted in (value, before):
        changed.batch.set_parameter(name, wanted)
        new = gymnasium.make_vec("BistableChain-v0", 4, **{name: wanted})
        np.testing.assert_array_equal(rollout(changed, 5)[1], rollout(new, 5)[1])
