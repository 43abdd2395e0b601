"""The agent in a run folder of rl-zoo3, read without unpickling anything."""

import json
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
_HARMLESS_WRAPPERS = re.compile(
    r"gym_bistable\.training\.batched"
    r"|stable_baselines3\.[\w.]+\.(Monitor|VecMonitor|VecCheckNan)"
    r"|gymnasium\.[\w.]+\.(TimeLimit|RecordEpisodeStatistics|ClipReward|NormalizeReward)"
)


Writer = TypeVar("Writer", Agent, "Policy")


@dataclass(frozen=True)
class ZooRun:
    """The folder of one run of rl-zoo3.

    Attributes:
        folder: The run's folder.
        env_id: The id of the environment that it trained on.
        models: The model that the user named, or else the run's best and its last.
        arguments: The zoo's command-line arguments, from `args.yml`.
        config: The hyperparameters, from `config.yml`.
    """

    folder: Path
    env_id: str
    models: Sequence[Path]
    arguments: Mapping[str, Any]
    config: Mapping[str, Any]

    @staticmethod
    def saved(folder: Path, env_id: str) -> list[Path]:
        """Return the best model and the last, as far as the run has saved them."""
        paths = [folder / "best_model.zip", folder / f"{env_id}.zip"]
        return [path for path in paths if path.exists()]

    @classmethod
    def at(cls, path: Path, env_id: str) -> "ZooRun":
        """Read the run at `path`, which is its folder or one of its models."""
        folder = path if path.is_dir() else path.parent
        models = cls.saved(folder, env_id) if path.is_dir() else [path]
        if not (models and path.exists()):
            raise InputError(f"there is no saved model at {path}")
        arguments = _read_yaml(folder / env_id / "args.yml")
        config = _read_yaml(folder / env_id / "config.yml")
        return cls(folder, env_id, models, arguments, config)

    def keywords(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Return the environment's arguments beside its id, for the model with this `data`."""
        keywords = dict(self.arguments.get("env_kwargs") or self.config.get("env_kwargs") or {})
        for name in ("render_mode", "revisit_share"):  # neither bears on what the model does
            keywords.pop(name, None)
        # `TransferCallback` stores the parameter's latest value on the model. A run that started
        # from another run's model inherits such values, so only its own callbacks count.
        is_continued = bool(self.arguments.get("trained_agent"))
        names = _transferred_parameters(self.config) if is_continued else CARRIED
        for name in names:
            if f"bistable_{name}" in data:
                keywords[name] = data[f"bistable_{name}"]
        return keywords


def _entries(config: Mapping[str, Any], key: str) -> list[tuple[str | None, Any]]:
    """Return the wrappers or callbacks under `key`, each as its name and its arguments."""
    entries = config.get(key) or []
    entries = entries if isinstance(entries, list) else [entries]
    return [_name_and_arguments(entry) for entry in entries]


def _name_and_arguments(entry: Any) -> tuple[str | None, Any]:
    """Split a wrapper or callback, which the zoo writes as `name` or as `{name: arguments}`."""
    if not isinstance(entry, dict):
        return entry, {}
    return next(iter(entry.items()), (None, {}))


def _transferred_parameters(config: Mapping[str, Any]) -> list[str]:
    """Return the names of the parameters that the run's own transfer callbacks change."""
    parameters = []
    for name, arguments in _entries(config, "callback"):
        arguments = arguments or {}
        if "etas" in arguments or str(name).endswith(".TransferCallback"):
            parameters.append(arguments.get("parameter", "eta"))
    return parameters


def load_zoo_run(run: ZooRun) -> Agent:
    """Return the run's agent, without importing anything that the run names.

    Raises:
        NoAgentError: If only the run's own code can rebuild its model.
    """
    algorithm = run.arguments.get("algo")
    if algorithm != "td3":
        raise NoAgentError(f"{run.folder} is a run of {algorithm}, and an agent holds only td3")
    if run.env_id not in IDS:
        raise NoAgentError(f"{run.folder} is a run on {run.env_id}, which an agent cannot observe")
    unusable = _unsupported_settings(run.config)
    if (run.folder / run.env_id / "vecnormalize.pkl").exists():
        unusable.insert(0, "normalize")
    observation = run.keywords({}).get("observation", "relative")
    if not (isinstance(observation, str) and observation in OBSERVATIONS):
        unusable.append(f"an observation function of its own, {observation}")
    if unusable:
        raise NoAgentError(
            f"{run.folder} was trained with {unusable[0]}, which an agent cannot hold"
        )
    return best_scoring([_load_model(model, run) for model in run.models])


def best_scoring(models: Sequence[Writer]) -> Writer:
    """Return the model that scores highest, among those for the last model's chain.

    The zoo picks its "best" by the reward of a few episodes, and the last model often beats it.
    """
    chain = models[-1].chain
    candidates = [model for model in models if model.chain == chain]
    transitions = transitions_of(chain, _COMPARED)
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=lambda model: Score(model.write_all(transitions)).rank)


