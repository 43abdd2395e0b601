import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import settings

from gym_bistable import Chain
from gym_bistable.cli.main import main

os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["OMP_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Outcome:
    def __init__(self, status, out, err):
        self.status, self.out, self.err = status, out, err

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process."""

    def run(line):
        capsys.readouterr()
        with pytest.raises(SystemExit) as leaving:
            main(line.split())
        return Outcome(leaving.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def refused(cli):
    """Checks that a command line is refused as bad input, in words that name the cause."""

    def check(line, *words):
        outcome = cli(line)
        assert (outcome.status, outcome.out) == (2, "")
        assert 1 <= len(outcome.err.splitlines()) <= 2
        assert [word for word in words if word not in outcome.err] == [], outcome.err
        return outcome

    return check


@pytest.fixture
def python():
    """Runs a fresh interpreter, which must succeed, and returns what it printed."""

    def run(*arguments, **options):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
        return done.stdout

    return run


@pytest.fixture
def random_chain():
    """Chains unlike the default, down to millimetres and grams, with settings to match."""

    def draw(seed, n=3):
        rng = np.random.default_rng(seed)
        size, mass, time = 10 ** rng.uniform([-2, -3, -2], [0.5, 0.5, 0.5])
        force = mass * size / time**2
        delta0, delta1 = size * rng.uniform(0.02, 0.06, (2, n))
        return Chain(
            delta0,
            delta1,
            eta=rng.uniform(0, 5) * mass / time,
            mass=mass,
            stiffness=rng.uniform(30, 300) * force / size**3,
            max_force=rng.uniform(0.5, 2) * force,
            dt=0.1 * time,
            position_tolerance=0.005 * size,
            velocity_tolerance=0.01 * size / time,
            hold_time=60 * time,
        )

    return draw
