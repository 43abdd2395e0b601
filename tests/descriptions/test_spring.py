"""Measured curves: the shipped shells, and a known law with a laboratory's flaws."""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from paths import ROOT
from scipy.interpolate import PchipInterpolator

from gym_bistable import InputError, load_chain, plot, read_spring
from gym_bistable.descriptions.measured import RefusedCurveError

SHELLS = ROOT / "examples" / "shells"
FLAWS = ["noise", "jumps", "offset", "negative", "turned", "approach", "loop"]


def saved(x, f, header="Extension (mm),Force (N)"):
    np.savetxt("curve.csv", np.column_stack([x, f]), "%.6f", ",", header=header, comments="")
    return "curve.csv"


def cubic(x, barrier=22, well=50):
    return x * (x - barrier) * (x - well) / 2500


def shallow(x):
    """It snaps between 4.56 and 1.42 N, and under 2.464 N has wells at 2 and 22 mm."""
    return 2.464 + 10 * cubic(x - 2, 12, 20)


def noise(x, seed=0):
    return np.random.default_rng(seed).normal(0, 0.02, len(x))


@pytest.mark.parametrize(
    ("name", "barrier", "well", "fields"),
    [
        (175, 38.6, 72.4, [-3.75, 2.83]),
        (180, 28.4, 62.8, [-3.8, 2.03]),
        (185, 25.2, 49.3, [-2.6, 1.74]),
    ],
)
def test_the_shells_are_as_published(name, barrier, well, fields):
    spring = read_spring(SHELLS / f"shell_{name}.csv")
    assert spring.curve.zeros == pytest.approx([0, barrier / 1e3, well / 1e3], abs=5e-4)
    assert spring.switching_fields == pytest.approx(fields, rel=0.1)
    assert spring.residual < 0.03
    x, f = map(np.array, (spring.curve.extensions, spring.curve.forces))
    assert (f[0], f[-1]) == pytest.approx((-5, 5), abs=0.1)
    slopes = (np.diff(f) / np.diff(x))[: np.searchsorted(x, spring.measured[0]) + 1]
    assert (np.diff(slopes[:-1]) < 0).all()  # it stiffens, away from the first well
    below, above = np.diff(spring.curve.load(np.array([-2e-4, 0, 2e-4]) - spring.barrier))
    assert below == pytest.approx(above, rel=0.1)  # and has no kink where the data begin
    assert spring.unmeasured_wells == [0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("flaws", [*([x] for x in FLAWS), FLAWS], ids="+".join)
def test_a_known_law_survives_a_laboratory(flaws, seed):
    rng = np.random.default_rng(seed)
    barrier, origin = rng.uniform(20, 30), rng.uniform(-40, 40)
    x = np.linspace(-20 * ("approach" in flaws), 56, 2000)
    if "loop" in flaws:
        x = np.r_[x, x[::-1]]
    f = cubic(x.clip(0), barrier)
    if "jumps" in flaws:
        f += 0.15 * ((x > rng.uniform(12, 16)) & (x < 18)) - 0.15 * ((x > 33) & (x < 36))
    fields = np.array([f.min(), f[x < barrier].max()])
    if "loop" in flaws:
        f += 0.2 * np.sign(np.gradient(x)) * (x > 0)
    f += rng.normal(0, 0.05 * ("noise" in flaws), len(x))
    f += ("offset" in flaws) * rng.choice([-1, 1]) * rng.uniform(0.2, 0.5)
    side = -1 if "negative" in flaws else 1
    with warnings.catch_warnings(record=True, action="always") as said:
        spring = read_spring(saved(origin + side * x, side * f * (-1 if "turned" in flaws else 1)))
    zeros = origin + side * np.array([0, barrier, 50])[::side]
    assert spring.curve.zeros == pytest.approx(zeros / 1e3, abs=5e-4)
    assert spring.switching_fields == pytest.approx(side * fields[::side], rel=0.05)
    assert len(said) == ("offset" in flaws) + ("turned" in flaws)
    assert (spring.loop is not None) == ("loop" in flaws)


@pytest.mark.parametrize("rows", [15, 40, 400])
@pytest.mark.parametrize("past", [0, 1, 8, 30])
def test_a_clean_table_is_followed(rows, past):
    x = np.linspace(-past, 50 + past, rows)
    spring = read_spring(saved(x, cubic(x)))
    assert spring.curve.zeros == pytest.approx([0, 0.022, 0.05], abs=2.5e-4)
    assert spring.residual < 0.03
    assert spring.curve.largest_load >= 0.98 * np.abs(cubic(x)).max()


@pytest.mark.parametrize("rows", [300, 3000])
@pytest.mark.parametrize("law", ["cubic", "lopsided", "shell"])
def test_a_curve_with_no_noise_is_followed_to_half_a_percent(law, rows):
    shell = np.loadtxt(SHELLS / "shell_185.csv", delimiter=",", skiprows=4).T
    force = {
        "cubic": cubic,
        "lopsided": lambda x: cubic(x, barrier=40),
        "shell": PchipInterpolator(*shell),
    }[law]
    x, between = (np.linspace(0, 51.6, count) for count in (rows, 777))
    spring = read_spring(saved(x, force(x)))
    misfit = spring.curve.load(between / 1e3 - spring.barrier) - force(between)
    assert np.abs(misfit).max() < 0.005 * np.abs(spring.switching_fields).min()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("back", [False, True])
def test_noise_in_the_extension_moves_no_well(back, seed):
    rng, x = np.random.default_rng(seed), np.linspace(0, 22, 1000)
    x = np.r_[x, x[::-1]] if back else x
    f = 13 * cubic(x, 10, 20) + rng.normal(0, 0.02, len(x))
    spring = read_spring(saved(x + rng.normal(0, 0.15, len(x)), f))
    assert spring.wells == pytest.approx([0, 0.02], abs=3e-4)
    assert (spring.cycles, spring.zero) == (1, 0)


def test_rows_in_any_order_are_one_curve():
    x = np.random.default_rng(0).permutation(np.linspace(-5, 56, 200))
    spring = read_spring(saved(x, cubic(x)))
    assert spring.curve.zeros == pytest.approx([0, 0.022, 0.05], abs=1e-4)
    assert spring.used.all()


def test_a_starting_force_can_be_kept():
    x = np.linspace(1, 56, 500)
    with pytest.warns(UserWarning, match="--zero 0"):
        read_spring(saved(x, cubic(x)))
    assert read_spring("curve.csv", zero="0 N").wells == pytest.approx([0, 0.05], abs=2e-4)


@pytest.mark.parametrize("step", [0.5, 0.02])
def test_an_approach_is_left_out_whatever_the_zero(step):
    x = np.arange(-16, 24.01, step)
    spring = read_spring(saved(x, shallow(x.clip(0))), zero=2.464)
    assert spring.measured == pytest.approx([0, 0.024], abs=5e-5)
    assert spring.wells == pytest.approx([0.002, 0.022], abs=5e-5)
    assert spring.preload is None


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda x: 10 + x**1.2, "never turns back"),
        (lambda x: np.where(x < 50, (x / 50) ** 3, 0.02), r"peaks at 0\.99.* never grows again"),
        (lambda x: np.where(x < 50, -((x / 50) ** 3), 0), r"peaks at -0\.99"),
        (lambda x: cubic(0.6 * x), "does not turn back"),
        (lambda x: np.sin(x / 4), "changes sign 4 times"),
        (lambda x: cubic(x).clip(0) + noise(x), "leaves the probe"),
        (lambda x: (cubic(x) + noise(x)).clip(-1.5, 1.5), "sticks at 1.5 N .* saturates"),
        (lambda x: cubic(x).clip(-2.8), "sticks at -2.8 N .* saturates"),
        (lambda x: cubic(x).clip(max=3), "sticks at 3 N .* saturates"),
        (lambda x: cubic(x).clip(-1.5) + noise(x), "stays at -1.5 N .* saturates"),
    ],
)
def test_what_is_refused_is_told_why_and_drawn(law, cause, cli):
    x = np.linspace(0, 56, 500)
    with pytest.raises(InputError, match=f"curve.csv: .*{cause}"):
        read_spring(saved(x, law(x)))
    assert cli("spring curve.csv --plot c.svg").status == 2
    assert "curve.csv: refused" in Path("c.svg").read_text()