def _unsupported_settings(config: Mapping[str, object]) -> list[str]:
    """Name the run's settings and wrappers that may change observations or actions."""
    found = [key for key in ("normalize", "frame_stack") if config.get(key)]
    for key in ("env_wrapper", "vec_env_wrapper"):
        for name, _ in _entries(config, key):
            if not _HARMLESS_WRAPPERS.fullmatch(str(name)):
                found.append(f"the {key} {name}" if name else key)
    return found


def _load_model(path: Path, run: ZooRun) -> Agent:
    """Build an `Agent` from the weights in one of the run's `.zip` files."""
    import torch

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
            tensors = torch.load(archive.open("policy.pth"), "cpu", weights_only=True)
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        # Beside each pickle, SB3 stores its entries as text.
        options = data["policy_kwargs"]
        policy = data["policy_class"].get("__module__")
    except Exception as error:  # zipfile, json and torch each fail in their own ways
        raise InputError(f"{path} is damaged, or is no SB3 model: {error}") from None
    extractor = options.get("features_extractor_class", "torch_layers.FlattenExtractor")
    if policy != "stable_baselines3.td3.policies" or "layers.FlattenExtractor" not in extractor:
        raise NoAgentError(
            f"{path} has a policy or a features extractor of its own, which an agent cannot hold"
        )
    activation = _read_activation(options, path)

    actor = _take_network(arrays, "actor.mu")
    critics: list[Network] = []
    while critic := _take_network(arrays, f"critic.qf{len(critics)}"):
        critics.append(critic)
    unused = [name for name in arrays if "_target." not in name]
    if unused:
        raise NoAgentError(f"{path} has weights that an agent cannot hold, such as {unused[0]}")
    keywords = run.keywords(data)
    reward = keywords.pop("reward", "paper")  # only its name: it may be the run's own code
    settings = Settings.of_id(run.env_id, keywords)
    if not isinstance(settings.observation, str):
        raise NoAgentError(f"{path} has its own observation function, which an agent cannot hold")
    return Agent(
        representative_chain(settings),
        actor,
        activation,
        settings.observation,
        critics,
        about={"reward": str(reward)},
        vary=settings.observed,
    )


def _read_activation(options: Mapping[str, Any], path: Path) -> str:
    """Return the activation that a model's `policy_kwargs` name, in lower case."""
    activation = str(options.get("activation_fn", "ReLU"))
    if named := re.fullmatch(r"<class 'torch\.nn\.modules\.activation\.(\w+)'>", activation):
        activation = named[1]
    if activation.lower() not in ACTIVATIONS:
        raise NoAgentError(f"{path} has the activation {activation}, which an agent cannot hold")
    return activation.lower()


def _take_network(arrays: dict[str, NDArray[np.float32]], name: str) -> Network:
    """Remove a network's linear layers from a policy's state dict, and return them."""
    layers = []
    index = 0
    while f"{name}.{index}.weight" in arrays and f"{name}.{index}.bias" in arrays:
        weight = arrays.pop(f"{name}.{index}.weight")
        bias = arrays.pop(f"{name}.{index}.bias")
        layers.append((weight, bias))
        index += 2  # an activation follows each linear layer
    return layers


def _read_yaml(path: Path) -> dict[str, Any]:
    """Read one of the zoo's YAML files, without running the code that its Python tags name."""

    class Loader(yaml.SafeLoader):
        pass

    def construct_plain_value(loader: Loader, tag: str, node: yaml.Node) -> object:
        if not isinstance(node, yaml.SequenceNode):
            return f"<{tag}>"  # not None, which would pass for a setting that was left out
        items = loader.construct_sequence(node, deep=True)
        return dict(items[0]) if tag.endswith("OrderedDict") else items

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", construct_plain_value)
    try:
        return dict(yaml.load(read_text(path, 1), Loader))
    except (yaml.YAMLError, TypeError, IndexError) as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())}") from None
