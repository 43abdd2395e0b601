"""A file is replaced only by one of its own kind, and a setting is never taken for a title."""

from pathlib import Path

import pytest

import gym_bistable as gb
from gym_bistable import Chain, InputError
from gym_bistable.plots.style import new_figure, save

MEASUREMENTS = (
    "time_s,x1_m,force_N\n0,0.1,0.5\n",
    "time_s,force_N\n0,0.013\n0.001,0.020\n",
    "time_s,force_N\n0.0,0.013\n",
    "mass = 5\nExtension (mm);Load (N)\n0;1\n",
)


@pytest.mark.parametrize(
    "name", ["p.csv", "wave.csv", "chain.txt", "a.npz", "f.png", "f.svg", "f.pdf", "f.eps", "f.jpg"]
)
def test_a_file_replaces_its_own_kind_and_no_measurement(name):
    protocol = gb.write("000", "001")
    savers = {
        "p": lambda: gb.save_protocol(protocol, name),
        "wave": lambda: gb.save_protocol(protocol, name, rate=1000),
        "chain": lambda: gb.save_chain(Chain(), name),
        "a": lambda: gb.save_agent(gb.shipped_agent(Chain()), name),
        "f": lambda: save(new_figure(1, 1), name),
    }
    path = Path(name)
    path.touch()  # as a temporary file begins
    for _ in range(2):
        savers[path.stem]()
        assert path.stat().st_size > 0
    for text in MEASUREMENTS:
        path.write_text(text)
        with pytest.raises(InputError, match="not overwritten"):
            savers[path.stem]()
        assert path.read_text() == text


@pytest.mark.parametrize("line", ["max force 3", "Max-force: 3 N", "maximum force 3N", "eta 3"])
def test_a_setting_on_the_first_line_is_no_title(line):
    Path("c.toml").write_text(f"{line}\nmax_steps = 50\n")
    with pytest.raises(InputError, match=rf"line 1: '{line}'.*write (max_force|eta) ="):
        gb.load_chain("c.toml")


@pytest.mark.parametrize("line", ["force limit 3 N", "drive stage", "Our rig 2"])
def test_a_title_that_may_be_a_setting_is_named(line):
    Path("c.toml").write_text(f"{line}\neta = 3\n")
    with pytest.warns(UserWarning, match=f"'{line}' is taken for a title"):
        assert gb.load_chain("c.toml") == Chain(eta=3)
