"""Trains the baselines of docs/benchmark.md in the stock zoo, and scores them as they learn.

    python benchmarks/baselines.py three:sac three:ppo   # TASK:METHOD, three seeds each
    python benchmarks/baselines.py                       # only the table and the picture

The scores go to docs/figures/baselines.csv after each run. A run that is there is not repeated.
"""

import csv
import statistics
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import yaml

from gym_bistable import benchmark
from gym_bistable.envs.registration import GOAL_ID, IDS
from gym_bistable.files.text import write_csv
from gym_bistable.plots.style import COLOURS, columns, new_figure, save, select
from gym_bistable.suite.tasks import TASKS

ROOT = Path(__file__).parents[1]
SCORES = ROOT / "docs/figures/baselines.csv"
HEADER = ("task", "method", "seed", "steps", "share_held", "step_ratio", "run_seconds")
METHODS = ("td3", "sac", "tqc", "ppo", "her")
SEEDS = ("0", "1", "2")
CHECKPOINTS = 5
TD3_STEPS = 100_000  # the budget in the other off-policy files


def zoo_arguments(task, method):
    file = ROOT / "hyperparams" / f"{method}.yml"
    env_id = GOAL_ID if method == "her" else task.env_id
    recipe = yaml.safe_load(file.read_text())[env_id]
    steps = TD3_STEPS if method == "td3" else recipe["n_timesteps"]
    keywords = {**recipe["env_kwargs"], **IDS[task.env_id], **task.keywords}
    if task.chain.structure.limits:  # her.yml has one recipe for all chains
        keywords["rest_share"] = 1.0
    return [
        *("--algo", "td3" if method == "her" else method, "--env", env_id, "--conf-file", file),
        *("--gym-packages", "gym_bistable", "--num-threads", 1, "--verbose", 0, "-n", steps),
        *("--eval-freq", -1, "--save-freq", steps // CHECKPOINTS),
        *("--env-kwargs", *(f"{key}:{value!r}" for key, value in keywords.items())),
    ], steps


def run(task, method, seed):
    from rl_zoo3.train import train

    arguments, steps = zoo_arguments(TASKS[task], method)
    with tempfile.TemporaryDirectory() as logs:
        line = ["train", *arguments, "--seed", seed, "--log-folder", logs]
        with mock.patch("sys.argv", list(map(str, line))):
            began = time.process_time()
            train()
            seconds = round(time.process_time() - began)
        (folder,) = Path(logs).glob("*/*")
        saved = {int(x.stem.split("_")[2]): x for x in folder.glob("rl_model_*_steps.zip")}
        models = dict(sorted(saved.items())[: CHECKPOINTS - 1]) | {steps: folder}
        for count, model in models.items():
            entry = benchmark(task, model, allow_pickle=True)
            ratio = entry.step_ratio and round(entry.step_ratio, 4)
            yield task, method, seed, count, round(entry.share_held, 4), ratio, seconds


def stored():
    if not SCORES.exists():
        return []
    with open(SCORES) as file:
        return [{key: x or None for key, x in row.items()} for row in csv.DictReader(file)]


def spread(values, form):
    values = [float(x) for x in values if x is not None]
    if not values:
        return "none"
    return f"{statistics.mean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def report(rows):
    tasks = [task for task in TASKS if select(rows, task=task)]
    figure = new_figure(11, 5.5)
    first, *others = tasks
    panels = figure.subplot_mosaic(
        [[first] * len(others), others] if others else [tasks], sharey=True
    )
    for task, axes in panels.items():
        for method, colour in zip(METHODS, COLOURS, strict=False):
            runs = [x for seed in SEEDS if (x := select(rows, task=task, method=method, seed=seed))]
            for index, curve in enumerate(runs):
                steps, held = columns(curve, "steps", "share_held")
                label = method.upper() if index == 0 and task == first else None
                axes.plot(steps / 1000, 100 * held, ".-", color=colour, lw=1, label=label)
            if runs:
                held, ratio, seconds = ([x[-1][key] for x in runs] for key in HEADER[-3:])
                cells = spread(held, ".0%"), spread(ratio, ".2f"), spread(seconds, ".0f")
                print(task, method, f"{len(runs)} seeds", *cells, sep=" | ")
        axes.set(xscale="log" if task == first else "linear", title=task, ylim=(-3, 103))
    figure.supxlabel("training steps (thousands)", size="medium")
    figure.supylabel("transitions held (%)", size="medium")
    figure.legend(frameon=False, loc="outside right center")
    save(figure, SCORES.with_suffix(".png"))


def main(cells):
    if wrong := set(cells) - {f"{task}:{method}" for task in TASKS for method in METHODS}:
        sys.exit(f"{wrong.pop()} is not one of {', '.join(TASKS)}, then :{' or :'.join(METHODS)}")
    for task, method in (cell.split(":") for cell in cells):
        for seed in SEEDS:
            if not select(stored(), task=task, method=method, seed=seed):
                new = list(run(task, method, seed))
                write_csv(SCORES, HEADER, [*(row.values() for row in stored()), *new])
    report(stored())


if __name__ == "__main__":
    main(sys.argv[1:])