@pytest.mark.parametrize("resolution", [0.01, 0.05, 0.1])
@pytest.mark.parametrize("rows", [60, 2000])
def test_a_coarse_gauge_is_not_taken_for_a_saturated_one(rows, resolution):
    x = np.linspace(-4, 54, rows)
    spring = read_spring(saved(x, resolution * np.rint(cubic(x) / resolution)), zero=0)
    assert spring.curve.zeros == pytest.approx([0, 0.022, 0.05], abs=3e-4)


@pytest.mark.parametrize(
    ("turns", "cycles", "taken"),
    [
        ([-2, 22, -2, 22, -2, 22, -2], 3, 3),
        ([-2, 22, -2, 22, -2, 22], 3, 2),  # stopped at the far end
        ([-2, 22, -2, 22, -2, 9, -2], 3, 2),
        ([0, -2, 22, -2, 22, -2, 0], 3, 2),  # from rest to rest
        ([22, -2, 22, -2, 22], 2, 2),
        ([-2, 8, -2, 22, -2], 2, 2),  # each further than the last
        ([-2, 14, 11, 22, -2], 1, 1),  # unloaded a little on the way
    ],
)
def test_the_last_whole_cycle_is_taken(turns, cycles, taken):
    x = np.concatenate([np.linspace(a, b, 4 * abs(b - a))[1:] for a, b in pairwise(turns)])
    spring = read_spring(saved(x, shallow(x + 2) - 2.464))
    assert (spring.cycles, spring.cycle) == (cycles, taken)
    assert spring.switching_fields == pytest.approx([-1.04, 2.10], abs=0.01)


