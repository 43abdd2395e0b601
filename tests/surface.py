"""Lists what a program can use of gym-bistable: names, members, arguments, flags, ids and keys.

At a release, add what is new to the list that `test_promises.py` holds every later one to:

    python tests/surface.py >> tests/data/surface.txt

It runs on any release. A result is listed under the call that gives it, so its class may be
renamed. Where a member hands out an internal object, that object's own members are left out.
"""

import inspect
import io
import json
import os
import tempfile
import textwrap
from contextlib import chdir, redirect_stdout, suppress
from pathlib import Path

import click
import gymnasium
import numpy as np

import gym_bistable as g
from gym_bistable import training
from gym_bistable.cli.main import cli, main

RELEASED = Path(__file__).resolve().parent / "data/surface.txt"
EXAMPLES = Path(g.__file__).parents[1] / "examples"
ID = "BistableChain-v0"

_SPECIAL = ("__len__", "__iter__", "__getitem__", "__call__", "__version__")
_RECIPE = """BistableChain-v0:
  {policy: MlpPolicy, n_timesteps: 64, n_envs: 64, buffer_size: 1000,
   vec_env_wrapper: gym_bistable.training.batched, policy_kwargs: "dict(net_arch=[4])"}"""


def released():
    """Each entry's section, subject and words."""
    entries, section = [], None
    for line in RELEASED.read_text().replace("\n    ", " ").splitlines():
        if line.startswith("["):
            section = line.strip("[]")
        elif line and not line.startswith("#"):
            subject, _, words = line.partition(":")
            entries.append((section, subject, words.split()))
    return entries


def lacking(subject, words, offered):
    """Those of an entry's `words` that the words `offered` for that subject do not honour."""
    if offered is None:
        return ["all of it"]
    if not subject.startswith("arguments"):
        return [word for word in words if word not in offered]
    # As in a signature: `*` ends the positional arguments, and `=` marks those with a default.
    old, new = ([word.rstrip("=") for word in x] for x in (words, offered))
    positional = old[: old.index("*")] if "*" in old else [x for x in old if x != "**"]
    moved = [
        f"{name} in place {i + 1}" for i, name in enumerate(positional) if new[i:][:1] != [name]
    ]
    gone = [name for name in old if name != "*" and name not in new]
    needed = [f"a default for {x}" for x in offered if x.isidentifier() and x not in words]
    return moved + gone + needed


def arguments(function):
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            words.append("**")
        elif (
            parameter.kind in (parameter.VAR_POSITIONAL, parameter.KEYWORD_ONLY)
            and "*" not in words
        ):
            words.append("*")
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            words.append(parameter.name + ("" if parameter.default is parameter.empty else "="))
    return words


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("gym_bistable")


class Surface(dict):
    """Words by subject. The members in `expected` count even if inherited, or hidden from `dir`."""

    def __init__(self, expected=()):
        self.expected = expected

    def members(self, label, thing):
        subject = f"members of {label}"
        names = {name for kind in type(thing).__mro__ if is_ours(kind) for name in vars(kind)}
        names |= set(getattr(thing, "__dict__", ()))
        names |= {name for _, x, words in self.expected if x == subject for name in words}
        self[subject] = []
        for name in sorted(x for x in names if not x.startswith("_") or x in _SPECIAL):
            with suppress(AttributeError, IndexError):  # the latter, from a callback never run
                member = getattr(thing, name)
                self[subject].append(name)
                if inspect.ismethod(member) and (words := arguments(member)):
                    self[f"arguments of {label}.{name}"] = words

    def json(self, line):
        """Runs a command and gives its JSON, unless this release refuses it."""
        with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
            main([*line.replace("EXAMPLES", os.path.relpath(EXAMPLES)).split(), "--json"])
        result = json.loads(printed.getvalue() or "{}")
        keys = self.setdefault(f"JSON of {line.split()[0]}", [])
        keys += sorted(set(_keys(result)) - set(keys))
        return result


