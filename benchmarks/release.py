"""The working tree beside a release, which it takes from git: by default the last.

    python benchmarks/release.py [COMMIT]
    python benchmarks/release.py b905ef4 --mastery --seeds 0 1 2

Each side lives in a process of its own, and does the job that it is told. `--mastery` compares the
processor time until each side's own `td3.yml` first masters three springs, and four.
"""

import argparse
import inspect
import json
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager, redirect_stdout
from functools import partial
from itertools import permutations, product
from pathlib import Path

import numpy as np
from timing import interleaved, row, show, stepper

LAST = "b905ef4"
ROOT = Path(__file__).resolve().parents[1]
TRANSITIONS = list(permutations(map("".join, product("01", repeat=3)), 2))

MASTERED = {"three springs": "BistableChain-v0", "four springs": "BistableChain4-v0"}
SEEDS = (0, 1, 2)


def jobs(tree):
    """What that `tree` can do, through its public names. Plans give their mean steps."""
    import gymnasium

    import gym_bistable as gb

    assert Path(inspect.getfile(gb)).is_relative_to(tree)

    def plan(chain, ends):
        protocols = [gb.write(*x, chain, method="planner") for x in ends]
        return np.mean([x.steps if x.holds else np.inf for x in protocols])

    def td3():
        with tempfile.TemporaryDirectory() as folder:
            gb.train(out=Path(folder, "run"), method="td3", timesteps=30_000)

    yield "one environment", stepper(gymnasium.make("BistableChain-v0"), 20_000)
    yield (
        "4,096 environments",
        stepper(gymnasium.make_vec("BistableChain-v0", 4096, threads=1), 200),
    )
    yield "planning three springs", partial(plan, gb.Chain(), TRANSITIONS)
    for name in ("shells", "mass_in_mass"):
        if (file := tree / "examples" / f"{name}.toml").exists():
            yield f"planning {name}", partial(plan, gb.load_chain(file), TRANSITIONS[::7])
    yield "30,000 steps of TD3", td3


def serve(tree):
    """Read a job's name and arguments from each line of input, and print its result."""
    sys.path.insert(0, str(tree))
    import mastery

    timed = dict(jobs(tree))
    known = timed | {"warm up": mastery.warm_up, "master": mastery.seconds_to_mastery}
    print(json.dumps(list(timed)), flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        with redirect_stdout(sys.stderr):
            result = known[name](*arguments)
        print(json.dumps(result), flush=True)


class Side:
    def __init__(self, tree):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([sys.executable, __file__, "--serve", tree], **pipes)
        self.jobs = self._answer()
        self.result = None

    def _answer(self):
        line = self.process.stdout.readline()
        if not line:
            sys.exit("one side has failed")
        return json.loads(line)

    def do(self, job, *arguments):
        print(json.dumps([job, *arguments]), file=self.process.stdin, flush=True)
        self.result = self._answer()
        return self.result


@contextmanager
def both_sides(commit):
    """Start a process for the working tree, and one for `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        now, then = Side(ROOT), Side(Path(folder).resolve())
        with now.process, then.process:
            yield now, then


def measure(commit=LAST):
    with both_sides(commit) as (now, then):
        for job in then.jobs:
            sides = {side: partial(side.do, job) for side in (now, then)}
            ours, peer = interleaved(sides, 25 if "environment" in job else 3).values()
            name = f"{job} / {commit}"
            if now.result is not None:
                name += f", in {now.result:.1f} / {then.result:.1f} steps"
            yield row(name, np.divide(peer, ours).tolist())


def measure_mastery(commit, seeds):
    """Yield the release's seconds on each seed over our median. A run that fails counts as inf."""
    with both_sides(commit) as (now, then):
        for task, env_id in MASTERED.items():
            now.do("warm up", env_id)
            then.do("warm up", env_id)
            ours, peer = [], []
            for seed in seeds:
                ours.append(now.do("master", env_id, seed))
                peer.append(then.do("master", env_id, seed))
                print(f"{task}, seed {seed}: {ours[-1]:.1f} s / {peer[-1]:.1f} s", flush=True)
            ratios = [seconds / statistics.median(ours) for seconds in peer]
            yield row(f"mastering {task} / {commit}", ratios, ours=ours, peer=peer)


def main():
    parser = argparse.ArgumentParser(description="Time the working tree beside a release.")
    parser.add_argument("commit", nargs="?", default=LAST)
    parser.add_argument("--mastery", action="store_true", help="time TD3 until it masters a chain")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, help="for --mastery")
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.serve)
    elif options.mastery:
        for result in measure_mastery(options.commit, options.seeds):
            show(result)
    else:
        for result in measure(options.commit):
            show(result)


if __name__ == "__main__":
    main()
