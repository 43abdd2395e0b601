"""What is promised of a waveform: its trials, its samples, and a folder of them."""

import csv
import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from rig_tools import EXAMPLES, example

from gym_bistable import (
    Chain,
    InputError,
    Noise,
    Protocol,
    bench_test,
    evaluate,
    export,
    replay,
    write,
)
from gym_bistable.api.sampling import checked_waveform
from gym_bistable.control.bench import usual_noise
from gym_bistable.physics import equations
from gym_bistable.physics.dynamics.motion import at_rest, stage_position
from gym_bistable.physics.model import plain_system
from gym_bistable.planning import robust
from gym_bistable.simulation.errors import ErrorModel

pytestmark = pytest.mark.slow

SHELLS = f"--chain {EXAMPLES}/shells.toml"


def test_trials_draw_a_real_bench_s_errors():
    chain = example("shells")
    flaws = ("loop", "curve", "extrapolation", "gain", "home_offset", "lag")
    chains = ErrorModel(chain, usual_noise(chain, flaws)).draw("010", size=400, seed=0)
    system = plain_system(chains.chain.model.handle, chains.params[:, :400])
    parked = (chains.states[:3, :400] - chain.rest("010")[:, None]).sum(axis=0)
    assert [parked.min(), parked.max()] == pytest.approx([-5e-4, 5e-4], rel=0.05)
    assert system.p.loop[1].max() == pytest.approx(0.31, rel=0.05)
    assert 0 < np.ptp(chains.gains) <= 0.004
    assert np.ptp(system.p.servo_drag) > 0

    def share(u):
        return -equations.spring_force(system, 1, np.full(400, u)) / chain.parts[1].load(u)

    assert abs(share(-0.02) - 1).max() == pytest.approx(0.02, rel=0.05)
    guessed = share(chain.parts[1].bounds[0])
    assert (guessed.min() < 0.4, guessed.max() > 2) == (True, True)
    assert share(chain.parts[1].bounds[1] - 1e-3) == pytest.approx(1, abs=1e-6)


def test_a_stage_that_is_parked_off_strains_every_spring_alike():
    chain = example("shells").replace(home_offset=5e-4)
    rest = at_rest(chain, "011")
    assert (rest[:3] - example("shells").rest("011")).sum() == pytest.approx(5e-4)
    loads = [float(part.load(u)) for part, u in zip(chain.parts, rest, strict=False)]
    assert (loads[0] > 0.05, loads) == (True, pytest.approx([loads[0]] * 3))
    assert stage_position(chain, at_rest(chain, "000")) == pytest.approx(0, abs=1e-12)


@pytest.mark.long
def test_a_stage_gets_a_robust_waveform_unless_the_shortest_is_asked_for(cli):
    line = f"write 110 010 {SHELLS} --rate 2000 --json --csv"
    safe, shortest = cli(f"{line} r.csv"), cli(f"{line} s.csv --method planner --effort 0.1")
    assert (safe.json["method"], shortest.json["method"]) == ("sturdy", "planner")
    assert safe.json["survival"] > 0.9 > 0.5 > shortest.json["survival"]
    assert ("may fail" in safe.err, "may fail" in shortest.err) == (False, True)
    assert max(map(abs, safe.json["accelerations"])) <= 0.95 * 50
    assert evaluate(example("shells"), sample=1, effort=0.01).transitions[0].method == "planner"


def test_the_shortest_plan_is_not_saved_in_place_of_a_robust_one(cli, monkeypatch):
    monkeypatch.setattr(robust, "_candidates", lambda *_: iter([]))
    outcome = cli(f"write 110 010 {SHELLS} --effort 0.1 --rate 2000 --csv p.csv")
    assert (outcome.status, Path("p.csv").exists()) == (1, False)
    assert ("--method planner saves it" in outcome.err, "sturdy" in outcome.err) == (True, False)


def test_a_rate_that_is_too_low_is_refused_with_one_that_works(cli):
    line = f"write 010 101 {SHELLS} --method planner --effort 0.1 --csv d.csv --rate"
    outcome = cli(f"{line} 200")
    assert (outcome.status, Path("d.csv").exists()) == (1, False)
    rate = outcome.err.split("It works at --rate ")[1].split(".")[0]
    assert cli(f"{line} {rate}").status == 0
    assert replay("d.csv", "010", example("shells")).within_limits


