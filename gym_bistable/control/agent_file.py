"""Agent files, and the agents that come with the package.

An agent file is an `.npz` archive. Its arrays are `actor.0.weight`, `actor.0.bias` and so on,
then the same for `critic0` and `critic1` if it has them.
"""

from itertools import count, takewhile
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


def _oldest_format(agent: Agent) -> int:
    """Return the oldest version of the file that can hold `agent`."""
    if agent.observation == "multiscale":
        return MULTISCALE_FORMAT
    if agent.vary:
        return max(VARY_FORMAT, agent.chain.format)
    return agent.chain.format


def pack(agent: Agent) -> tuple[dict[str, Any], Arrays]:
    header = {
        "kind": "agent",
        "format": _oldest_format(agent),
        "chain": agent.chain.to_dict(),
        "activation": agent.activation,
        "observation": agent.observation,
        "about": dict(agent.about),
        **({"vary": dict(agent.vary)} if agent.vary else {}),
    }
    networks = {"actor": agent.actor, **{f"critic{i}": c for i, c in enumerate(agent.critics)}}
    arrays = {}
    for name, network in networks.items():
        for i, (weight, bias) in enumerate(network):
            arrays[f"{name}.{i}.weight"], arrays[f"{name}.{i}.bias"] = weight, bias
    return header, arrays


def unpack(header: dict[str, Any], arrays: Arrays) -> Agent:
    def network(name: str) -> Network:
        layers = takewhile(lambda x: f"{x}.weight" in arrays, (f"{name}.{i}" for i in count()))
        return [
            (arrays[f"{x}.weight"].astype(np.float32), arrays[f"{x}.bias"].astype(np.float32))
            for x in layers
        ]

    return Agent(
        Chain().replace(**header["chain"]),
        network("actor"),
        header["activation"],
        header["observation"],
        list(takewhile(len, (network(f"critic{i}") for i in count()))),
        dict(header["about"]),
        header.get("vary"),
    )


def save_agent(agent: Agent, path: PathLike) -> None:
    """Write a file that `load_agent` reads."""
    check_output(path, AGENT)
    save_archive(path, *pack(agent))


def load_agent_file(path: PathLike) -> Agent:
    header, arrays = load_archive(path, "agent", FORMAT, MAX_MEGABYTES)
    try:
        return unpack(header, arrays)
    except KeyError as error:
        raise InputError(f"the agent {path} is damaged: it lacks {error}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"the agent {path} is damaged: {error}") from None


def find_shipped(chain: Chain) -> Agent | None:
    """The shipped agent that was trained on this chain, if there is one."""
    name = chain.layout if chain.cells else f"springs{chain.n}_eta{chain.eta:g}"
    path = SHIPPED / f"{name}.npz"
    if not path.exists():
        return None
    agent = load_agent_file(path)
    free = {"substeps", "max_steps", "hold_time", "lengths"}  # none changes the best force
    trained, given = effective_fields(agent.chain), effective_fields(chain)
    fits = all(_alike(trained.get(key), given.get(key)) for key in {*trained, *given} - free)
    return agent.on(chain) if fits else None


def _alike(a: Any, b: Any, smoothed: bool = False) -> bool:
    """The smoothing of a measured curve differs in its last digits between processors."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_alike(a[x], b[x], smoothed or x == "curve") for x in a)
    if not (isinstance(a, list) and isinstance(b, list) and len(a) == len(b)):
        return bool(a == b)
    return np.allclose(a, b, 0, 1e-5 * np.ptp(a)) if smoothed else all(map(_alike, a, b))


def shipped_agent(chain: Chain) -> Agent:
    """The agent trained on this chain, or else the varied family's, if the chain is one of those.

    That one brings the paper's step and success rule, where the chain gives none of its own.
    """
    if agent := find_shipped(chain):
        return agent
    agent = load_agent_file(SHIPPED / "varied.npz")
    member = chain.replace(**{key: getattr(agent.chain, key) for key in chain.chosen})
    if Family(agent.chain, agent.vary or {}).has(member):
        return specialised(agent.on(member))
    etas: dict[int, list[float]] = {}
    for path in SHIPPED.glob("springs*_eta*.npz"):
        springs, eta = path.stem.removeprefix("springs").split("_eta")
        etas.setdefault(int(springs), []).append(float(eta))
    listed = "; ".join(
        f"{n} springs at eta {', '.join(f'{eta:g}' for eta in sorted(values))}"
        for n, values in sorted(etas.items())
    )
    raise InputError(
        f"no shipped agent fits this chain ({chain.n} springs, eta {chain.eta:g}): use the "
        f"planner, or train one.\nThere are agents for the built-in springs: {listed}; "
        "for the chains of BistableChainVaried-v0; and for three example rigs."
    )
