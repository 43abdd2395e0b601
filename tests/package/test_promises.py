"""What a release offered to programs is still there, and what it stored still opens."""

import pickle
import pkgutil

import gymnasium
import numpy as np
import pytest
import surface
from paths import DATA
from stable_baselines3 import TD3
from stable_baselines3.common.monitor import ResultsWriter, load_results

from gym_bistable import Chain, Noise, evaluate
from gym_bistable.training import BatchedVecEnv, TransferCallback

PICKLES = sorted((DATA / "pickles").iterdir())
SLOW = ("measuring", "learning", "exporting")


@pytest.mark.parametrize(
    "section",
    [pytest.param(x, marks=[pytest.mark.slow] if x in SLOW else []) for x in surface.SECTIONS],
)
def test_nothing_that_a_release_offered_is_gone(section):
    promised = [entry for entry in surface.released() if entry[0] == section]
    assert promised
    surface.SECTIONS[section](today := surface.Surface(promised))
    gone = [(x, surface.lacking(x, words, today.get(x))) for _, x, words in promised]
    assert [f"{subject}: {', '.join(words)}" for subject, words in gone if words] == []


@pytest.mark.parametrize(
    ("offered", "fault"),
    [
        ("a b= new= * c= other=", None),
        ("a= b= c=", None),
        ("a new= b= * c=", "b in place 2"),
        ("a * b= c=", "b in place 2"),
        ("a b=", "c"),
        ("a b * c=", "a default for b"),
        ("a b= * c= new", "a default for new"),
    ],
)
def test_a_signature_may_only_grow(offered, fault):
    found = surface.lacking("arguments of f", ["a", "b=", "*", "c="], offered.split())
    assert found == ([fault] if fault else [])


def test_members_of_the_first_release():
    chain = Chain(delta0=[0.05, 0.04], delta1=[0.03, 0.02], mass=4, eta=3, stiffness=80)
    assert chain.springs == (0, 1)
    assert chain.parameters.tolist() == [80, 80, 0.05, 0.04, 0.03, 0.02, 0.25, 0.25, 3, 3]
    assert not hasattr(chain.replace(friction=0.1), "parameters")

    ladder, envs = TransferCallback([2], verbose=0), BatchedVecEnv(2, max_steps=3)
    envs.results_writer = ResultsWriter("all", {"t_start": 0})
    TD3("MlpPolicy", envs, buffer_size=9).learn(6, ladder)
    envs.close()
    assert load_results(".")["l"].tolist() == [3, 3]
    assert ladder.records == [ladder.record]
    assert ladder.record.curve == ladder.stages[0].curve


@pytest.mark.parametrize(
    "name",
    [
        # In an environment's spec, as Minari stores it.
        "envs.single:BistableChainEnv",
        "envs.vector:BistableChainVectorEnv",
        "envs.goal:BistableChainGoalEnv",
        # In a model's zip, and in what its policy's `save` writes.
        "training.sb3.goal_policy:GoalOffsetPolicy",
        "training.sb3.goal_policy:GoalOffset",
        # In a zoo run's args.yml. Its config.yml has only public names.
        "training.recipes:hyperparams",
        # In a pickled chain, beside those of the chains below.
        "physics.laws:Curve",
        "physics.uncertainty:Errors",
    ],
)
def test_a_name_in_a_stored_file_resolves(name):
    assert pkgutil.resolve_name(f"gym_bistable.{name}")


def motion(env):
    env.reset(seed=0, options={"start": "000", "target": "111"})
    return np.array([env.step([0.3])[0] for _ in range(5)])


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.stem)
def test_what_a_release_pickled_still_works(path):
    """Each file holds what that release made of the expressions on the right."""
    old = pickle.loads(path.read_bytes())
    assert (old["chain"], old["noise"]) == (Chain(eta=3), Noise(spread=0.1))
    assert old["chain"].replace(mass=2) == Chain(eta=3, mass=2)
    assert old["score"].summary() == evaluate(sample=1).summary()
    assert old["agent"].act(np.full((1, 9), 0.1)) == pytest.approx(np.tanh(0.9))
    expected = motion(gymnasium.make("BistableChain-v0", eta=3))
    assert motion(gymnasium.make(old["spec"])) == pytest.approx(expected)
    if "rig" in old:
        expected = motion(gymnasium.make("BistableMassInMass-v0"))
        env = gymnasium.make("BistableMassInMass-v0", chain=old["rig"])
        assert motion(env) == pytest.approx(expected)
