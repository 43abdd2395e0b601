"""The robust planner returns the best waveform that it has, or could have had cheaply."""

import runpy
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from paths import DATA
from rig_tools import EXAMPLES, example

from gym_bistable import Chain, InputError, Noise, bench_test, evaluate, load_chain, write
from gym_bistable.api.withholding import reason_to_withhold
from gym_bistable.physics.dynamics.motion import stage_position
from gym_bistable.physics.states import transitions
from gym_bistable.planning import monitor, robust
from gym_bistable.planning.diagnosis import advice_on_survival
from gym_bistable.planning.legs import is_symmetric, staircase, survival_of
from gym_bistable.planning.planner import plan
from gym_bistable.planning.problem import Margins, nominal
from gym_bistable.planning.scenarios import _narrowed

RIGS = DATA / "rigs"
SHAKER = load_chain(RIGS / "shaker.toml")
ROUGH = Noise(spread=0.12)


@pytest.mark.parametrize("seed", range(3))
def test_it_survives_at_least_as_often_as_the_shortest_plan(seed):
    shortest, sturdy = (
        write("111", "010", method=method, noise=ROUGH, seed=seed, effort=0.3)
        for method in ("planner", "sturdy")
    )
    assert survival_of(sturdy, ROUGH, seed) >= survival_of(shortest, ROUGH, seed)


def test_the_shortest_plan_beats_a_worse_candidate(monkeypatch):
    shortest = write("111", "010", method="planner")
    monkeypatch.setattr(
        robust, "survival_of", lambda x, *_: 0.6 + 0.1 * (x.commands == shortest.commands)
    )
    sturdy = write("111", "010", method="sturdy")
    assert (sturdy.commands, sturdy.method) == (shortest.commands, "sturdy")


def test_a_time_limit_leaves_the_shortest_plan_at_the_least(monkeypatch):
    def run_out_of_time(*_):
        monkeypatch.setattr(monitor, "_clock", lambda: np.inf)
        monitor.check()

    monkeypatch.setattr(robust, "_search", run_out_of_time)
    shortest = write("111", "010", method="planner")
    with pytest.warns(UserWarning, match="the result is the best so far"):
        sturdy = write("111", "010", method="sturdy", time_limit=1e6)
    assert sturdy.commands == shortest.commands


def test_a_staircase_writes_the_strongest_wrong_cell_first():
    assert staircase(SHAKER, "0000", "0101") == ["0000", "1111", "0001", "1101", "0101"]
    for start, target in transitions(4):
        states = staircase(SHAKER, start, target)
        assert (states[0], states[-1]) == (start, target)
        for before, after in pairwise(states):
            pulse = max(i for i in range(4) if before[i] != after[i])
            assert len(set(after[: pulse + 1])) == 1
    for name in ("shells", "mass_in_mass"):
        assert staircase(example(name), "000", "101") == []


def test_only_a_symmetric_chain_has_mirrored_legs():
    assert is_symmetric(SHAKER)
    assert not is_symmetric(SHAKER.replace(travel=[-0.004, 0.008]))
    assert not is_symmetric(SHAKER.replace(gravity=1.0))
    assert not is_symmetric(Chain())


@pytest.mark.filterwarnings("error")
def test_a_limit_that_is_not_set_stays_infinite_in_every_scenario():
    problem = nominal(SHAKER, "0000", "0001", Margins())
    assert np.isinf(problem.params).any()
    assert np.array_equal(_narrowed(problem, 0.5).params, problem.params)


def test_a_pool_of_threads_finds_the_very_same_plans():
    with ThreadPoolExecutor(1) as pool:
        for ends in transitions(3, sample=3):
            assert pool.submit(plan, Chain(), *ends).result() == plan(Chain(), *ends)


def test_only_a_rig_that_was_measured_is_told_to_fit():
    assert "`fit`" in advice_on_survival(example("shells"))
    assert "fit" not in advice_on_survival(SHAKER)


def test_a_fragile_waveform_is_withheld_only_where_a_robust_one_was_asked_for():
    assert "38%" in reason_to_withhold("sturdy", 0.38, "")
    assert reason_to_withhold("planner", 0.38, "") == reason_to_withhold("sturdy", 0.5, "") == ""
    assert reason_to_withhold("planner", 1.0, "The rate is too low.") == "The rate is too low."


def test_a_failed_search_draws_nothing_and_runs_no_trials(cli):
    line = "write 111 010 --method planner --max-steps 12 --effort 0.1 --trials 10 --plot p.png"
    outcome = cli(f"{line} --json")
    assert (outcome.status, "bench" in outcome.json, Path("p.png").exists()) == (1, False, False)
    assert "p.png was not saved" in outcome.err


def test_limits_are_refused_before_the_search(refused, monkeypatch):
    monkeypatch.delattr("gym_bistable.api.controller.Controller.plan")
    refused("write 11 01 --method sturdy --rate 1e9 --csv p.csv", "limit")
    refused("write 11 01 --method sturdy --errors colour", "colour", "mass")
    refused("write 11 01 --method planner --errors mass", "--trials")
    with pytest.raises(InputError, match="excludes the state"):
        evaluate(example("shells").replace(travel=[-0.01, 0.1]))
    with pytest.raises(InputError, match="noise must be a Noise"):
        write("11", "01", method="sturdy", noise=0.05)
    with pytest.raises(InputError, match="such as load_chain gives"):
        write("11", "01", "")


@pytest.mark.long
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("target", ["0101", "0001"])
def test_a_shaker_s_hard_states_survive_and_park_the_stage(target):
    protocol = write("0000", target, SHAKER)
    assert bench_test([protocol], 1000, seed=1).share > 0.9
    assert stage_position(SHAKER, protocol.states[-1]) == pytest.approx(0, abs=5e-5)


@pytest.mark.long
def test_the_example_designs_a_rig_on_a_tiny_budget(capsys):
    design_rig = runpy.run_path(str(EXAMPLES / "design_rig.py"))
    design_rig["main"](designs=30, states=["1000"])
    assert "1000: written in" in capsys.readouterr().out
    shipped = example("designed_table")
    assert load_chain("designed_table.toml").travel == shipped.travel
    assert design_rig["margins"](shipped).min() > 0.25
    assert bench_test([write("0000", "0101", shipped)], 1000).share > 0.95
