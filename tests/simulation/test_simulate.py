"""`simulate` and `sweep`, held to SciPy."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import reference
from matplotlib.colors import to_hex
from scipy.integrate import solve_ivp

from gym_bistable import Cell, Chain, InputError, Noise, plot, simulate, sweep, write

PAPER = Chain()
SCALES = np.array([0.3, 0.6, 1.1])
TABLE = Chain(
    layout="table",
    drive="stage",
    max_acceleration=98,
    travel=[-0.006, 0.006],
    stiffness=1.663e8,
    mass=0.03,
    eta=0,
    dashpot=2.5,
    cells=[Cell(delta0=0.0025, delta1=0.0025, scale=scale) for scale in SCALES],
)


def paper_rates(y, force):
    u, v = np.diff(y[:3], prepend=0), y[3:]
    spring = -88.7 * u * (u + PAPER.delta0) * (u - PAPER.delta1)
    return np.append(v, spring - np.append(spring[1:], -force) - 2 * v)


def table_rates(y, acceleration):
    """In the table's own frame."""
    u, v = y[:3], y[3:]
    spring = -1.663e8 * SCALES * u * (u**2 - 0.0025**2)
    return np.append(v, (spring - 2.5 * v) / 0.03 - acceleration)


def integrate(rates, y, command_at, span):
    solution = solve_ivp(
        lambda t, y: rates(y, command_at(t)), (0, span), y, "DOP853", rtol=1e-8, atol=1e-11
    )
    return solution.y[:, -1]


def bits(deformations):
    return "".join("1" if u > 0 else "0" for u in deformations)


def scipy_state_after_force(amplitude, frequency, cycles):
    y = np.append(np.cumsum(PAPER.rest("000")), np.zeros(3))
    y = integrate(
        paper_rates, y, lambda t: amplitude * np.sin(2 * np.pi * frequency * t), cycles / frequency
    )
    return bits(np.diff(integrate(paper_rates, y, lambda t: 0.0, 200)[:3], prepend=0))


def scipy_state_after_shaking(amplitude, frequency):
    y = np.append(np.full(3, -0.0025), np.zeros(3))
    y = integrate(
        table_rates, y, lambda t: amplitude * np.cos(2 * np.pi * frequency * t), 1 / frequency
    )
    return bits(integrate(table_rates, y, lambda t: 0.0, 0.5)[:3])


@pytest.mark.parametrize("strength", [1, 300])
def test_a_force_agrees_with_scipy_within_its_limit_and_far_past_it(strength):
    forces = strength * np.sin(np.arange(12) * 0.4)
    result = simulate(forces, "010", dt=0.07)
    start = np.append(PAPER.rest("010"), np.zeros(3))
    end = reference.run(PAPER, start, forces, [0.07] * 12)[0]
    assert result.times == pytest.approx(0.07 * np.arange(13))
    assert result.deformations.shape == result.velocities.shape == (13, 3)
    assert result.deformations[-1] == pytest.approx(end[:3], abs=1e-4 * abs(end[:3]).max())
    assert result.velocities[-1] == pytest.approx(end[3:], abs=1e-3 * abs(end[3:]).max())
    assert result.within_limits is (strength == 1)
    assert strength == 1 or result.breach.limit == "max_force"


def test_a_stage_agrees_with_scipy_under_commands_of_uneven_length():
    accelerations, durations = [80, -90, 40], [0.004, 0.0071, 0.003]
    result = simulate(accelerations, "000", TABLE, dt=durations)
    y = np.append(np.full(3, -0.0025), np.zeros(3))
    for acceleration, duration in zip(accelerations, durations, strict=True):
        y = integrate(table_rates, y, lambda t, a=acceleration: a, duration)
    assert result.deformations[-1] == pytest.approx(y[:3], abs=1e-7)
    table_speed = np.dot(accelerations, durations)
    assert result.velocities[-1] == pytest.approx(y[3:] + table_speed, abs=1e-5)


def test_the_state_is_where_the_chain_comes_to_rest_and_not_where_the_drive_leaves_it():
    result = simulate([1.0] * 4, "000")
    y = np.append(np.cumsum(result.deformations[-1]), result.velocities[-1])
    rest = np.diff(integrate(paper_rates, y, lambda t: 0.0, 200)[:3], prepend=0)
    assert result.state == bits(rest) != bits(result.deformations[-1])
    assert result.settled
    assert not simulate([1.0] * 10, "000", Chain(eta=0)).settled


