"""A run that was stopped ends as an unbroken one would have."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from paths import DATA
from training_tools import SEED, checkpoint_often, interrupt_after, no_pictures, same, small_recipe  # noqa: F401

from gym_bistable import Chain, InputError, load_agent, resume, shipped_agent, train, transfer
from gym_bistable.training.sb3.scoring import score_callback

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_pictures", "checkpoint_often")]


RECIPES = {
    "shipped": {},
    "SOAP": {
        "policy_kwargs": "dict(net_arch=[8], optimizer_kwargs=dict(basis_interval=20), "
        "optimizer_class=get_class_by_name('gym_bistable.training.SOAP'))"
    },
    "a full buffer": {"buffer_size": 120},
    "Ornstein-Uhlenbeck": {"noise_type": "ornstein-uhlenbeck"},
    "optimize_memory_usage": {
        "optimize_memory_usage": True,
        "replay_buffer_kwargs": "dict(handle_timeout_termination=False)",
        "n_steps": 1,
    },
    "wrappers with state": {
        "env_wrapper": [
            "toy_wrappers.Tiring",
            {"gymnasium.wrappers.TimeLimit": {"max_episode_steps": 13}},
        ]
    },
    "a callback with state": {"callback": "toy_wrappers.Anneal"},
    "a noisy bench": {"env_kwargs": {"max_steps": 20, "position_noise": 1e-4, "spread": 0.05}},
    "many chains": {"env_kwargs": {"max_steps": 20, "vary": {"delta0_1": [0.04, 0.06]}}},
    "one environment": {"n_envs": 1, "n_timesteps": 100, "learning_starts": 50, "callback": None},
}


@pytest.fixture(autouse=True)
def short_refill(monkeypatch):
    monkeypatch.setattr(score_callback, "REFILL_STEPS", 40)


def interrupted(**options):
    with pytest.raises(KeyboardInterrupt):
        train(out="cut", seed=SEED, progress=interrupt_after(80), **options)
    return Path("cut/checkpoint.npz")


@pytest.mark.filterwarnings("ignore:using SB3's own", "ignore:Restart does nothing")
@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.filterwarnings("ignore:the copies will step one by one")
def test_one_seed_gives_one_result_interrupted_or_not(name):
    recipe = small_recipe(**RECIPES[name])
    interrupted(hyperparams=recipe)
    steps = []
    (resumed,) = resume("cut", lambda done, *_: steps.append(done))
    assert steps[0] > resumed.timesteps / 2
    assert same(resumed, train(out="whole", hyperparams=recipe, seed=SEED))


def test_another_seed_gives_another_result():
    one, other = (train(hyperparams=small_recipe(), seed=SEED + i) for i in (0, 1))
    assert not same(one, other)


@pytest.mark.filterwarnings("ignore:the recipe's net_arch")
def test_a_ladder_resumes_exactly():
    ladder = {"etas": [3, 4], "budget": 300, "min_steps": 300, "seed": SEED}
    ladder["hyperparams"] = small_recipe()
    with pytest.raises(KeyboardInterrupt):
        transfer(out="cut", progress=interrupt_after(85), **ladder)
    assert Path("cut/eta_3/result.json").exists()
    steps = []
    resumed = resume("cut", lambda rung, *_: steps.append(rung))
    assert steps[0] == 1
    assert list(map(same, resumed, transfer(out="whole", **ladder))) == [True, True]


@pytest.mark.long
def test_a_killed_run_goes_on(cli, refused):
    # It hangs after its one checkpoint, however slow or fast the machine is.
    code = """
import itertools, time
from gym_bistable.cli.main import main
from gym_bistable.training.runs.folder import RunFolder
calls = itertools.count()
RunFolder.checkpoint_due = lambda self: time.sleep(600) if (n := next(calls)) > 50 else n == 50
main()
"""
    line = f"train --out run --hyperparams {small_recipe()} --eta 3"
    with subprocess.Popen([sys.executable, "-c", code, *line.split()]) as process:
        try:
            while not Path("run/checkpoint.npz").exists():
                assert process.poll() is None
                time.sleep(0.05)
            refused("train --out run --resume", "running job")
        finally:
            process.kill()
    refused(line, "already in use", "--resume")
    refused("train --out run --resume --eta 4", "another chain")
    refused("train --out run --resume --seed 9", "seed 0")
    refused("transfer --out run --resume", "not a run of")
    assert cli(f"{line} --resume --json").json["timesteps"] == 400
    assert not Path("run/checkpoint.npz").exists()


def rewrite(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    change(arrays)
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-40]),
        lambda path: rewrite(path, lambda x: x.pop("buffer.rewards")),
        lambda path: rewrite(path, lambda x: x.pop("policy.actor.mu.0.bias")),
        lambda path: rewrite(
            path, lambda x: x.update(header='{"kind": "checkpoint", "format": 1}')
        ),
    ],
)
def test_a_damaged_checkpoint_gets_advice_that_works(damage, refused):
    recipe = small_recipe(policy_kwargs=None)
    checkpoint = interrupted(hyperparams=recipe, start=shipped_agent(Chain()))
    damage(checkpoint)
    refused("train --out cut --resume", "checkpoint.npz is damaged", "Delete it", "--from cut")
    assert load_agent("cut/agent.npz").chain == Chain()
    checkpoint.unlink()
    assert resume("cut")[0].timesteps == 400


def test_a_newer_checkpoint_is_not_called_damaged():
    header = json.dumps({"kind": "checkpoint", "format": 99})
    rewrite(interrupted(hyperparams=small_recipe()), lambda x: x.update(header=header))
    with pytest.raises(InputError, match=r"upgrade gym-bistable$"):
        resume("cut")


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_pipeline_resumes(monkeypatch, version):
    monkeypatch.setattr("gym_bistable.training.sb3.scoring.score_callback.REFILL_STEPS", 128)
    shutil.copytree(DATA / f"format{version}/interrupted", "run")
    notes = []
    (stage,) = resume("run", lambda *report: notes.append(report))
    assert (notes[0][0] > 0, notes[0][2].split(":")[0]) == (True, "descending")
    assert (stage.score.total, Path("run/model.zip").exists()) == (12, True)


def test_runs_of_format_1_resume():
    for name in ("finished", "interrupted"):
        shutil.copytree(DATA / "format1" / name, name)
        steps = []
        (stage,) = resume(name, lambda done, *_, steps=steps: steps.append(done))
        assert stage.timesteps == 400
        assert steps == [] if name == "finished" else steps[0] > 0


def test_a_run_of_format_4_with_soap_resumes():
    shutil.copytree(DATA / "format4/interrupted", "run")
    steps = []
    (stage,) = resume("run", lambda done, *_: steps.append(done))
    assert steps[0] > stage.timesteps / 2
    assert (stage.timesteps, stage.agent.observation) == (400, "multiscale")