@pytest.mark.parametrize("method", ["planner", "sturdy"])
def test_plans_keep_to_max_jerk(method):
    free = write("000", "001", example("shells"), method=method, effort=0.1)
    chain = example("shells").replace(max_jerk=1500)
    assert (
        Protocol.of(chain, "000", "001", free.commands, "", True, True).breach.limit == "max_jerk"
    )
    protocol = write("000", "001", chain, method=method, effort=0.1)
    assert protocol.holds
    assert np.abs(np.diff([0, *protocol.commands, 0])).max() <= 1500 * chain.dt
    with pytest.raises(InputError, match="only the planners keep to max_jerk"):
        gymnasium.make("BistableChain-v0", chain=chain)


@pytest.mark.long
def test_a_chain_that_floats_comes_back_to_where_the_next_waveform_begins():
    protocol = write("000", "111", example("mass_in_mass"), effort=0.3)
    assert stage_position(protocol.chain, protocol.states[-1]) == pytest.approx(0, abs=5e-5)
    assert bench_test([protocol], 20, Noise()).share == 1


@pytest.mark.long
def test_export_saves_a_folder_and_goes_on_with_it(cli, refused):
    line = f"export {SHELLS} --out w --rate 2000 --scale 20mm/V --sample 2 --seed 1"
    first = cli(f"{line} --json")
    assert (first.status, len(first.json["waveforms"])) == (0, 2)
    rows = list(csv.DictReader(Path("w/waveforms.csv").read_text().splitlines()))
    for waveform, row in zip(first.json["waveforms"], rows, strict=True):
        name, chain = f"{waveform['start']}_{waveform['target']}.csv", example("shells")
        assert (waveform["file"], row["file"]) == (f"w/{name}", name)
        assert float(row["survival"]) == waveform["survival"] > 0.5
        assert 1 < float(row["peak_load_N"]) < 5
        times, volts = np.loadtxt(f"w/{name}", delimiter=",", skiprows=1).T
        ends = [stage_position(chain, at_rest(chain, waveform[x])) for x in ("start", "target")]
        assert 0.02 * volts[[0, -1]] == pytest.approx(ends, abs=1e-5)
        assert (times[-1], volts[-1]) == (pytest.approx(waveform["duration"], abs=2e-3), volts[-2])
        played = replay(f"w/{name}", waveform["start"], chain, columns="1,2", units="s,20mm/V")
        assert (played.state, played.within_limits) == (waveform["target"], True)

    kept, lost = (Path(waveform["file"]) for waveform in first.json["waveforms"][:2])
    stamp, text = kept.stat().st_mtime_ns, lost.read_text()
    lost.unlink()
    assert cli(f"{line} --json").json == first.json
    assert (kept.stat().st_mtime_ns, lost.read_text()) == (stamp, text)
    refused(line.replace("2000", "4000"), "another chain or setting")
    assert json.loads(Path("w/export.json").read_text())["format"] == 2


def test_export_checks_its_request_first(refused):
    Path("used").mkdir()
    Path("used/000_001.csv").write_text("a measurement")
    refused(f"export {SHELLS} --out used --rate 2000", "in use")
    refused(f"export {SHELLS} --out w --rate 100", "200 Hz or more")
    for scale in ("10", "10mm", "10/V", "2N/V", "0mm/V"):
        refused(f"export {SHELLS} --out w --rate 2000 --scale {scale}", "scale")
    refused("write 111 010 --csv p.csv --scale 2N/V", "--rate")
    assert not Path("w").exists()


def test_a_force_s_waveform_is_tried_open_loop(cli):
    outcome = cli("write 111 010 --csv p.csv --rate 100 --scale 0.5N/V --json")
    assert (outcome.json["method"], outcome.json["bench"]["loop"]) == ("agent", "open")
    heading, first = Path("p.csv").read_text().splitlines()[:2]
    assert (heading, float(first[2:])) == (
        "time_s,output_V",
        pytest.approx(2 * outcome.json["forces"][0]),
    )
    assert export(Chain(), "w", 10, sample=1, noise=usual_noise(Chain())).complete


def test_checking_a_waveform_leaves_the_warnings_of_other_threads_alone(monkeypatch):
    protocol = write("111", "010")
    monkeypatch.delattr("warnings.catch_warnings")  # which is not safe among threads
    assert checked_waveform(protocol, 100.0, 10, None, 0)[1] == ""
    monkeypatch.undo()


@pytest.mark.long
def test_a_robust_plan_is_kept_though_it_takes_more_room_than_its_scenarios_aim_at():
    protocol = write("110", "000", example("shells"))
    assert (protocol.method, bench_test([protocol], 400).share > 0.5) == ("sturdy", True)
