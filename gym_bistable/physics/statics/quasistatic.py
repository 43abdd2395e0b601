"""What slow forcing can do: switching fields, the transition graph, Garden-of-Eden states.

Under a slow force every spring in series feels that force, so each is an independent hysteron.
Under a stage the springs interact, and so do the cells of a lattice. Springs that ride on the drive
do not feel a slow one at all. `methods.py` chooses how to treat a chain.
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
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.laws import Cubic
from gym_bistable.physics.states import all_states, flips
from gym_bistable.physics.statics.cells import CellFigures, cell_figures, drive_limits
from gym_bistable.physics.statics.continuation import transitions_by_continuation
from gym_bistable.physics.statics.methods import SlowMethod, is_series, slow_method
from gym_bistable.physics.statics.scored import excluded_states, format_states, missing_states
from gym_bistable.physics.statics.series import TIE, tied_springs, transitions_in_series

MAX_SPRINGS = 16
MAX_SPRINGS_ON_A_STAGE = 12

# Fields that agree to this share may be in the other order on a real rig, as springs differ.
NEAR_TIE = 0.05

_MAX_LOG_WELL_RATIO = 12  # bounds the search for log(delta1 / delta0)


def switching_fields(chain: Chain) -> Floats:
    """Return the steady forces (N) that flip each spring to 0 and to 1, as (n, 2) `(F-, F+)`.

    These forces come on top of the constant loads.
    """
    unloaded = np.array([part.switching_fields for part in chain.parts])
    return unloaded - chain.model.tensions[:, None]


def wells_from_fields(fields: ArrayLike, stiffness: float) -> dict[str, list[float]]:
    """Find the cubic springs that have the switching forces that you measured.

    Args:
        fields: A pair `(F-, F+)` for each spring, with shape (n, 2). These are the steady forces
            (N) that flip the spring to 0 and to 1, so `F-` is negative and `F+` is positive.
        stiffness: The coefficient (N/m³) of the cubic law, which all the springs share.

    Returns:
        The lists "delta0" and "delta1", which are keywords for `Chain`. They give the distance (m)
        from each spring's barrier to its wells of bit 0 and of bit 1.

    Raises:
        InputError: If `stiffness` is not a positive number, if a pair has the wrong shape or signs,
            or if its two forces differ more in size than a cubic spring's can.

    Example:
        >>> from gym_bistable import Chain, slow_forcing, wells_from_fields
        >>> wells = wells_from_fields([(-0.01, 0.02), (-0.03, 0.01)], stiffness=90)
        >>> chain = Chain(stiffness=90, **wells)
        >>> slow_forcing(chain).switching_fields.round(4).tolist()
        [[-0.01, 0.02], [-0.03, 0.01]]
    """
    pairs = np.array(fields, float, ndmin=2)
    stiffness = real("stiffness", stiffness)
    if pairs.shape[1:] != (2,) or not (np.isfinite(pairs) & (pairs * [-1, 1] > 0)).all():
        raise InputError("give each spring a pair (F-, F+), with F- below zero and F+ above")

    wells: dict[str, list[float]] = {"delta0": [], "delta1": []}
    for down, up in pairs:
        ratio = _well_ratio(down, up)
        # At a given ratio of the wells, the fields grow as the cube of `delta0`.
        _, up_at_unit_delta0 = Cubic(stiffness, 1.0, ratio).switching_fields
        delta0 = float(up / up_at_unit_delta0) ** (1 / 3)
        wells["delta0"].append(delta0)
        wells["delta1"].append(ratio * delta0)
    return wells


def _well_ratio(down: float, up: float) -> float:
    """Return `delta1 / delta0` of a cubic spring whose switching fields are `down` and `up` (N)."""
    from scipy.optimize import brentq

    field_ratio = -down / up

    def mismatch(log_ratio: float) -> float:
        trial_down, trial_up = Cubic(1.0, 1.0, math.exp(log_ratio)).switching_fields
        return math.log(-trial_down / trial_up / field_ratio)

    try:
        return math.exp(brentq(mismatch, -_MAX_LOG_WELL_RATIO, _MAX_LOG_WELL_RATIO))
    except ValueError:
        raise InputError(f"no cubic has fields as unlike as {down:g} and {up:g} N") from None


@dataclass(frozen=True, repr=False)
class SlowForcing:
    """What a slow drive can do to a chain, and what each cell asks of the drive.

    Attributes:
        switching_fields: (n, 2), the steady forces (N) that flip each spring to 0 and to 1.
        graph: A node for each state, and an edge with its `force` (N) for each slow transition.
        garden_of_eden: The states that no slow drive reaches from the first state. That is all
            zeros, unless all zeros is `missing`.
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
        """The figures of each cell: its frequencies (Hz), damping ratios and switching commands."""
        return cell_figures(self.chain)

    @property
    def near_ties(self) -> list[dict[str, Any]]:
        """The pairs of springs in series whose switching fields differ by less than 5%.

        On a real rig, such springs may flip in the other order. Each entry has the two "springs",
        counted from 1, the "field" ("F-" or "F+"), and the "share" by which they differ.
        """
        found = []
        for name, fields in _deciding_fields(self.chain).items():
            for i, j in combinations(range(len(fields)), 2):
                share = abs(fields[i] - fields[j]) / max(abs(fields[i]), abs(fields[j]))
                if TIE < share < NEAR_TIE:
                    found.append({"springs": [i + 1, j + 1], "field": name, "share": share})
        return found

    def __repr__(self) -> str:
        count = f"{len(self.garden_of_eden):,} of {len(self.graph):,}"
        states = format_states(self.garden_of_eden) or "none"
        return f"Garden-of-Eden states, out of reach from {min(self.graph)} ({count}): {states}"

    def to_dict(self) -> dict[str, Any]:
        """Convert the result for JSON, as `gym-bistable graph --json` prints it.

        Returns:
            Each attribute and property by its name, except for `graph` and `chain`. In their place,
            "edges" lists the transitions, and "drive" has the limits that are set on the drive.
        """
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
    """Find the transitions that a very slow drive can make without breaking a chain's limits.

    Args:
        chain: A chain of up to 16 springs, or of up to 12 on a lattice, under loads, or in series
            under a stage.

    Returns:
        A `SlowForcing`, with the switching fields (N), the graph of transitions, the states that
        are out of reach, and the figures of each cell.

    Raises:
        InputError: If `chain` is not a `Chain`, has too many springs, or has no state with an
            equilibrium.

    Example:
        >>> from gym_bistable import Chain, slow_forcing
        >>> slow = slow_forcing(Chain())
        >>> slow.switching_fields.shape
        (3, 2)
        >>> slow.garden_of_eden
        ['010', '110']
    """
    check_chain(chain)
    _check_size(chain)
    method = slow_method(chain.structure)
    missing = missing_states(chain)
    states = sorted(set(all_states(chain.n)) - set(missing))
    if not states:
        raise InputError(chain.model.no_equilibrium(missing[0]))
    excluded = excluded_states(chain, states)

    graph = nx.DiGraph()
    graph.add_nodes_from(states)
    allowed = set(states) - set(excluded)
    for before, after, force in _slow_transitions(chain, states, method):
        if before in allowed and after in allowed:
            graph.add_edge(before, after, force=force)

    reached = nx.descendants(graph, states[0]) | {states[0]}
    return SlowForcing(
        switching_fields=switching_fields(chain),
        graph=graph,
        garden_of_eden=sorted(set(graph) - reached),
        ties=_ties(chain),
        avalanches=_avalanches(chain, graph),
        chain=chain,
        missing=missing,
        excluded=excluded,
    )


