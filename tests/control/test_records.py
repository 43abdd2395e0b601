"""`replay` on a record gives no verdict that the record does not support."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from rig_tools import example

from gym_bistable import Chain, InputError, fit, replay, save_chain, simulate
from gym_bistable.fitting import reading

SHELLS = "--start 000 --chain rig.toml"


@cache
def rig():
    """The shells, without the limit on their load, which a slow pull breaks as they snap."""
    return example("shells").replace(max_load=100)


@pytest.fixture(autouse=True)
def chain_file(in_scratch_folder):
    save_chain(rig(), "rig.toml")


@cache
def slow_pull():
    """The columns of a run in which the stage pulls every spring into bit 1, and then waits."""
    chain = rig()
    distance = sum(part.spacing for part in chain.parts)
    push = np.full(60, distance / (60 * chain.dt) ** 2)
    motion = simulate(np.r_[np.zeros(10), push, -push, np.zeros(150)], "000", chain)
    assert motion.state == "111"
    places = (motion.deformations - motion.deformations[0]).cumsum(axis=1).T
    noise = np.random.default_rng(0).normal(0, 2e-5, places.shape)
    x1, x2, x3 = places + noise
    return {"time_s": motion.times, "x1_m": x1, "x2_m": x2, "x3_m": x3, "command_m": places[2]}


def saved(columns, name="run.csv"):
    rows = zip(*columns.values(), strict=True)
    lines = [",".join(columns), *(",".join(map(str, row)) for row in rows)]
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def only(*names):
    return {name: slow_pull()[name] for name in ("time_s", *names)}


def missed():
    """The first spring stays in its well."""
    return slow_pull() | {"x1_m": 0.1 * slow_pull()["x1_m"]}


def renamed(columns, old, new):
    return {new if name == old else name: values for name, values in columns.items()}


def test_a_sound_record_has_no_doubts(cli):
    outcome = cli(f"replay {saved(slow_pull())} {SHELLS} --json")
    assert (outcome.status, outcome.json["measured_state"], outcome.json["doubts"]) == (
        0,
        "111",
        [],
    )
    outcome = cli(f"replay {saved(missed())} {SHELLS}")
    assert (outcome.status, "it ended in 011" in outcome.err) == (1, True)


@pytest.mark.parametrize("heading", ["x1 (px)", "x1_V", "x1 [counts]"])
def test_a_track_with_no_scale_is_not_dropped(cli, refused, heading):
    path = saved(renamed(missed(), "x1_m", heading))
    refused(f"replay {path} {SHELLS}", "column 2", "--units x1=")
    assert cli(f"replay {path} {SHELLS} --units x1=1m").status == 1


@pytest.mark.parametrize("cell", ["#DIV/0!", "inf", "?", "5 mm"])
@pytest.mark.parametrize("row", [0, 100, -1])
def test_a_track_with_a_bad_cell_is_not_dropped(refused, cell, row):
    track = missed()["x1_m"].tolist()
    track[row] = cell
    line = row % len(track) + 2
    refused(f"replay {saved(missed() | {'x1_m': track})} {SHELLS}", f"line {line}: x1_m", cell)


def test_a_record_of_a_force_is_not_played_without_its_tracks():
    columns = {"time_s": range(20), "force_N": [0] * 20, "x1 (px)": range(20)}
    with pytest.raises(InputError, match="'px'"):
        replay(saved(columns), "000")
    with pytest.warns(UserWarning, match=r"the tracks \(x1 \(px\)\) are not compared"):
        assert replay("run.csv", "000", columns=[1, 2]).tracks is None
    with pytest.warns(UserWarning, match="--columns x1=x"):
        replay(saved(renamed(columns, "x1 (px)", "x (px)")), "000")


@pytest.mark.filterwarnings("ignore:.*took the tracks")
def test_stacked_tracks_are_a_record_whatever_their_units(cli, refused):
    lines = ["Trajectory,Frame,x"]
    for mass in "123":
        lines += [f"{mass},{i},{1e4 * x}" for i, x in enumerate(slow_pull()[f"x{mass}_m"])]
    Path("run.csv").write_text("\n".join(lines))
    line = f"replay run.csv {SHELLS} --units time=200fps,x=0.1mm/px"
    refused(line, "--columns time=Frame")
    refused(f"replay run.csv {SHELLS} --columns time=Frame", "'Frame'", "scale")
    assert cli(f"{line} --columns time=Frame --json").json["measured_state"] == "111"


@pytest.mark.parametrize(("track", "bits"), [("x1_m", "??1"), ("x2_m", "1??"), ("x3_m", "111")])
def test_a_track_that_begins_late_tells_nothing(cli, track, bits):
    late = np.where(slow_pull()["time_s"] < 0.5, np.nan, slow_pull()[track])
    outcome = cli(f"replay {saved(slow_pull() | {track: late})} {SHELLS} --json")
    assert (outcome.status, outcome.json["measured_state"]) == (0, bits)
    assert ("is tracked only from" in outcome.err, "Move the stage" in outcome.err) == (True, False)


def test_a_late_stage_cannot_stand_in_for_its_command(refused):
    columns = only("x1_m", "x2_m", "x3_m")
    columns["x3_m"] = np.where(columns["time_s"] < 0.5, np.nan, columns["x3_m"])
    refused(f"replay {saved(columns)} {SHELLS}", "x3 is tracked only from")


def test_frames_that_are_lost_at_rest_do_no_harm(cli):
    track = slow_pull()["x1_m"].copy()
    track[:4] = np.nan
    outcome = cli(f"replay {saved(slow_pull() | {'x1_m': track})} {SHELLS} --json")
    assert (outcome.json["measured_state"], outcome.err) == ("111", "")


@pytest.mark.parametrize("share", [0.0, 0.66])
def test_a_stage_that_stalls_is_named(cli, share):
    stall = share * slow_pull()["command_m"][-1]
    tracks = {f"x{i}_m": np.minimum(slow_pull()[f"x{i}_m"], stall) for i in (1, 2, 3)}
    outcome = cli(f"replay {saved(slow_pull() | tracks)} {SHELLS} --json")
    assert (outcome.status, outcome.json["state"]) == (1, "111")
    assert ("did not follow its command" in outcome.err, "fit" in outcome.err) == (True, False)


def test_a_stage_that_stands_still_is_named_though_its_command_has_another_clock(cli):
    noise = np.random.default_rng(1).normal(0, 2e-5, len(slow_pull()["time_s"]))
    files = f"{saved(only('command_m'), 'command.csv')}+{saved(only() | {'x3_m': noise})}"
    outcome = cli(f"replay {files} {SHELLS}")
    assert (outcome.status, "did not follow its command" in outcome.err) == (1, True)


@pytest.mark.parametrize("factor", [1000, 100, 0.001])
def test_a_track_in_another_unit_is_named(cli, factor):
    columns = slow_pull() | {"x1_m": factor * slow_pull()["x1_m"]}
    outcome = cli(f"replay {saved(columns)} {SHELLS} --json")
    assert (outcome.status, outcome.json["measured_state"]) == (1, "??1")
    assert ("--units x1=" in outcome.err, "missed" in outcome.err) == (True, False)


def test_a_record_in_which_nothing_moves_is_doubted(cli):
    tiny = {name: 1e-3 * slow_pull()[name] for name in ("x1_m", "x2_m", "x3_m")}
    outcome = cli(f"replay {saved(only() | tiny)} {SHELLS}")
    assert (outcome.status, "Nothing moves" in outcome.err) == (1, True)


def test_a_camera_that_stops_early_does_not_show_a_miss(cli):
    tracks = {name: values[:60] for name, values in only("x1_m", "x2_m").items()}
    files = f"{saved(only('command_m'), 'command.csv')}+{saved(tracks)}"
    outcome = cli(f"replay {files} {SHELLS} --json")
    assert (outcome.status, outcome.json["measured_state"]) == (1, "???")
    assert ("end before the drive" in outcome.err, "missed" in outcome.err) == (True, False)


def test_a_track_with_too_few_frames_is_left_out_aloud():
    track = slow_pull()["x1_m"].copy()
    track[5:] = np.nan
    with pytest.warns(UserWarning, match="left out x1"):
        result = replay(saved(slow_pull() | {"x1_m": track}), "000", rig())
    assert result.measured_state == "??1"


def test_fit_refuses_a_long_record_before_any_work_on_it(monkeypatch):
    monkeypatch.delattr(reading, "trigger_offset")
    columns = {"time_s": 1000 * np.arange(20), "force_N": [0] * 20, "x1_m": [0] * 20}
    with pytest.raises(InputError, match="the limits are 50,000 and 5000 s"):
        fit([saved(columns), "never_read.csv"], "000", Chain())
