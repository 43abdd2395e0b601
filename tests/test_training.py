import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import TD3

from gym_bistable import Chain, InputError, load_agent, resume, shipped_agent, train, transfer
from gym_bistable.training.recipes import TD3_FILE, load_recipe
from gym_bistable.training.runs import folder as run_folder

pytestmark = pytest.mark.slow

DATA = Path(__file__).parent / "data"


def same(one, other):
    def essence(stage):
        curve = [{**row, "seconds": 0} for row in stage.curve]
        return curve, [weight.tobytes() for weight, _ in stage.agent.actor]

    return essence(one) == essence(other)


def interrupt_after(calls):
    countdown = iter(range(calls, -1, -1))

    def progress(*_):
        if next(countdown) == 0:
            raise KeyboardInterrupt

    return progress


@pytest.fixture
def checkpoint_often(monkeypatch):
    calls = iter(range(1, 10**9))
    monkeypatch.setattr(run_folder.RunFolder, "checkpoint_due", lambda self: next(calls) % 70 == 0)


def test_the_default_run_learns_and_leaves_its_folder(cli):
    outcome = cli("train --out run --tensorboard --json")
    result = outcome.json
    assert (outcome.status, result["solved"], result["held"], result["total"]) == (0, 56, 56, 56)
    assert result["mean_steps"] <= 45
    assert (result["timesteps"], result["agent"]) == (600_000, "run/agent.npz")
    assert cli("evaluate --agent run --json").json["transitions"] == result["transitions"]

    curve = np.genfromtxt("run/curve.csv", delimiter=",", names=True)
    assert curve["held"][0] < 20
    assert result["mean_steps"] == curve["mean_steps"][curve["held"] == 56].min()
    stored = json.loads(Path("run/settings.json").read_text())
    assert (stored["seed"], stored["settings"]["eta"]) == (0, 2)
    assert "torch" in stored["versions"]
    assert stored["recipe"] == load_recipe("BistableChain-v0")[1]
    assert Path("run/curve.png").exists()
    assert list(Path("run/tensorboard").glob("events*"))
    observations = np.random.default_rng(0).normal(size=(9, 9))
    expected = TD3.load("run/model.zip").predict(observations)[0][:, 0]
    assert load_agent("run").act(observations) == pytest.approx(expected, abs=1e-4)
    assert cli("train --out run --resume --json").json == result


def test_one_seed_gives_one_result_interrupted_or_not(checkpoint_often):
    whole = train(out="whole", timesteps=22_000, seed=4)
    assert not same(whole, train(out="other", timesteps=22_000, seed=5))
    with pytest.raises(KeyboardInterrupt):
        train(out="cut", timesteps=22_000, seed=4, progress=interrupt_after(250))
    assert load_agent("cut").chain == Chain()
    steps = []
    assert same(resume("cut", lambda done, *_: steps.append(done))[0], whole)
    assert steps[0] > 10_000


def test_a_ladder_resumes_exactly(checkpoint_often):
    ladder = {"etas": [3, 4], "budget": 14_000, "min_steps": 14_000}
    whole = transfer(out="whole", **ladder)
    with pytest.raises(KeyboardInterrupt):
        transfer(out="cut", progress=interrupt_after(170), **ladder)
    assert Path("cut/eta_3/result.json").exists()
    assert list(map(same, resume("cut"), whole)) == [True, True]


def test_a_killed_run_goes_on(cli, refused):
    code = (
        "from gym_bistable.training.runs import folder; folder.CHECKPOINT_SECONDS = 0.5; "
        "from gym_bistable.cli.main import main; main()"
    )
    line = "train --out run --timesteps 60000 --eta 3"
    with subprocess.Popen([sys.executable, "-c", code, *line.split()]) as process:
        while not Path("run/agent.npz").exists():
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(signal.SIGSTOP)
        try:
            refused("train --out run --resume", "running job")
        finally:
            process.kill()
    refused(line, "already in use", "--resume")
    refused("train --out run --resume --eta 4", "another chain")
    refused("train --out run --resume --seed 9", "seed 0")
    refused("transfer --out run --resume", "not a run of")
    assert cli(f"{line} --resume --json").json["timesteps"] == 60032
    assert not Path("run/checkpoint.npz").exists()


def test_runs_of_format_1_resume():
    for name in ("finished", "interrupted"):
        shutil.copytree(DATA / "format1" / name, name)
        steps = []
        (stage,) = resume(name, lambda done, *_, steps=steps: steps.append(done))
        assert stage.timesteps == 400
        assert steps == [] if name == "finished" else steps[0] > 0


@pytest.mark.parametrize("critics", [True, False])
def test_a_warm_start_keeps_what_the_agent_knew(critics):
    agent = shipped_agent(Chain())
    if not critics:
        agent = type(agent)(agent.chain, agent.actor, agent.activation)
    stage = train(Chain(mass=1.1), "run", start=agent, timesteps=40_000)
    assert stage.agent.chain == Chain(mass=1.1)
    assert stage.curve[-1]["held"] >= 50  # a new agent holds about 20 by now


def test_the_papers_recipe_is_the_papers():
    _, recipe = load_recipe("BistableChainPaper-v0")
    expected = {
        "learning_rate": 0.001,
        "batch_size": 100,
        "gamma": 0.99,
        "noise_std": 0.1,
        "learning_starts": 10_000,
    }
    assert recipe.items() >= expected.items()
    stage = train(out="run", env_id="BistableChainPaper-v0", timesteps=10_020)
    assert (stage.agent.observation, stage.agent.activation) == ("paper", "relu")
    assert [len(bias) for _, bias in stage.agent.actor] == [400, 300, 1]


def test_a_users_recipe_with_yamls_traps():
    text = "BistableChain-v0:\n  policy: MlpPolicy\n  n_timesteps: 1e2\n  learning_rate: 1e-3\n"
    Path("mine.yml").write_text(text + "  env_kwargs: {eta: 5}\n", encoding="utf-16")
    stage = train(out="run", hyperparams="mine.yml")
    assert (stage.timesteps, stage.eta) == (100, 5)


@pytest.mark.parametrize(
    ("line", "cause"), [("gama: 0.9", "gama"), ("normalize: true", "normalize")]
)
def test_a_bad_recipe_leaves_the_folder_free(line, cause):
    Path("mine.yml").write_text(TD3_FILE.read_text().replace("  tau: 0.05", f"  {line}"))
    with pytest.raises(InputError, match=cause):
        train(out="run", hyperparams="mine.yml")
    run_folder.RunFolder("run").check_unused()


@pytest.mark.parametrize(
    ("options", "advice"),
    [("", "--seed"), ("--eta 8", "--eta 2.1"), ("--springs 5", "--method gradient")],
)
def test_a_run_that_falls_short_says_what_to_try(cli, options, advice):
    outcome = cli(f"train --timesteps 100 {options}")
    assert outcome.status == 1
    assert advice in outcome.err.splitlines()[-1]
