"""Plain `train`, and its settings."""

import json
import shutil
from itertools import pairwise
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import yaml
from paths import DATA
from stable_baselines3 import TD3
from training_tools import SEED, checkpoint_often, interrupt_after, no_pictures, same  # noqa: F401

from gym_bistable import Agent, Chain, InputError, Noise, evaluate, load_agent, resume, train
from gym_bistable.api.jobs import training_job
from gym_bistable.training import agent_from_model, curriculum
from gym_bistable.training.mlp import new_layers
from gym_bistable.training.pipeline.demonstrations import Library
from gym_bistable.training.pipeline.lqr import References, feedback_gains
from gym_bistable.training.pipeline.settings import FILE, pipeline_for

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_pictures")]


@pytest.fixture
def tiny(monkeypatch):
    """Writes a file of small settings, and returns its name."""
    monkeypatch.setattr("gym_bistable.training.sb3.scoring.score_callback.REFILL_STEPS", 128)
    monkeypatch.setattr("gym_bistable.training.sb3.scoring.score_callback.CRITIC_UPDATES", 50)

    def write(**changes):
        own = {"net_arch": [16] * 3, "tries": 1, "cloning_updates": 60, "updates": 50, "rounds": 2}
        own |= {"td3": {"n_timesteps": 256, "buffer_size": 1000}, "most_slowness": 1, **changes}
        Path("tiny.yml").write_text(yaml.safe_dump({"pipeline": own}))
        return "tiny.yml"

    return write


def check_mastery(cli, springs, total, more=""):
    outcome = cli(f"train --springs {springs} --eta 8 --seed {SEED} --out run --json {more}")
    assert (outcome.status, outcome.json["held"], outcome.json["ending"]) == (0, total, "mastered")
    assert outcome.err.startswith("Pipeline: ")
    agent = load_agent("run")
    assert evaluate(agent=agent).held == total
    seen = np.random.default_rng(0).normal(size=(20, 3 * springs))
    env = gymnasium.make("BistableChain-v0", chain=agent.chain)
    saved = agent_from_model(TD3.load("run/model.zip", env))
    assert saved.act(seen) == pytest.approx(agent.act(seen), abs=1e-6)


def test_a_short_pipeline_masters_two_heavily_damped_springs(cli, tiny):
    file = tiny(net_arch=[32] * 3, cloning_updates=300, updates=100, rounds=5)
    check_mastery(cli, 2, 12, f"--hyperparams {file}")


@pytest.mark.long
def test_it_masters_three_heavily_damped_springs(cli):
    check_mastery(cli, 3, 56)


@pytest.mark.usefixtures("checkpoint_often")
@pytest.mark.parametrize(
    ("eased", "calls"), [(False, 90), pytest.param(True, 70, marks=pytest.mark.long)]
)
def test_an_interrupted_pipeline_ends_as_an_unbroken_one_does(tiny, eased, calls):
    file = tiny(curriculum=eased, first_damping=1.3, easy_rounds=1, easy_updates=50)
    chain = Chain.standard(2).replace(velocity_tolerance=0.002)
    noise = Noise(1e-3, spread=0.02, delay=1, positions_only=True)
    options = {"seed": SEED, "noise": noise, "hyperparams": file}
    whole = train(chain, "whole", **options)
    with pytest.raises(KeyboardInterrupt):  # in the second phase of updates
        train(chain, "broken", progress=interrupt_after(calls), **options)
    Path(file).unlink()
    assert Path("broken/checkpoint.npz").exists()
    assert json.loads(Path("broken/settings.json").read_text())["settings"]["delay"] == 1
    assert same(resume("broken")[0], whole)


def test_a_spent_budget_is_reported(cli, tiny):
    outcome = cli(f"train --springs 2 --max-steps 6 --seed {SEED} --hyperparams {tiny()}")
    assert (outcome.status, "The budget is spent" in outcome.err) == (1, True)
    assert "needs more than 6 steps" in outcome.err


@pytest.mark.parametrize(
    "asked", [{"method": "td3"}, {"timesteps": 500}, {"env_id": "BistableChainPaper-v0"}]
)
def test_a_method_or_a_budget_is_taken_as_it_is(asked):
    assert (training_job().method, training_job(**asked).method) == ("route", "td3")


