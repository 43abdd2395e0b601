"""Chains that differ between copies and between episodes, and states that can be put back."""

import copy

import gymnasium
import numpy as np
import pytest
from rig_tools import EXAMPLES

from gym_bistable import Chain, InputError, load_chain
from gym_bistable.envs.registration import IDS
from gym_bistable.physics.dynamics.motion import simulate

ID, VARIED, SHELLS = "BistableChain-v0", "BistableChainVaried-v0", "BistableShells-v0"
HANGING = EXAMPLES / "shells_hanging.toml"


def actions(steps, copies, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (steps, copies, 1))


def play(env, given):
    return [[np.array(x) for x in env.step(action)[:4]] for action in given]


def assert_same(one, other, tolerance=0.0):
    for first, second in zip(one, other, strict=True):
        for a, b in zip(first, second, strict=True):
            np.testing.assert_allclose(a, b, tolerance, tolerance)


def beside_single_ones(batch, makers, steps=60):
    alone = gymnasium.vector.SyncVectorEnv(makers)
    np.testing.assert_allclose(batch.reset(seed=3)[0], alone.reset(seed=3)[0], atol=1e-6)
    given = actions(steps, len(makers))
    assert_same(play(batch, given), play(alone, given), 1e-5)


def test_each_copy_runs_its_own_chain_as_it_would_alone():
    random = np.random.default_rng(0)
    chains = [
        Chain(
            delta0=random.uniform(0.03, 0.05, 3),
            eta=random.uniform(0, 4),
            mass=random.uniform(1, 2),
            max_force=random.uniform(0.5, 1),
            dt=random.uniform(0.05, 0.1),
            position_tolerance=random.uniform(0.003, 0.005),
            max_steps=int(random.integers(10, 30)),
        )
        for _ in range(19)
    ]
    noise = {"spread": 0.05, "force_noise": 0.02, "position_noise": 0.001, "substeps": 12}
    batch = gymnasium.make_vec(ID, len(chains), chains=chains, **noise)
    beside_single_ones(batch, [lambda x=x: gymnasium.make(ID, chain=x, **noise) for x in chains])
    assert batch.get_attr("mass") == batch.unwrapped.mass == tuple(x.mass for x in chains)


def test_loaded_copies_rest_in_their_own_equilibria():
    chains = [load_chain(HANGING).pinned().replace(preload=x, substeps=40) for x in (-1.0, -1.3)]
    batch = gymnasium.make_vec(ID, 2, chains=chains, rest_share=1.0)
    beside_single_ones(
        batch, [lambda x=x: gymnasium.make(ID, chain=x, rest_share=1.0) for x in chains], 5
    )


def test_a_value_for_each_copy_and_then_one_for_all():
    etas, batch = [0.0, 1.0, 5.0], gymnasium.make_vec(ID, 3)
    batch.set_attr("eta", etas)
    beside_single_ones(batch, [lambda x=x: gymnasium.make(ID, eta=x) for x in etas])
    batch.set_attr("mass", 2.0)
    beside_single_ones(batch, [lambda x=x: gymnasium.make(ID, eta=x, mass=2.0) for x in etas])
    batch.set_attr("eta", 1.0)
    beside_single_ones(batch, [lambda: gymnasium.make(ID, eta=1.0, mass=2.0)] * 3)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"chains": [Chain()]}, "one chain for each of 2"),
        ({"chains": [Chain(), Chain.standard(4)]}, "copy 1 has other springs"),
        ({"chains": [Chain(), Chain(eta=1)], "delay": 1}, "share one chain"),
        ({"vary": {"eta": (2, 1)}}, "must rise"),
        ({"vary": {"eta": 2}}, "list of 2 numbers"),
        ({"vary": {"eta": (-1, 2)}}, "at an end of vary's ranges, eta"),
        ({"vary": {"mass_4": (1, 2)}}, "mass_1 to mass_3"),
        ({"vary": {"dt": (0.1, 0.2)}}, "vary takes"),
        ({"vary": {"mass": (1, 2), "mass_1": (1, 2)}}, "both"),
        ({"vary": {"eta": (1, 2)}, "eta": 3}, "drawn anew"),
        ({"vary": {"delta1_2": (0.001, 0.02)}}, "position_tolerance"),
        ({"vary": {"preload": (0, 1)}}, "bistable only from"),
        ({"vary": {"stiffness": (1, 2)}, "chain": EXAMPLES / "table.toml"}, "stiffness"),
        ({"observe_parameters": True}, "give vary too"),
    ],
)
def test_what_cannot_be_batched_or_varied_is_refused(keywords, cause):
    with pytest.raises(InputError, match=cause):
        gymnasium.make_vec(ID, 2, **keywords)


