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
from gym_bistable.policies.zoo_run import ZooRun, best_scoring

_CHAIN_KEYWORDS = {*KEYS, "chain", "springs", "max_episode_steps"}
_TRAINING_ONLY_KEYWORDS = {*Noise.__dataclass_fields__, "render_mode"}
_MAX_REASON_LENGTH = 300  # characters

VecWrapper = Callable[[VecEnv], VecEnv]


def load_zip(path: Path, env: str | EnvMaker) -> Policy:
    """Load any SB3 algorithm's model, with the statistics beside it if it was normalised."""
    network, data = _load_network(path)
    statistics = checkpoint_statistics(path) or path.with_name(STATISTICS)
    normalised = was_normalised(data)
    wrappers: list[VecWrapper] = []
    if statistics.exists() and normalised is not False:
        wrappers = [partial(_normalised, statistics)]
    elif normalised:
        refuse_raw_observations(path, own_wrappers=callable(env))
    return Policy.of(network, env, partial(_sb3_vector, wrappers))


def load_run(run: ZooRun) -> Policy:
    """Load the run's model, with the wrappers, normalisation and frame stack of its training."""
    from rl_zoo3.utils import get_saved_hyperparams, get_wrapper_class

    with _reading(run.folder):
        for package in run.arguments.get("gym_packages") or ():
            importlib.import_module(package)
        config = get_saved_hyperparams(str(run.folder / run.env_id))[0]
        run = replace(run, config=config)  # in which a recipe's own functions are objects again
        wrap = get_wrapper_class(config, "env_wrapper")
        wrap_vector = get_wrapper_class(_without_batching(config), "vec_env_wrapper")
    wrappers: list[Any] = [wrap_vector] if wrap_vector else []
    models, statistics = _models_and_statistics(run)
    if statistics.exists():
        wrappers.append(partial(_normalised, statistics))
    elif config["normalize"]:
        raise InputError(f"{run.folder} was trained with normalize, but {statistics} is missing")
    if frames := config.get("frame_stack"):
        wrappers.append(partial(VecFrameStack, n_stack=frames))

    runner = partial(_sb3_vector, wrappers)
    return best_scoring([_load_policy(path, run, wrap, runner) for path in models])


def _models_and_statistics(run: ZooRun) -> tuple[Sequence[Path], Path]:
    """Return the models to choose from, and where their `VecNormalize` file is if they have one."""
    if own := checkpoint_statistics(run.models[-1]):
        return run.models, own
    statistics = run.folder / run.env_id / STATISTICS
    if not statistics.exists():
        return run.models, statistics
    models = run.models[-1:]  # the zoo overwrites that file, so it is the latest model's
    if models != ZooRun.saved(run.folder, run.env_id)[-1:]:
        warnings.warn(
            f"the zoo kept no statistics for {models[0]}, so it is scored with the run's "
            "latest, as in the zoo's enjoy",
            stacklevel=3,
        )
    return models, statistics


def _load_policy(
    path: Path, run: ZooRun, wrap: Callable[[Env], Env] | None, runner: Runner
) -> Policy:
    """Load one of the run's models, on the environment that it was trained on, without noise."""
    network, data = _load_network(path)
    keywords = _without_keys(run.keywords(data), _TRAINING_ONLY_KEYWORDS)
    with _reading(run.folder), closing(gymnasium.make(run.env_id, **keywords)) as trained:
        settings = chain_env(trained).settings
    task_keywords = _without_keys(keywords, _CHAIN_KEYWORDS)

    def make(chain: Chain = settings.chain) -> Env:
        env = gymnasium.make(run.env_id, chain=chain, disable_env_checker=True, **task_keywords)
        return wrap(env) if wrap else env

    return Policy(network, make, settings.chain, runner, varies=bool(settings.vary))


def _without_keys(keywords: dict[str, Any], unwanted: set[str]) -> dict[str, Any]:
    return {key: value for key, value in keywords.items() if key not in unwanted}


def _without_batching(config: dict[str, Any]) -> dict[str, Any]:
    """Leave out `batched`, since each copy that is scored has a recorder of its own."""
    wrappers = config.get("vec_env_wrapper") or []
    if not isinstance(wrappers, list):
        wrappers = [wrappers]
    kept = [wrapper for wrapper in wrappers if wrapper != "gym_bistable.training.batched"]
    return {**config, "vec_env_wrapper": kept}


def normalising(statistics: VecNormalize) -> Runner:
    """Return a runner that normalises observations with a frozen copy of `statistics`."""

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
    """Return an SB3 model's policy network, and the model's saved attributes.

    An algorithm's own `load` is avoided, since it builds buffers and reseeds every generator.
    """
    with _reading(path), torch.random.fork_rng([]):
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        if not data or not parameters:
            raise ValueError("it is no SB3 model")
        policy_class = data["policy_class"]
        options = _without_keys(data["policy_kwargs"], {"device"})
        signatures = (inspect.signature(base.__init__) for base in policy_class.__mro__)
        if any("lr_schedule" in signature.parameters for signature in signatures):
            options["lr_schedule"] = lambda progress: 0.0
        if data.get("use_sde"):
            options["use_sde"] = True
        network: BasePolicy = policy_class(
            data["observation_space"], data["action_space"], **options
        )
        network.load_state_dict(parameters["policy"])  # type: ignore[arg-type]
    return network, data


def _normalised(statistics: Path, venv: VecEnv) -> VecEnv:
    """Wrap `venv` in the saved `VecNormalize`, with its statistics frozen."""
    with _reading(statistics):
        normalised = VecNormalize.load(str(statistics), venv)
    normalised.training = False
    return normalised


@contextmanager
def _sb3_vector(wrappers: Sequence[VecWrapper], envs: Sequence[Env]) -> Iterator[Running]:
    """Step `envs` together in SB3's `DummyVecEnv`, under these wrappers."""
    venv: VecEnv = DummyVecEnv([partial(envs.__getitem__, i) for i in range(len(envs))])
    venv.seed(0)
    for wrap in wrappers:
        venv = wrap(venv)
    with closing(venv):
        yield Running(
            first_observations=venv.reset(),
            step=lambda actions: venv.step(actions)[0],
            observation_space=venv.observation_space,
            action_space=venv.action_space,
        )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn any failure to load `path` into a short `InputError`."""
    try:
        yield
    except InputError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path} needs the module {error.name}: install it, or put its folder on PYTHONPATH"
        ) from None
    except Exception as error:  # pickles, zipfile and torch each fail in their own ways
        reason = " ".join(str(error).split())[:_MAX_REASON_LENGTH]
        raise InputError(f"cannot load {path}: {reason}") from None
