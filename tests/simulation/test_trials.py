"""Trials: which errors they draw, why they fail, and what they refuse."""

import json
import pickle

import numpy as np
import pytest
from test_simulate import TABLE

from gym_bistable import (
    Agent,
    Chain,
    InputError,
    Noise,
    Protocol,
    bench_test,
    evaluate,
    shipped_agent,
    simulate,
    write,
)
from gym_bistable.control.bench import waveform_test
from gym_bistable.physics.model import plain_system
from gym_bistable.simulation.errors import ErrorModel
from gym_bistable.simulation.noise import usual_noise

ROUGH = Noise(0.002, 0.004, 0.06, 0.2)


@pytest.fixture(scope="module")
def protocol():
    return write("111", "010")


def as_protocol(chain, start, target, commands):
    return Protocol.of(chain, start, target, commands, "planner", arrived=True, held=True)


def drawn(chain, noise, size=300):
    chains = ErrorModel(chain, noise).draw("000", size, seed=0)
    return plain_system(chains.chain.model.handle, chains.params[:, :size]).p, chains.gains


def test_the_failures_add_up(protocol):
    agent = shipped_agent(Chain())
    blind = Noise(0.01, 0.02, 0.1, 0.3)
    for result in (
        bench_test(protocol, 200, ROUGH),
        bench_test(protocol, 100, blind, agent),
        waveform_test(protocol, 50, 200, ROUGH),
    ):
        assert 0 < sum(result.failures.values()) == result.trials - result.survived


def test_a_failure_names_its_bit_or_its_limit(protocol):
    wrong = as_protocol(Chain(), "111", "011", protocol.forces)
    result = bench_test(wrong, 7, Noise(spread=1e-6))
    assert (result.failures, result.costliest) == ({"wrong bit 3": 7}, None)
    assert "fails on the model too" in result.explain()
    too_far = simulate([90], "000", TABLE, dt=0.01)
    assert bench_test(too_far, 5, Noise()).failures == {"travel": 5}
    assert bench_test(simulate([1.5], "000"), 5).failures == {"max_force": 5}
    kicked_hard = as_protocol(Chain(max_force=9), "000", "000", [4.0])
    assert bench_test(kicked_hard, 3, Noise()).failures == {"did not hold": 3}


def test_low_survival_is_blamed_on_the_error_that_causes_it(protocol):
    noisy_drive = bench_test(protocol, 200, Noise(force_noise=0.5, spread=0.001))
    scattered = bench_test(
        protocol, 200, Noise(force_noise=1e-4, spread=0.5), errors="mass,force_noise"
    )
    assert (noisy_drive.costliest, scattered.costliest) == ("force_noise", "mass")
    assert "costs most is mass" in pickle.loads(pickle.dumps(scattered)).explain()
    assert json.loads(json.dumps(scattered.to_dict()))["errors"] == {
        "mass": 0.5,
        "force_noise": 1e-4,
    }
    assert bench_test(protocol, 50, Noise(spread=0.001)).share_by_error == {}


def test_only_the_chosen_errors_are_drawn():
    p, gains = drawn(TABLE, usual_noise(TABLE, "mass,scale"))
    nominal = TABLE.model.system.p
    assert np.abs(1 / p.inverse_mass / 0.03 - 1).max() == pytest.approx(0.05, rel=0.02)
    assert np.abs(p.strength.T / nominal.strength - 1).max() == pytest.approx(0.05, rel=0.02)
    assert np.ptp([p.delta0, p.delta1]) == np.ptp(p.dashpot) == np.ptp(gains) == 0
    assert len(p.loop) == len(p.servo_drag) == 0


def test_the_errors_that_are_listed_are_those_that_are_drawn():
    for chain in (Chain(), TABLE):
        sizes = ErrorModel(chain, Noise(spread=0.05)).errors
        for name in sizes:
            p, gains = drawn(chain, usual_noise(chain, [name]), size=20)
            assert any((x != x[..., :1]).any() for x in (*vars(p).values(), gains)), name
    assert {"lag", "loop", "gain", "dashpot"} <= set(sizes)
    assert not {"eta", "home_offset", "position_noise"} & set(sizes)


