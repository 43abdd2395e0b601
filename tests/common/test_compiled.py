"""The cache of compiled code: each chain gets its own, whichever processes filled it."""

import errno
import importlib
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import gym_bistable
from gym_bistable.common import jit

CHAINS = ["three", "four", "rough"]
WORK = """
import json, sys
import gymnasium
import numpy as np
from gym_bistable import Chain
from gym_bistable.physics.dynamics import kernels, motion

CHAINS = {"three": Chain(), "four": Chain.standard(4), "rough": Chain(friction=0.1)}
results = {}
for name in sys.argv[1:]:
    chain = CHAINS[name]
    start = "0" * chain.n
    env = gymnasium.make("BistableChain-v0", chain=chain).unwrapped
    env.reset(options={"start": start, "target": "1" * chain.n})
    for _ in range(9):
        env.step([1.0])
    compiled = motion.simulate(chain, motion.at_rest(chain, start), [1.0] * 9)[-1]
    with motion.interpreted():
        plain = motion.simulate(chain, motion.at_rest(chain, start), [1.0] * 9)[-1]
    stepped = np.append(env.deformations, env.velocities)
    results[name] = [x.tolist() for x in (plain, compiled, stepped)]
print(json.dumps([results, len(kernels.trajectory.stats.cache_misses)]))
"""


@pytest.fixture(scope="module")
def shared_cache(tmp_path_factory):
    """An empty cache that three processes filled at once, each for its own chain."""
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))}
    workers = [subprocess.Popen([sys.executable, "-c", WORK, x], env=env) for x in CHAINS]
    assert [worker.wait() for worker in workers] == [0] * len(CHAINS)
    return env


@pytest.mark.slow
@pytest.mark.parametrize("order", [CHAINS, CHAINS[::-1]])
def test_each_chain_runs_its_own_code_from_a_cache_that_others_filled(shared_cache, python, order):
    results, compilations = json.loads(python("-c", WORK, *order, env=shared_cache))
    assert compilations == 0
    for plain, *compiled in results.values():
        np.testing.assert_allclose(compiled, [plain, plain], rtol=0, atol=1e-12)
    assert not np.allclose(results["three"], results["rough"])


@pytest.mark.slow
def test_no_two_signatures_share_an_index_to_race_for(shared_cache):
    entries = []
    for path in Path(shared_cache["NUMBA_CACHE_DIR"]).rglob("trajectory-*.nbi"):
        with path.open("rb") as file:
            pickle.load(file)  # Numba's version
            entries.append(len(pickle.load(file)[1]))
    assert entries == [1] * len(CHAINS)


def test_every_compiled_function_goes_through_our_cache():
    package = Path(gym_bistable.__file__).parent
    direct = [x.name for x in package.rglob("*.py") if "njit" in x.read_text(encoding="utf-8")]
    assert direct == ["jit.py"]


PLAN = """
import json, sys
from gym_bistable import write
plans = [write("0" * int(n), "1" * int(n), method="planner", effort=0.1) for n in sys.argv[1:]]
print(json.dumps({plan.chain.n: [plan.holds, plan.forces] for plan in plans}))
"""


@pytest.mark.slow
@pytest.mark.long
def test_plans_are_the_same_alone_and_beside_another_chains(python, tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def plans(*springs):
        return json.loads(python("-c", PLAN, *springs, env=env))

    python("-c", PLAN, 2, env=env)  # so that the next two compile the same functions, in one order
    alone = plans(3) | plans(4)
    assert [holds for holds, _ in alone.values()] == [True, True]
    assert plans(3, 4) == plans(4, 3) == alone


@pytest.fixture
def run_toy(tmp_path, monkeypatch):
    """Imports a small compiled package afresh, after any edits to its files, and runs it."""
    files = {
        "__init__": "",
        "constants": "GAIN = 2",
        "helper": "import numba\nfrom .constants import (\n    GAIN,\n)\n"
        "scale = numba.njit(lambda x: GAIN * x)",
        "kernel": "from gym_bistable.common.jit import compiled\nfrom toy import helper\n"
        "@compiled()\ndef run(x):\n    return helper.scale(x)",
        "cli": "from toy import kernel",
    }
    (tmp_path / "toy").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after(**edits):
        for name, text in edits.items():
            (tmp_path / "toy" / f"{name}.py").write_text(text)
        jit._digest.cache_clear()
        jit._read.cache_clear()
        importlib.invalidate_caches()
        run = importlib.import_module("toy.cli").kernel.run
        outcome = run(1), "cached" if run.stats.cache_hits else "compiled"
        for name in [x for x in sys.modules if x.partition(".")[0] == "toy"]:
            del sys.modules[name]
        return outcome

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    assert after(**files) == (2, "compiled")
    return after


def test_an_edit_to_any_compiled_in_file_takes_effect(run_toy):
    assert run_toy(cli="from toy import kernel  # edited") == (2, "cached")
    assert run_toy(constants="GAIN = 3") == (3, "compiled")


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "zeroed in the middle": lambda data: data[:100] + bytes(len(data) - 130) + data[-30:],
    "its machine code changed": lambda data: data.replace(b"toy", b"yot"),
}


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", "emptied"), ("nbi", "cut short"), *(("nbc", name) for name in DAMAGE)],
)
def test_a_damaged_cache_is_compiled_again_and_mended(run_toy, suffix, damage):
    (path,) = Path("cache").rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert run_toy() == (2, "compiled")
    assert run_toy() == (2, "cached")


def test_a_full_disk_only_stops_the_caching(run_toy, monkeypatch):
    def on_a_full_disk(path, mode):
        if "w" in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return open(path, mode)

    monkeypatch.setattr("numba.core.caching.open", on_a_full_disk, raising=False)
    assert run_toy(constants="GAIN = 3") == (3, "compiled")
    assert run_toy() == (3, "compiled")


def test_names_in_the_cache_leave_room_in_a_path_on_windows(run_toy):
    name = "a_function_with_a_long_name" * 4
    kernel = f"from gym_bistable.common.jit import compiled\n@compiled()\ndef {name}(x): return 5"
    assert run_toy(kernel=f"{kernel}\nrun = {name}") == (5, "compiled")
    assert max(len(path.name) for path in Path("cache").rglob("*.nb?")) <= 33


def test_a_file_that_ends_early_is_not_called_an_interrupt(cli, monkeypatch):
    monkeypatch.setattr("gym_bistable.cli.options.load_chain", lambda *_: pickle.loads(b""))
    outcome = cli("graph --chain any.toml")
    assert outcome.status == 2
    assert "ends too early" in outcome.err


MOVE = """
from gym_bistable import Chain
from gym_bistable.physics.dynamics import kernels, motion
motion.simulate(Chain(), motion.at_rest(Chain(), "000"), [1.0])
print(len(kernels.trajectory.stats.cache_hits), kernels.trajectory.stats.cache_path)
"""


@pytest.mark.slow
def test_compiled_code_is_cached(python):
    python("-c", MOVE)
    assert python("-c", MOVE).split()[0] == "1"


@pytest.mark.slow
def test_runs_where_nothing_is_writable(python, tmp_path):
    source = Path(gym_bistable.__file__).parent
    copy = shutil.copytree(
        source, tmp_path / "gym_bistable", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the place of each folder stops even root.
    for blocked in (
        tmp_path / "home",
        *(x.parent / "__pycache__" for x in copy.rglob("__init__.py")),
    ):
        blocked.touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    assert python("-c", MOVE, env=os.environ | nowhere).split() == ["0", "None"]
