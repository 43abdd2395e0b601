"""What slow forcing can do: switching fields, the transition graph, Garden-of-Eden states.

Under a slow force every spring in series feels that force, so each is an independent hysteron.
Under a stage they interact. So do the cells of a lattice. Springs that ride on the drive feel
nothing of a slow one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError, real
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.cell import Part
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.laws import Cubic
from gym_bistable.physics.states import all_states, flips
from gym_bistable.physics.statics.avalanches import SlowStage
from gym_bistable.physics.statics.cells import CellFigures, cell_figures, drive_limits
from gym_bistable.physics.statics.continuation import ramps
from gym_bistable.physics.statics.scored import excluded_states, listed, missing_states

MAX_SPRINGS = 16
MAX_SPRINGS_ON_A_STAGE = 12

# Fields that agree to this share are equal: the difference is rounding.
_TIE = 1e-9
# Fields that agree to this share may be in the other order on a real rig, as springs differ.
NEAR_TIE = 0.05


def switching_fields(chain: Chain) -> Floats:
    """`(F-, F+)` for each spring, (n, 2): the steady forces (N) that flip it to 0 and to 1.

    They come on top of the constant loads.
    """
    return np.array([part.switching_fields for part in chain.parts]) - chain.model.tensions[:, None]


def wells_from_fields(fields: ArrayLike, stiffness: float) -> dict[str, list[float]]:
    """`delta0` and `delta1` of springs with these measured `(F-, F+)`, as keywords for `Chain`."""
    from scipy.optimize import brentq

    pairs, stiffness = np.array(fields, float, ndmin=2), real("stiffness", stiffness)
    if pairs.shape[1:] != (2,) or not (np.isfinite(pairs) & (pairs * [-1, 1] > 0)).all():
        raise InputError("give each spring a pair (F-, F+), with F- below zero and F+ above")

    def imbalance(log_ratio: float, wanted: float) -> float:
        down, up = Cubic(1.0, 1.0, math.exp(log_ratio)).switching_fields
        return math.log(-down / up / wanted)

    wells: dict[str, list[float]] = {"delta0": [], "delta1": []}
    for down, up in pairs:
        # The ratio of the fields fixes that of the wells, and their size goes as its cube.
        try:
            ratio = math.exp(brentq(imbalance, -12, 12, args=(-down / up,)))
        except ValueError:
            raise InputError(f"no cubic has fields as unlike as {down:g} and {up:g} N") from None
        delta0 = float(up / Cubic(stiffness, 1.0, ratio).switching_fields[1]) ** (1 / 3)
        wells["delta0"].append(delta0)
        wells["delta1"].append(ratio * delta0)
    return wells


@dataclass(frozen=True, repr=False)
class SlowForcing:
    """What a slow drive can do to a chain, and what each cell asks of the drive.

    Attributes:
        switching_fields: (n, 2), the steady forces (N) that flip each spring to 0 and to 1.
        graph: A node for each state, and an edge with its `force` (N) for each slow transition.
        garden_of_eden: The states that cannot be reached from the first, which is all zeros unless
            that state is missing.
        ties: The groups of springs, counted from 1, that share a field and so flip together. Under
            a stage they flip one at a time, in an order that chance decides.
        avalanches: The edges in which one spring's snap flips others.
        chain: The chain that was analysed.
        missing: The states that have no equilibrium. They are not in the graph.
        excluded: The states that rest past a limit, such as a stage's travel. They have no edges.
    """

    switching_fields: Floats
    graph: nx.DiGraph
    garden_of_eden: list[str]
    ties: list[list[int]]
    avalanches: list[list[str]]
    chain: Chain
    missing: Sequence[str] = ()
    excluded: Sequence[str] = ()

    @property
    def cells(self) -> list[CellFigures]:
        """Each cell's `frequency` (Hz), `damping_ratio` and `switching_command`."""
        return cell_figures(self.chain)

    @property
    def near_ties(self) -> list[dict[str, Any]]:
        """Two `springs` whose `field`, "F-" or "F+", differs by a `share` that is only slight."""
        found = []
        for field, forces in zip(("F-", "F+"), _ordering(self.chain), strict=False):
            for (i, a), (j, b) in combinations(enumerate(forces, 1), 2):
                share = abs(a - b) / max(abs(a), abs(b))
                if _TIE < share < NEAR_TIE:
                    found.append({"springs": [i, j], "field": field, "share": share})
        return found

    def __repr__(self) -> str:
        count = f"{len(self.garden_of_eden):,} of {len(self.graph):,}"
        states, first = listed(self.garden_of_eden) or "none", min(self.graph)
        return f"Garden-of-Eden states, out of reach from {first} ({count}): {states}"

    def to_dict(self) -> dict[str, Any]:
        """Return what `graph --json` prints."""
        return {
            "switching_fields": self.switching_fields.tolist(),
            "edges": [list(edge) for edge in self.graph.edges],
            "garden_of_eden": self.garden_of_eden,
            "ties": self.ties,
            "near_ties": self.near_ties,
            "avalanches": self.avalanches,
            "missing": list(self.missing),
            "excluded": list(self.excluded),
            "cells": [asdict(cell) for cell in self.cells],
            "drive": drive_limits(self.chain),
        }