def test_a_file_overrules_the_section_that_it_is_laid_over():
    Path("own.yml").write_text("pipeline: {updates: 7}\nrig: {updates: 9}")
    assert training_job(Chain.standard(5), hyperparams="own.yml").pipeline_settings["updates"] == 7
    assert (
        training_job(env_id="BistableShells-v0", hyperparams="own.yml").pipeline_settings["updates"]
        == 9
    )
    assert training_job(Chain.standard(5), hyperparams=FILE) == training_job(
        Chain.standard(5), method="pipeline"
    )
    with pytest.raises(InputError, match="give no method"):
        training_job(hyperparams="own.yml", timesteps=5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pipeline: {update: 7}", "'update'"),
        ("pipeline: {}\nrigs: {}", "'rigs'"),
        ("rig: {rounds: 0}", "rounds"),
        ("pipeline: {thrust: 2}", "share"),
        ("pipeline: {net_arch: 64}", "net_arch"),
        ("pipeline: 3", "section"),
    ],
)
def test_a_wrong_setting_is_named(text, cause):
    Path("own.yml").write_text(text)
    with pytest.raises(InputError, match=f"own.yml.*{cause}"):
        train(hyperparams="own.yml")


def test_the_regulator_bears_noise_that_its_path_alone_does_not():
    chain, library, random = Chain(), Library(), np.random.default_rng(SEED)
    s = pipeline_for(chain)
    library.improve(chain, [("111", "010"), ("000", "110"), ("010", "101")], s, random)
    paths = References(chain, [*library.paths.items()], s.tail)
    assert 0.9 * s.thrust < np.abs(paths.actions).max() <= s.thrust
    gains = feedback_gains(paths, s)
    closed, open_loop = (paths.survival(x, 0.15, random).mean() for x in (gains, 0 * gains))
    assert closed > 0.2 + open_loop


def test_only_a_chain_that_rings_gets_gentle_paths():
    chain = Chain(eta=0.2, velocity_tolerance=0.001)
    switching = max(abs(part.switching_fields).max() for part in chain.parts)
    assert pipeline_for(chain).thrust * chain.max_force == pytest.approx(35 * switching)
    for other in (Chain(eta=0.2), chain.replace(eta=2)):
        assert pipeline_for(other).thrust == 0.92


@pytest.mark.parametrize("share", [0, 0.01, 0.12, 0.9, 4])
def test_the_rungs_fall_in_small_steps_to_the_chain_s_own_damping(share):
    chain = Chain.standard(5)
    chain = chain.replace(eta=share * chain.natural_damping)
    rungs = curriculum.falling_rungs(chain, 0.95)
    assert (rungs[0] > 0.8 * chain.natural_damping, rungs[-1]) == (True, chain.eta)
    assert all(low < high for high, low in pairwise(rungs))
    assert all(high / low < 1.7 for high, low in pairwise(rungs) if low > 0.2)


def test_a_policy_gives_the_same_commands_when_carried_from_the_easier_chain():
    random, chain = np.random.default_rng(SEED), Chain().replace(dt=0.02, velocity_tolerance=1e-3)
    easy, layers = curriculum.eased(chain, 3.0, 3.0), new_layers([9, 16, 1], random, 0.5)
    assert (easy.dt > chain.dt, easy.velocity_tolerance > chain.velocity_tolerance) == (True, True)
    before = Agent(easy, layers, "silu")
    after = Agent(chain, curriculum.carried(layers, easy, chain), "silu")
    for deformations, velocities in random.normal(0, 0.02, (10, 2, 3)):
        wanted = before.command(deformations, velocities, "010")
        assert after.command(deformations, velocities, "010") == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "method"),
    [
        ({"chain": Chain.standard(4)}, "route"),
        ({"chain": Chain.standard(5)}, "td3"),
        ({"chain": Chain.standard(5).replace(eta=0.2)}, "td3"),
        ({"chain": Chain.standard(5).replace(eta=10)}, "route"),
        ({"chain": Chain.standard(5).replace(dt=0.05)}, "route"),
        ({"chain": Chain.standard(5), "method": "pipeline"}, "route"),
        ({"env_id": "BistableTable-v0"}, "route"),
        ({"env_id": "BistableChain8-v0"}, "td3"),
    ],
)
def test_plain_train_gives_long_chains_to_td3_unless_they_are_slow(arguments, method):
    assert training_job(**arguments).method == method


def test_a_curriculum_of_release_three_goes_on_from_its_checkpoint():
    shutil.copytree(DATA / "format3-curriculum", "run")
    reports = []

    def stop_after_two_updates(done, total, note):
        reports.append((done, note))
        if len(reports) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resume("run", stop_after_two_updates)
    assert [done for done, _ in reports] == [5, 6, 7]
    assert "on an easier chain" in reports[-1][1]
