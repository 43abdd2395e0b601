"""What slow forcing can do: switching fields, the transition graph, Garden-of-Eden states.

Pulled slowly, every spring feels the same force, so each is an independent hysteron.
"""

import math
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError, real
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.equations import spring_force
from gym_bistable.physics.states import all_states

MAX_SPRINGS = 16

# Fields that agree to this share are equal: the difference is rounding.
_TIE = 1e-9


def _turning_points(delta0: Any, delta1: Any) -> Any:
    """The deformations at which a spring leaves well 1, and well 0."""
    middle, half = (delta1 - delta0) / 3, np.sqrt(delta0**2 + delta0 * delta1 + delta1**2) / 3
    return np.array([middle + half, middle - half])


def _fields(stiffness: float, delta0: Any, delta1: Any) -> Any:
    return -spring_force(_turning_points(delta0, delta1), stiffness, delta0, delta1).T


def switching_fields(chain: Chain) -> Any:
    """`(F-, F+)` for each spring, (n, 2): the steady forces (N) that flip it to 0 and to 1."""
    return _fields(chain.stiffness, np.array(chain.delta0), np.array(chain.delta1))


def wells_from_fields(fields: ArrayLike, stiffness: float) -> dict[str, list[float]]:
    """`delta0` and `delta1` of springs with these measured `(F-, F+)`, as keywords for `Chain`."""
    from scipy.optimize import brentq

    pairs, stiffness = np.array(fields, float, ndmin=2), real("stiffness", stiffness)
    if pairs.shape[1:] != (2,) or not (np.isfinite(pairs) & (pairs * [-1, 1] > 0)).all():
        raise InputError("give each spring a pair (F-, F+), with F- below zero and F+ above")

    def imbalance(log_ratio: float, wanted: float) -> float:
        down, up = _fields(1.0, 1.0, math.exp(log_ratio))
        return math.log(-down / up / wanted)

    wells: dict[str, list[float]] = {"delta0": [], "delta1": []}
    for down, up in pairs:
        # The ratio of the fields fixes that of the wells, and their size goes as its cube.
        ratio = math.exp(brentq(imbalance, -12, 12, args=(-down / up,)))
        delta0 = float(up / _fields(stiffness, 1.0, ratio)[1]) ** (1 / 3)
        wells["delta0"].append(delta0)
        wells["delta1"].append(ratio * delta0)
    return wells


@dataclass(frozen=True)
class SlowForcing:
    """`graph` has a node for each state, and an edge with its `force` (N) for each slow transition.

    `garden_of_eden` lists the states that cannot be reached from all zeros. `ties` lists the
    groups of springs, counted from 1, that share a field and so flip together.
    """

    switching_fields: Any
    graph: Any
    garden_of_eden: list[str]
    ties: list[list[int]]

    def to_dict(self) -> dict[str, Any]:
        return {
            "switching_fields": self.switching_fields.tolist(),
            "edges": [list(edge) for edge in self.graph.edges],
            "garden_of_eden": self.garden_of_eden,
            "ties": self.ties,
        }


def slow_forcing(chain: Chain) -> SlowForcing:
    """The quasi-static transitions of `chain`, by forces up to its `max_force`."""
    if chain.n > MAX_SPRINGS:
        raise InputError(
            f"{chain.n} springs have {2**chain.n:,} states, and the graph's limit is "
            f"{MAX_SPRINGS} springs"
        )
    fields = switching_fields(chain)
    graph = nx.DiGraph()
    graph.add_nodes_from(all_states(chain.n))
    ties = set()
    for bit, forces in zip("01", fields.T.tolist(), strict=True):
        peers = [
            tuple(j for j, other in enumerate(forces) if math.isclose(force, other, rel_tol=_TIE))
            for force in forces
        ]
        ties |= {group for group in peers if len(group) > 1}
        order = [i for i in np.argsort(np.abs(forces)) if abs(forces[i]) < chain.max_force]
        for state in all_states(chain.n):
            if (weakest := next((i for i in order if state[i] != bit), None)) is not None:
                after = "".join(bit if i in peers[weakest] else x for i, x in enumerate(state))
                graph.add_edge(state, after, force=forces[weakest])
    origin = "0" * chain.n
    unreached = set(graph) - nx.descendants(graph, origin) - {origin}
    return SlowForcing(fields, graph, sorted(unreached), [[i + 1 for i in t] for t in sorted(ties)])
