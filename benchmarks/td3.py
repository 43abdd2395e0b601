"""Trains the shipped TD3 recipe in the stock zoo, and scores each run's last model.

    python benchmarks/td3.py three four shells --seeds 301 302 303
    python benchmarks/td3.py shells --set env_kwargs.revisit_share=0   # without one ingredient

Runs stay in runs/td3, and a finished one is not trained again. Each line of results gives the
transitions that were written and held, their steps beside the planner's, and the minutes of
processor time that the zoo's whole process took.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml
from pipeline import EXAMPLES, random_chain

from gym_bistable import Chain, benchmark, evaluate, load_agent, load_chain, write
from gym_bistable.api.jobs import make_job
from gym_bistable.suite.tasks import TASKS
from gym_bistable.training.recipes import save_recipe

RUNS = Path("runs/td3")
PLANNED = 12  # transitions on which the planner is run, where the suite has stored none
MOST_SCORED = {8: 1000, 10: 300}  # transitions, by the number of springs
LIGHT_DAMPING = 0.1  # in natural dampings


def chain_of(task, seed):
    """Return a task's chain. The random and light ones are drawn afresh for each seed."""
    if task in TASKS:
        return TASKS[task].chain
    chains = {
        "viscous": lambda: Chain(eta=10.0),
        "random-five": lambda: random_chain(5, seed, None)[0],
        "light-three": lambda: random_chain(3, seed, LIGHT_DAMPING)[0],
        "light-four": lambda: random_chain(4, seed, LIGHT_DAMPING)[0],
        "light-five": lambda: random_chain(5, seed, LIGHT_DAMPING)[0],
        "ten": ten_springs,
        "lattice": lambda: load_chain(EXAMPLES / "lattice.toml"),
        "hanging": lambda: load_chain(EXAMPLES / "shells_hanging.toml"),
    }
    return chains[task]()


def ten_springs():
    """Return the eight built-in springs, followed by the first two again."""
    eight = Chain.standard(8)
    return eight.replace(
        delta0=[*eight.delta0, *eight.delta0[:2]],
        delta1=[*eight.delta1, *eight.delta1[:2]],
        max_steps=700,
    )


def recipe_of(task, seed, changes):
    """Return the id to train on, and the recipe that `train --method td3` would use."""
    if task == "unseen":
        job = make_job(None, seed, env_id=TASKS[task].env_id)
    else:
        job = make_job(
            chain_of(task, seed), seed, noise=TASKS[task].noise if task in TASKS else None
        )
    recipe = job.recipe | {"env_kwargs": {"chain": None, **job.settings.keywords()}}
    for change in changes:
        dotted_key, value = change.split("=", 1)
        *parents, key = dotted_key.split(".")
        section = recipe
        for parent in parents:
            section = section[parent]
        section[key] = yaml.safe_load(value)
    return job.env_id, recipe


def train(folder, env_id, recipe, seed):
    """Run the zoo, and return its last model's path and its minutes of processor time."""
    minutes_file = folder / "minutes"
    if not minutes_file.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        save_recipe(folder / "recipe.yml", env_id, recipe)
        options = (
            f"--algo td3 --env {env_id} --gym-packages gym_bistable --seed {seed} --device cpu "
            f"--eval-freq -1 --verbose 0 --num-threads 1 --save-freq {recipe['n_timesteps'] // 6}"
        )
        paths = ["--conf-file", folder / "recipe.yml", "--log-folder", folder]
        before = children_seconds()
        subprocess.run(
            [sys.executable, "-m", "rl_zoo3.train", *options.split(), *paths],
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        minutes_file.write_text(f"{(children_seconds() - before) / 60:.1f}")
    return folder / "td3" / f"{env_id}_1" / f"{env_id}.zip", minutes_file.read_text()


def children_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def step_ratio(task, agent, score, planned):
    """Return the agent's steps over the planner's, on transitions that both write."""
    if task in TASKS:
        return benchmark(task, agent).step_ratio
    held = [protocol for protocol in score.transitions if protocol.holds]
    chosen = np.random.default_rng(0).permutation(len(held))[:planned]
    own_steps = planner_steps = 0
    for protocol in (held[i] for i in chosen):
        plan = write(protocol.start, protocol.target, agent.chain, method="planner")
        if plan.holds:
            own_steps += protocol.steps
            planner_steps += plan.steps
    return own_steps / planner_steps if planner_steps else None


def describe(task, model, planned):
    agent = load_agent(model)
    if task in ("noisy", "unseen"):
        return str(benchmark(task, agent))
    score = evaluate(agent=agent, sample=MOST_SCORED.get(agent.chain.n))
    ratio = step_ratio(task, agent, score, planned)
    return f"{score}; {ratio:.2f} times the planner's" if ratio else str(score)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="+")
    parser.add_argument("--seeds", nargs="+", type=int, default=[301, 302, 303])
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", dest="changes")
    parser.add_argument("--planned", type=int, default=PLANNED, metavar="N")
    arguments = parser.parse_args()
    for task in arguments.tasks:
        for seed in arguments.seeds:
            name = "-".join([task, str(seed), *arguments.changes])
            env_id, recipe = recipe_of(task, seed, arguments.changes)
            model, minutes = train(RUNS / name, env_id, recipe, seed)
            print(f"{name}: {describe(task, model, arguments.planned)}; {minutes} min", flush=True)


if __name__ == "__main__":
    main()
