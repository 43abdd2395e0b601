"""Files of every released format still open."""

import json

import numpy as np
import pytest
from paths import DATA

from gym_bistable import (
    Chain,
    evaluate,
    load_agent,
    load_chain,
    replay,
)


def test_files_of_format_1_open():
    """These files are as a release wrote them. Never regenerate them."""
    folder = DATA / "format1"
    chain = load_chain(folder / "chain.toml")
    assert chain == Chain(eta=0.5)
    result = replay(folder / "protocol.csv", "111", chain)
    assert (result.state, result.holds) == ("010", True)
    stored = json.loads((folder / "finished" / "result.json").read_text())
    score = evaluate(agent=folder / "finished")
    assert (score.held, score.mean_steps) == (stored["held"], pytest.approx(stored["mean_steps"]))


def test_files_of_format_2_open():
    """These files are as a release wrote them. Never regenerate them."""
    folder = DATA / "format2"
    chain = load_chain(folder / "chain.toml")
    assert (chain.lag, chain.parts[1].mass, len(chain.errors.names)) == (0.00471559, 0.0957755, 14)
    result = replay(folder / "protocol.csv", "000", chain)
    assert (result.state, result.holds, result.breach) == ("001", True, None)
    agent = load_agent(folder / "finished")
    assert agent.chain.max_acceleration == 50
    assert agent.act(np.linspace(-1, 1, 9)) == pytest.approx(0.43433, abs=1e-4)


def test_files_of_format_3_open():
    folder = DATA / "format3"
    chain = load_chain(folder / "chain.toml")
    assert (chain.format, "below_bend_2" in chain.errors.names, bool(chain.home_offset)) == (
        3,
        1,
        1,
    )
    agent = load_agent(folder / "agent.npz")
    assert (agent.chain.layout, agent.chain.magnets.exponent) == ("lattice", 3.2744)


def test_an_agent_of_format_4_opens():
    agent = load_agent(DATA / "format4/agent.npz")
    assert agent.observation == "multiscale"
    relative_observation = [0.1, -0.2, 0.3, 0.05, -0.1, 0.2, 1, -1, 1]
    assert agent.act(relative_observation) == pytest.approx(0.09041, abs=1e-4)
