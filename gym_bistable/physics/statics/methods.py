"""Which method finds a chain's slow transitions. It follows from how the masses are linked."""

from enum import Enum, auto

from gym_bistable.common.errors import InputError
from gym_bistable.physics.layouts import series
from gym_bistable.physics.structure import Structure


class SlowMethod(Enum):
    """A way to find what a slow drive does to a chain."""

    NO_TRANSITIONS = auto()  # the whole chain moves with the drive, so no spring feels it
    SERIES = auto()  # every spring feels the same tension: see `series.py`
    CONTINUATION = auto()  # the general method, which follows equilibria: see `continuation.py`


def is_series(structure: Structure) -> bool:
    """Return whether the springs alone form one line from the wall to the drive."""
    return structure.topology == series(structure.cells, structure.terms)


def slow_method(structure: Structure) -> SlowMethod:
    """Choose the method that is valid for this structure, and refuse one that has none."""
    if structure.is_ungrounded:
        return SlowMethod.NO_TRANSITIONS
    if is_series(structure):
        return SlowMethod.SERIES
    if structure.stage and not _stage_pulls_by_last_coupling(structure):
        raise InputError(
            f"the slow transitions of a {structure.layout} layout under a stage cannot be found: "
            "the springs must be in series, or the last cell's coupling alone must join the stage. "
            'Try drive = "force"'
        )
    return SlowMethod.CONTINUATION


def _stage_pulls_by_last_coupling(structure: Structure) -> bool:
    """Return whether the stage is a body of its own, whose only link is the last cell's coupling.

    Continuation needs that to place the stage, and to judge how far it should go.
    """
    topology = structure.topology
    stage = topology.driven
    is_own_body = stage == len(topology.masses)
    springs = [link for link in topology.springs if stage in (link.near, link.far)]
    coupled_cells = [link.cell for link in topology.couplings if stage in (link.near, link.far)]
    return is_own_body and not springs and coupled_cells == [structure.cells - 1]
