"""The baselines of docs/benchmark.md: tunes them, trains them in the stock zoo, and draws them.

    python benchmarks/baselines.py                          # the table and the curves
    python benchmarks/baselines.py --beside three logs/sac/*    # with zoo runs of your own
    python benchmarks/baselines.py --tune sac               # a method's Optuna budget
    python benchmarks/baselines.py --run three:sac four:ppo # five seeds of each TASK:METHOD

Scores go to docs/figures/baselines.csv, and the runs stay in runs/baselines. A run that is in
either is not trained again. Yours need checkpoints to give a curve: the zoo's --save-freq.
"""

import argparse
import csv
import json
import os
import shutil
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import yaml

from gym_bistable import benchmark
from gym_bistable.files.text import write_csv, write_json
from gym_bistable.plots.style import COLOURS, new_figure, save, select
from gym_bistable.suite.entry import interquartile_mean, interval
from gym_bistable.suite.tasks import TASKS

ROOT = Path(__file__).parents[1]
SCORES, PICTURE = ROOT / "docs/figures/baselines.csv", ROOT / "docs/figures/baselines.png"
TUNED, RUNS = ROOT / "benchmarks/tuned.json", ROOT / "runs/baselines"
HEADER = ("task", "method", "seed", "steps", "share_held", "spl")
SEEDS, CHECKPOINTS = range(201, 206), 6

# Training steps.
BUDGETS = {
    "three": {"td3": 300_000, "sac": 300_000, "ppo": 2_400_000},
    "undamped": {"td3": 600_000, "sac": 180_000, "ppo": 1_500_000},
    "four": {"td3": 2_000_000, "sac": 1_000_000, "ppo": 4_800_000},
    "shells": {"td3": 5_000_000, "sac": 750_000, "ppo": 2_200_000},
}

# What the plain TD3 recipe changes on the shells.
PLAIN_TD3_ON_SHELLS = {
    "n_envs": 128,
    "env_kwargs": {"rest_share": 0.3},
    "policy_kwargs": "dict(net_arch=[96, 96, 96], activation_fn=nn.SiLU)",
    "learning_rate": "lin_0.003",
    "batch_size": 192,
    "gradient_steps": 6,
    "n_steps": 5,
    "gamma": 0.995,
    "noise_std": 0.4,
}

# Tuning is on `three`. Each name is a factor on that setting of the method's file.
TRIALS, TUNING_SEED = 8, 1
TUNING_STEPS = {"td3": 120_000, "sac": 52_000, "ppo": 440_000}
FACTORS = {"learning_rate": 3.0, "horizon": 3.0, "batch_size": 2.0}  # up to this, either way


def recipe_of(task, method, factors):
    """The id to train on, and its settings."""
    rig = task == "shells"
    env_id = TASKS[task].env_id
    name = "td3_plain" if method == "td3" else method
    recipe = yaml.safe_load((ROOT / "hyperparams" / f"{name}.yml").read_text())[env_id]
    recipe["env_kwargs"] = recipe.get("env_kwargs", {}) | dict(TASKS[task].keywords)
    if rig and method == "td3":
        recipe |= PLAIN_TD3_ON_SHELLS
    if not (method == "td3" and task in ("four", "shells")):  # those have a tuning of their own
        rate = float(recipe["learning_rate"].removeprefix("lin_")) * factors["learning_rate"]
        recipe["learning_rate"] = f"lin_{rate:.5f}"
        recipe["gamma"] = 1 - (1 - recipe["gamma"]) / factors["horizon"]
        recipe["batch_size"] = 32 * round(recipe["batch_size"] * factors["batch_size"] / 32)
    return env_id, recipe


def train(folder, task, method, seed, steps, factors):
    """The zoo's run. Its processor seconds go into a file beside it."""
    from rl_zoo3.train import train

    if not (done := folder / "seconds").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        env_id, recipe = recipe_of(task, method, factors)
        (file := folder / "recipe.yml").write_text(yaml.safe_dump({env_id: recipe}))
        line = f"train --algo {method} --env {env_id} --gym-packages gym_bistable --seed {seed} "
        line += f"-n {steps} --save-freq {steps // CHECKPOINTS} --eval-freq -1 --num-threads 1"
        line = [*line.split(), "--verbose", "0", "--conf-file", str(file), "-f", str(folder)]
        with mock.patch("sys.argv", line), open(os.devnull, "w") as quiet, redirect_stdout(quiet):
            began = time.process_time()
            train()
        done.write_text(f"{time.process_time() - began:.0f}")
    return next(folder.glob("*/*_1"))


