import csv
import os
import signal
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import reference

from gym_bistable import Chain, figure, write
from gym_bistable.common.progress import silent
from gym_bistable.paper import learning, protocols, request, scaling
from gym_bistable.paper.minimum import best_damping, exponent
from gym_bistable.paper.sweep import Sweeper
from gym_bistable.physics.dynamics.motion import at_rest

CUBIC_CELL = "[[cell]]\ndelta0 = 0.05\ndelta1 = 0.05\nstiffness = 500"


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def square_after_one_death(point):
    with open("calls", "a") as log:
        print(point["x"], file=log)
    if point["x"] == 2 and not Path("died").exists():
        Path("died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return point["x"] ** 2


@pytest.mark.slow
@pytest.mark.long
def test_a_sweep_keeps_its_points_and_outlives_a_worker():
    points = [{"x": x} for x in range(6)]
    for workers in (1, 2):
        found = Sweeper("sweep.log", workers, silent).run("squares", square_after_one_death, points)
        assert found == [0, 1, 4, 9, 16, 25]
    calls = Path("calls").read_text().split()
    assert [calls.count(x) for x in "012"] == [1, 1, 2]


def test_the_minimum_is_found_between_whole_steps():
    etas, centres = np.geomspace(0.5, 8, 13), 2.3 * np.exp(np.linspace(-0.2, 0.2, 56))
    steps = np.round(30 * np.exp(0.5 * np.log(etas[:, None] / centres) ** 2))
    best, error = best_damping(etas, steps)
    assert best == pytest.approx(2.3, rel=0.02)
    assert 0.01 < error < 0.1
    assert best_damping(etas[:5], steps[:5]) is None


def test_an_exponent_is_no_surer_than_its_points():
    values, etas = np.exp([0, 2, 4]), np.exp([0, 1, 2])
    assert exponent(values, etas, 0 * etas) == pytest.approx((0.5, 0), abs=1e-6)
    assert exponent(values, etas, 0.1 * etas) == pytest.approx((0.5, 0.1 / 8**0.5))


def test_a_scaled_mass_is_the_same_chain_on_another_clock():
    heavy = scaling.varied(Chain(), "mass", 16, scaled=True).replace(eta=8)
    assert (heavy.dt, heavy.velocity_tolerance) == (0.4, 0.0025)
    assert write("111", "010", heavy).forces == pytest.approx(
        write("111", "010", method="planner").forces, abs=1e-3
    )


def test_the_work_is_the_true_work():
    forces = write("111", "001").forces
    last = protocols.protocol_rows(Chain(), "111", forces)[-1]
    assert last["work_J"] == pytest.approx(
        reference.run(Chain(), at_rest(Chain(), "111"), forces)[1], rel=1e-6
    )


def test_model(cli, refused):
    result = cli("figure model --out f --json").json
    assert result["garden_of_eden"] == ["010", "110"]
    assert sorted(Path(x).suffix for x in result["files"] if Path(x).exists()) == [
        ".csv",
        ".csv",
        ".pdf",
        ".png",
    ]
    assert len(rows_of("f/model-edges.csv")) == 14
    refused("figure model --out f --springs 4", "another chain")
    refused("figure protocols --start 11", "2 bits")
    refused("figure scaling --start 111", "does not depend")
    refused("figure nothing", "four-springs")


@pytest.mark.parametrize(
    ("name", "lines", "instead"),
    [
        ("scaling", 'drive = "stage"\nmax_acceleration = 1', "figure damping"),
        ("scaling", "mass = 1\neta = 2\nmax_force = 1\n" + CUBIC_CELL, "figure damping"),
        ("scaling", "friction = 0.001", "figure damping"),
        ("protocols", 'drive = "stage"\nmax_acceleration = 1', "write --plot"),
        ("four-springs", 'layout = "mass-in-mass"\ninner_mass = 1\ncoupling = 1', "write --plot"),
    ],
)
def test_a_figure_refuses_a_rig_that_it_says_nothing_of(refused, name, lines, instead):
    Path("rig.toml").write_text(lines)
    refused(f"figure {name} --chain rig.toml", instead)
    assert not Path("figures").exists()


@pytest.mark.slow
@pytest.mark.long
def test_the_best_damping_of_a_users_chain(cli):
    Path("mine.toml").write_text("mass = 0.5\ndelta0 = [0.05, 0.04]\ndelta1 = [0.05, 0.02]")
    result = cli("figure damping --chain mine.toml --workers 1 --json").json
    rows = rows_of("figures/damping-quick-durations.csv")
    least = min(rows, key=lambda row: float(row["mean_steps"]))
    assert result["eta_c"] == pytest.approx(float(least["eta"]), rel=0.35)
    assert float(rows[-1]["mean_steps"]) > 2 * result["mean_steps"]


@pytest.fixture
def small_sweeps(monkeypatch):
    """Each figure's own computation, in this process and cut down to seconds."""

    def run(self, label, compute, points):
        cuts = {"timesteps": 2000, "sample": 2, "effort": 0.1, "min_steps": 0}
        return [compute(point | cuts) for point in points]

    monkeypatch.setattr(Sweeper, "run", run)
    for module in (learning, protocols):
        monkeypatch.setattr(module, "BUDGET", 1000)
    monkeypatch.setattr(protocols, "_AGENT_ETAS", (1, 2, 3))
    monkeypatch.setattr(protocols, "_SHOWN", (1, 3))


@pytest.fixture
def titles(monkeypatch):
    """The panels' titles. Saving a picture fails if two labels of an axis overlap."""
    found, save = set(), request.save

    def checked(picture, path):
        save(picture, path)
        picture.draw_without_rendering()
        for axes in picture.axes:
            found.add(axes.get_title("left"))
            low, high = axes.get_xlim()
            labels = [
                label
                for label in axes.get_xticklabels(which="both")
                if label.get_text() and low <= label.get_position()[0] <= high
            ]
            for a, b in combinations(labels, 2):
                assert not a.get_window_extent().overlaps(b.get_window_extent()), (a, b)

    monkeypatch.setattr(request, "save", checked)
    return found


@pytest.mark.slow
@pytest.mark.usefixtures("small_sweeps", "titles")
class TestDrawnFigures:
    def test_learning_keeps_runs_that_never_converge(self):
        runs = figure("learning")["runs"]
        assert [(x["eta"], x["from"]) for x in runs] == [
            (1, "nothing"), (1, "transfer"), (2, "nothing"), (4, "nothing"), (4, "transfer"),
        ]  # fmt: skip
        assert [x["learning_time"] for x in rows_of("figures/learning-quick-runs.csv")] == [""] * 5

    def test_protocols_of_any_transition(self):
        result = figure("protocols", start="000", target="110")
        assert [(x["method"], x["target"]) for x in result["quickest"]] == [
            ("agent", "110"),
            ("planner", "110"),
        ]
        assert float(rows_of("figures/protocols-quick-traces.csv")[0]["u1_m"]) == -0.05

    @pytest.mark.long
    def test_scaling_recovers_the_exact_exponent(self):
        fits = {
            (x["scales"], x["parameter"]): x["exponent"] for x in figure("scaling")["exponents"]
        }
        assert len(fits) == 6
        assert fits["scaled", "mass"] == pytest.approx(0.5, abs=0.03)

    def test_four_springs_marks_a_failed_protocol(self, titles):
        result = figure("four-springs")
        assert not result["holds"]
        assert "b) 0000 → 1011: this agent fails to write it" in titles
        assert len(rows_of("figures/four-springs-quick-protocol.csv")) == result["steps"] + 1
