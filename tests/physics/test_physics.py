import dataclasses

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

from gym_bistable import Chain, InputError
from gym_bistable.physics.dynamics import kernels, motion
from gym_bistable.physics.states import transitions

PUSH_PULL = [1.0] * 10 + [-1.0] * 10


def end_of(chain, forces, start=None):
    return motion.simulate(chain, motion.at_rest(chain, start or "0" * chain.n), forces)[-1]


def test_check_value():
    expected = [-0.0404661, 0.1076962, -0.1671732, 0.0349313, -0.0082801, -0.4009807]
    assert Chain().rk4_substeps == 10
    assert end_of(Chain(), PUSH_PULL) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("seed", "n"), list(enumerate([1, 3, 3, 3, 3, 4, 8])))
def test_matches_scipy_and_balances_energy(random_chain, seed, n):
    chain = random_chain(seed, n)
    forces = np.repeat(np.random.default_rng(seed).uniform(-1, 1, 6), 5) * chain.max_force
    states = motion.simulate(chain, motion.at_rest(chain, "0" * n), forces)
    expected, work, dissipated = reference.run(chain, states[0], forces)
    tolerances = np.repeat([chain.position_tolerance, chain.velocity_tolerance], n)
    assert np.abs((states[-1] - expected) / tolerances).max() < 1e-3

    stored = np.diff(motion.energy(chain, states[[0, -1]]))[0]
    own_work = forces @ np.diff(states[:, :n].sum(axis=1))
    assert own_work == pytest.approx(work, rel=1e-5)
    assert own_work == pytest.approx(stored + dissipated, rel=1e-5)


def test_fourth_order():
    exact, _, _ = reference.run(Chain(), motion.at_rest(Chain(), "000"), PUSH_PULL)
    errors = [np.abs(end_of(Chain(substeps=s), PUSH_PULL) - exact).max() for s in (5, 10, 20)]
    assert -np.diff(np.log2(errors)) == pytest.approx([4, 4], abs=0.2)


@given(st.lists(st.floats(-0.2, 0.2), min_size=6, max_size=6), st.floats(0, 10))
def test_energy_never_rises_without_force(state, eta):
    chain = Chain(eta=eta)
    energy = motion.energy(chain, motion.simulate(chain, state, np.zeros(50)))
    assert np.diff(energy).max() < 1e-8


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=30))
def test_mirror_symmetry(forces):
    chain = Chain()
    mirror = Chain(delta0=chain.delta1, delta1=chain.delta0)
    assert end_of(chain, forces, "010") == pytest.approx(
        -end_of(mirror, np.negative(forces), "101"), abs=1e-12
    )


def test_a_batch_moves_as_its_chains_do_alone():
    chain, count = Chain(eta=0), 2 * kernels.LANES + 3
    model = chain.model
    forces = np.random.default_rng(0).uniform(-1, 1, (40, 1, count))
    states = np.tile(motion.at_rest(chain, "000")[:, None], count)
    for row in forces:
        kernels.advance(model.handle, states, row, model.params, chain.dt, 10, states[:0], 0, count)
    alone = [end_of(chain, forces[:, 0, j]) for j in range(count)]
    np.testing.assert_allclose(states.T, alone, rtol=0, atol=1e-12)


def test_interpreted_equals_compiled():
    with motion.interpreted():
        slow = end_of(Chain(), PUSH_PULL)
    assert slow == pytest.approx(end_of(Chain(), PUSH_PULL), abs=1e-14)


def test_sensitivities_are_exact():
    chain, step = Chain(), 1e-6
    points = np.random.default_rng(0).uniform(-0.3, 0.3, (7, kernels.LANES))
    jacobians = kernels.linearise(chain.model.handle, points, chain.model.params, chain.dt, 10)

    def moved(point):
        return motion.simulate(chain, point[:6], point[6:])[-1]

    for column in (0, kernels.LANES - 1):
        point = points[:, column]
        differences = [(moved(point + d) - moved(point - d)) / (2 * step) for d in step * np.eye(7)]
        np.testing.assert_allclose(jacobians[..., column], differences, atol=1e-8)


@pytest.mark.parametrize("eta", [0, 0.1])
def test_holding_agrees_with_scipy(eta):
    chain, rng = Chain(eta=eta), np.random.default_rng(1)
    states = motion.at_rest(chain, "010") + rng.uniform(-0.007, 0.007, (10, 6))
    verdicts = [motion.holds(chain, state) for state in states]
    assert verdicts == [reference.holds(chain, state) for state in states]
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize(
    "hard", [{"mass": 1e-3}, {"stiffness": 1e7}, {"eta": 500}, {"max_force": 1e4}]
)
def test_a_stiff_chain_gets_its_substeps_or_is_refused(hard):
    chain = Chain(**hard)
    forces = np.array([1, 1, -1]) * chain.max_force
    expected, _, _ = reference.run(chain, motion.at_rest(chain, "000"), forces)
    assert end_of(chain, forces) == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())
    with pytest.raises(InputError, match=r"needs at least \d+"):
        Chain(substeps=10, **hard)


def test_a_chain_pumped_past_its_substeps_is_an_error():
    with pytest.raises(InputError, match="set substeps to 40"):
        end_of(Chain(), [1e5] * 5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"eta": -1}, "eta must be zero or positive"),
        ({"mass": 0}, "mass must be positive"),
        ({"dt": float("nan")}, "dt must be finite"),
        ({"stiffness": 10**400}, "stiffness must be finite"),
        ({"max_force": "1"}, "max_force must be a number"),
        ({"eta": True}, "eta must be a number"),
        ({"eta": None}, "eta must be a number"),
        ({"delta0": [0.05, -0.04, 0.03]}, "delta0 of spring 2"),
        ({"delta0": [0.05]}, "delta0 has 1 values and delta1 has 3"),
        ({"delta0": 0.05}, "must be a list"),
        ({"delta0": [0.05] * 65}, "from 1 to 64"),
        ({"max_steps": 1.5}, "whole number"),
        ({"hold_time": 1e12}, "hold_time"),
        ({"etta": 1}, "did you mean 'eta'"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        Chain().replace(**settings)


def test_a_chain_is_a_frozen_value():
    assert {Chain(), Chain(delta0=np.array([0.05, 0.04, 0.03]), eta=2)} == {Chain.standard(3)}
    with pytest.raises(dataclasses.FrozenInstanceError):
        Chain().eta = 1


def test_positions_are_the_papers():
    chain = Chain.standard(4)
    assert chain.positions(np.zeros(4)) == pytest.approx([0.10, 0.18, 0.24, 0.35])
    assert chain.deformations(chain.positions(chain.rest("0110"))) == pytest.approx(
        chain.rest("0110")
    )


def test_transitions():
    assert [len(set(transitions(n))) for n in (3, 4)] == [56, 240]
    assert len(set(transitions(64, 100))) == 100
    assert transitions(5, 9, seed=1) == transitions(5, 9, seed=1) != transitions(5, 9, seed=2)
    with pytest.raises(InputError, match="score a sample"):
        transitions(40)