def _keys(value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield path + key
            step = "*" if path.endswith(("parameters.", "columns.")) else key  # all are alike
            yield from _keys(item, f"{path}{step}.")


def names(surface):
    for module in (g, training):
        special = [name for name in _SPECIAL if name in vars(module)]
        surface[f"names in {module.__name__}"] = [*module.__all__, *special]
        for name in set(module.__all__) - {"InputError"}:
            surface[f"arguments of {name}"] = arguments(getattr(module, name))
    surface["bases of InputError"] = [kind.__name__ for kind in g.InputError.__mro__[1:-1]]


def commands(surface):
    surface["commands"] = list(cli.commands)
    for command in (cli, *cli.commands.values()):
        words = surface[f"options of {'gym-bistable' if command is cli else command.name}"] = []
        for place, option in enumerate(command.params, 1):
            flags = [*option.opts, *option.secondary_opts]
            if isinstance(option, click.Argument):
                flags = [f"argument{sum(type(x) is type(option) for x in command.params[:place])}"]
            words += flags + [f"{flags[0]}={x}" for x in getattr(option.type, "choices", ())]


def environments(surface):
    surface["ids"] = [name for name in gymnasium.registry if name.startswith("Bistable")]
    makers = {
        "make": lambda **keywords: gymnasium.make(ID, **keywords).unwrapped,
        "make_vec": lambda **keywords: gymnasium.make_vec(ID, 2, **keywords),
        "BatchedVecEnv": lambda **keywords: training.BatchedVecEnv(2, **keywords),
    }
    values = {"chain": g.Chain(), "springs": 3, "observation": "paper", "rest_share": 1.0}
    values |= {"require_hold": True, "max_episode_steps": 9, "render_mode": "rgb_array"}
    values |= {"autoreset_mode": "SameStep", "threads": 1}
    for thing in (g.Chain(), g.Noise()):
        values |= {x: getattr(thing, x) for x in inspect.signature(type(thing)).parameters}
    for label, make in makers.items():
        surface.members(label, make())
        surface[f"keywords of {label}"] = []
        for key, value in values.items():
            with suppress(g.InputError, TypeError):
                make(**{key: value})
                surface[f"keywords of {label}"].append(key)

    for name in {ID, "BistableShells-v0", "BistableChainGoal-v0"}.intersection(surface["ids"]):
        env = gymnasium.make(name)
        seen, _ = env.reset(seed=0, options={"start": "000", "target": "111"})
        surface[f"info of {name}"] = list(env.step(env.action_space.sample())[-1])
        if isinstance(seen, dict):
            surface[f"observation of {name}"] = list(seen)
            surface[f"arguments of {name}"] = arguments(type(env.unwrapped))
            surface.members(name, env.unwrapped)


def writing(surface):
    chain, protocol = g.Chain(), g.write("111", "010")
    agent = g.shipped_agent(chain)
    g.save_protocol(protocol, "p.csv")
    samples = {"Chain": chain, "Noise": g.Noise(), "Agent": agent, "Protocol": protocol}
    samples |= {
        "Score": g.evaluate(sample=2),
        "slow_forcing()": g.slow_forcing(chain),
        "replay()": g.replay("p.csv", "111"),
        "bench_test()": g.bench_test([protocol], 2),
        "figure()": g.figure("model"),
    }
    if g.__version__ != "0.1.0":
        samples |= {
            "Cell": g.Cell(delta0=0.05, delta1=0.05),
            "Feedback": g.Feedback(agent, "010", g.Noise()),
            "benchmark()": g.benchmark("three", agent),
            "replay().breach": g.replay("p.csv", "111", chain.replace(max_load=0.05)).breach,
        }
    for label, sample in samples.items():
        surface.members(label, sample)
    Path("weak.toml").write_text("max_load = 0.05")
    for line in (
        "write 111 010 --trials 2",
        "write 000 001 --chain EXAMPLES/shells.toml --method agent",
        "evaluate --sample 2 --trials 2",
        "replay p.csv --start 111",
        "replay p.csv --start 111 --chain weak.toml",
        "graph",
        "figure model",
        "benchmark three --method agent",
    ):
        surface.json(line)
    surface["tasks"] = [row["task"] for row in surface.json("benchmark").get("tasks", ())]


def save_record(path):
    run = g.write("111", "010")
    tracks = np.random.default_rng(0).normal(run.chain.positions(run.states[:, :3]), 1e-4)
    rows = np.column_stack([run.times, [*run.forces, 0], tracks])
    np.savetxt(path, rows, delimiter=",", header="time_s,force_N,x1_m,x2_m,x3_m", comments="")


def measuring(surface):
    if g.__version__ == "0.1.0":
        return
    surface.json("spring EXAMPLES/shells/shell_175.csv")
    surface.members("read_spring()", g.read_spring(EXAMPLES / "shells/shell_175.csv"))
    save_record("run.csv")
    surface.json("fit run.csv --start 111 --out fitted.toml")
    surface.members("fit()", fit := g.fit(["run.csv"], "111", g.Chain()))
    surface.members("fit().parameters[name]", fit.parameters["mass_1"])


def learning(surface):
    from stable_baselines3 import TD3

    Path("small.yml").write_text(_RECIPE)
    surface.json("train --hyperparams small.yml --out run")
    surface.members("train()", g.resume("run")[0])
    surface.json("transfer --etas 2 --min-steps 0 --out ladder")
    surface.json("tune --trials 1 --seeds 1 --seconds 0.1 --out study")
    surface.members("tune()", g.tune(out="study", trials=1))

    ladder = training.TransferCallback([2], verbose=0)
    small = {"policy_kwargs": {"net_arch": [4]}, "buffer_size": 9}
    TD3("MlpPolicy", training.BatchedVecEnv(1), **small).learn(1, ladder)
    others = training.Accelerate(), training.MatchEvaluation(), training.NoiseSpread(0.1)
    for callback in (ladder, *others, training.Restart(1)):
        surface.members(type(callback).__name__, callback)


def exporting(surface):
    """What release 0.3 added beside new names: waveforms, records, runs and varied chains."""
    if g.__version__ in ("0.1.0", "0.2.0"):
        return
    surface.json("export --out waves --rate 100 --sample 1 --effort 0.1 --trials 2")
    exported = g.export(g.Chain(), "waves", 100, sample=1, effort=0.1, trials=2)
    surface.members("export()", exported)
    surface.members("export().waveforms[i]", exported.waveforms[0])
    surface.json("write 111 010 --method agent --csv wave.csv --rate 100 --trials 2")

    save_record("run.csv")
    surface.json("replay run.csv --start 111")

    g.save_agent(g.shipped_agent(g.Chain()), "agent.npz")
    surface.json("benchmark three --agent agent.npz --agent ./agent.npz")
    surface.members("benchmark([agents])", g.benchmark("three", ["agent.npz"] * 2))
    surface.members("Pretrain", training.Pretrain())

    varied = {"vary": {"eta": (1, 3)}, "observe_parameters": True}
    varied |= {"limit_penalty": 2.0, "end_on_breach": True}
    gymnasium.make(ID, **varied)
    surface["keywords of make"] = list(varied)
    for keywords in (varied, {"chains": [g.Chain(), g.Chain(eta=3)]}):
        gymnasium.make_vec(ID, 2, **keywords)
        training.BatchedVecEnv(2, **keywords)
    surface["keywords of make_vec"] = surface["keywords of BatchedVecEnv"] = [*varied, "chains"]


SECTIONS = {
    section.__name__: section
    for section in (names, commands, environments, writing, measuring, learning, exporting)
}


def print_news():
    """All that the list does not have yet."""
    listed = released()
    print(f"\n# Release {g.__version__}")
    for section, fill in SECTIONS.items():
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            fill(surface := Surface())
        lines = []
        for subject, words in sorted(surface.items()):
            known = [old for _, x, old in listed if x == subject]
            if not subject.startswith("arguments"):
                words = [word for word in words if not any(word in old for old in known)]
            if words and words not in known:
                lines.append(f"{subject}: {' '.join(words)}")
        if lines:
            print(f"\n[{section}]")
        for line in lines:
            print(textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False))


if __name__ == "__main__":
    print_news()
