"""Constant loads, loops, magnets, the lattice and the table, against independent calculations."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from rig_tools import EXAMPLES, example, tension_of
from scipy.integrate import solve_ivp

from gym_bistable import (
    Cell,
    Chain,
    InputError,
    Noise,
    animate,
    bench_test,
    evaluate,
    load_chain,
    plot,
    save_chain,
    slow_forcing,
    write,
)
from gym_bistable.physics.chain import KEYS
from gym_bistable.physics.dynamics import kernels, motion
from gym_bistable.physics.parameters import PARAMETERS
from gym_bistable.physics.states import all_states, state_of

EXTREMA = {"wells": [0.002, 0.022], "peak": [0.007, 1.0], "trough": [0.016, -1.4]}
MAGNETS = {"force": 0.1, "spacing": 0.05, "exponent": 3.3}
KINDS = {
    "hanging": {"preload": 0.15, "gravity": -9.81, "drive": "stage"},
    "pulled": {"preload": -0.2, "gravity": 9.81, "max_force": 3},
    "lattice": {"layout": "lattice", "drive": "stage", "coupling": 3, "magnets": MAGNETS},
    "open lattice": {"layout": "lattice", "far_end": "free", "coupling": 6, "max_force": 3},
    "table": {"layout": "table", "drive": "stage", "coupling": 6, "gravity": 9.81},
}


def rig(kind, seed=0):
    random, settings = np.random.default_rng(seed), KINDS[kind]
    laws = [{"extrema": EXTREMA}, {"delta0": 0.011, "delta1": 0.009, "stiffness": 3e6}]
    own = {"mass": 0.02, "eta": 0.1, "dashpot": 0.1, "loop": 0.05}
    own |= {"coupling_dashpot": 0.05} if "coupling" in settings else {}
    cells = [law | {key: x * random.uniform(0.8, 1.25) for key, x in own.items()} for law in laws]
    stage = {"max_acceleration": 100} if "drive" in settings else {}
    return Chain(cells=cells, dt=0.002, **stage, **settings)


class Reference:
    """Of two cells. `x` has the positions, in the springs' own coordinates, the stage's last."""

    def __init__(self, chain):
        self.chain, self.layout, self.stage = chain, chain.layout, chain.drive == "stage"
        self.tensions = [tension_of(cell, None) for cell in chain.cells]
        self.barriers = np.array([part.law.barrier for part in chain.parts])
        self.free = 1 if self.stage and self.layout == "series" else 2

    def each(self, name):
        return np.array([getattr(part, name) for part in self.chain.parts])

    def springs(self, x):
        if self.layout == "series":
            return np.diff(x, prepend=0)
        return x[:2] - (x[2] if self.layout == "table" else 0)

    def positions(self, state):
        own = state[:2] + self.barriers
        if self.layout == "series":
            return own.cumsum()
        return np.r_[own + state[2] * (self.layout == "table"), state[2:3] if self.stage else []]

    def forces(self, x, v):
        """On every body, and the power that is lost."""
        chain, du = self.chain, self.springs(v)
        slip = np.array(chain.model.system.p.loop_slip)
        rub = self.each("dashpot") * du + self.each("loop") * du / np.hypot(du, slip)
        u = self.springs(x) - self.barriers
        pull = rub + [tension(z) for tension, z in zip(self.tensions, u, strict=True)]
        net = np.zeros(len(x) + 1)  # the last is the frame's
        net[:2] -= pull
        net[{"series": [-1, 0], "lattice": [-1], "table": [2]}[self.layout]] += (
            pull if self.layout == "series" else pull.sum()
        )
        pairs = [] if self.layout == "series" else [(0, 1)]
        if self.layout == "lattice":
            pairs += [(1, 2)] * self.stage + [(-1, 0)] * (chain.far_end != "free")
        lost = rub @ du + self.each("eta")[: self.free] @ v[: self.free] ** 2
        for near, far in pairs:
            part = chain.parts[max(near, 0)]
            gap, rate = (np.append(z, 0)[far] - np.append(z, 0)[near] for z in (x, v))
            tie = part.coupling * gap + part.coupling_dashpot * rate
            if m := part.magnets:
                tie -= m.force * (1 + gap / m.spacing) ** -m.exponent
            net[[near, far]] += tie, -tie
            lost += part.coupling_dashpot * rate**2
        weights = self.each("mass") * (chain.gravity or 0) - self.each("eta") * v[:2]
        net[: self.free] += weights[: self.free]
        return net[:-1], lost

    def rates(self, _, y, command):
        x, v = np.split(y[:-2], 2)
        net, lost = self.forces(x, v)
        push = -net[-1] if self.stage else command
        net[-1] += push + (self.chain.preload or 0)
        a = net[: self.free] / self.each("mass")[: self.free]
        return [*v, *a, *[command] * self.stage, push * v[-1], lost]


@pytest.mark.parametrize("kind", KINDS)
def test_it_matches_scipy_and_balances_energy(kind):
    chain = rig(kind)
    reference, size, tolerance = Reference(chain), chain.structure.size, chain.position_tolerance
    knots = np.random.default_rng(1).uniform(0.7, 1, 2) * [1, -1]
    commands = np.outer(knots, np.repeat([1, -1, 1], [9, 18, 9])).ravel() * chain.max_command
    commands *= 1 if kind == "lattice" else 0.3  # within the parabolas, yet past a tolerance
    states = motion.simulate(chain, motion.at_rest(chain, "10"), commands)
    y = np.r_[reference.positions(states[0]), np.zeros(size + 2)]
    for command in commands:
        options = {"args": (command,), "rtol": 1e-9, "atol": 1e-12}
        y = solve_ivp(reference.rates, (0, chain.dt), y, "DOP853", **options).y[:, -1]
    assert np.ptp(states[:, :2], axis=0).max() > chain.position_tolerance
    assert reference.positions(states[-1]) == pytest.approx(y[:size], abs=tolerance / 100)
    assert states[-1, size:] == pytest.approx(y[size:-2], abs=chain.velocity_tolerance / 30)
    work, heat = y[-2:]
    assert np.diff(motion.energy(chain, states[[0, -1]])) + heat == pytest.approx(work, rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_every_state_rests_where_the_forces_balance(kind, seed):
    chain = rig(kind, seed)
    reference = Reference(chain)
    for state in all_states(2):
        rest = motion.at_rest(chain, state)
        net, _ = reference.forces(x := reference.positions(rest), 0 * x)
        net[-1] += chain.preload or 0
        assert (state_of(rest[:2]), abs(net[:2]).max() < 2e-4) == (state, True)
        assert abs(rest[:2] - np.where(rest[:2] > 0, chain.delta1, np.negative(chain.delta0))).any()
    assert motion.stage_position(chain, motion.at_rest(chain, "00")) == pytest.approx(
        0, abs=1e-12 if reference.stage else np.inf
    )


def test_the_sensitivities_of_magnets_and_loops_are_exact():
    chain = rig("lattice")
    model, point = chain.model, np.append(motion.at_rest(chain, "10"), 20.0)
    point[3:6] = 0.3, -0.2, 0.1
    points = np.tile(point[:, None], kernels.LANES)
    exact = kernels.linearise(model.handle, points, model.params, chain.dt, chain.rk4_substeps)
    for j, nudge in enumerate(np.diag([1e-8] * 3 + [1e-6] * 3 + [1e-3])):
        up, down = (
            motion.simulate(chain, x[:-1], x[-1:])[-1] for x in (point + nudge, point - nudge)
        )
        assert exact[j, :6, 0] == pytest.approx((up - down) / (2 * nudge[j]), rel=1e-5, abs=1e-7)


def test_a_spring_from_four_points_passes_through_them():
    part = Chain(cells=[Cell(extrema=EXTREMA)]).parts[0]
    x = np.array([-0.003, 0.002, 0.007, 0.0115, 0.016, 0.022, 0.028]) - part.law.barrier
    assert part.load(x) == pytest.approx([-3, 0, 1, -0.2, -1.4, 0, 4.2], abs=1e-4)
    assert part.switching_fields == pytest.approx([-1.4, 1], abs=1e-4)
    assert part.max_load == np.inf


def test_a_state_with_no_equilibrium_is_refused_by_name_and_left_out(cli, refused):
    chain = rig("pulled").replace(preload=0.75)  # with both weights, past the first spring's peak
    save_chain(chain, "rig.toml")
    refused("write 10 01 --chain rig.toml", "01 has no equilibrium", "cell 1 bears", "preload")
    outcome = cli("evaluate --chain rig.toml --effort 0.1 --json")
    assert (outcome.json["missing"], outcome.json["total"]) == (["00", "01"], 2)
    assert "no equilibrium: 00, 01" in outcome.err
    assert cli("graph --chain rig.toml --json").json["edges"] == [["10", "11"], ["11", "10"]]
    env = gymnasium.make("BistableChain-v0", chain=chain).unwrapped
    for seed in range(20):
        env.reset(seed=seed)
        assert (env.target[0], env.deformations[0] > 0) == ("1", True)
    with pytest.raises(InputError, match="00 has no equilibrium"):
        env.reset(options={"target": "00"})


@pytest.mark.parametrize("kind", ["hanging", "lattice"])
def test_an_environment_rests_in_the_true_chain_s_equilibrium(kind):
    envs = gymnasium.make_vec("BistableChain-v0", 20, chain=rig(kind), spread=0.05)
    seen, _ = envs.reset(seed=0, options={"start": "10", "target": "10"})
    assert 0 < abs(seen[:, 0]).max() < 0.2
    after, _, arrived, _, _ = envs.step(np.zeros((20, 1)))
    assert (arrived.all(), abs(after - seen).max() < 1e-5) == (True, True)
    exact = gymnasium.make("BistableChain-v0", chain=rig(kind))
    assert abs(exact.reset(options={"start": "01", "target": "01"})[0][:-2]).max() < 1e-6


def test_loads_shift_the_switching_fields():
    loaded = rig("pulled")
    weights = 9.81 * np.cumsum([part.mass for part in loaded.parts][::-1])[::-1]
    free = slow_forcing(loaded.replace(preload=None, gravity=None)).switching_fields
    assert slow_forcing(loaded).switching_fields == pytest.approx(free + 0.2 - weights[:, None])


def test_the_lattice_s_graph_is_what_slow_ramps_do():
    chain = rig("open lattice").replace(eta=3, loop=0, max_force=3)
    ramp = np.r_[np.linspace(0, 1, 1500), np.linspace(1, 0, 1500), np.zeros(300)]
    graph = slow_forcing(chain).graph
    assert len(graph.edges) >= 4
    for before, after, force in graph.edges(data="force"):
        end = motion.simulate(chain, motion.at_rest(chain, before), 1.05 * force * ramp)[-1]
        short = motion.simulate(chain, motion.at_rest(chain, before), 0.9 * force * ramp)[-1]
        assert (state_of(end[:2]), state_of(short[:2])) == (after, before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "easy"), [("table", "111"), ("lattice", "001"), ("shells_hanging", "100")]
)
@pytest.mark.long
def test_each_example_is_written_replayed_and_drawn(name, easy, cli):
    """From 000, an `easy` state has a robust waveform before the rig is fitted."""
    file = EXAMPLES / f"{name}.toml"
    assert cli(f"graph --chain {file} --plot graph.png --json").json["missing"] == []
    protocol = write("001", "100", example(name), method="planner", effort=0.1)
    assert (protocol.holds, bench_test([protocol], 4, Noise()).survived) == (True, 4)
    if name == "lattice":
        assert motion.stage_position(protocol.chain, protocol.states[-1]) == pytest.approx(
            0, abs=1e-4
        )
    assert cli(f"write 000 {easy} --chain {file} --effort 0.1 --csv p.csv").status == 0
    assert cli(f"replay p.csv --start 000 --chain {file} --json").json["state"] == easy
    plot(protocol, "p.png")
    animate(write("000", "000", example(name)), "p.gif")
    assert Path("p.png").stat().st_size * Path("p.gif").stat().st_size > 0


@pytest.mark.long
def test_the_planner_writes_the_whole_table():
    assert evaluate(example("table"), effort=0.3).held == 56


def test_new_keys_take_units_and_are_saved_as_format_3():
    Path("rig.toml").write_text(
        'layout = "Lattice"\nmax_force = 1\nmass = "20 g"\neta = 0.1\nloop = "50 mN"\n'
        'magnets = {force = "100 mN", spacing = "5 cm", exponent = 3.3}\n'
        '[extrema]\nwells = ["2 mm", "22 mm"]\npeak = ["7 mm", "1 N"]\n'
        'trough = [0.016, "-1400 mN"]\n'
        "[[cell]]\n[[cell]]\n"
    )
    chain = load_chain("rig.toml")
    stored = json.loads(json.dumps(chain.to_dict()))
    assert stored["cells"][1]["extrema"]["trough"] == pytest.approx(EXTREMA["trough"])
    assert (stored["magnets"], stored["loop"]) == (pytest.approx(MAGNETS), pytest.approx(0.05))
    save_chain(chain, "saved.toml")
    assert (load_chain("saved.toml"), chain.format) == (chain, 3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"layout": "table"}, 'needs drive = "stage"'),
        ({"layout": "lattice"}, "needs coupling or magnets"),
        ({"layout": "lattice", "coupling": 1, "preload": 1}, "no preload"),
        ({"far_end": "free"}, "no far_end"),
        ({"magnets": MAGNETS}, "no magnets"),
        ({"layout": "lattice", "magnets": MAGNETS | {"exponent": 1}}, "exponent"),
        ({"cells": [{"extrema": EXTREMA | {"peak": [0.03, 1]}}]}, "order"),
        ({"layout": "mass-in-mass", "inner_mass": 1, "coupling": 1, "gravity": 1}, "needs a stage"),
        ({"gravity": float("nan")}, "gravity"),
    ],
)
def test_what_makes_no_chain_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Chain(**settings)


def test_a_slow_pull_on_a_lattice_s_stage_is_a_positive_force():
    graph = slow_forcing(example("lattice")).graph
    assert all(
        (force > 0) == (after > before) for before, after, force in graph.edges(data="force")
    )
    assert graph.has_edge("000", "001")


def test_every_key_of_the_table_is_a_field_and_the_other_way_round():
    keys = {key for key, row in PARAMETERS.items() if row.owner != "shape"}
    assert keys == {*Cell.__dataclass_fields__, *KEYS} - {"cells", "errors"}
