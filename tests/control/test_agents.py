import gymnasium as gym
import numpy as np
import pytest
import reference
from rig_tools import example

from gym_bistable import (
    Cell,
    Chain,
    InputError,
    Noise,
    bench_test,
    evaluate,
    load_agent,
    shipped_agent,
    write,
)
from gym_bistable.control.agent_file import SHIPPED

# The mean steps of the agents that the paper's authors published, by (springs, eta).
AUTHORS = {(3, 0): 82.4, (3, 1): 58.1, (3, 2): 46.7, (3, 4): 47.1, (3, 6): 69.0, (3, 10): 94.7}


@pytest.mark.parametrize(("springs", "eta"), AUTHORS)
def test_shipped_agents_beat_the_authors(springs, eta):
    score = evaluate(Chain.standard(springs, eta=eta), method="agent")
    assert score.solved == score.held == 56
    assert score.mean_steps < AUTHORS[springs, eta]
    assert all(reference.writes_and_holds(protocol) for protocol in score.transitions[::11])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("springs", "held"), [(4, 240), (5, 982), pytest.param(6, 0.99 * 4032, marks=pytest.mark.long)]
)
def test_shipped_agents_write_long_chains(springs, held):
    score = evaluate(Chain.standard(springs), method="agent")
    assert score.held >= held
    assert springs > 4 or score.mean_steps <= 55


def test_the_shipped_agent_bears_a_real_bench():
    agent = shipped_agent(Chain())
    result = bench_test(
        evaluate(agent=agent).transitions, 100, Noise(1e-3, 2e-3, 0.02, 0.05), agent
    )
    assert (result.trials, result.share >= 0.99) == (5600, True)


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.npz")), ids=lambda path: path.stem)
def test_a_shipped_agent_is_small_and_says_how_it_was_made(path):
    agent = load_agent(path)
    for found in (agent, shipped_agent(agent.chain)):
        assert found.about["command"].startswith(("gym-bistable tra", "python -m rl_zoo3.train"))
    assert path.stat().st_size < 600_000


def test_one_write_a_batch_and_the_environment_agree():
    agent = shipped_agent(Chain())
    alone, (batched,) = agent.write("111", "010"), agent.write_all([("111", "010")])
    assert alone.forces == pytest.approx(batched.forces, abs=1e-5)
    env = gym.make("BistableChain-v0")
    observation, _ = env.reset(options={"start": "111", "target": "010"})
    for force in batched.forces:
        assert agent.act(observation) == pytest.approx(force)
        observation, _, terminated, _, _ = env.step([force])
    assert terminated


def test_a_shipped_agent_serves_only_its_own_chain():
    assert write("111", "010", Chain(max_steps=150, substeps=20)).method == "agent"
    for other in (Chain(mass=1.01), Chain(eta=2.0000001), Chain(position_tolerance=0.004)):
        assert write("111", "010", other, effort=0.1).method == "planner"
    for other in (Chain(mass=1.31), Chain(eta=10.0000001), Chain(position_tolerance=0.004)):
        with pytest.raises(InputError, match="3 springs at eta"):
            write("111", "010", other, method="agent")


def test_the_planner_steps_in_where_the_shipped_agent_fails():
    hurried = Chain(max_steps=write("111", "010").steps - 1)
    assert not write("111", "010", hurried, method="agent").success
    protocol = write("111", "010", hurried)
    assert (protocol.method, protocol.holds) == ("planner", True)


@pytest.mark.parametrize("deformations", [[0, 0], [0, 0, np.nan]])
def test_a_bad_measurement_gives_no_force(deformations):
    with pytest.raises(InputError, match=r"3 deformations|not finite"):
        shipped_agent(Chain()).force(deformations, [0, 0, 0], "010")


@pytest.mark.slow
def test_writing_needs_no_torch(python):
    code = (
        "import sys, gym_bistable; gym_bistable.write('111', '010'); "
        "print(*{'torch', 'matplotlib'} & {*sys.modules})"
    )
    assert python("-c", code).split() == []


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["shells", "mass_in_mass", "table"])
def test_the_rigs_agents_keep_every_limit(rig):
    assert evaluate(example(rig), method="agent").held == 56
    with pytest.raises(InputError, match="no shipped agent"):
        shipped_agent(example(rig).replace(mass=0.101))


def test_a_chain_of_the_varied_family_gets_that_agent_and_no_other_chain_does(cli, refused):
    cells = [
        Cell(delta0=0.055, delta1=0.045, mass=1.2, stiffness=70),
        Cell(delta0=0.035, delta1=0.022, mass=0.8),
        Cell(delta0=0.03, delta1=0.05),
    ]
    for chain in (Chain(eta=3.3), Chain(cells=cells, eta=1.5)):
        assert evaluate(chain, method="agent").held >= 54
    assert cli("write 111 010 --eta 2.5 --method agent --json").json["method"] == "agent"
    for key in ({"eta": 7}, {"mass": 2}, {"max_force": 2}, {"dt": 0.05}, {"friction": 0.01}):
        with pytest.raises(InputError, match="no shipped agent"):
            shipped_agent(Chain(eta=3.3).replace(**key))
