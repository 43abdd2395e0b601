"""The method for slow transitions follows from a layout's topology, whatever its name."""

import pytest

from gym_bistable import Chain, InputError, slow_forcing
from gym_bistable.physics.layouts import GROUND, LAYOUTS, Link, Mass, Topology
from gym_bistable.physics.statics.methods import slow_method
from gym_bistable.physics.structure import Structure


def side_by_side(n, terms):
    """Each spring holds its own mass to the frame, and the drive acts on the last mass alone."""
    springs = [Link(GROUND, i, i) for i in range(n)]
    return Topology([Mass(i) for i in range(n)], springs, [], driven=n - 1)


@pytest.fixture(autouse=True)
def new_layouts(monkeypatch):
    monkeypatch.setitem(LAYOUTS, "line", LAYOUTS["series"])
    monkeypatch.setitem(LAYOUTS, "side-by-side", LAYOUTS["series"]._replace(topology=side_by_side))


def test_a_series_under_another_name_has_the_same_graph():
    assert slow_forcing(Chain(layout="line")).to_dict() == slow_forcing(Chain()).to_dict()


def test_a_layout_without_a_loop_is_not_taken_for_a_series():
    slow = slow_forcing(Chain(layout="side-by-side"))
    others = ["00", "01", "10", "11"]
    only_the_last_flips = {(bits + a, bits + b) for bits in others for a, b in ("01", "10")}
    assert set(slow.graph.edges) == only_the_last_flips
    assert [cell.switching_command for cell in slow.cells] == [None] * 3


def test_a_layout_that_no_method_suits_is_refused():
    with pytest.raises(InputError, match="side-by-side layout under a stage"):
        slow_method(Structure("side-by-side", "kkk", ("stage",)))
