"""`graph` lets a design be judged at a glance."""

import math

import numpy as np
import pytest
from paths import DATA
from rig_tools import example

from gym_bistable import Chain, load_chain, plot, simulate, slow_forcing
from gym_bistable.physics.losses import describe_losses

RIGS = DATA / "rigs"


def test_a_table_s_cells_have_the_textbook_figures(cli):
    result = cli(f"graph --chain {RIGS}/shaker.toml --json").json
    for cell, scale in zip(result["cells"], (0.3, 0.6, 1.1, 2.0), strict=True):
        k, well, mass = scale * 1.663e8, 0.0025, 0.03
        angular = math.sqrt(2 * k * well**2 / mass)
        switching = 2 / math.sqrt(27) * k * well**3 / mass
        assert cell["frequency"] == pytest.approx(angular / (2 * math.pi))
        assert cell["damping_ratio"] == pytest.approx(2.5 / (2 * mass * angular))
        assert cell["switching_command"] == pytest.approx([switching, -switching])
    assert result["drive"] == {"max_acceleration": 98, "travel": [-0.006, 0.006]}
    text = cli(f"graph --chain {RIGS}/shaker.toml").out
    assert ("22.9" in text, "-66.7" in text, "max_acceleration = 98" in text) == (True, True, True)


def test_the_frequency_of_each_well_is_that_of_small_swings():
    chain = Chain([0.04], [0.02], eta=0)
    (cell,) = slow_forcing(chain).cells
    for bit, frequency in (("0", cell.frequency), ("1", cell.frequency_in_1)):
        motion = simulate(np.r_[1e-5, np.zeros(3000)], bit, chain)
        swings = motion.deformations[1:, 0] - chain.rest(bit)
        crossings = motion.times[np.flatnonzero(np.diff(swings > 0))]
        assert 0.5 / np.diff(crossings).mean() == pytest.approx(frequency, rel=2e-3)
    assert cell.switching_command == slow_forcing(chain).switching_fields[0].tolist()


def test_a_well_that_a_load_takes_away_has_no_frequency():
    (cell,) = slow_forcing(Chain([0.05], [0.05], preload=0.01)).cells
    assert (cell.frequency, cell.frequency_in_1 > 0) == (None, True)


def test_states_beyond_the_travel_are_named_and_have_no_transitions(cli):
    line = f"graph --chain {RIGS}/short_stroke.toml"
    result = cli(f"{line} --json").json
    assert (len(result["excluded"]), "0000" in result["excluded"]) == (15, False)
    assert result["edges"] == []
    assert "The travel excludes 15 of 16 states" in cli(line).out
    assert slow_forcing(example("shells")).excluded == []


def test_a_table_s_picture_has_a_curve_for_each_cell():
    _, shaking = plot(slow_forcing(load_chain(RIGS / "shaker.toml"))).axes
    *cells, limits = shaking.lines
    assert [line.get_ydata()[0] for line in cells] == pytest.approx([10, 20, 37, 67], rel=0.05)
    assert limits.get_ydata().max() == 98


def test_a_picture_that_is_too_large_is_refused_before_the_work(refused, monkeypatch):
    monkeypatch.setattr("gym_bistable.physics.statics.quasistatic.slow_forcing", None)
    refused("graph --springs 8 --plot g.png", "room for 6")


def test_losses_are_named_as_the_chain_has_them():
    assert describe_losses(load_chain(RIGS / "shaker.toml")) == "dashpot = 2.5 kg/s"
    assert describe_losses(Chain()) == "η = 2 kg/s"
    assert describe_losses(Chain(eta=0)) == "η = 0 kg/s"
