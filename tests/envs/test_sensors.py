"""Sensors that are late, or that see positions alone."""

import gymnasium as gym
import numpy as np
import pytest

from gym_bistable import Chain, Feedback, InputError, Noise, bench_test, evaluate, shipped_agent
from gym_bistable.physics.dynamics.motion import at_rest, holds, simulate

AGENT = shipped_agent(Chain())
ENDS = {"start": "111", "target": "010"}


def observations(kick_at=None, **sensors):
    env = gym.make("BistableChain-v0", **sensors).unwrapped
    seen = [env.reset(seed=0, options=ENDS)[0]]
    for step in range(12):
        env.batch.episodes.states[-1, 0] += 0.05 * (step == kick_at)
        seen.append(env.step([np.sin(step)])[0])
    return np.array(seen)


@pytest.mark.parametrize("sensors", [{"delay": 3}, {"delay": 1, "positions_only": True}])
def test_a_true_model_fills_in_what_the_sensors_lack(sensors):
    assert observations(**sensors) == pytest.approx(observations(), abs=1e-4)


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_a_kick_shows_only_once_its_reading_has_come_in(delay):
    calm, kicked = (observations(x, delay=delay, positions_only=True) for x in (None, 5))
    assert np.flatnonzero((calm != kicked).any(axis=1))[0] == 6 + delay


def test_positions_alone_hide_a_start_s_speed_and_then_reveal_it():
    env = gym.make("BistableChain-v0", positions_only=True, rest_share=0.0).unwrapped
    assert not env.reset(seed=1)[0][3:6].any()
    assert np.abs(env.velocities).max() > 0.01
    for _ in range(5):
        seen = env.step([0.0])[0]
    assert seen[3:6] / 10 == pytest.approx(env.velocities, abs=1e-3)


def test_a_batch_estimates_as_single_environments_do():
    sensors = {"delay": 2, "positions_only": True, "position_noise": 1e-3, "max_steps": 5}
    both = [
        gym.make_vec("BistableChain-v0", 3, mode, **sensors)
        for mode in ("vector_entry_point", "sync")
    ]
    assert np.allclose(*(envs.reset(seed=4)[0] for envs in both))
    for actions in np.random.default_rng(0).uniform(-1, 1, (14, 3, 1)):
        assert np.allclose(*(envs.step(actions)[0] for envs in both), atol=1e-5)


def test_late_positions_are_enough_on_the_usual_bench():
    noise = Noise(1e-3, 0, 0.02, 0.05, delay=1, positions_only=True)
    assert bench_test(evaluate().transitions, 10, noise, AGENT).share >= 0.99


def test_feedback_writes_a_chain_that_it_does_not_know():
    truth, random = Chain(mass=1.05, eta=1.9, stiffness=92), np.random.default_rng(0)
    loop = Feedback(AGENT, "010", Noise(1e-3, spread=0.05, delay=2, positions_only=True))
    states = [at_rest(truth, "111")] * 3
    while len(states) < 200 and not loop.written:
        force = loop.command(states[-3][:3] + random.normal(0, 1e-3, 3))
        states.append(simulate(truth, states[-1], [force * (not loop.written)])[-1])
    assert (loop.written, (states[-1][:3] > 0).tolist()) == (True, [False, True, False])
    assert holds(truth, states[-1])
    with pytest.raises(InputError, match="positions_only"):
        loop.command([0, 0, 0], [0, 0, 0])


def test_the_flags_reach_the_bench_or_are_refused(cli, refused):
    noise = cli("write 111 010 --trials 5 --delay 1 --positions-only --json").json["bench"]["noise"]
    assert (noise["delay"], noise["positions_only"], noise["velocity_noise"]) == (1, True, 0)
    refused("write 111 010 --trials 5 --positions-only --velocity-noise 0.1", "no velocity")
    refused("write 111 010 --trials 5 --delay 1 --method planner", "reads no sensor")
    refused("write 111 010 --trials 5 --delay 21", "delay", "20")
