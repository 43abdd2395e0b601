"""Agent files, and the agents that come with the package.

An agent file is an `.npz` archive. Its arrays are `actor.0.weight`, `actor.0.bias` and so on,
then the same for `critic0` and `critic1` if it has them.
"""

from pathlib import Path
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.control.agent import Agent, Network, specialised
from gym_bistable.files.guard import AGENT, check_output
from gym_bistable.files.npz import Arrays, load_archive, save_archive
from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain, effective_fields
from gym_bistable.physics.family import Family

FORMAT = 4
VARY_FORMAT = 3  # the oldest that can hold observed parameters
MULTISCALE_FORMAT = 4
MAX_MEGABYTES = 200
AGENT_FILE = "agent.npz"
SHIPPED = Path(__file__).parent / "agents"

# An agent fits a chain that differs only in these fields, since none changes the best command.
_IGNORED_FIELDS = {"substeps", "max_steps", "hold_time", "lengths"}
# The smoothing of a measured curve differs between processors, by less than this share of its span.
_CURVE_TOLERANCE = 1e-5


def _oldest_format(agent: Agent) -> int:
    """Return the oldest version of the file that can hold `agent`."""
    if agent.observation == "multiscale":
        return max(MULTISCALE_FORMAT, agent.chain.format)
    if agent.vary:
        return max(VARY_FORMAT, agent.chain.format)
    return agent.chain.format


def pack(agent: Agent) -> tuple[dict[str, Any], Arrays]:
    """Return the JSON header and the named arrays that a file stores for `agent`."""
    header: dict[str, Any] = {
        "kind": "agent",
        "format": _oldest_format(agent),
        "chain": agent.chain.to_dict(),
        "activation": agent.activation,
        "observation": agent.observation,
        "about": dict(agent.about),
    }
    if agent.vary:
        header["vary"] = dict(agent.vary)
    arrays = _pack_network("actor", agent.actor)
    for index, critic in enumerate(agent.critics):
        arrays |= _pack_network(f"critic{index}", critic)
    return header, arrays


def _pack_network(name: str, network: Network) -> dict[str, Any]:
    arrays = {}
    for index, (weight, bias) in enumerate(network):
        arrays[f"{name}.{index}.weight"] = weight
        arrays[f"{name}.{index}.bias"] = bias
    return arrays


def unpack(header: dict[str, Any], arrays: Arrays) -> Agent:
    """Rebuild an agent from what `pack` returned."""
    chain = Chain().replace(**header["chain"])
    actor = _unpack_network("actor", arrays)
    critics: list[Network] = []
    while critic := _unpack_network(f"critic{len(critics)}", arrays):
        critics.append(critic)
    return Agent(
        chain=chain,
        actor=actor,
        activation=header["activation"],
        observation=header["observation"],
        critics=critics,
        about=dict(header["about"]),
        vary=header.get("vary"),
    )


def _unpack_network(name: str, arrays: Arrays) -> Network:
    """Return the layers that are stored under `name`, of which there may be none."""
    layers = []
    index = 0
    while f"{name}.{index}.weight" in arrays:
        weight = arrays[f"{name}.{index}.weight"].astype(np.float32)
        bias = arrays[f"{name}.{index}.bias"].astype(np.float32)
        layers.append((weight, bias))
        index += 1
    return layers


def save_agent(agent: Agent, path: PathLike) -> None:
    """Write an agent to a file that `load_agent` reads.

    Args:
        agent: The agent. Its chain and its critics are saved with it.
        path: The file, usually with the suffix `.npz`. An older agent file there is replaced.

    Raises:
        InputError: If `path` is a file of another kind, or cannot be written.
    """
    check_output(path, AGENT)
    header, arrays = pack(agent)
    save_archive(path, header, arrays)


def load_agent_file(path: PathLike) -> Agent:
    """Read a file that `save_agent` wrote."""
    header, arrays = load_archive(path, "agent", FORMAT, MAX_MEGABYTES)
    try:
        return unpack(header, arrays)
    except KeyError as error:
        raise InputError(f"the agent {path} is damaged: it lacks {error}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"the agent {path} is damaged: {error}") from None


def find_shipped(chain: Chain) -> Agent | None:
    """Return the shipped agent that was trained on this chain, or None."""
    name = chain.layout if chain.cells else f"springs{chain.n}_eta{chain.eta:g}"
    path = SHIPPED / f"{name}.npz"
    if not path.exists():
        return None
    agent = load_agent_file(path)
    trained = effective_fields(agent.chain)
    given = effective_fields(chain)
    keys = (trained.keys() | given.keys()) - _IGNORED_FIELDS
    if all(_is_same(trained.get(key), given.get(key)) for key in keys):
        return agent.on(chain)
    return None


def _is_same(first: Any, second: Any, in_curve: bool = False) -> bool:
    """Compare two nested fields of chains: exactly, except for the points of a measured curve."""
    if isinstance(first, dict) and isinstance(second, dict):
        if first.keys() != second.keys():
            return False
        return all(_is_same(first[key], second[key], in_curve or key == "curve") for key in first)
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        if in_curve:
            return np.allclose(first, second, rtol=0, atol=_CURVE_TOLERANCE * np.ptp(first))
        return all(map(_is_same, first, second))
    return bool(first == second)


def shipped_agent(chain: Chain) -> Agent:
    """Load the trained agent that comes with the package for a chain.

    If none was trained on this very chain, the agent of `BistableChainVaried-v0` serves, provided
    that the chain lies within that environment's ranges. That agent brings the paper's control
    step and success rule, unless the chain sets its own.

    Args:
        chain: The chain to drive.

    Returns:
        An agent that drives `chain`.

    Raises:
        InputError: If no shipped agent fits. The message lists those that exist.

    Example:
        >>> from gym_bistable import Chain, shipped_agent
        >>> shipped_agent(Chain()).chain.n
        3
    """
    if agent := find_shipped(chain):
        return agent
    varied = load_agent_file(SHIPPED / "varied.npz")
    # `chosen` names the fields that the user left for the package to choose.
    defaults = {key: getattr(varied.chain, key) for key in chain.chosen}
    member = chain.replace(**defaults)
    if Family(varied.chain, varied.vary or {}).has(member):
        return specialised(varied.on(member))
    raise InputError(
        f"no shipped agent fits this chain ({chain.n} springs, eta {chain.eta:g}): use the "
        f"planner, or train one.\nThere are agents for the built-in springs: {_list_shipped()}; "
        "for the chains of BistableChainVaried-v0; and for three example rigs."
    )


def _list_shipped() -> str:
    """List the lengths and dampings of the built-in chains that have an agent."""
    etas_by_length: dict[int, list[float]] = {}
    for path in SHIPPED.glob("springs*_eta*.npz"):
        length, eta = path.stem.removeprefix("springs").split("_eta")
        etas_by_length.setdefault(int(length), []).append(float(eta))
    phrases = []
    for n_springs, etas in sorted(etas_by_length.items()):
        listed = ", ".join(f"{eta:g}" for eta in sorted(etas))
        phrases.append(f"{n_springs} springs at eta {listed}")
    return "; ".join(phrases)
