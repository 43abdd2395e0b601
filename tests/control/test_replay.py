"""`replay` on accelerations and volts, with trials, and with its motion saved."""

from pathlib import Path

import numpy as np
import pytest
from paths import DATA
from test_waveforms import STAGE, riding

from gym_bistable import Chain, InputError, replay, save_chain, save_protocol, simulate, write
from gym_bistable.api import sampling
from gym_bistable.physics.drive import StageDrive


def column(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]


@pytest.mark.parametrize(
    ("scale", "size", "heading"),
    [
        ("10 m/s^2/V", 10, "output_V (10 m/s^2/V)"),
        ("-0.5 m/s² / mA", -0.5, "output_mA (-0.5 m/s^2/mA)"),
        ("1 g/V", 9.80665, "output_V (9.80665 m/s^2/V)"),
        ("m/s^2", 1, "acceleration_m_per_s2"),
    ],
)
def test_a_waveform_of_accelerations_is_read_back_unaided(scale, size, heading):
    protocol = riding(0)
    for _ in range(2):  # it may replace itself
        save_protocol(protocol, "w.csv", 30, scale=scale)
    assert Path("w.csv").read_text().startswith(f"time_s,{heading}\n")
    assert size * column("w.csv") == pytest.approx([*np.repeat(protocol.commands, 3), 0])
    result = replay("w.csv", "001", STAGE)
    assert result.within_limits
    assert result.states[:-1:3] == pytest.approx(protocol.states, abs=1e-5)


@pytest.mark.parametrize("rate", [10, 13, 77.7, 1000])
def test_sampled_accelerations_leave_the_stage_at_rest_in_its_place(rate):
    protocol = riding(1)
    save_protocol(protocol, "w.csv", rate, scale="m/s^2")
    samples = column("w.csv")
    times = np.arange(len(samples) + 1) / rate
    end = StageDrive.positions(times, samples, 0.0, times)[-1]
    meant = StageDrive.positions(protocol.times, np.array(protocol.commands), 0.0, times)[-1]
    assert samples.sum() == pytest.approx(0, abs=1e-9)
    assert end == pytest.approx(meant, abs=STAGE.max_acceleration / rate**2)


def test_a_stored_waveform_of_accelerations_opens():
    result = replay(DATA / "format4/accelerations.csv", "001", STAGE)
    assert result.commands[:-1] == pytest.approx(riding(0).commands)