def test_a_protocol_is_simulated_as_it_was_written():
    protocol = write("111", "010")
    result = simulate(protocol.forces, "111")
    assert (result.state, result.within_limits, result.breach) == ("010", True, None)
    assert result.states == pytest.approx(protocol.states, abs=1e-12)


def test_each_drive_of_a_batch_moves_as_it_would_alone():
    drives = np.random.default_rng(0).uniform(-1, 1, (21, 15))
    drives[[3, 20]] *= 200
    batch = simulate(drives, "101")
    assert batch.deformations.shape == (21, 16, 3)
    for index, drive in enumerate(drives):
        alone = simulate(drive, "101")
        assert batch.states[index] == pytest.approx(alone.states, abs=1e-9)
        assert (batch.state[index], batch[index].state) == (alone.state, alone.state)
    assert np.flatnonzero(~batch.within_limits).tolist() == [3, 20]


def test_a_stage_that_cannot_stop_within_its_travel_is_flagged():
    result = simulate([90], "000", TABLE, dt=0.01)  # 4.5 mm out, and as far again to stop
    assert (result.within_limits, result.breach.limit) == (False, "travel")
    assert result.breach.time > 0.01
    assert simulate([90], "000", TABLE, dt=0.005).within_limits


def test_a_sudden_command_breaks_max_jerk():
    chain = TABLE.replace(max_jerk=5 / TABLE.dt)
    result = simulate([[4, 0, -4], [4, -4, 0]], "000", chain)
    assert result.within_limits.tolist() == [True, False]
    assert result.breach[1].limit == "max_jerk"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, np.nan], "000"), r"commands\[1\] is nan"),
        (([[0, 0], [np.inf, 0]], "000"), r"commands\[1, 0\] is inf"),
        (([[0, 0], [0]], "000"), "pad the shorter"),
        (([], "000"), "shape"),
        (("drive.csv", "000"), "use replay"),
        (([0], "00"), "2 bits"),
        (([0], "000", "rig.toml"), "load_chain"),
        (([0], "000", None, 0), "dt must be positive"),
        (([0, 0], "000", None, [0.1, np.nan]), "dt must be"),
        (([0], "000", None, 1e12), "the limit"),
        ((np.broadcast_to(0.0, (10**6, 10**4)), "000"), "too many"),
        (([1e30], "000"), "too far"),
    ],
)
def test_simulate_refuses_what_it_cannot_play(arguments, words):
    with pytest.raises(InputError, match=words):
        simulate(*arguments)


def test_a_map_of_forces_agrees_with_scipy():
    amplitudes, frequencies = [-0.9, 0.15, 0.5], [0.1, 0.35, 1.0]
    result = sweep("000", amplitudes, frequencies, cycles=0.5)
    expected = [[scipy_state_after_force(a, f, 0.5) for f in frequencies] for a in amplitudes]
    assert result.states.tolist() == expected
    assert len(result.reached) >= 3


def test_a_map_of_a_shaker_agrees_with_scipy_and_leaves_out_what_breaks_a_limit():
    amplitudes, frequencies = [-90, 30, 60, 99], [20, 35, 50]
    result = sweep("000", amplitudes, frequencies, TABLE)
    for (row, column), state in np.ndenumerate(result.states):
        amplitude, frequency = amplitudes[row], frequencies[column]
        limit = "travel" if 2 * abs(amplitude) / (2 * np.pi * frequency) ** 2 > 0.006 else None
        limit = "max_acceleration" if amplitude > 98 else limit
        assert result.breaches[row, column] == limit
        assert state == (None if limit else scipy_state_after_shaking(amplitude, frequency))
    assert len(result.reached) >= 3


def test_trials_of_a_map_fail_only_near_the_borders_of_its_states():
    amplitudes = np.linspace(0, 1, 41)
    exact = sweep("000", amplitudes, 0.3, cycles=0.5, trials=3, noise=Noise())
    assert (exact.survival == 1).all()
    result = sweep("000", amplitudes, 0.3, cycles=0.5, trials=60, errors=["gain"])
    assert result.errors == {"gain": 0.05}
    stronger, weaker = (
        sweep("000", gain * amplitudes, 0.3, Chain(max_force=1.1), cycles=0.5).states
        for gain in (1.05, 0.95)
    )
    assert (result.survival[stronger == weaker] == 1).all()
    assert result.survival[stronger != weaker].min() < 0.8