def slow_forcing(chain: Chain) -> SlowForcing:
    """Find the quasi-static transitions of a chain that break none of its limits.

    Args:
        chain: A chain of up to 16 springs, or of up to 12 on a lattice, under loads, or in series
            under a stage.

    Returns:
        The switching fields, the graph of transitions, and the figures of each cell.

    Raises:
        InputError: If the chain has too many springs, or no state has an equilibrium.
    """
    check_chain(chain)
    structure = chain.structure
    most = MAX_SPRINGS_ON_A_STAGE if structure.stage and not structure.floats else MAX_SPRINGS
    if chain.n > most:
        raise InputError(
            f"{chain.n} springs have {2**chain.n:,} states, and the graph's limit is {most} springs"
        )
    missing = missing_states(chain)
    states = sorted({*all_states(chain.n)} - {*missing})
    if not states:
        raise InputError(chain.model.no_equilibrium(missing[0]))
    excluded = excluded_states(chain, states)

    graph = nx.DiGraph()
    graph.add_nodes_from(states)
    allowed = {*states} - {*excluded}
    slow_moves = ramps if structure.chords else _in_series
    for toward in () if structure.floats else (0, 1):
        for before, after, force in slow_moves(chain, states, toward):
            if before in allowed and after in allowed:
                graph.add_edge(before, after, force=force)

    unreached = set(graph) - nx.descendants(graph, states[0]) - {states[0]}
    groups = {group for forces in _ordering(chain) for group in _peers(forces) if len(group) > 1}
    has_avalanches = structure.stage or structure.chords
    return SlowForcing(
        switching_fields=switching_fields(chain),
        graph=graph,
        garden_of_eden=sorted(unreached),
        ties=[[i + 1 for i in group] for group in sorted(groups)],
        avalanches=[[a, b] for a, b in graph.edges if has_avalanches and flips(a, b) > 1],
        chain=chain,
        missing=missing,
        excluded=excluded,
    )


def _ordering(chain: Chain) -> list[list[float]]:
    """Each spring's F-, and each one's F+, if their order decides the graph."""
    s = chain.structure
    return [] if s.floats or s.chords else switching_fields(chain).T.tolist()


def _peers(forces: list[float]) -> list[tuple[int, ...]]:
    """For each spring, all that have its field."""
    return [
        tuple(j for j, other in enumerate(forces) if math.isclose(force, other, rel_tol=_TIE))
        for force in forces
    ]


def _bearable(part: Part, toward: int, tension: float) -> float:
    """Return the force (N), on top of `tension`, that takes a spring to its limit on that side."""
    bound = part.bounds[toward]
    return abs(float(part.load(bound)) - tension) if math.isfinite(bound) else math.inf


def _in_series(chain: Chain, states: list[str], toward: int) -> Iterator[tuple[str, str, float]]:
    """As `ramps`. The spring with the weakest field flips first."""
    fields, tensions = switching_fields(chain), chain.model.tensions
    stage = SlowStage(chain.parts, fields, tensions) if chain.structure.stage else None
    forces, bit = fields[:, toward].tolist(), str(toward)
    order, peers, home = np.argsort(np.abs(forces)), _peers(forces), chain.rest(states[0]).sum()
    borne = [
        _bearable(part, toward, tension)
        for part, tension in zip(chain.parts, tensions, strict=True)
    ]
    for state in states:
        weakest = next((i for i in order if state[i] != bit), None)
        if weakest is None:
            continue
        if stage:
            after, length = stage.ramp(state, toward)
            low, high = chain.travel or (-math.inf, math.inf)
            possible, loaded = after != state and low <= length - home <= high, state
        else:
            after = "".join(bit if i in peers[weakest] else x for i, x in enumerate(state))
            possible, loaded = abs(forces[weakest]) < chain.max_force, after
        pressed = (limit for limit, x in zip(borne, loaded, strict=True) if x == bit)
        if possible and abs(forces[weakest]) <= min(pressed, default=math.inf):
            yield state, after, forces[weakest]
