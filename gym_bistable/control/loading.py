"""Finds the agent in whatever the user points at."""

from pathlib import Path

from gym_bistable.common.errors import InputError
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import AGENT_FILE, load_agent_file
from gym_bistable.envs.registration import IDS
from gym_bistable.files.text import PathLike


def load_agent(path: PathLike) -> Agent:
    """The agent in an agent file, a folder that `train` made, or a run folder of rl-zoo3.

    Only the last needs torch. None of them is unpickled, so none can run code.
    """
    path = Path(path)
    folder = path if path.is_dir() else path.parent
    if path.is_dir() or path.suffix == ".zip":
        if (folder / AGENT_FILE).exists() and (path.is_dir() or path.name == "model.zip"):
            return load_agent_file(folder / AGENT_FILE)
        if env_id := next((x for x in IDS if (folder / x / "args.yml").exists()), None):
            from gym_bistable.control.zoo_run import load_zoo_run

            return load_zoo_run(path, folder, env_id)
    if path.is_dir():
        inner = sorted({x.parent for x in [*path.glob(f"*/{AGENT_FILE}"), *path.glob("*/*.zip")]})
        hint = f": choose one inside it, such as {inner[-1]}" if inner else ""
        raise InputError(f"the folder {path} holds no agent{hint}")
    return load_agent_file(path)


def as_agent(source: Agent | PathLike | None) -> Agent | None:
    return source if source is None or isinstance(source, Agent) else load_agent(source)
