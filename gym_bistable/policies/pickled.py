"""Any algorithm's model, from an SB3 `.zip` or a run of rl-zoo3. Loading these runs their code."""

import copy
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack, VecNormalize

from gym_bistable.common.errors import InputError
from gym_bistable.envs.task import Noise
from gym_bistable.physics.chain import KEYS, Chain
from gym_bistable.policies.normalisation import (
    STATISTICS,
    checkpoint_statistics,
    refuse_raw_observations,
    was_normalised,
)
from gym_bistable.policies.policy import EnvMaker, Policy, Runner, Running
from gym_bistable.policies.recorder import Env, chain_env
from gym_bistable.policies.zoo_run import ZooRun, better

_OF_THE_CHAIN = {*KEYS, "chain", "springs", "max_episode_steps"}
_OF_TRAINING = {*Noise.__dataclass_fields__, "render_mode"}

VecWrapper = Callable[[VecEnv], VecEnv]


def load_zip(path: Path, env: str | EnvMaker) -> Policy:
    """A model saved by any SB3 algorithm, with the statistics beside it if it was normalised."""
    network, data = _load_network(path)
    statistics = checkpoint_statistics(path) or path.with_name(STATISTICS)
    normalised, wrappers = was_normalised(data), []
    if statistics.exists() and normalised is not False:
        wrappers = [partial(_normalised, statistics)]
    elif normalised:
        refuse_raw_observations(path, own_wrappers=callable(env))
    return Policy.of(network, env, partial(_sb3_vector, wrappers))


def load_run(run: ZooRun) -> Policy:
    """The run's model, under the wrappers, normalisation and frame stack that it learned with."""
    from rl_zoo3.utils import get_saved_hyperparams, get_wrapper_class

    with _reading(run.folder):
        for package in run.arguments.get("gym_packages") or ():
            importlib.import_module(package)
        config = get_saved_hyperparams(str(run.folder / run.env_id))[0]
        run = replace(run, config=config)  # in which a recipe's own functions are objects again
        wrap = get_wrapper_class(config, "env_wrapper")
        wrap_vector = get_wrapper_class(_without_batching(config), "vec_env_wrapper")
    wrappers: list[Any] = [wrap_vector] if wrap_vector else []
    models, statistics = run.models, run.folder / run.env_id / STATISTICS
    if own := checkpoint_statistics(models[-1]):
        statistics = own
    elif statistics.exists():
        models = models[-1:]  # the zoo overwrites that file, so it is the latest model's
        if models != ZooRun.saved(run.folder, run.env_id)[-1:]:
            warnings.warn(
                f"the zoo kept no statistics for {models[0]}, so it is scored with the run's "
                "latest, as in the zoo's enjoy",
                stacklevel=2,
            )
    if statistics.exists():
        wrappers.append(partial(_normalised, statistics))
    elif config["normalize"]:
        raise InputError(f"{run.folder} was trained with normalize, but {statistics} is missing")
    if frames := config.get("frame_stack"):
        wrappers.append(partial(VecFrameStack, n_stack=frames))

    def load(path: Path) -> Policy:
        network, data = _load_network(path)
        keywords = {k: v for k, v in run.keywords(data).items() if k not in _OF_TRAINING}
        with _reading(run.folder), closing(gymnasium.make(run.env_id, **keywords)) as trained:
            settings = chain_env(trained).settings
        own = settings.chain
        rest = {key: value for key, value in keywords.items() if key not in _OF_THE_CHAIN}

        def make(chain: Chain = own) -> Env:
            env = gymnasium.make(run.env_id, chain=chain, disable_env_checker=True, **rest)
            return wrap(env) if wrap else env

        return Policy(network, make, own, partial(_sb3_vector, wrappers), bool(settings.vary))

    return better([load(path) for path in models])


def _without_batching(config: dict[str, Any]) -> dict[str, Any]:
    """Leave out `batched`, since each copy that is scored has a recorder of its own."""
    wrappers = config.get("vec_env_wrapper") or []
    if not isinstance(wrappers, list):
        wrappers = [wrappers]
    kept = [wrapper for wrapper in wrappers if wrapper != "gym_bistable.training.batched"]
    return {**config, "vec_env_wrapper": kept}


def normalising(statistics: VecNormalize) -> Runner:
    """For a model in memory, which expects the observations that its `VecNormalize` gave it."""

    def wrap(venv: VecEnv) -> VecEnv:
        frozen = copy.copy(statistics)  # as a pickle would, this leaves its environments behind
        try:
            frozen.set_venv(venv)
        except AssertionError as error:
            raise InputError(f"env does not fit the model's VecNormalize: {error}") from None
        frozen.training = False
        return frozen

    return partial(_sb3_vector, [wrap])


def _load_network(path: Path) -> tuple[BasePolicy, dict[str, Any]]:
    """Only the policy: an algorithm's own `load` builds buffers and reseeds every generator."""
    with _reading(path), torch.random.fork_rng([]):
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        if not data or not parameters:
            raise ValueError("it is no SB3 model")
        kind = data["policy_class"]
        options = {k: v for k, v in data["policy_kwargs"].items() if k != "device"}
        if any("lr_schedule" in inspect.signature(x.__init__).parameters for x in kind.__mro__):
            options["lr_schedule"] = lambda progress: 0.0
        if data.get("use_sde"):
            options["use_sde"] = True
        network: BasePolicy = kind(data["observation_space"], data["action_space"], **options)
        network.load_state_dict(parameters["policy"])  # type: ignore[arg-type]
    return network, data


def _normalised(statistics: Path, venv: VecEnv) -> VecEnv:
    with _reading(statistics):
        normalised = VecNormalize.load(str(statistics), venv)
    normalised.training = False
    return normalised


@contextmanager
def _sb3_vector(wrappers: Sequence[VecWrapper], envs: Sequence[Env]) -> Iterator[Running]:
    venv: VecEnv = DummyVecEnv([partial(envs.__getitem__, i) for i in range(len(envs))])
    venv.seed(0)
    for wrap in wrappers:
        venv = wrap(venv)
    with closing(venv):
        spaces = venv.observation_space, venv.action_space
        yield Running(venv.reset(), lambda actions: venv.step(actions)[0], *spaces)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path} needs the module {error.name}: install it, or put its folder on PYTHONPATH"
        ) from None
    except Exception as error:  # pickles, zipfile and torch each fail in their own ways
        raise InputError(f"cannot load {path}: {' '.join(str(error).split())[:300]}") from None
