"""TD3 with our recipe, beside stock SB3, SBX and the core's peak. Times are processor times.

    python benchmarks/learning.py [update] [step] [mastery]

SBX is measured if `sbx-rl` is installed. Under `taskset -c 0` it spends no time on extra threads.
"""

import csv
import dataclasses
import importlib.util
import statistics
import sys
import tempfile
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import peak
import torch
from mastery import seconds_to_mastery, warm_up
from stable_baselines3.common.callbacks import BaseCallback
from timing import interleaved, row, show, speed_up

from gym_bistable import Chain
from gym_bistable.api.jobs import make_job
from gym_bistable.paper.learning import PAPER_CURVE
from gym_bistable.training import SOAP, NoiseSpread
from gym_bistable.training.recipes import save_recipe
from gym_bistable.training.sb3.acceleration.compiled_steps import CompiledSteps
from gym_bistable.training.sb3.jobs.zoo_model import learn, make_model

SEEDS = range(5)
ROUNDS = 5
UPDATES = 100  # in a round, which thus has one of SOAP's eigendecompositions for the critic
SHAPES = [(64, 256), (128, 512)]  # the width of three layers, and the batch
HAS_SBX = importlib.util.find_spec("sbx") is not None

side_by_side = partial(interleaved, repeats=ROUNDS, clock=time.process_time)


def changed(job, **changes):
    """Return `job` with other hyperparameters. None removes a key."""
    recipe = {key: value for key, value in (job.recipe | changes).items() if value is not None}
    return dataclasses.replace(job, recipe=recipe)


def without(job, *words):
    """Return `job` without the callbacks whose names contain one of `words`."""
    callbacks = job.recipe["callback"] if isinstance(job.recipe["callback"], list) else []
    kept = [x for x in callbacks if not any(word in str(x) for word in words)]
    return changed(job, callback=kept)


def stock(job):
    """Return the same job on SB3's own update and its list of environments."""
    return changed(without(job, "Accelerate"), vec_env_wrapper=None)


def unscored_job(width=None, optimizer="gym_bistable.training.SOAP"):
    """Return the job for three springs without its scorings, and perhaps with other networks."""
    job = without(make_job(Chain(), 0), "TransferCallback")
    if width is None:
        return job
    networks = f"net_arch={[width] * 3}, activation_fn=nn.SiLU, n_critics=1"
    return changed(
        job, policy_kwargs=f"dict({networks}, optimizer_class=get_class_by_name({optimizer!r}))"
    )


def sbx_model(job):
    """Return SBX's TD3 with the job's settings and batched environment. It has Adam for SOAP."""
    import flax.linen
    import sbx

    ours, _ = make_model(job)
    names = (
        *("buffer_size", "learning_starts", "batch_size", "train_freq", "gradient_steps"),
        *("n_steps", "gamma", "tau", "policy_delay", "action_noise", "target_policy_noise"),
    )
    settings = {name: getattr(ours, name) for name in names}
    policy = {
        "net_arch": ours.policy.net_arch,
        "activation_fn": flax.linen.silu,
        "n_critics": ours.critic.n_critics,
    }
    model = sbx.TD3(
        "MlpPolicy", ours.env, ours.lr_schedule(1), policy_kwargs=policy, seed=0, **settings
    )
    model.set_logger(ours.logger)
    return model, [NoiseSpread(0.01)]


def with_random_steps(model, callbacks):
    """Return the model after the first, random steps, which give its buffer something to sample."""
    model.learning_starts = 10**6
    learn(model, 20_000, callbacks)
    return model


def layer_shapes(network):
    return list(pairwise([network[0].in_features, *(x.out_features for x in network[::2])]))


def operations(model, batch_size):
    """Count the floating-point operations in the matrix products that an average update needs.

    Activations, eigendecompositions and padding count as nothing.
    """

    def products(shapes):
        return batch_size * sum(inputs * outputs for inputs, outputs in shapes)

    def learning(shapes, optimizer):
        passes = 2 * products(shapes) + products(shapes[1:])
        if not isinstance(optimizer, SOAP):
            return passes
        rotations = sum((a + 1) * b * (a + 1 + b) for a, b in shapes)
        return passes + rotations * (2 + 1 / optimizer.defaults["covariance_interval"])

    actor, critic = layer_shapes(model.actor.mu), layer_shapes(model.critic.q_networks[0])
    for_critic = products(actor) + products(critic) + learning(critic, model.critic.optimizer)
    for_actor = products(critic) + products(critic[1:]) + learning(actor, model.actor.optimizer)
    return 2 * (for_critic + for_actor / model.policy_delay)