@pytest.mark.parametrize(
    ("header", "flags", "size"),
    [
        ("time_s,acceleration_m_per_s2", {}, 1),
        ("Time (s),Acceleration (m/s²)", {}, 1),
        ("t_s,a (g)", {}, 9.80665),
        ("time_s,shaker", {"columns": "acceleration=2", "units": "acceleration=g"}, 9.80665),
        ("time_s,CH1 (V)", {"columns": "1,2", "scale": "2 m/s^2/V"}, 2),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_plain_file_of_accelerations_is_simulated(header, flags, size):
    values = 0.05 * np.sin(np.linspace(0, 2 * np.pi, 50))
    rows = np.c_[0.02 * np.arange(50), values]
    np.savetxt("a.csv", rows, delimiter=",", header=header, comments="", encoding="utf-8")
    expected = simulate(size * values, "000", STAGE, dt=0.02)
    assert replay("a.csv", "000", STAGE, **flags).states == pytest.approx(expected.states)


def test_accelerations_are_held_to_the_limits_and_to_the_drive():
    Path("a.csv").write_text("time_s,acceleration_m_per_s2\n0,1.5\n0.1,-1.5\n0.2,0\n")
    assert replay("a.csv", "000", STAGE).breach.limit == "max_acceleration"
    with pytest.raises(InputError, match=r'has accelerations.*drive = "stage"'):
        replay("a.csv", "000")
    Path("a.csv").write_text("time_s,acceleration_m_per_s2\n0,1\n0.6,-1\n1.2,0\n")
    assert replay("a.csv", "000", STAGE).breach.limit == "max_speed"


@pytest.mark.parametrize("scale", ["10 m/s", "10 m/s^2", "10 mm/s/V", "100 mV/g", "2 N/V", "0 g/V"])
def test_a_scale_that_commands_no_position_or_acceleration_is_refused(scale):
    with pytest.raises(InputError, match="scale"):
        save_protocol(riding(0), "w.csv", 10, scale=scale)


def test_volts_outside_an_export_ask_for_their_scale(cli, refused):
    save_protocol(write("111", "010"), "p.csv", 10, scale="0.5 N/V")
    refused("replay p.csv --start 111", "output_V", "--scale")
    for flag in ("--scale 0.5N/V", "--units force=0.5N/V", "--columns 1,2 --units s,0.5N/V"):
        outcome = cli(f"replay p.csv --start 111 {flag} --json")
        assert (outcome.status, outcome.json["state"]) == (0, "010")


def test_the_motion_is_saved_in_labelled_columns(cli, refused):
    protocol = write("111", "010")
    save_protocol(protocol, "p.csv")
    for _ in range(2):
        assert cli("replay p.csv --start 111 --csv motion.csv").status == 0
    motion = np.genfromtxt("motion.csv", delimiter=",", names=True)
    names = "time_s u1_m u2_m u3_m v1_m_per_s v2_m_per_s v3_m_per_s force_N"
    assert motion.dtype.names == tuple(names.split())
    expected = np.c_[protocol.times, protocol.states, [*protocol.forces, 0]]
    assert np.array(motion.tolist()) == pytest.approx(expected)
    refused("replay p.csv --start 111 --csv p.csv", "not overwritten")


def test_a_stage_s_motion_has_its_position(cli):
    save_protocol(riding(0), "p.csv")
    save_chain(STAGE, "rig.toml")
    cli("replay p.csv --start 001 --chain rig.toml --csv motion.csv")
    motion = np.genfromtxt("motion.csv", delimiter=",", names=True)
    assert motion["position_m"] == pytest.approx(column("p.csv"))
    assert motion["acceleration_m_per_s2"][:-1] == pytest.approx(riding(0).commands)


def test_trials_of_a_user_s_own_waveform(cli):
    # A slow push to just past the weakest spring's switching force.
    force = 1.03 * min(part.switching_fields[1] for part in Chain().parts)
    times = np.arange(0, 2400, 20)
    rows = np.c_[times, force * np.interp(times, [0, 200, 2000, 2400], [0, 1, 1, 0])]
    np.savetxt("push.csv", rows, delimiter=",", header="time_s,force_N", comments="")
    line = "replay push.csv --start 000 --trials 40"
    data = cli(f"{line} --errors scale --json").json
    bench = data["bench"]
    assert data["resting_state"].count("1") == 1
    assert (bench["trials"], list(bench["errors"])) == (40, ["scale"])
    assert 0.4 < bench["share"] < 1
    assert sum(bench["failures"].values()) == 40 - bench["survived"]
    assert "100.0% of 40" in cli(f"{line} --errors mass").out


def test_a_waveform_past_a_limit_of_the_drive_fails_every_trial():
    Path("a.csv").write_text("time_s,acceleration_m_per_s2\n0,1.5\n0.1,-1.5\n0.2,0\n")
    assert replay("a.csv", "000", STAGE, trials=5).bench.failures == {"max_acceleration": 5}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--trials 10000001", "10,000,000"),
        ("--trials 0", "from 1"),
        ("--trials 5 --errors mas", "mass"),
        ("--errors mass", "only with --trials"),
        ("--spread 0.1", "only with --trials"),
    ],
)
def test_a_bad_request_for_trials_is_refused_before_the_file_is_read(refused, flags, cause):
    refused(f"replay never_read.csv --start 000 {flags}", cause)


@pytest.mark.parametrize("signals", ["position_m,acceleration_m_per_s2", "a (g),other"])
def test_a_stage_s_file_that_lasts_too_long_is_refused(signals):
    Path("p.csv").write_text(f"time_s,{signals}\n0,0,0\n1e12,0,0\n")
    with pytest.raises(InputError, match="may last 1e"):
        replay("p.csv", "000", STAGE)


def test_too_many_samples_are_refused_before_any_trial(monkeypatch):
    monkeypatch.delattr(sampling, "waveform_test")
    with pytest.raises(InputError, match="the limit is 1,000,000"):
        sampling.checked_waveform(riding(0), 1e6, 400, None, 0)
