"""With NumPy, Numba and Gymnasium alone, as docs/environments.md installs them."""

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import contextlib, io, runpy, sys

# The three, and what they require themselves.
present = {"numpy", "numba", "llvmlite", "gymnasium", "cloudpickle", "typing_extensions"}
present |= {"farama_notifications", "gym_bistable", *sys.stdlib_module_names}

class Absent:
    def find_spec(self, name, path, target=None):
        if path is None and name not in present and not name.startswith("_sysconfig"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)

sys.meta_path.insert(0, Absent())
import gymnasium, gym_bistable

for name in [x for x in gymnasium.registry if x.startswith("Bistable")]:
    env = gymnasium.make(name)
    if env.unwrapped.chain == gym_bistable.Chain():  # the others would each cost a compile
        env.reset(seed=0)
        env.step(env.action_space.sample())
gymnasium.make_vec("BistableChain-v0", num_envs=2).reset(seed=0)
print(gym_bistable.benchmark("three", gym_bistable.shipped_agent(gym_bistable.Chain()).act))

try:
    gym_bistable.slow_forcing
except ModuleNotFoundError as error:
    print(*error.__notes__)
for line in ("graph", "write 111 010 --plot p.png"):
    sys.argv = ["gym-bistable", *line.split()]
    try:
        with contextlib.redirect_stderr(sys.stdout):
            runpy.run_module("gym_bistable", run_name="__main__")
    except SystemExit as leaving:
        print("status", leaving.code)
    present.add("click")
"""


def test_the_environments_run_and_the_rest_says_what_to_install(python):
    said = python("-c", SCRIPT)
    assert "100.0% held" in said
    assert said.count("status 2") == 2
    assert [x for x in ("networkx", "click", "matplotlib") if f"pip install {x}`" not in said] == []