def update():
    """The gradient steps alone, with their sampling, in one call of `train`."""
    torch.set_num_threads(1)
    peaks = peak.peak_jobs()
    for width, batch_size in SHAPES:
        jobs = {"SOAP": unscored_job(width), "Adam": unscored_job(width, "torch.optim.Adam")}
        trainers, models = {}, {}
        for name, job in jobs.items():
            models[name] = with_random_steps(*make_model(job))
            trainers[f"ours {name}"] = CompiledSteps(models[name])
            trainers[f"SB3 {name}"] = with_random_steps(*make_model(job))
        if HAS_SBX:
            trainers["SBX Adam"] = with_random_steps(*sbx_model(jobs["Adam"]))
        calls = {name: partial(x.train, UPDATES, batch_size) for name, x in trainers.items()}
        seconds = side_by_side(calls | peaks)

        label = f"update of 3 x {width}, batch {batch_size}"
        for name in (x for x in trainers if not x.startswith("ours")):
            peer, optimizer = name.split()
            ours = seconds[f"ours {optimizer}"]
            yield speed_up(f"{label}, {optimizer} / {peer}", ours, seconds[name], (UPDATES,) * 2)
        for name, model in models.items():
            work = UPDATES * operations(model, batch_size), 2 * peak.OPERATIONS
            times = seconds[f"ours {name}"], peak.peak_seconds(seconds)
            yield speed_up(f"{label}, {name}: FLOP/s / the core's peak", *times, work)


class Pace(BaseCallback):
    """Measures the seconds for each environment step, between two counts of steps."""

    def __init__(self, first, last):
        super().__init__()
        self.marks, self.seen = [first, last], []

    def _on_step(self):
        if self.num_timesteps >= self.marks[len(self.seen)]:
            self.seen.append((self.num_timesteps, time.process_time()))
        return len(self.seen) < 2

    def of(self, model, callbacks):
        learn(model, 10**6, [*callbacks, self])
        steps, seconds = np.subtract(*self.seen)
        return seconds / steps


def step():
    """Whole steps of training: acting, the environments, the buffer and the updates."""
    job = unscored_job()
    makers = {"ours": partial(make_model, job), "stock SB3": partial(make_model, stock(job))}
    if HAS_SBX:
        makers["SBX with Adam, on our batch"] = partial(sbx_model, job)
    first = job.recipe["learning_starts"] + 2_000
    paces = {name: [] for name in makers}
    for _ in range(3):
        for name, make in makers.items():
            paces[name].append(Pace(first, first + 25_000).of(*make()))
    ours = paces.pop("ours")
    for name, pace in paces.items():
        yield speed_up(f"training steps of our recipe / {name}", ours, pace)


def mastery():
    """The time from nothing until three springs hold all 56 transitions."""
    job = make_job(Chain(), 0)
    paper = stock(make_job(Chain(), 0, env_id="BistableChainPaper-v0"))
    warm_up(job.env_id)
    ours, plain, paces = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        stock_file = Path(folder, "stock.yml")
        save_recipe(stock_file, job.env_id, stock(job).recipe)
        for seed in SEEDS:
            ours.append(seconds_to_mastery(job.env_id, seed))
            plain.append(seconds_to_mastery(job.env_id, seed, hyperparams=stock_file))
            paces.append(Pace(10_050, 10_400).of(*make_model(paper)))
    seconds = statistics.median(ours)
    ratios = [x / seconds for x in plain]
    yield row("time to 56/56: our recipe on stock SB3 / ours", ratios, ours=ours, stock=plain)

    # The paper's recipe takes hours, so its count of steps comes from the one stored run.
    with open(PAPER_CURVE) as file:
        curve = list(csv.DictReader(file))
    end = next((x for x in curve if x["held"] == x["total"]), curve[-1])
    updates = int(end["timesteps"]) - paper.recipe["learning_starts"]
    ratios = [updates * pace / seconds for pace in paces]
    bound = "" if end["held"] == end["total"] else ", at least"
    figures = {
        "paper_steps": int(end["timesteps"]),
        "stock_steps_per_second": 1 / statistics.median(paces),
    }
    yield row(f"time to 56/56: the paper's recipe on stock SB3 / ours{bound}", ratios, **figures)


PARTS = {"update": update, "step": step, "mastery": mastery}


def measure(names=PARTS):
    for name in names:
        yield from PARTS[name]()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no part {unknown.pop()}: choose from {', '.join(PARTS)}")
    for result in measure(sys.argv[1:] or PARTS):
        show(result)
