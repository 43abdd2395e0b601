"""Measured curves: the shipped shells, and a known law with a laboratory's flaws."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from gym_bistable import InputError, plot, read_spring

SHELLS = Path(__file__).parents[1] / "examples" / "shells"
FLAWS = ["noise", "jumps", "offset", "negative", "turned", "approach", "loop"]


def saved(x, f, header="Extension (mm),Force (N)"):
    np.savetxt("curve.csv", np.column_stack([x, f]), "%.6f", ",", header=header, comments="")
    return "curve.csv"


def cubic(x, barrier=22, well=50):
    return x * (x - barrier) * (x - well) / 2500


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


def test_a_preload_can_be_kept():
    x = np.linspace(1, 56, 500)
    with pytest.warns(UserWarning, match="--zero 0"):
        read_spring(saved(x, cubic(x)))
    assert read_spring("curve.csv", zero="0 N").wells == pytest.approx([0, 0.05], abs=2e-4)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda x: 10 + x**1.2, "never turns back"),
        (lambda x: np.where(x < 50, (x / 50) ** 3, 0.02), "never changes sign"),
        (lambda x: cubic(x) + 0.2 * x, "never changes sign"),
        (lambda x: cubic(0.6 * x), "does not turn back"),
        (lambda x: np.sin(x / 4), "changes sign 4 times"),
    ],
)
def test_what_is_not_bistable_is_told_why(law, cause):
    x = np.linspace(0, 56, 500)
    with pytest.raises(InputError, match=f"curve.csv is not a bistable curve: .*{cause}"):
        read_spring(saved(x, law(x)))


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
