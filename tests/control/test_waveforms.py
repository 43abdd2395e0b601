"""Protocol files for a stage, and protocols sampled at a rate."""

from pathlib import Path

import numpy as np
import pytest

from gym_bistable import Chain, InputError, Protocol, replay, save_chain, save_protocol, write
from gym_bistable.control import playback
from gym_bistable.control.waveform import interval, rounding

STAGE = Chain(drive="stage", max_acceleration=1, max_speed=0.5, travel=(-0.3, 0.6), dt=0.1)


def riding(seed):
    """A motion from rest to rest, which is at the limits of acceleration and of speed."""
    wobble = np.random.default_rng(seed).uniform(-1, 1, 4)
    commands = [*[1] * 5, 0, *[-1] * 7, 1, 1, *wobble, *-wobble[::-1]]
    return Protocol.of(STAGE, "001", "001", commands, "planner", True, True)


def rewritten(path, rate, protocol, digits, unit=1.0):
    """The waveform as another program might save it."""
    save_protocol(protocol, path, rate)
    t, x = np.loadtxt(path, delimiter=",", skiprows=1).T
    header = f"time_s,position_{'m' if unit == 1 else 'mm'}"
    rows = np.column_stack([7 + t, (x - 0.0123456) / unit])
    np.savetxt(path, rows, ["%.5f", digits], ",", header=header, comments="")
    return path


def test_a_stages_file_replays_exactly():
    save_protocol(protocol := riding(0), "p.csv")
    rows = np.genfromtxt("p.csv", delimiter=",", names=True)
    assert rows.dtype.names[:2] == ("time_s", "position_m")
    assert (len(rows), set(rows["format"])) == (protocol.steps + 1, {2})
    assert rows["position_m"][[0, 5]] == pytest.approx([0.075, 0.2])
    result = replay("p.csv", "001", STAGE)
    assert np.array_equal(result.states, protocol.states)
    assert result.within_limits
    assert replay("p.csv", "001", STAGE.replace(max_acceleration=0.9)).breach.time == 0


def test_edited_positions_overrule_the_accelerations():
    Path("p.csv").write_text("time_s,position_m,acceleration_m_per_s2\n0,0,1\n1,0,0\n2,0,0\n")
    with pytest.warns(UserWarning, match="only the positions"):
        assert not replay("p.csv", "000", STAGE).commands.any()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("rate", [10, 13, 100, 333, 3000])
@pytest.mark.parametrize(
    ("digits", "unit"), [("%.17g", 1), ("%.6f", 1), ("%.4f", 1), ("%.2f", 1e-3), ("%.5g", 1)]
)
def test_a_bare_waveform_does_what_its_protocol_does(seed, rate, digits, unit):
    protocol = riding(seed)
    result = replay(rewritten("w.csv", rate, protocol, digits, unit), "001", STAGE)
    assert result.breach is None
    cut_off = STAGE.max_acceleration / rate**2 / 4  # what lines cut off, and its effect
    assert result.states[: protocol.steps + 1, :3] == pytest.approx(
        protocol.states[:, :3], abs=3e-4 + cut_off
    )


@pytest.mark.parametrize(
    ("change", "limit", "time"),
    [
        ({"max_acceleration": 0.98}, "max_acceleration", 0.1),
        ({"max_speed": 0.45}, "max_speed", 0.45),
        ({"travel": (-0.3, 0.3)}, "travel", 0.71),
    ],
)
def test_a_broken_limit_shows_through_rounding(cli, change, limit, time):
    save_chain(STAGE.replace(**change), "rig.toml")
    line = f"replay {rewritten('w.csv', 1000, riding(0), '%.5f')} --start 001 --chain rig.toml"
    result = cli(line + " --json")
    assert (result.status, result.json["within_limits"]) == (1, False)
    assert result.json["breach"]["limit"] == limit
    assert result.json["breach"]["time"] == pytest.approx(7 + time, abs=0.15)
    assert f"breaks {limit} at t = 7" in cli(line).out


def test_a_waveform_with_steps_of_its_own_is_followed():
    t = np.linspace(0, 1, 2001)
    x = 1e-4 * (1 - np.cos(2 * np.pi * 12 * t))
    np.savetxt("w.csv", np.column_stack([t, x]), header="time_s position_m")
    result = replay("w.csv", "000", STAGE)
    moved = (result.states[:, :3] - STAGE.rest("000")).sum(1)
    assert moved == pytest.approx(np.interp(result.times, t, x), abs=1e-5)


def test_a_file_for_the_other_drive_is_refused():
    save_protocol(riding(0), "stage.csv")
    with pytest.raises(InputError, match=r'has positions.*drive = "stage"'):
        replay("stage.csv", "001")
    Path("force.csv").write_text("time_s,force_N,u1_m\n0,1,0\n1,0,0\n")
    with pytest.raises(InputError, match=r'has forces.*drive = "force"'):
        replay("force.csv", "001", STAGE)


@pytest.mark.parametrize("rate", [10, 100, "1 kHz", 1234.5])
def test_sampled_forces_end_where_the_protocol_does(rate):
    save_protocol(protocol := write("111", "010"), "p.csv", rate)
    result = replay("p.csv", "111")
    assert result.times[-1] == pytest.approx(protocol.times[-1], abs=1e-3)
    assert result.states[-1] == pytest.approx(protocol.states[-1], abs=1e-4)


@pytest.mark.parametrize(("rate", "cause"), [(5, "10 Hz or more"), (1e9, "limit"), (0, "positive")])
def test_a_bad_rate(rate, cause):
    with pytest.raises(InputError, match=cause):
        save_protocol(riding(0), "p.csv", rate)


def test_a_long_replay_goes_in_bursts_to_the_same_end(monkeypatch):
    Path("p.csv").write_text("time_s,force_N\n0,0.01\n4,-0.01\n4.5,0\n")
    whole, told = replay("p.csv", "000"), []
    monkeypatch.setattr(playback, "_LONGEST_COMMAND", 100)
    monkeypatch.setattr("gym_bistable.simulation.batch._SUBSTEPS_PER_CALL", 50)
    parted = replay("p.csv", "000", progress=lambda *where: told.append(where))
    assert len(told) >= 4
    assert parted.states == pytest.approx(whole.states, abs=1e-9)


def test_rounding_is_told_from_the_values():
    x = np.sin(np.linspace(0, 3, 500))
    assert rounding(x.round(4)) == pytest.approx(1e-4)
    assert rounding(np.rint(x * 2**12) / 2**12) == pytest.approx(2**-12, rel=1e-3)
    assert rounding(x) < 1e-9
    assert interval((np.arange(100) / 300).round(3)) == pytest.approx(1 / 300, rel=0.01)
    assert interval(np.array([0, 0.2, 0.5, 0.7])) is None
