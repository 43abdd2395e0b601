"""Finds the agent in whatever the user points at."""

import json
import re
import zipfile
from pathlib import Path
from typing import Any

from gym_bistable.common.errors import InputError
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import AGENT_FILE, load_agent_file
from gym_bistable.envs.registration import IDS
from gym_bistable.envs.settings import Settings
from gym_bistable.files.text import PathLike, read_text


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
            return _load_zoo_run(path, folder, env_id)
    if path.is_dir():
        inner = sorted({x.parent for x in [*path.glob(f"*/{AGENT_FILE}"), *path.glob("*/*.zip")]})
        hint = f": choose one inside it, such as {inner[-1]}" if inner else ""
        raise InputError(f"the folder {path} holds no agent{hint}")
    return load_agent_file(path)


def as_agent(source: Agent | PathLike | None) -> Agent | None:
    return source if source is None or isinstance(source, Agent) else load_agent(source)


def _load_zoo_run(path: Path, folder: Path, env_id: str) -> Agent:
    choices = [folder / "best_model.zip", folder / f"{env_id}.zip"] if path.is_dir() else [path]
    models = [model for model in choices if model.exists()]
    if not models:
        raise InputError(f"there is no saved model at {path}")
    arguments, config = (_read_yaml(folder / env_id / x) for x in ("args.yml", "config.yml"))
    if arguments.get("algo") != "td3":
        raise InputError(f"{folder} is a run of {arguments.get('algo')}, and only td3 can be read")
    if unusable := [key for key in ("normalize", "frame_stack", "env_wrapper") if config.get(key)]:
        raise InputError(f"{folder} was trained with {unusable[0]}, which an agent cannot hold")
    keywords = {**IDS[env_id], **(arguments.get("env_kwargs") or config.get("env_kwargs") or {})}
    keywords.pop("render_mode", None)
    agents = [_load_model(model, keywords) for model in models]

    from gym_bistable.training.runs.history import score_while_training

    # The zoo's "best" is by the reward of a few episodes, and the last model often beats it.
    final = [agent for agent in agents if agent.chain == agents[-1].chain]
    return max(final, key=lambda agent: score_while_training(agent).rank)


def _load_model(path: Path, keywords: dict[str, Any]) -> Agent:
    import torch

    from gym_bistable.training.sb3.weights import agent_from_tensors

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
            tensors = torch.load(archive.open("policy.pth"), "cpu", weights_only=True)
        # Beside each pickle, SB3 stores its entries as text.
        named = re.search(r"(\w+)'>$", data["policy_kwargs"].get("activation_fn", "ReLU'>"))
    except Exception as error:  # zipfile, json and torch each fail in their own ways
        raise InputError(f"{path} is damaged, or is no SB3 model: {error}") from None
    if "bistable_eta" in data:  # left by `TransferCallback`
        keywords = {**keywords, "eta": data["bistable_eta"]}
    activation = named[1].lower() if named else "unknown"
    return agent_from_tensors(tensors, activation, Settings.from_keywords(**keywords))


def _read_yaml(path: Path) -> dict[str, Any]:
    """The zoo saves an `OrderedDict`, with Python tags that a safe loader does not know."""
    import yaml

    class Loader(yaml.SafeLoader):
        pass

    def plain(loader: Any, tag: str, node: Any) -> Any:
        if not isinstance(node, yaml.SequenceNode):
            return None
        items = loader.construct_sequence(node, deep=True)
        return dict(items[0]) if tag.endswith("OrderedDict") else items

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", plain)
    try:
        return dict(yaml.load(read_text(path, 1), Loader))
    except (yaml.YAMLError, TypeError, IndexError) as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())}") from None
