import gymnasium as gym
import numpy as np
import pytest
import reference

from gym_bistable import Chain, Noise, bench_test, evaluate, shipped_agent, write
from gym_bistable.control.bench import Reliability
from gym_bistable.control.protocol import judge


def environment_agrees(protocol):
    env = gym.make("BistableChain-v0", chain=protocol.chain)
    env.reset(options={"start": protocol.start, "target": protocol.target})
    actions = np.divide(protocol.forces, protocol.chain.max_force).astype(np.float32)
    assert np.abs(protocol.forces).max() <= protocol.chain.max_force
    assert protocol.steps <= protocol.chain.max_steps
    return [env.step([action]) for action in actions][-1][4]["is_success"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("eta", "most"),
    [
        (2, 27.5),
        pytest.param(10, 87, marks=pytest.mark.long),
        pytest.param(0, 36, marks=pytest.mark.long),
    ],
)
def test_every_transition_is_short_and_holds(eta, most):
    score = evaluate(Chain(eta=eta), method="planner")
    assert (score.solved, score.held, score.total) == (56, 56, 56)
    assert score.mean_steps <= most
    assert all(environment_agrees(protocol) for protocol in score.transitions)
    assert all(reference.writes_and_holds(protocol) for protocol in score.transitions[::5])


@pytest.mark.parametrize("seed", range(12))
def test_chains_that_it_never_met(random_chain, seed):
    score = evaluate(random_chain(seed), sample=3, seed=seed, effort=0.3)
    assert score.held == 3
    assert all(environment_agrees(x) and reference.writes_and_holds(x) for x in score.transitions)


@pytest.mark.parametrize("seed", range(6))
def test_the_least_effort_still_finds_a_protocol(random_chain, seed):
    assert write("101", "010", random_chain(seed), effort=0.01).holds


def test_one_seed_gives_one_protocol():
    first, again, other = (write("111", "010", method="planner", seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_no_protocol_is_reported_as_such():
    miss = write("111", "010", Chain(max_steps=12), method="planner", effort=0.2)
    assert (miss.success, miss.holds) == (False, False)


def test_a_protocol_goes_on_past_a_success_that_does_not_hold():
    chain = Chain(eta=0)
    kick, kick_and_brake = (
        judge(chain, "010", "010", f, "planner") for f in ([-0.09, 0], [-0.09, 0.09, 0])
    )
    assert (kick.success, kick.holds, kick.steps) == (True, False, 1)
    assert (kick_and_brake.success, kick_and_brake.holds, kick_and_brake.steps) == (True, True, 2)


def test_a_perfect_bench_agrees_with_the_model():
    good = write("111", "010", method="planner")
    bad = judge(Chain(), "111", "010", good.forces[:9], "planner")
    assert bench_test([good, bad], 5, Noise()).survived == 5
    assert bench_test([good, bad], 5, Noise(), shipped_agent(Chain())).survived == 10


def test_feedback_and_sturdy_plans_survive_more_than_the_shortest():
    rough = Noise(0.002, 0.004, 0.02, 0.15)
    shortest, sturdy = (write("111", "010", method=x, noise=rough) for x in ("planner", "sturdy"))
    assert reference.writes_and_holds(sturdy)
    blind, planned = (bench_test([protocol], 1000, rough) for protocol in (shortest, sturdy))
    watched = bench_test([shortest], 1000, rough, shipped_agent(Chain()))
    assert blind == bench_test([shortest], 1000, rough)
    assert blind.interval[1] < planned.interval[0]
    assert blind.interval[1] < watched.interval[0]


def test_wilson_interval():
    assert Reliability(100, 90, "open", Noise()).interval == pytest.approx(
        (0.8256, 0.9448), abs=1e-4
    )
