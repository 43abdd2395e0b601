"""The options that name a policy: ours, another algorithm's, or one in the user's own script."""

import functools
import re
import runpy
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gym_bistable.cli.options import Command, combine_options
from gym_bistable.common.errors import InputError

if TYPE_CHECKING:
    from gym_bistable.control.agent import Agent
    from gym_bistable.policies.policy import Policy

_IN_SCRIPT = re.compile(r"(.+\.py)(?::(\w+))?")


@dataclass(frozen=True)
class PolicyChoice:
    """What `--agent`, `--env` and `--allow-pickle` say."""

    agents: tuple[str, ...]
    env: str | None
    allow_pickle: bool

    def load(self) -> "Agent | Policy | None":
        """Return the policy that the options name, or None if `--agent` was not given."""
        from gym_bistable.policies.loading import as_policy

        if len(set(self.agents)) > 1:
            raise InputError("--agent is given more than once: only `benchmark` takes several")
        agents, env = self.sources()
        agent = agents[0] if agents else None
        return as_policy(agent, env, self.allow_pickle)

    def sources(self) -> tuple[list[Any], Any]:
        """Return the agents and the environment, with each FILE.py:NAME taken from its script."""
        if self.allow_pickle and "" not in sys.path:
            sys.path.append("")  # a run may name modules in this folder, where the zoo found them
        scripts: dict[str, dict[str, Any]] = {}

        def find(text: str | None) -> Any:
            match = _IN_SCRIPT.fullmatch(text or "")
            if not match:
                return text
            file, name = match.groups()
            if name is None:
                raise InputError(f"say what to take from the script, as in {file}:NAME")
            if file not in scripts:
                scripts[file] = _run_script(Path(file))
            if scripts[file].get(name) is None:
                raise InputError(f"{file} defines no {name}")
            return scripts[file][name]

        return [find(agent) for agent in self.agents], find(self.env)


def _run_script(script: Path) -> dict[str, Any]:
    """Run the user's script, and return its global variables."""
    if not script.is_file():
        raise InputError(f"there is no script {script}")
    sys.path.insert(0, str(script.resolve().parent))  # as `python script.py` has it
    with redirect_stdout(sys.stderr):  # standard output is the result's
        return runpy.run_path(str(script))


def policy_options(command: Command) -> Command:
    """Add the policy options to `command`, which receives them as the argument `policy`."""

    @combine_options(
        click.option(
            "--agent",
            "agents",
            multiple=True,
            metavar="A",
            help="An agent file, a folder of `train`, a run of rl-zoo3, an SB3 .zip, or a policy "
            "in a script, as FILE.py:NAME.",
        ),
        click.option(
            "--env",
            metavar="ID",
            help="What that policy observes: an id, or FILE.py:NAME for a function that makes a "
            "wrapped environment.",
        ),
        click.option(
            "--allow-pickle",
            is_flag=True,
            help="Load a model that needs unpickling, or a module that its run names. Both run "
            "its code.",
        ),
    )
    @functools.wraps(command)
    def wrapped(agents: tuple[str, ...], env: str | None, allow_pickle: bool, **rest: Any) -> Any:
        return command(policy=PolicyChoice(agents, env, allow_pickle), **rest)

    return wrapped