@pytest.mark.parametrize(
    ("name", "vary"),
    [
        (VARIED, IDS[VARIED]["vary"]),
        (ID, {"max_force": (0.5, 2.0), "friction": (0.0, 0.01), "delta0": (0.03, 0.05)}),
        (SHELLS, {"dashpot_2": (0.2, 2.0), "scale": (0.8, 1.2), "max_load": (4.0, 6.0)}),
    ],
)
def test_an_episode_moves_as_the_chain_that_it_shows(name, vary):
    env = gymnasium.make(name, vary=vary, observe_parameters=True).unwrapped
    family, seen = env.settings.family, []
    for seed in range(5):
        observation, _ = env.reset(seed=seed, options={"start": "000", "target": "101"})
        chain, size = env.chain, 2 * env.chain.structure.size + 3
        assert observation in env.observation_space
        seen.append(values := family.values_of(chain))
        np.testing.assert_allclose(observation[size:], family.scaled(values), atol=1e-6)
        plain = gymnasium.make(ID, chain=chain).reset(options={"start": "000", "target": "101"})
        np.testing.assert_allclose(observation[:size], plain[0], atol=1e-6)
        start, given = np.r_[env.deformations, env.velocities], 0.3 * actions(8, 1, seed).ravel()
        play(env, given)
        expected = simulate(chain, start, given * chain.max_command)[-1]
        np.testing.assert_allclose(np.r_[env.deformations, env.velocities], expected, atol=3e-4)
    assert (np.ptp(seen, axis=0) > 0).all()
    assert ((family.low <= seen) & (seen <= family.high)).all()


def test_a_varied_batch_draws_as_single_environments_do():
    batch = gymnasium.make_vec(VARIED, 9, max_steps=7, spread=0.05)
    beside_single_ones(batch, [lambda: gymnasium.make(VARIED, max_steps=7, spread=0.05)] * 9, 30)


ROUGH = {"spread": 0.1, "force_noise": 0.05, "position_noise": 0.001, "max_steps": 12}


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        (ID, {"max_steps": 12}),
        (ID, ROUGH | {"delay": 2, "positions_only": True}),
        (VARIED, ROUGH),
        (SHELLS, ROUGH),
    ],
)
def test_a_state_goes_on_exactly_in_another_environment(name, keywords):
    one, other = (gymnasium.make_vec(name, 3, **keywords).unwrapped for _ in range(2))
    one.reset(seed=1)
    last = play(one, actions(1, 3))[-1][0]
    state, given = one.get_state(), actions(40, 3, seed=1)
    expected = play(one, given)
    np.testing.assert_array_equal(other.set_state(state), last)
    assert_same(play(other, given), expected)
    assert_same(play(again := copy.deepcopy(one), given[:1]), play(one, given[:1]))
    again.set_state(state)
    assert_same(play(again, given), expected)

    single = gymnasium.make(name, **keywords).unwrapped
    single.set_state(state[1])
    other.set_state(single.get_state())
    for action in given[:8, 1]:
        np.testing.assert_allclose(
            other.step([action] * 3)[0], [single.step(action)[0]] * 3, atol=1e-5
        )


def test_a_goal_comes_back_with_its_state():
    env = gymnasium.make("BistableChainGoal-v0").unwrapped
    goal = env.reset(options={"target": "101"})[0]["desired_goal"]
    state = env.get_state()
    env.reset(options={"target": "010"})
    np.testing.assert_array_equal(env.set_state(state)["desired_goal"], goal)


def test_a_state_that_is_not_this_chains_is_refused_and_changes_nothing():
    env = gymnasium.make_vec(ID, 2).unwrapped
    env.reset(seed=0)
    own = env.get_state()
    others = [gymnasium.make(ID, **x).unwrapped for x in ({"eta": 3}, {"springs": 4}, {"delay": 1})]
    wrong = [(x.get_state(), "same chain") for x in others]
    wrong += [(np.tile(own, (2, 1)), "each of 2"), ("state", "array of numbers")]
    wrong += [(np.where(np.arange(own.shape[1]) == 6, np.nan, own), "not finite")]
    for state, cause in wrong:
        with pytest.raises(InputError, match=cause):
            env.set_state(state)
    np.testing.assert_array_equal(env.get_state(), own)


def test_the_cost_marks_steps_past_a_limit_and_the_penalty_can_be_turned_off():
    runs = []
    for weight in (1.0, 0.0):
        env = gymnasium.make(SHELLS, limit_penalty=weight)
        env.reset(options={"start": "000", "target": "111"})
        runs.append([env.step([-1.0 if t < 4 else 1.0]) for t in range(25)])
    assert {info["cost"] for *_, info in runs[0]} == {0.0, 1.0}
    for (_, charged, *_, info), (_, free, *_, same) in zip(*runs, strict=True):
        assert info == same
        assert info["cost"] == (info["limit_use"] > 1 + 1e-9) == (charged < free)


@pytest.mark.parametrize("name", ["BistableShells-v1", "BistableMassInMass-v1", "BistableTable-v0"])
def test_a_newer_rig_starts_at_rest_and_ends_unpaid_at_a_breach(name):
    envs = gymnasium.make_vec(name, 64)
    envs.reset(seed=0)
    for _ in range(20):
        assert not envs.step(np.zeros(64))[4]["cost"].any()
    breaches = 0
    for action in np.repeat(actions(20, 64), 5, axis=0):
        _, rewards, terminated, _, info = envs.step(action)
        broken = ~info["within_limits"]
        np.testing.assert_array_equal(terminated & ~info["is_success"], broken)
        np.testing.assert_array_equal(info["cost"], broken)
        assert (rewards[broken] < 0).all()
        breaches += broken.sum()
    assert breaches
