import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gym_bistable import Chain, InputError, save_chain, slow_forcing, wells_from_fields
from gym_bistable.physics.dynamics import motion
from gym_bistable.physics.states import state_of


def test_the_papers_chain():
    slow = slow_forcing(Chain.standard(4))
    expected = [(-4.268, 4.268), (-0.448, 1.499), (-2.457, 1.216), (-5.680, 5.680)]
    np.testing.assert_allclose(1000 * slow.switching_fields, expected, atol=5e-4)
    assert slow.garden_of_eden == ["0100", "0101", "1100", "1101"]
    assert slow_forcing(Chain()).garden_of_eden == ["010", "110"]


def test_exchanged_wells_give_the_papers_labels():
    assert slow_forcing(Chain(Chain().delta1, Chain().delta0)).garden_of_eden == ["001", "101"]


def ramp_until_it_flips(chain, state, direction, fine_from=0.0):
    """The state after the first flip in a slow ramp, and the force at which it came.

    Below the force `fine_from`, the ramp takes longer strides.
    """
    top = direction * 1.3 * np.abs(slow_forcing(chain).switching_fields).max()
    now = motion.at_rest(chain, state)
    forces = top * np.geomspace(3e-2, 1, 500)
    for force in forces[(abs(forces) >= fine_from) | (np.arange(500) % 25 == 0)]:
        now = motion.simulate(chain, now, [force], [1000.0])[-1]
        if state_of(now[: chain.n]) != state:
            return state_of(motion.simulate(chain, now, [force], [3000.0])[-1, : chain.n]), force
    return state, None


@pytest.mark.parametrize("seed", range(4))
def test_every_edge_is_what_a_slow_ramp_does(seed):
    chain = Chain(
        *np.random.default_rng(seed).uniform(0.03, 0.06, (2, 3)),
        eta=3,
        max_force=0.1,
        dt=1,
        substeps=30,
    )
    graph = slow_forcing(chain).graph
    assert len(graph.edges) == 14
    for before, after, field in graph.edges(data="force"):
        reached, force = ramp_until_it_flips(chain, before, np.sign(field), 0.9 * abs(field))
        assert (reached, force) == (after, pytest.approx(field, rel=0.03))


def test_equal_fields_flip_together():
    chain = Chain([0.05, 0.05, 0.03], [0.05, 0.05, 0.03], eta=3)
    slow = slow_forcing(chain)
    assert slow.ties == [[1, 2]]
    assert slow.graph.has_edge("001", "111")
    assert slow.garden_of_eden == ["010", "011", "100", "101"]
    assert ramp_until_it_flips(chain, "001", 1)[0] == "111"


def test_a_field_past_the_force_limit_is_out_of_reach():
    assert slow_forcing(Chain(max_force=0.003)).garden_of_eden == [
        "010",
        "100",
        "101",
        "110",
        "111",
    ]


wells = st.lists(st.floats(1e-3, 0.1), min_size=3, max_size=3)


@given(wells, wells, st.floats(1, 1e4))
def test_wells_come_back_from_their_fields(delta0, delta1, stiffness):
    fields = slow_forcing(Chain(delta0, delta1, stiffness=stiffness)).switching_fields
    found = wells_from_fields(fields, stiffness)
    assert (found["delta0"], found["delta1"]) == (pytest.approx(delta0), pytest.approx(delta1))


def test_limits():
    with pytest.raises(InputError, match="limit is 16"):
        slow_forcing(Chain([0.05] * 40, [0.05] * 40))
    with pytest.raises(InputError, match="F- below zero"):
        wells_from_fields([(1e-3, 2e-3)], 88.7)
    with pytest.raises(InputError, match="as unlike as"):
        wells_from_fields([(-1e-30, 1)], 88.7)


def test_a_near_tie_is_named(cli):
    fields = [(-0.0100, 0.005), (-0.00975, 0.008), (-0.004, 0.012)]
    save_chain(Chain(**wells_from_fields(fields, 88.7)), "near.toml")
    (near,) = cli("graph --chain near.toml --json").json["near_ties"]
    assert near == {"springs": [1, 2], "field": "F-", "share": pytest.approx(0.025)}
    assert "F- of springs 1 and 2 differs by only 2.5%" in cli("graph --chain near.toml").out
    assert cli("graph --json").json["near_ties"] == []
