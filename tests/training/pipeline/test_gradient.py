from pathlib import Path

import numpy as np
import pytest
from training_tools import SEED, checkpoint_often, interrupt_after, same  # noqa: F401

from gym_bistable import Chain, InputError, Noise, resume, shipped_agent, train
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.settings import Settings
from gym_bistable.training import mlp
from gym_bistable.training.pipeline.backprop import Cost, Tape
from gym_bistable.training.recipes import FOLDER


def test_the_gradient_is_the_costs():
    net = mlp.flatten(shipped_agent(Chain()).actor, "silu")
    net[0][:] *= 0.5
    batch = Batch(Settings(Chain(max_force=0.7), noise=Noise(spread=0.1)), 16)
    cost = Cost(np.array([3.0, 2.0, 1.0]), 0.5, 0.05, 1.0, np.inf, 1.0, 0.85, 1.0)

    def run(substeps=10):
        batch.seed(0)
        tape = Tape(net, batch, 20, substeps)
        tape.roll(batch.reset(), 20)
        return tape.gradient(cost, np.outer(np.linspace(0, 0.1, 20), np.ones(16)))

    gradient, centre = run()[1], net[0].copy()
    assert np.linalg.norm(run(3)[1] - gradient) < 1e-3 * np.linalg.norm(gradient)
    for part in np.array_split(np.arange(len(centre)), 3):
        step = np.zeros_like(gradient)
        step[part] = 1e-3 * gradient[part] / np.linalg.norm(gradient[part])
        net[0][:] = centre + step
        above = run()[0]
        net[0][:] = centre - step
        assert (above - run()[0]) / 2 == pytest.approx(gradient @ step, rel=1e-2)


@pytest.mark.slow
def test_the_command_reports_a_budget_that_was_too_small(cli):
    """That the whole budget learns is the test of examples/train.py."""
    outcome = cli(f"train --method gradient --timesteps 5000 --out run --seed {SEED} --json")
    assert (outcome.status, outcome.json["ending"], outcome.json["total"]) == (1, "budget", 56)


@pytest.mark.usefixtures("checkpoint_often")
def test_one_seed_gives_one_result_interrupted_or_not():
    options = {
        "chain": Chain(max_steps=30),
        "method": "gradient",
        "timesteps": 80_000,
        "seed": SEED,
    }
    whole = train(out="whole", **options)
    with pytest.raises(KeyboardInterrupt):
        train(out="cut", progress=interrupt_after(65), **options)
    assert Path("cut/checkpoint.npz").exists()
    assert same(resume("cut")[0], whole)


def test_a_recipe_for_td3_is_refused():
    with pytest.raises(InputError, match="a gradient recipe has the keys"):
        train(out="run", method="gradient", hyperparams=FOLDER / "td3.yml")
