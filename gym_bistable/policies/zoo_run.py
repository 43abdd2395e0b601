"""The agent in a run folder of rl-zoo3, read without unpickling anything."""

import json
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import yaml
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError, NoAgentError
from gym_bistable.control.agent import ACTIVATIONS, Agent, Network
from gym_bistable.control.score import Score
from gym_bistable.envs.observations import OBSERVATIONS
from gym_bistable.envs.registration import IDS
from gym_bistable.envs.settings import CARRIED, Settings, representative_chain
from gym_bistable.files.text import read_text
from gym_bistable.physics.statics.scored import transitions_of

if TYPE_CHECKING:
    from gym_bistable.policies.policy import Policy

_COMPARED = 256  # transitions on which two models are compared, where the chain has more

# Wrappers that leave observations and actions as they are. Finding that out for any other would
# mean importing it, which runs its code.
_PASSING = re.compile(
    r"gym_bistable\.training\.batched"
    r"|stable_baselines3\.[\w.]+\.(Monitor|VecMonitor|VecCheckNan)"
    r"|gymnasium\.[\w.]+\.(TimeLimit|RecordEpisodeStatistics|ClipReward|NormalizeReward)"
)


Writer = TypeVar("Writer", Agent, "Policy")


@dataclass(frozen=True)
class ZooRun:
    """`models` is the one that the user named, or the run's best and its last."""

    folder: Path
    env_id: str
    models: Sequence[Path]
    arguments: Mapping[str, Any]
    config: Mapping[str, Any]

    @staticmethod
    def saved(folder: Path, env_id: str) -> list[Path]:
        """The best model and the last, of which an unfinished run has at most the first."""
        return [x for x in (folder / "best_model.zip", folder / f"{env_id}.zip") if x.exists()]

    @classmethod
    def at(cls, path: Path, env_id: str) -> "ZooRun":
        folder, models = (path, cls.saved(path, env_id)) if path.is_dir() else (path.parent, [path])
        if not (models and path.exists()):
            raise InputError(f"there is no saved model at {path}")
        arguments, config = (_read_yaml(folder / env_id / x) for x in ("args.yml", "config.yml"))
        return cls(folder, env_id, models, arguments, config)

    def keywords(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Return the environment's arguments beside its id, for the model with this `data`."""
        keywords = dict(self.arguments.get("env_kwargs") or self.config.get("env_kwargs") or {})
        for name in ("render_mode", "revisit_share"):  # neither bears on what the model does
            keywords.pop(name, None)
        # `TransferCallback` leaves its rung on the model, where it survives into a later run.
        names = _ladders(self.config) if self.arguments.get("trained_agent") else CARRIED
        for name in names:
            if f"bistable_{name}" in data:
                keywords[name] = data[f"bistable_{name}"]
        return keywords


def _entries(config: Mapping[str, Any], key: str) -> list[tuple[str | None, Any]]:
    """The wrappers or callbacks under `key`, each as its name and its arguments."""
    entries = config.get(key) or []
    entries = entries if isinstance(entries, list) else [entries]
    return [next(iter(x.items()), (None, {})) if isinstance(x, dict) else (x, {}) for x in entries]


def _ladders(config: Mapping[str, Any]) -> list[str]:
    """The parameters that the run's own callbacks change."""
    given = [(str(name), arguments or {}) for name, arguments in _entries(config, "callback")]
    ladders = [own for name, own in given if "etas" in own or name.endswith(".TransferCallback")]
    return [arguments.get("parameter", "eta") for arguments in ladders]


def load_zoo_run(run: ZooRun) -> Agent:
    """Return the run's agent, without importing anything that the run names.

    Raises:
        NoAgentError: If only the run's own code can rebuild its model.
    """
    if (algorithm := run.arguments.get("algo")) != "td3":
        raise NoAgentError(f"{run.folder} is a run of {algorithm}, and an agent holds only td3")
    if run.env_id not in IDS:
        raise NoAgentError(f"{run.folder} is a run on {run.env_id}, which an agent cannot observe")
    unusable = _unusable(run.config)
    if (run.folder / run.env_id / "vecnormalize.pkl").exists():
        unusable.insert(0, "normalize")
    observation = run.keywords({}).get("observation", "relative")
    if not (isinstance(observation, str) and observation in OBSERVATIONS):
        unusable.append(f"an observation function of its own, {observation}")
    if unusable:
        raise NoAgentError(
            f"{run.folder} was trained with {unusable[0]}, which an agent cannot hold"
        )
    return better([_load_model(model, run) for model in run.models])


def better(models: Sequence[Writer]) -> Writer:
    """The zoo's "best" is by the reward of a few episodes, and the last model often beats it."""
    chain = models[-1].chain
    final, tried = [x for x in models if x.chain == chain], transitions_of(chain, _COMPARED)
    if len(final) == 1:
        return final[0]
    return max(final, key=lambda model: Score(model.write_all(tried)).rank)


def _unusable(config: Mapping[str, object]) -> list[str]:
    found = [key for key in ("normalize", "frame_stack") if config.get(key)]
    for key in ("env_wrapper", "vec_env_wrapper"):
        for name, _ in _entries(config, key):
            if not _PASSING.fullmatch(str(name)):
                found.append(f"the {key} {name}" if name else key)
    return found


def _load_model(path: Path, run: ZooRun) -> Agent:
    import torch

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
            tensors = torch.load(archive.open("policy.pth"), "cpu", weights_only=True)
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        # Beside each pickle, SB3 stores its entries as text.
        options, policy = data["policy_kwargs"], data["policy_class"].get("__module__")
    except Exception as error:  # zipfile, json and torch each fail in their own ways
        raise InputError(f"{path} is damaged, or is no SB3 model: {error}") from None
    extractor = options.get("features_extractor_class", "torch_layers.FlattenExtractor")
    if policy != "stable_baselines3.td3.policies" or "layers.FlattenExtractor" not in extractor:
        raise NoAgentError(
            f"{path} has a policy or a features extractor of its own, which an agent cannot hold"
        )
    activation = str(options.get("activation_fn", "ReLU"))
    if named := re.fullmatch(r"<class 'torch\.nn\.modules\.activation\.(\w+)'>", activation):
        activation = named[1]
    if activation.lower() not in ACTIVATIONS:
        raise NoAgentError(f"{path} has the activation {activation}, which an agent cannot hold")

    actor = _take_network(arrays, "actor.mu")
    critics = list(takewhile(len, (_take_network(arrays, f"critic.qf{i}") for i in count())))
    if left := [name for name in arrays if "_target." not in name]:
        raise NoAgentError(f"{path} has weights that an agent cannot hold, such as {left[0]}")
    keywords = run.keywords(data)
    keywords.pop("reward", None)  # an agent needs none, and this one may be the run's own code
    settings = Settings.of_id(run.env_id, keywords)
    return Agent(
        representative_chain(settings),
        actor,
        activation.lower(),
        settings.observation,
        critics,
        vary=settings.observed,
    )


def _take_network(arrays: dict[str, NDArray[np.float32]], name: str) -> Network:
    """Remove a network's linear layers from a policy's state dict."""
    places = (f"{name}.{i}" for i in count(0, 2))
    layers = takewhile(lambda x: {f"{x}.weight", f"{x}.bias"} <= arrays.keys(), places)
    return [(arrays.pop(f"{x}.weight"), arrays.pop(f"{x}.bias")) for x in layers]


def _read_yaml(path: Path) -> dict[str, Any]:
    """The zoo saves an `OrderedDict`, with Python tags that a safe loader does not know."""

    class Loader(yaml.SafeLoader):
        pass

    def plain(loader: Loader, tag: str, node: yaml.Node) -> object:
        if not isinstance(node, yaml.SequenceNode):
            return f"<{tag}>"  # not None, which would pass for a setting that was left out
        items = loader.construct_sequence(node, deep=True)
        return dict(items[0]) if tag.endswith("OrderedDict") else items

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", plain)
    try:
        return dict(yaml.load(read_text(path, 1), Loader))
    except (yaml.YAMLError, TypeError, IndexError) as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())}") from None