def test_the_picture_has_one_colour_for_each_state():
    result = sweep("000", [0.1, 0.2], [1, 2], TABLE)
    for count in (4, 40):
        states = np.array([f"{i:06b}" for i in range(count)], object).reshape(2, -1)
        many = dataclasses.replace(result, frequencies=1.0 + np.arange(count // 2), states=states)
        figure = plot(many)
        (mesh,) = figure.axes[0].collections
        assert len({to_hex(x) for x in mesh.to_rgba(mesh.get_array()).reshape(-1, 4)}) == count
    assert "dashpot" in figure.get_suptitle()
    assert "η" not in figure.get_suptitle()


def test_trajectories_are_drawn():
    batch = simulate([[90, -90], [20, 20]], "000", TABLE)
    assert "2 drives" in plot(batch).axes[0].get_title()
    assert "dashpot = 2.5" in batch[1].plot("one.png").axes[0].get_title()
    assert Path("one.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_reports_saves_and_draws_a_map(cli):
    line = "sweep --start 000 --amplitude 0:1200mN:7 --frequency 0.1:1:4 --cycles 0.5"
    data = cli(f"{line} --trials 5 --csv map.csv --plot map.png --json").json
    assert data["amplitudes"] == pytest.approx(np.linspace(0, 1.2, 7))
    assert data["frequencies"] == pytest.approx([0.1, 0.4, 0.7, 1])
    assert (data["states"][0], data["states"][-1]) == (["000"] * 4, [None] * 4)
    assert data["survival"][-1] == [None] * 4
    rows = list(csv.DictReader(Path("map.csv").read_text().splitlines()))
    assert [row["state"] or None for row in rows] == np.ravel(data["states"]).tolist()
    assert (rows[-1]["broken_limit"], Path("map.png").exists()) == ("max_force", True)

    outcome = cli(f"{line} --csv map.csv")
    reached = {state for row in data["states"] for state in row if state}
    assert outcome.status == 0
    assert f"reaches {len(reached)} states" in outcome.out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--amplitude 0:nan:5 --frequency 1:2:5", "must be a number"),
        ("--amplitude 0:1 --frequency 1:2:5", "LOW:HIGH:N"),
        ("--amplitude 0:1:1 --frequency 1:2:5", "must be equal"),
        ("--amplitude 0:1:5 --frequency 0:2:5", "positive"),
        ("--amplitude 0:1:1000000000000 --frequency 1:2:5", "10,000"),
        ("--amplitude 0:1:2000 --frequency 1:2:2000", "1,000,000"),
        ("--amplitude 0:1:5 --frequency 1e-9:2:5", "raise the frequency"),
        ("--amplitude 0:1:100 --frequency 1:2:100 --trials 5000", "1,000"),
        ("--amplitude 0:1:5 --frequency 1:2:5 --errors mass", "--trials"),
        ("--amplitude 0:1:5 --frequency 1:2:5 --csv mine.csv", "not overwritten"),
    ],
)
def test_the_command_refuses_a_bad_grid(refused, options, words):
    Path("mine.csv").write_text("a measurement")
    refused(f"sweep --start 000 {options}", words)


def test_sweep_refuses_a_nan_and_half_a_cycle_of_a_stage():
    with pytest.raises(InputError, match="finite"):
        sweep("000", [0, np.nan], [1])
    with pytest.raises(InputError, match="whole number of cycles"):
        sweep("000", [1], [30], TABLE, cycles=0.5)


def test_the_best_pulse_of_a_thin_region_is_not_at_its_tip():
    grid = sweep("000", np.linspace(0, 0.01, 7), np.linspace(1, 2, 7))
    states = grid.states.copy()
    states[range(1, 6), range(1, 6)] = "010"
    best = dataclasses.replace(grid, states=states).best["010"]
    assert (best.amplitude, best.frequency) == (grid.amplitudes[3], grid.frequencies[3])