@pytest.mark.parametrize("back", [False, True])
def test_cycles_that_soften_are_not_averaged(back, cli):
    x = np.linspace(-2, 22, 49)
    x = np.r_[x, x[::-1]] if back else x
    f = np.outer([1.8, 1.3, 1.05, 1], shallow(x + 2) - 2.464)
    saved(np.tile(x, 4), f.ravel())
    last, first = cli("spring curve.csv --json"), cli("spring curve.csv --cycle 1 --json")
    assert last.json["switching_fields"] == pytest.approx([-1.04, 2.10], abs=0.01)
    assert "last whole cycle, 4; cycle 1 differs by 1 N" in last.err
    assert first.json["switching_fields"] == pytest.approx([-1.87, 3.78], abs=0.01)
    assert (first.json["cycle"], first.json["cycles"], first.err) == (1, 4, "")
    assert first.json["residual"] < 0.005
    assert "--cycle must be from 1 to 4" in cli("spring curve.csv --cycle 5").err
    cell = '[[cell]]\ncurve = {file = "curve.csv", cycle = 1}\n'
    Path("rig.toml").write_text("mass = 0.1\neta = 1\nmax_force = 5\n" + cell)
    assert load_chain("rig.toml").cells[0].curve == read_spring("curve.csv", cycle=1).curve


@pytest.mark.parametrize("seed", range(4))
def test_a_trough_within_the_noise_of_zero_is_doubted(seed):
    x = np.linspace(0, 14, 1000)
    with pytest.warns(UserWarning, match=r"may not be bistable.* preload of 0\.3[678]"):
        read_spring(saved(x, 13 * cubic(x, 10, 10) + noise(x, seed)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_any_test_gives_a_spring_or_a_reason(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        turns, rows = rng.uniform(-15, 65, rng.integers(2, 9)), int(2 ** rng.uniform(3, 9))
        x = np.interp(np.linspace(0, len(turns) - 1, rows), range(len(turns)), turns)
        f = rng.choice([0, 1, 1, -1]) * cubic(x) + rng.choice([0, 4]) * rng.normal()
        x, f = (y + rng.choice([0, 0, 0.05, 1]) * rng.normal(size=rows) for y in (x, f))
        try:
            spring = read_spring(saved(x, f.round(rng.integers(4))), cycle=rng.choice([None, 1, 2]))
        except RefusedCurveError:
            continue
        assert spring.wells[0] < spring.barrier < spring.wells[1]
        assert np.isfinite(spring.residual)


def test_the_loop_is_measured_in_contact(cli):
    x = np.linspace(-40, 56, 1000)
    x = np.r_[x, x[::-1]]
    saved(x, cubic(x.clip(0)) + 0.4 * np.sign(np.gradient(x)) * (x > 0) + noise(x))
    assert "give its cell loop = 0.4\n" in cli("spring curve.csv").out


def test_the_command(cli, refused):
    x = np.linspace(0, 56, 100)
    saved(x, cubic(x), header="")
    assert "--units mm,N" in cli("spring curve.csv").err
    result = cli("spring curve.csv --columns 1,2 --units mm,N --plot c.svg --json")
    assert (result.status, result.err) == (0, "")
    assert result.json["wells"] == pytest.approx([0, 0.05], abs=1e-4)
    assert result.json["barrier"] == pytest.approx(0.022, abs=1e-4)
    assert "extrapolated" in Path("c.svg").read_text()
    said = cli("spring curve.csv --units mm")
    assert "force from column 2 in N" in said.out
    assert [line[:19] for line in said.err.splitlines()] == ["Warning: curve.csv:"]
    assert isinstance(plot(read_spring(SHELLS / "shell_180.csv")), Figure)


@pytest.mark.parametrize(("side", "sign"), [(1, 1), (1, -1), (-1, 1)])
@pytest.mark.parametrize("approach", [0, 16])
def test_a_curve_that_keeps_its_sign_is_told_its_preload(approach, side, sign, cli):
    x = np.arange(-approach, 24.1, 0.5)
    saved(side * x, side * sign * shallow(x.clip(0)))
    result = cli("spring curve.csv --json")
    assert result.status == 0
    assert result.json["preload"] == pytest.approx(sorted([side * 1.424, side * 4.565]), abs=0.005)
    assert result.json["measured"] == pytest.approx(sorted([0, side * 0.024]))
    assert shallow(side * 1e3 * np.array(result.json["wells"])) == pytest.approx(2.994, abs=0.01)
    assert ("the file's peak is -4.56 N" in result.err) == (sign < 0)
    said = cli("spring curve.csv --plot c.svg").out
    assert f"give preload = {side * 2.99}" in said
    assert "under a preload" in Path("c.svg").read_text()
