"""Rigs as users describe them."""

import shutil
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from rig_tools import EXAMPLES, KINDS, example, random_rig

from gym_bistable import (
    Agent,
    Cell,
    Chain,
    InputError,
    load_agent,
    load_chain,
    save_agent,
    save_chain,
)

CUBIC = "[[cell]]\ndelta0 = 0.05\ndelta1 = 0.04\n"
STAGE = 'drive = "stage"\nmax_acceleration = 5\n'


def loaded(text):
    Path("rig.toml").write_text(text, encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return load_chain("rig.toml")


@pytest.mark.parametrize("kind", KINDS)
def test_a_rig_is_saved_whole(kind):
    chain = random_rig(0, *kind)
    save_chain(chain, "rig.toml")
    assert load_chain("rig.toml") == chain == Chain().replace(**chain.to_dict())
    assert (chain.format, Chain(eta=3).format) == (2, 1)


def test_an_agent_keeps_its_curves_when_their_files_go():
    shutil.copytree(EXAMPLES / "shells", "shells")
    chain = load_chain(shutil.copy(EXAMPLES / "shells.toml", "."))
    save_agent(Agent(chain, [(np.ones((1, 9), "f"), np.zeros(1, "f"))], "relu"), "agent.npz")
    shutil.rmtree("shells")
    assert load_agent("agent.npz").chain == chain


@pytest.mark.parametrize(("env_id", "name"), [("Shells", "shells"), ("MassInMass", "mass_in_mass")])
def test_the_registered_rigs_are_the_examples(env_id, name):
    own, chain = gymnasium.make(f"Bistable{env_id}-v0").unwrapped.chain, example(name)
    assert own.replace(cells=chain.cells) == chain
    for a, b in zip(own.parts, chain.parts, strict=True):
        u = np.linspace(*a.bounds, 200)
        assert a.load(u) == pytest.approx(b.load(u), abs=1e-3)


def test_units_defaults_and_letter_case():
    text = """My rig
Layout = "Mass in mass"
DRIVE = "Stage"
max_acceleration = "100 m/s²"
travel = ["-2 cm", "20 mm"]
truss = {Stiffness = "1.428 N/mm", length = "28.8 mm", angle = "11.55°"}
mass = "60 g"
inner_mass = "30 g"
coupling = "3 kN/m"
[[Cell]]
[[Cell]]
mass = "0.1 kg"
delta0 = "5 mm"
delta1 = "4 mm"
stiffness = "2 mN/mm^3"
"""
    chain = loaded(text)
    first, second = chain.parts
    assert (chain.layout, chain.travel, first.mass, second.mass) == (
        "mass-in-mass",
        (-0.02, 0.02),
        0.06,
        0.1,
    )
    assert first.law == example("mass_in_mass").parts[0].law
    assert second.law.constants == pytest.approx((2e6, 0.005, 0.004))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mass: 5 g\neta = 1", "line 1.*mass = VALUE"),
        ("Mass 5 g\neta = 1", "line 1"),
        ("mass = 5 g", 'mass = "5 g"'),
        ('mass = "5 mm"', "does not convert to kg"),
        (CUBIC + "stroke = [-0.04, 0.1]", "cell 1: stroke.*excludes a well"),
        ("no_crossing = true\nlengths = [0.04]\n" + CUBIC, "excludes a well"),
        (CUBIC + "inner_mass = 1", "series chain has no inner_mass"),
        ('layout = "mass-in-mass"\n' + CUBIC, "needs inner_mass"),
        ("max_speed = 1", "max_speed belongs to a stage"),
        ('drive = "stage"', "needs max_acceleration"),
        (STAGE + "max_force = 1", "not max_force"),
        (STAGE + "travel = [0.01, 0.1]", "must include 0"),
        (CUBIC + "dt = 0.1", "dt belongs above"),
        (CUBIC + "mas = 1", "cell 1: unknown key 'mas'"),
        ("[cell]\ndelta0 = 1", "double brackets"),
        ("[[cell]]\nmass = 1", "needs a curve, extrema, a truss"),
        (CUBIC + "truss = {stiffness = 1, length = 1, angle = 9}", "one law"),
        ("[[cell]]\ntruss = {stiffness = 1}", "needs stiffness, length, angle"),
        ('[[cell]]\ncurve = "lost.csv"', "cell 1: cannot read.*lost.csv"),
        (
            "[[cell]]\ncurve = {extensions = [0, 1, 2, 3, 4], forces = [-1, 1, 2, 3, 4]}",
            "not bistable",
        ),
        ('curve = "a.csv"', r"add a line \[\[cell\]\]"),
    ],
)
def test_a_bad_rig_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=f"rig.toml.*{cause}"):
        loaded(text)


@pytest.mark.parametrize(
    ("text", "assumed"),
    [("", "delta0.*mass = 1.0 kg"), ("delta0 = [0.1, 0.1, 0.1]", "delta1"), (STAGE + CUBIC, "eta")],
)
def test_half_a_chain_says_what_was_assumed(text, assumed):
    Path("rig.toml").write_text(text)
    with pytest.warns(UserWarning, match=f"assumed: .*{assumed}"):
        load_chain("rig.toml")


@pytest.mark.filterwarnings("error")
def test_a_change_to_the_papers_chain_assumes_nothing():
    Path("rig.toml").write_text("eta = 3\nno_crossing = true")
    assert load_chain("rig.toml") == Chain(eta=3, no_crossing=True)


def test_a_cells_key_is_replaced_in_every_cell():
    chain = random_rig(0, *KINDS[0])
    assert chain.eta == pytest.approx(np.mean([part.eta for part in chain.parts]))
    assert {part.eta for part in chain.replace(eta=0.25).parts} == {0.25}
    with pytest.raises(InputError, match="give delta0 in each"):
        chain.replace(delta0=[1, 1, 1])


@pytest.mark.parametrize(("size", "mass"), [(1e-3, 1e-6), (10, 1e3)])
def test_chosen_settings_follow_the_rigs_scale(size, mass):
    """The same rig in other units of length and mass, and with time in tenths."""

    def rig(size, mass, time):
        cell = Cell(
            delta0=0.05 * size, delta1=0.04 * size, stiffness=90 * mass / (size * time) ** 2
        )
        units = {"mass": mass, "eta": mass / time, "max_force": mass * size / time**2}
        return Chain(cells=[cell] * 2, **units)

    usual, other = rig(1, 1, 1), rig(size, mass, 0.1)
    assert len(usual.chosen) == 5
    assert (other.max_steps, other.rk4_substeps) == (usual.max_steps, usual.rk4_substeps)
    factors = {
        "dt": 0.1,
        "hold_time": 0.1,
        "position_tolerance": size,
        "velocity_tolerance": 10 * size,
    }
    for key, factor in factors.items():
        assert getattr(other, key) == pytest.approx(factor * getattr(usual, key))
    assert "dt" not in usual.replace(dt=0.01).chosen