def test_an_assumed_flaw_does_not_depend_on_dt():
    coarse, fine = (TABLE.replace(dt=dt) for dt in (0.004, 0.0005))
    noise = Noise(spread=0.05)
    assert ErrorModel(coarse, noise).errors == ErrorModel(fine, noise).errors
    assert drawn(coarse, noise)[0].servo_drag == pytest.approx(drawn(fine, noise)[0].servo_drag)


def test_a_tiny_spread_draws_only_tiny_errors():
    errors = ErrorModel(TABLE, Noise(spread=1e-6)).errors
    assert "lag" not in errors
    assert max(error.size for error in errors.values()) < 1e-5
    p, gains = drawn(TABLE, Noise(spread=1e-6))
    assert (len(p.servo_drag), p.loop.max() < 1e-5, np.ptp(gains) < 1e-6) == (0, True, True)


def test_each_protocol_is_tried_on_its_own_chain(protocol):
    damped = as_protocol(Chain(eta=20), "111", "010", protocol.forces)
    assert bench_test(damped, 4, Noise()).survived == 0
    for protocols in ([protocol, damped, protocol], [damped, protocol, protocol]):
        assert bench_test(protocols, 4, Noise()).survived == 8
    fussy = as_protocol(Chain(position_tolerance=0.001), "111", "010", protocol.forces)
    with pytest.raises(InputError, match="usual noise differs"):
        bench_test([protocol, fussy], 4)


def test_a_closed_loop_lets_go_when_its_agent_says_so(protocol, monkeypatch):
    agent = shipped_agent(Chain())
    asked = []

    def never(self, deformations, velocities, target):
        asked.append(target)
        return False

    assert bench_test(protocol, 1, Noise(), agent).survived == 1
    monkeypatch.setattr(Agent, "is_written", never)
    bench_test(protocol, 1, Noise(), agent)
    assert len(asked) > 100  # it goes on past its arrival, until its steps run out


def test_a_closed_loop_begins_in_the_protocol_s_start(protocol):
    agent = shipped_agent(Chain())
    for steps, survived in ((protocol.steps, 2), (1, 0)):
        hurried = as_protocol(Chain(max_steps=steps), "111", "010", [0.0])
        assert bench_test(hurried, 2, Noise(), agent).survived == survived
    resting = as_protocol(Chain(max_steps=1), "101", "101", [0.0])
    assert bench_test(resting, 2, Noise(), agent).survived == 2


def test_a_user_s_own_drive_may_end_in_mid_swing():
    burst = simulate([1.0] * 4, "000")
    assert bench_test(burst, 20, Noise(spread=1e-6)).survived == 20
    assert bench_test(burst, 200, Noise(spread=0.5)).survived < 200


def test_a_score_or_a_generator_stands_for_its_protocols():
    score = evaluate(sample=3)
    assert bench_test(score, 2) == bench_test(iter(score.transitions), 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"protocols": "p.csv"}, "not a str"),
        ({"protocols": [[0.1, 0.2]]}, "not a list"),
        ({"protocols": None}, "not a NoneType"),
        ({"protocols": []}, "one protocol or more"),
        ({"trials": 2.5}, "whole number"),
        ({"trials": 10**7 + 1}, "10,000,000"),
        ({"noise": 0.05}, "must be a Noise"),
        ({"agent": "agent.npz"}, "must be an Agent"),
        ({"seed": -1}, "seed"),
        ({"errors": ["mass", "lag"]}, "no error called 'lag'.*mass, scale"),
        ({"errors": 3}, "list of names"),
    ],
)
def test_wrong_arguments_are_refused_before_any_trial(protocol, arguments, words, monkeypatch):
    monkeypatch.delattr(ErrorModel, "draw")
    with pytest.raises(InputError, match=words):
        bench_test(**{"protocols": protocol, "trials": 10} | arguments)


@pytest.mark.parametrize(
    ("rate", "trials", "words"),
    [(100, 10**8, "trials"), (1e9, 10, "samples"), (1e5, 10**7, "fewer trials")],
)
def test_a_waveform_s_trials_check_their_size_first(protocol, rate, trials, words, monkeypatch):
    monkeypatch.delattr(ErrorModel, "draw")
    with pytest.raises(InputError, match=words):
        waveform_test(protocol, rate, trials)
