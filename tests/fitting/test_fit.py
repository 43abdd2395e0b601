"""`fit`, on rigs whose truth is known."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from rigs_of_known_truth import EXAMPLES, described, run_of, save, truth_of
from scipy.signal import savgol_filter

from gym_bistable import InputError, fit, load_chain, plot, save_chain, write
from gym_bistable.fitting.correction import _with_stage
from gym_bistable.fitting.estimate import Estimate
from gym_bistable.fitting.priors import CAMERA
from gym_bistable.fitting.reading import read_record_for
from gym_bistable.fitting.runs import Run
from gym_bistable.fitting.unknowns import Unknowns
from gym_bistable.physics.dynamics.motion import simulate
from gym_bistable.physics.parameters import SHAPE_KEYS
from gym_bistable.physics.uncertainty import drawn, parse_name

pytestmark = pytest.mark.slow

STARTS = {"stage": ["000", "111"], "force": ["00", "11"]}


def recorded(name, seed, without=()):
    random = np.random.default_rng(seed)
    truth = truth_of(described(name), random)
    runs = (run_of(truth, start, random) for start in STARTS[name])
    return truth, [save(run, f"{seed}-{i}.csv", without) for i, run in enumerate(runs)]


def deviations(result, truth):
    """From the truth, in stated errors."""
    names = [name for name in result.parameters if parse_name(name)[0] not in SHAPE_KEYS]
    found = [result.parameters[name] for name in names]
    return (np.array([x.value for x in found]) - truth.model.values_of(names)) / [
        x.error for x in found
    ]


@pytest.mark.parametrize("name", ["force", pytest.param("stage", marks=pytest.mark.long)])
@pytest.mark.filterwarnings("ignore:beside their springs")
def test_the_stated_errors_cover_the_truth_as_often_as_they_claim(name):
    off = []
    for seed in range(10):
        truth, records = recorded(name, seed)
        result = fit(records, STARTS[name], described(name))
        # Masses that are all 25% off look like a wrong frame rate, and some truths have those.
        assert [doubt for doubt in result.doubts if "frame rate" not in doubt] == []
        assert result.rms < 1.3e-4
        off += abs(deviations(result, truth)).tolist()
    assert 0.5 < np.mean(np.less(off, 1)) < 0.88
    assert np.mean(np.less(off, 2)) > 0.87


@pytest.mark.long
def test_a_second_round_of_records_narrows_the_errors():
    truth, records = recorded("stage", 0)
    first = fit(records[0], "000", described("stage"))
    second = fit(records[1], "111", first.chain)
    assert second.parameters["lag"].error < 0.9 * first.parameters["lag"].error
    assert abs(deviations(second, truth)).max() < 4
    with pytest.raises(InputError, match="already fitted"):
        fit(records[1], "111", second.chain)


def test_it_says_what_the_records_cannot_tell():
    _, records = recorded("stage", 1, without=["command_m", "x1_m"])
    untold = " ".join(fit(records, STARTS["stage"], described("stage")).untold)
    assert "the scale that all forces and masses share" in untold
    assert "the stage's lag" in untold


def test_it_warns_where_the_model_does_not_explain_the_records():
    _, records = recorded("stage", 2)
    with pytest.warns(UserWarning, match="does not explain|far from") as said:
        assert not fit(records, ["111", "000"], described("stage")).explained
    assert "check the starts" in str(said[0].message)


@pytest.mark.filterwarnings("ignore:.*beside their springs")
def test_the_command_saves_a_chain_whose_errors_trials_use(cli, refused):
    truth, _ = recorded("stage", 3)
    save_chain(described("stage"), "rig.toml")
    line = "fit 3-0.csv 3-1.csv --start 000,111 --chain rig.toml --json --out"
    result = cli(f"{line} new.toml").json
    lag, chain = result["parameters"]["lag"], load_chain("new.toml")
    assert chain.lag == lag["value"] == pytest.approx(truth.lag, abs=4 * lag["error"])
    assert result["rms"] == pytest.approx(1e-4, rel=0.2)
    centre = chain.model.values_of(chain.errors.names)
    assert np.ptp(drawn(chain.errors, centre, 50, np.random.default_rng(0)), axis=1).any()

    before = Path("rig.toml").read_bytes()
    refused(f"{line} rig.toml", "rig.toml")
    refused(f"{line} new.toml", "exists")
    refused("fit 3-0.csv 3-0.csv --start 000 --chain rig.toml --out x.toml", "same record")
    refused("fit 3-0.csv --start 000,111 --chain rig.toml --out x.toml", "2 starts for 1")
    assert (Path("rig.toml").read_bytes(), Path("x.toml").exists()) == (before, False)
    assert isinstance(plot(fit("3-0.csv", "000", described("stage"))), Figure)


def fitted_with(change, seed=4, **options):
    """Of records that `change(number, columns)` has spoilt, and the truth."""
    random = np.random.default_rng(seed)
    truth = truth_of(described("stage"), random)
    runs = [run_of(truth, start, random) for start in STARTS["stage"]]
    records = [change(i, run) for i, run in enumerate(runs)]
    return fit(records, STARTS["stage"], described("stage"), **options), truth


def tracks_times(factor, run):
    return {key: x * factor if key[0] == "x" else x for key, x in run.items()}


def test_it_finds_the_camera_s_scale_and_each_trigger():
    def spoilt(number, run):
        late = 7 * number  # frames
        shifted = {key: np.r_[[x[0]] * late, x[: len(x) - late]] for key, x in run.items()}
        return tracks_times(1.02, run | {key: shifted[key] for key in run if key[0] == "x"})

    result, truth = fitted_with(spoilt)
    camera, first, second = result.recording.values()
    assert (result.explained, camera.value) == (True, pytest.approx(1.02, abs=1e-3))
    assert second.value - first.value == pytest.approx(0.007, abs=2e-4)
    assert abs(deviations(result, truth)).max() < 4


@pytest.mark.parametrize("camera", [0.9, 1.1])
def test_a_stage_with_no_command_keeps_to_its_track_at_any_scale_of_the_camera(camera):
    chain, run = described("stage"), run_of(described("stage"), "000", np.random.default_rng(0))
    record = read_record_for(chain, save(run, "run.csv", ["command_m"]), None, None, None)
    unknowns = Unknowns(chain)
    estimate = Estimate.before(unknowns, [tracked := Run(record, "000", unknowns.full)])
    played = _with_stage(estimate, tracked)
    estimate.values[unknowns.names.index(CAMERA)] = camera
    states = estimate.open_loop(estimate.noise).follow(played)[1][played.frames]
    places = states[:, :-3] @ played.readout(camera)[2, :-3]
    assert np.ptp(places - run["x3_m"]) < 0.02 * np.ptp(run["x3_m"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda _, run: run | {"time_s": run["time_s"] * 25 / 30}, "frame rate"),
        (lambda _, run: tracks_times(-1, run) | {"command_m": -run["command_m"]}, "command=-1m"),
    ],
)
def test_a_mistake_that_matters_is_named_and_stays_with_the_file(change, cause, cli):
    with pytest.warns(UserWarning, match=cause):
        result, _ = fitted_with(change)
    assert not result.explained
    save_chain(result.chain, "doubted.toml")
    assert cause in cli("graph --chain doubted.toml").err


def test_a_record_in_which_nothing_moves_tells_nothing():
    noise = np.random.default_rng(0).normal(0, 1e-4, (3, 300))
    still = {f"x{i + 1}_m": x for i, x in enumerate(noise)}
    result = fit(
        still | {"time_s": np.arange(300) / 1e3, "command_m": 0 * noise[0]},
        "000",
        described("stage"),
    )
    assert result.parameters["friction_2"].error > 0.1
    assert "nothing moves" in result.untold[0]


def test_smoothed_tracks_raise_no_alarm():
    def smoothed(_, run):
        return {key: savgol_filter(x, 9, 3) if key[0] == "x" else x for key, x in run.items()}

    assert fitted_with(smoothed)[0].explained


def test_a_run_may_come_in_files_of_their_own_rates_and_clocks(cli):
    def apart(number, run):
        times = run["time_s"]
        files = [
            save({"time_s": times - times[0], "position_m": run["command_m"]}, f"w{number}.csv")
        ]
        for i, every in enumerate((2, 3, 1), 1):
            track = {"time_s": times[::every], "x_m": run[f"x{i}_m"][::every]}
            files.append(save(track, f"track{number}{i}.csv"))
        return "+".join(files)

    result, truth = fitted_with(apart)
    assert (result.explained, abs(deviations(result, truth)).max() < 4) == (True, True)
    assert result.recording["trigger_2"].value == pytest.approx(2, abs=2e-3)
    with pytest.raises(InputError, match="too many"):
        fit("w0.csv+track01.csv+track02.csv+track03.csv+track11.csv", "000", described("stage"))


@pytest.mark.filterwarnings("ignore:beside their springs")
def test_alike_cells_share_their_values_and_only_some_keys_change():
    result, _ = fitted_with(lambda _, run: run, alike=True, only="mass, Dashpot,scale")
    assert len({(part.mass, part.dashpot, part.eta) for part in result.chain.parts}) == 1
    assert (result.chain.errors.names, result.chain.eta) == (("scale", "mass", "dashpot"), 0.1)
    assert result.parameters["mass_1"] == result.parameters["mass_2"]
    with pytest.raises(InputError, match="did you mean 'mass'"):
        fitted_with(lambda _, run: run, only="mas")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.long
def test_the_recorded_wave_is_followed():
    chain = load_chain(EXAMPLES / "wave/lattice.toml")
    assert fit(EXAMPLES / "wave/run.csv", "111111", chain, alike=True).rms < 0.004


def test_replay_says_where_a_record_really_ends(cli):
    chain = load_chain(EXAMPLES / "shells.toml")
    protocol = write("000", "001", chain)
    states = simulate(chain, protocol.states[0], [*protocol.commands, *[0.0] * 30])
    places = (states - states[0])[:, :3].cumsum(axis=1).T
    run = {"time_s": chain.dt * np.arange(len(states)), "command_m": places[2]}
    line = f"--start 000 --chain {EXAMPLES}/shells.toml --json"

    good = cli(f"replay {save(run | {'x1_m': places[0], 'x2_m': places[1]}, 'good.csv')} {line}")
    assert (good.status, good.json["measured_state"], good.json["rms"] < 2e-3) == (0, "001", True)
    assert (
        cli(f"replay {save(run | {'x1_m': places[0]}, 'one.csv')} {line}").json["measured_state"]
        == "0??"
    )
    unscaled = save(run | {"x1_m": 1e3 * places[2], "x2_m": 1e3 * places[2]}, "mm.csv")
    assert "check their units" in cli(f"replay {unscaled} {line}").err
    missed = save(run | {"x1_m": 0.8 * places[2], "x2_m": 0.9 * places[2]}, "missed.csv")
    outcome = cli(f"replay {missed} {line} --plot missed.png")
    assert (outcome.status, outcome.json["state"], outcome.json["measured_state"]) == (
        1,
        "001",
        "100",
    )
    move = float(outcome.err.split("Move the stage slowly by ")[1].split()[0])
    assert move == pytest.approx(1e3 * (chain.parts[0].spacing - places[2, -1]), abs=0.2)
    assert "write 100 001" in outcome.err
