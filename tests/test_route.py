"""Plain `train`, which finds its own way."""

import json
from itertools import pairwise
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from stable_baselines3 import TD3
from training_tools import SEED, checkpoint_often, interrupt_after, no_pictures, same  # noqa: F401

from gym_bistable import Agent, Chain, Noise, evaluate, load_agent, resume, train
from gym_bistable.training import agent_from_model
from gym_bistable.training.gradient.updates import new_layers
from gym_bistable.training.route import easing
from gym_bistable.training.route.atlas import Atlas
from gym_bistable.training.route.guides import Guides
from gym_bistable.training.route.schedule import HANDOVER, Route
from gym_bistable.training.runs.launch import training_job

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_pictures")]


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(Route, "for_chain", lambda *_, **__: Route(16, 1, 60, 50, 1e-3, 2))
    monkeypatch.setattr("gym_bistable.training.sb3.score_callback.REFILL_STEPS", 128)
    monkeypatch.setattr("gym_bistable.training.sb3.score_callback.CRITIC_UPDATES", 50)
    monkeypatch.setitem(HANDOVER, "n_timesteps", 256)


def check_mastery(cli, springs, total):
    outcome = cli(f"train --springs {springs} --eta 8 --seed {SEED} --out run --json")
    assert (outcome.status, outcome.json["held"], outcome.json["ending"]) == (0, total, "mastered")
    assert outcome.err.startswith("Route: ")
    agent = load_agent("run")
    assert evaluate(agent=agent).held == total
    seen = np.random.default_rng(0).normal(size=(20, 3 * springs))
    env = gymnasium.make("BistableChain-v0", chain=agent.chain)
    saved = agent_from_model(TD3.load("run/model.zip", env))
    assert saved.act(seen) == pytest.approx(agent.act(seen), abs=1e-6)


@pytest.mark.usefixtures("tiny")
def test_a_short_route_masters_two_heavily_damped_springs(cli, monkeypatch):
    # It held all twelve on seeds 0 to 9.
    monkeypatch.setattr(Route, "for_chain", lambda *_, **__: Route(32, 1, 300, 100, 1e-3, 5))
    check_mastery(cli, 2, 12)


@pytest.mark.long
def test_it_masters_a_chain_on_which_td3_alone_fails(cli):
    check_mastery(cli, 3, 56)


@pytest.mark.usefixtures("tiny", "checkpoint_often")
@pytest.mark.parametrize(("rungs", "calls"), [((), 90), ((3.0, 2.0), 130)])
def test_an_interrupted_route_ends_as_an_unbroken_one_does(monkeypatch, rungs, calls):
    monkeypatch.setattr(Route, "for_chain", lambda *_, **__: Route(16, 1, 60, 50, 1e-3, 2, rungs))
    monkeypatch.setattr("gym_bistable.training.route.schedule._EASY_ROUNDS", 1)
    chain = Chain.standard(2).replace(velocity_tolerance=0.002)
    noise = Noise(1e-3, spread=0.02, delay=1, positions_only=True)
    whole = train(chain, "whole", seed=SEED, noise=noise)
    with pytest.raises(KeyboardInterrupt):  # in the second leg of updates
        train(chain, "broken", seed=SEED, noise=noise, progress=interrupt_after(calls))
    assert Path("broken/checkpoint.npz").exists()
    assert json.loads(Path("broken/settings.json").read_text())["settings"]["delay"] == 1
    assert same(resume("broken")[0], whole)


@pytest.mark.usefixtures("tiny")
def test_a_spent_budget_is_reported(cli):
    outcome = cli(f"train --springs 2 --max-steps 6 --seed {SEED}")
    assert (outcome.status, "The budget is spent" in outcome.err) == (1, True)


@pytest.mark.parametrize(
    "asked", [{"method": "td3"}, {"timesteps": 500}, {"env_id": "BistableChainPaper-v0"}]
)
def test_a_method_or_a_budget_is_taken_as_it_is(asked):
    assert (training_job().method, training_job(**asked).method) == ("route", "td3")


@pytest.mark.parametrize("share", [0, 0.01, 0.12, 0.9, 4])
def test_the_rungs_fall_in_small_steps_to_the_chain_s_own_damping(share):
    chain = Chain.standard(5)
    chain = chain.replace(eta=share * chain.natural_damping)
    rungs = easing.rungs(chain)
    assert (rungs[0] > 0.8 * chain.natural_damping, rungs[-1]) == (True, chain.eta)
    assert all(
        1 < high / low < 1.6 for high, low in pairwise(rungs[: None if share > 0.05 else -1])
    )


def test_a_policy_gives_the_same_commands_when_carried_from_the_easier_chain():
    random, chain = np.random.default_rng(SEED), Chain().replace(dt=0.02, velocity_tolerance=1e-3)
    easy, layers = easing.eased(chain, 3.0), new_layers([9, 16, 1], random, 0.5)
    assert (easy.dt > chain.dt, easy.velocity_tolerance > chain.velocity_tolerance) == (True, True)
    before = Agent(easy, layers, "silu")
    after = Agent(chain, easing.carried(layers, easy, chain), "silu")
    for deformations, velocities in random.normal(0, 0.02, (10, 2, 3)):
        wanted = before.command(deformations, velocities, "010")
        assert after.command(deformations, velocities, "010") == pytest.approx(wanted, abs=1e-5)


def test_a_guide_s_feedback_bears_noise_that_its_path_alone_does_not():
    atlas, random = Atlas(Chain()), np.random.default_rng(SEED)
    atlas.search([("111", "010"), ("000", "110"), ("010", "101")], random)
    guides = Guides.along(Chain(), list(atlas.paths.items()))
    guided = guides.sturdiness(0.15, random).mean()
    guides.gains[:] = 0
    assert guided > 0.2 + guides.sturdiness(0.15, random).mean()