def _check_size(chain: Chain) -> None:
    is_strained_by_stage = chain.structure.stage and not chain.structure.is_ungrounded
    limit = MAX_SPRINGS_ON_A_STAGE if is_strained_by_stage else MAX_SPRINGS
    if chain.n > limit:
        raise InputError(
            f"{chain.n} springs have {2**chain.n:,} states, "
            f"and the graph's limit is {limit} springs"
        )


def _slow_transitions(
    chain: Chain, states: list[str], method: SlowMethod
) -> Iterator[tuple[str, str, float]]:
    """Yield the state before, the state after and the force (N) of each push, then of each pull."""
    for toward in (0, 1):
        if method is SlowMethod.SERIES:
            yield from transitions_in_series(chain, states, toward, switching_fields(chain))
        elif method is SlowMethod.CONTINUATION:
            yield from transitions_by_continuation(chain, states, toward)


def _deciding_fields(chain: Chain) -> dict[str, list[float]]:
    """Return the springs' "F-" and "F+" (N) if their order decides the graph, as in a series."""
    if not is_series(chain.structure):
        return {}
    down, up = switching_fields(chain).T.tolist()
    return {"F-": down, "F+": up}


def _ties(chain: Chain) -> list[list[int]]:
    """Return the groups of springs in series, counted from 1, that share a switching field."""
    groups: set[tuple[int, ...]] = set()
    for fields in _deciding_fields(chain).values():
        groups.update(group for group in tied_springs(fields) if len(group) > 1)
    return [[i + 1 for i in group] for group in sorted(groups)]


def _avalanches(chain: Chain, graph: nx.DiGraph) -> list[list[str]]:
    """Return the edges in which one spring's snap flips others."""
    if is_series(chain.structure) and not chain.structure.stage:
        return []  # the springs are independent, so only a tie flips several at once
    return [[before, after] for before, after in graph.edges if flips(before, after) > 1]