def curve(task, run):
    """The steps, share held and SPL of each checkpoint, and last of the run's own model."""
    saved = {int(x.stem.split("_")[2]): x for x in run.glob("rl_model_*_steps.zip")}
    models = dict(sorted(saved.items())) | {steps_of(run): run}
    for steps, model in models.items():
        if model == run or steps < 0.99 * steps_of(run):
            entry = benchmark(task, model, allow_pickle=True)
            yield steps, round(entry.share_held, 4), round(entry.spl, 4)


def steps_of(run):
    from stable_baselines3.common.save_util import load_from_zip_file

    return load_from_zip_file(run / f"{run.name.rpartition('_')[0]}.zip")[0]["num_timesteps"]


def tuned():
    return json.loads(TUNED.read_text()) if TUNED.exists() else {}


def tune(method):
    """The first trial is the method's file as it is."""
    import optuna

    def objective(trial):
        factors = {k: trial.suggest_float(k, 1 / x, x, log=True) for k, x in FACTORS.items()}
        folder = RUNS / f"tuning-{method}-{trial.number}"
        run = train(folder, "three", method, TUNING_SEED, TUNING_STEPS[method], factors)
        return benchmark("three", run, allow_pickle=True).spl

    sampler = optuna.samplers.TPESampler(n_startup_trials=TRIALS // 2, seed=0)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    study.enqueue_trial(dict.fromkeys(FACTORS, 1.0))
    study.optimize(objective, TRIALS)
    write_json(TUNED, tuned() | {method: {k: round(x, 2) for k, x in study.best_params.items()}})


def stored():
    with open(SCORES) as file:
        return list(csv.DictReader(file))


def fill(task, method):
    for seed in SEEDS:
        if not select(stored(), task=task, method=method, seed=str(seed)):
            folder, steps = RUNS / f"{task}-{method}-{seed}", BUDGETS[task][method]
            run = train(folder, task, method, seed, steps, tuned()[method])
            new = [(task, method, seed, *point) for point in curve(task, run)]
            write_csv(SCORES, HEADER, [*(row.values() for row in stored()), *new])


def report(rows, path):
    tasks, methods = ([*dict.fromkeys(row[key] for row in rows)] for key in ("task", "method"))
    figure, lines = new_figure(3 * len(tasks) + 1, 3.4), {}
    panels = figure.subplots(1, len(tasks), sharey=True, squeeze=False)[0]
    print("| task | method | steps | held (%) | SPL |\n|---|---|---|---|---|")
    for task, axes in zip(tasks, panels, strict=True):
        for method, colour in zip(methods, COLOURS, strict=False):
            cell = select(rows, task=task, method=method)
            runs = [select(cell, seed=seed) for seed in dict.fromkeys(x["seed"] for x in cell)]
            for run in runs:
                steps, spl = np.array([[x["steps"], x["spl"]] for x in run], float).T
                (lines[method.upper()],) = axes.plot(steps, spl, ".-", color=colour, lw=0.8, ms=3)
            if runs:
                print(f"| `{task}` | {method.upper()} |", " | ".join(summary(runs)), "|")
        axes.set(xscale="log", title=task, ylim=(-0.03, 1.03), xlabel="training steps")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    panels[0].set_ylabel("SPL, a line for each seed")
    figure.legend(lines.values(), lines, frameon=False, loc="outside right center")
    save(figure, path)
    print(f"Saved {path}")


def summary(runs):
    """Of the runs' last models."""
    steps, held, spl = np.array([[run[-1][x] for x in HEADER[3:]] for run in runs], float).T
    low, high = interval(spl)
    return (
        f"{steps.mean() / 1e6:.2g} million",
        f"{100 * held.mean():.1f} ({100 * held.min():.1f} to {100 * held.max():.1f})",
        f"{interquartile_mean(spl):.2f} ({low:.2f} to {high:.2f})",
    )


def main():
    cells = [f"{task}:{method}" for task in BUDGETS for method in BUDGETS[task]]
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--tune", nargs="+", default=[], choices=TUNING_STEPS)
    parser.add_argument("--run", nargs="+", default=[], choices=cells)
    parser.add_argument("--beside", nargs="+", metavar=("TASK", "RUN"))
    options = parser.parse_args()
    for method in options.tune:
        tune(method)
    for cell in options.run:
        fill(*cell.split(":"))
    if not options.beside:
        return None if options.tune else report(stored(), PICTURE)
    task, *runs = options.beside
    if task not in TASKS or not runs or not all(Path(run).is_dir() for run in runs):
        sys.exit(f"--beside takes one of {', '.join(TASKS)}, and then folders of zoo runs")
    own = [
        dict(zip(HEADER, (task, "yours", run, *point), strict=True))
        for run in runs
        for point in curve(task, Path(run))
    ]
    return report([*select(stored(), task=task), *own], Path("baselines.png"))


if __name__ == "__main__":
    main()
