"""The physics of real rigs, against independent calculations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rig_tools import EXAMPLES, KINDS, Reference, example, random_rig

from gym_bistable import Cell, Chain, slow_forcing
from gym_bistable.physics.dynamics import kernels, limits, motion
from gym_bistable.physics.laws import Cubic, Curve, Truss
from gym_bistable.physics.states import all_states, state_of


def shaking(chain, seed, steps=24):
    """Commands that leave a stage near where it began."""
    knots = np.random.default_rng(seed).uniform(-1, 1, steps // 8)
    return np.outer(knots, [1, 1, -1, -1, -1, -1, 1, 1]).ravel() * chain.max_command


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_matches_scipy_and_balances_energy(kind, seed):
    chain = random_rig(seed, *kind)
    start, commands = "101"[: chain.n], shaking(chain, seed)
    states = motion.simulate(chain, motion.at_rest(chain, start), commands)
    x, v, work, heat = Reference(chain).run(start, commands, 1e-8)
    assert np.ptp(x, axis=1).max() > chain.position_tolerance
    assert Reference(chain).places(states[-1]) == pytest.approx(
        x[:, -1], abs=chain.position_tolerance / 300
    )
    assert states[-1, len(v) :] == pytest.approx(v[:, -1], abs=chain.velocity_tolerance / 100)
    stored = np.diff(motion.energy(chain, states[[0, -1]]))[0]
    assert stored + heat == pytest.approx(work, rel=1e-3)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_sensitivities_of_the_state_and_of_the_limits_are_exact(kind):
    chain = random_rig(3, *kind)
    commands = shaking(chain, 3, kernels.LANES)
    states = motion.simulate(chain, motion.at_rest(chain, "1" * chain.n), commands)
    points = np.vstack([states[1:].T, commands]).copy("C")
    model, size = chain.model, chain.structure.size
    jacobians = kernels.linearise(model.handle, points, model.params, chain.dt, chain.rk4_substeps)
    units = np.repeat(
        [chain.position_tolerance, chain.velocity_tolerance, chain.max_command], [size, size, 1]
    )
    outputs = np.append(units[:-1], np.ones(chain.structure.n_limits))

    def moved(point):
        after, uses = motion.simulate_with_uses(chain, point[:-1], point[-1:])
        return np.append(after[-1], uses[0]) / outputs

    for column in range(2, kernels.LANES, 4):
        point = points[:, column]
        differences = [(moved(point + d) - moved(point - d)) / 2e-6 for d in np.diag(1e-6 * units)]
        exact = jacobians[..., column] * units[:, None] / outputs
        np.testing.assert_allclose(exact, differences, atol=1e-6, rtol=1e-5)
    assert jacobians[:, 2 * size :].any()


def test_a_batch_of_curves_moves_as_its_chains_do_alone():
    chain, count = example("shells"), kernels.LANES + 1
    commands = np.array([shaking(chain, seed) for seed in range(count)])
    start, uses = motion.at_rest(chain, "010"), np.empty((chain.structure.n_limits, count))
    states, params = (np.tile(x[:, None], count) for x in (start, chain.model.params))
    for row in commands.T.copy():
        kernels.advance(
            chain.model.handle,
            states,
            row[None],
            params,
            chain.dt,
            chain.rk4_substeps,
            uses,
            0,
            count,
        )
    for j in (0, 7, count - 1):
        alone, own = motion.simulate_with_uses(chain, start, commands[j])
        assert np.append(states[:, j], uses[:, j]) == pytest.approx(
            [*alone[-1], *own[-1]], abs=1e-9
        )


def test_the_papers_chain_as_cells_is_the_papers_chain():
    paper = Chain()
    cells = [Cell(delta0=a, delta1=b) for a, b in zip(paper.delta0, paper.delta1, strict=True)]
    rig = Chain(cells=cells, dt=paper.dt)
    assert rig.structure == paper.structure
    assert np.array_equal(rig.model.params, paper.model.params)


@settings(max_examples=8)
@given(st.floats(1, 1e4), st.floats(0.001, 1), st.floats(2, 60), st.floats(0.5, 2))
def test_every_law_has_its_wells_its_fields_and_its_energy(stiffness, length, angle, skew):
    cubic = Cubic(stiffness / length**2, length, skew * length)
    x = np.linspace(-3, 3, 200) * length
    curve = Curve(x + 1, cubic.load(x))
    assert curve.wells == pytest.approx(cubic.wells, rel=2e-3)
    for law in (cubic, Truss(stiffness, length, angle), curve):
        u = np.linspace(*law.wells, 4001)
        load = law.load(u)
        assert law.load([*law.wells, 0]) == pytest.approx([0, 0, 0], abs=1e-9 * load.max())
        assert law.switching_fields == pytest.approx([load.min(), load.max()], rel=1e-5)
        assert np.gradient(law.energy(u), u)[1:-1] == pytest.approx(
            load[1:-1], abs=1e-4 * load.max()
        )


def test_friction_is_coulombs():
    """Below it a mass barely moves; above it, it takes just that much from the force."""
    chain = random_rig(0, "series", "force")
    friction, mass = chain.parts[-1].friction, chain.parts[-1].mass
    start, span = motion.at_rest(chain, "000"), chain.scales.swing_time / 20
    pushed = motion.simulate(chain, start, [20 * friction], [span])[-1, -1]
    assert pushed == pytest.approx(19 * friction / mass * span, rel=0.03)
    creep = motion.simulate(chain, start, [0.5 * friction] * 20, [span] * 20)[:, -1].max()
    assert creep < 0.6 * chain.model.system.p.friction_slip[-1] < 0.05 * pushed


def test_a_limit_is_seen_between_control_steps():
    chain = example("shells").replace(dt=0.0165)
    start = motion.at_rest(chain, "000")
    start[3] = -0.7  # the first mass bounces off its shell's stiff side, and is back within a step
    ends = motion.simulate(chain, start, [0.0])
    assert not list(limits.breaches(chain, np.zeros(2), ends))
    breach = limits.first_breach(chain, start, [0.0])
    assert (breach.limit, breach.cell, breach.allowed) == ("max_load", 1, 5)
    assert (0.001 < breach.time < 0.015, breach.value > 5) == (True, True)
    assert not motion.holds(chain, start)


@pytest.mark.parametrize(
    ("changes", "commands", "limit", "cell", "time"),
    [
        ({}, [0, 120], "max_acceleration", None, 0.002),
        ({}, [100] * 6, "max_speed", None, 0.01),
        ({"travel": [-0.02, 0.0008]}, [100] * 4, "travel", None, 0.004),
        ({"coupling_stroke": 0.0002}, [100] * 2, "coupling_stroke", 3, 0.002),
    ],
)
def test_each_limit_is_named_with_its_place_and_time(changes, commands, limit, cell, time):
    chain = example("mass_in_mass").pinned().replace(**changes)
    breach = limits.protocol_breach(chain, motion.at_rest(chain, "000"), commands)
    assert (breach.limit, breach.cell) == (limit, cell)
    assert breach.time == pytest.approx(time, abs=1.1 * chain.substep)
    assert limit in str(breach)


def ramped(chain, state, toward):
    """The next state in which every spring is on a stable branch, as the stage creeps on."""
    turning = np.array([part.law.turning_points for part in chain.parts])
    y, sign = motion.at_rest(chain, state), 2 * toward - 1
    y[-1] = sign * 2e-3
    states = motion.simulate(chain, y, np.zeros(4000), np.full(4000, 0.02))
    u = states[:, : chain.n]
    stable = ((u > turning[:, 0]) | (u < turning[:, 1])).all(axis=1)
    calm = abs(states[:, chain.n : -1]).max(axis=1) < 3e-3
    return next(x for row in u[stable & calm] if (x := state_of(row)) != state)


def creeping_rig(seed):
    """Unlike shells: a long one with a strong snap unloads the short, weak ones."""
    rng, cells = np.random.default_rng(seed), []
    for cell in example("shells").cells:
        x, f = np.array(cell.curve.extensions), np.array(cell.curve.forces)
        f = f * np.where(f > 0, rng.uniform(0.6, 1.4), rng.uniform(0.3, 1.2))
        cells.append({"curve": {"extensions": x * rng.uniform(0.25, 1), "forces": f}})
    return example("shells").replace(cells=cells, mass=0.1, dashpot=10, max_load=100)


def test_the_graph_under_a_stage_is_what_slow_ramps_do():
    avalanches = 0
    for seed in range(4):
        chain = creeping_rig(seed)
        slow = slow_forcing(chain)
        edges = {(a, force > 0): b for a, b, force in slow.graph.edges(data="force")}
        moves = [(x, up) for x in all_states(3) for up in (0, 1) if x != 3 * str(up)]
        assert edges == {move: ramped(chain, *move) for move in moves}
        avalanches += len(slow.avalanches)
    assert avalanches > 0


def test_the_graph_leaves_out_what_a_limit_forbids():
    shells = example("shells")
    assert slow_forcing(shells).garden_of_eden == ["010", "110"]
    assert ("101", "111") not in slow_forcing(shells.replace(max_load=2.5)).graph.edges
    assert "101" in slow_forcing(shells.replace(travel=[0, 0.08])).garden_of_eden


def test_slow_forcing_writes_nothing_into_inner_masses(cli):
    assert slow_forcing(example("mass_in_mass")).graph.number_of_edges() == 0
    assert "writes nothing" in cli(f"graph --chain {EXAMPLES}/mass_in_mass.toml").out
