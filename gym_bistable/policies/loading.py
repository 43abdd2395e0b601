"""Finds the agent, or anybody's policy, in whatever the user points at."""

import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from gym_bistable.common.errors import InputError, NoAgentError
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import AGENT_FILE, load_agent_file
from gym_bistable.envs.observations import compiled_kind
from gym_bistable.envs.registration import GOAL_ID
from gym_bistable.files.text import PathLike
from gym_bistable.policies.normalisation import refuse_raw_observations, was_normalised
from gym_bistable.policies.policy import EnvMaker, Function, Policy, Predictor, env_maker
from gym_bistable.policies.recorder import chain_env

if TYPE_CHECKING:
    from gym_bistable.policies.zoo_run import ZooRun

Source = Agent | PathLike | Predictor | Function

_DEFAULT_ENV_ID = "BistableChain-v0"


def load_agent(path: PathLike) -> Agent:
    """Load an agent from a file or from the folder of a training run.

    Nothing is unpickled, so loading cannot run code. Only a run of rl-zoo3 needs torch.

    Args:
        path: An agent file, a folder that `train` made, or a TD3 run of rl-zoo3 (its folder,
            or one `.zip` in it).

    Returns:
        The agent. For a folder of rl-zoo3, this is whichever of the run's best and last
        models scores higher.

    Raises:
        InputError: If `path` contains no agent, is damaged, or is a model that only
            unpickling can load. `write` and `evaluate` accept those with `allow_pickle=True`.
    """
    path = Path(path)
    folder = path if path.is_dir() else path.parent
    if (folder / AGENT_FILE).exists() and (path.is_dir() or path.name == "model.zip"):
        return load_agent_file(folder / AGENT_FILE)
    if run := _zoo_run(path):
        from gym_bistable.policies.zoo_run import load_zoo_run

        return load_zoo_run(run)
    if path.is_dir():
        inner = _models_inside(path)
        hint = f": choose one inside it, such as {inner[-1]}" if inner else ""
        raise InputError(f"the folder {path} holds no agent{hint}")
    if _is_sb3_model(path):
        raise NoAgentError(f"{path} is an SB3 model, and no agent file")
    return load_agent_file(path)


def _models_inside(folder: Path) -> list[Path]:
    """Return the subfolders that contain an agent or a model, or else the folder's own models."""
    files = [*folder.glob(f"*/{AGENT_FILE}"), *folder.glob("*/*.zip")]
    subfolders = {file.parent for file in files}
    return sorted(subfolders or folder.glob("*.zip"))


def as_agent(source: Agent | PathLike | None) -> Agent | None:
    """Load `source` if it is a path, and otherwise return it unchanged."""
    return source if source is None or isinstance(source, Agent) else load_agent(source)


def as_policy(
    source: Source | None, env: str | EnvMaker | None = None, allow_pickle: bool = False
) -> Agent | Policy | None:
    """Turn the `agent`, `env` and `allow_pickle` of `write` or `evaluate` into a policy."""
    if source is None:
        if env is not None:
            raise InputError("env says what an agent observes: give the agent too")
        return None
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        try:
            source = load_agent(path)
        except NoAgentError as error:
            if not allow_pickle:
                raise InputError(
                    f"{error}. Loading it means unpickling, which runs its code: if you trust it, "
                    "pass --allow-pickle (in Python, allow_pickle=True)"
                ) from None
            return _unpickled(path, env)
    if isinstance(source, Agent) and not callable(env):
        return source if env is None else _on_id(source, env)
    if not (isinstance(source, Predictor) or callable(source)):
        raise InputError(
            "agent must be an Agent, a path, a function or an object with a predict method, "
            f"not a {type(source).__name__}"
        )
    return _policy_from_object(source, env)


def _policy_from_object(source: Predictor | Function, env: str | EnvMaker | None) -> Policy:
    """Wrap a function or a model in memory, with its `VecNormalize` if it has one."""
    get_statistics = getattr(source, "get_vec_normalize_env", lambda: None)
    if statistics := get_statistics():
        from gym_bistable.policies.pickled import normalising

        return Policy.of(source, env or _DEFAULT_ENV_ID, normalising(statistics))
    if was_normalised(getattr(source, "__dict__", {})):
        refuse_raw_observations(f"this {type(source).__name__}", own_wrappers=callable(env))
    return Policy.of(source, env or _DEFAULT_ENV_ID)


def last_model(source: Source | None) -> Source | None:
    """Return the last model if `source` is a run of rl-zoo3, and otherwise `source` itself."""
    run = _zoo_run(Path(source)) if isinstance(source, str | os.PathLike) else None
    return run.models[-1] if run else source


def _on_id(agent: Agent, env_id: str) -> Agent:
    """Return `agent` on the chain of `env_id`, or refuse an id with another observation."""
    env = chain_env(env_maker(env_id)())
    # A multiscale agent also acts on the relative observation, which it converts.
    accepted = (agent.observation, compiled_kind(agent.observation))
    if env_id == GOAL_ID or env.settings.observation not in accepted:
        raise InputError(f"the agent's observation is {agent.observation!r}, unlike {env_id}'s")
    return agent.on(env.settings.chain)


def _unpickled(path: Path, env: str | EnvMaker | None) -> Policy:
    """Load any SB3 model or run of rl-zoo3, which runs the code in its pickles."""
    from gym_bistable.policies import pickled

    run = _zoo_run(path)
    if run is None:
        return pickled.load_zip(path, env or _DEFAULT_ENV_ID)
    if env not in (None, run.env_id):
        raise InputError(f"{run.folder} has its own environment, {run.env_id}: leave env out")
    return pickled.load_run(run)


def _zoo_run(path: Path) -> "ZooRun | None":
    """Return the run of rl-zoo3 whose folder or model is `path`, or None if there is none."""
    if not (path.is_dir() or path.suffix == ".zip"):
        return None
    folder = path if path.is_dir() else path.parent
    argument_files = sorted(folder.glob("*-v*/args.yml"))
    if not argument_files:
        return None
    from gym_bistable.policies.zoo_run import ZooRun

    return ZooRun.at(path, env_id=argument_files[0].parent.name)


def _is_sb3_model(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "_stable_baselines3_version" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False
