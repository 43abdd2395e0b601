"""The layouts: which masses a chain has, and which link joins which.

A layout is a function of the number of cells and of the chain's `Structure.terms`.
"""

from collections.abc import Callable, Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

GROUND = -1  # the wall or the frame, in the place of a mass's index


class Mass(NamedTuple):
    """A mass, which belongs to `cell`.

    An `inner` mass rides in a carrier, so it feels neither drag nor friction.
    """

    cell: int
    inner: bool = False


class Link(NamedTuple):
    """A spring or a coupling between the masses `near` and `far`, with the parameters of `cell`.

    Its extension is the displacement of `far` less that of `near`.
    """

    near: int
    far: int
    cell: int


class Topology(NamedTuple):
    """The masses of a chain, and the links that join them.

    Each cell has one spring. Inner masses come after the others. The drive acts on the mass with
    the index `driven`. A stage is the last of `masses`, or has the index after them.
    """

    masses: Sequence[Mass]
    springs: Sequence[Link]
    couplings: Sequence[Link]
    driven: int


def series(n: int, terms: Collection[str]) -> Topology:
    """Each spring leads from the wall, or from the mass before, to its own mass."""
    masses = [Mass(i) for i in range(n)]
    springs = _joined([GROUND, *range(n)])
    return Topology(masses, springs, couplings=[], driven=n - 1)


def mass_in_mass(n: int, terms: Collection[str]) -> Topology:
    """Each spring holds a mass inside a carrier. Couplings join the carriers, and any stage."""
    masses = [Mass(i) for i in range(n)] + [Mass(i, inner=True) for i in range(n)]
    springs = [Link(near=i, far=n + i, cell=i) for i in range(n)]
    row = list(range(n))
    if "stage" in terms:
        row.append(len(masses))
    return Topology(masses, springs, couplings=_joined(row), driven=row[-1])


def lattice(n: int, terms: Collection[str]) -> Topology:
    """Each spring holds a mass to the frame. Couplings join the masses, any stage and the frame."""
    masses = [Mass(i) for i in range(n)]
    springs = [Link(near=GROUND, far=i, cell=i) for i in range(n)]
    row = list(range(n))
    if "stage" in terms:
        row.append(len(masses))
    couplings = _joined(row)
    if "far_end" not in terms:  # it has its default, "fixed"
        couplings.append(Link(near=GROUND, far=0, cell=0))
    return Topology(masses, springs, couplings, driven=row[-1])


def table(n: int, terms: Collection[str]) -> Topology:
    """Each spring holds a mass to the stage. Couplings may join the masses."""
    masses = [Mass(i) for i in range(n)]
    stage = len(masses)
    springs = [Link(near=stage, far=i, cell=i) for i in range(n)]
    is_coupled = "coupling" in terms or "magnets" in terms
    couplings = _joined(range(n)) if is_coupled else []
    return Topology(masses, springs, couplings, driven=stage)


def _joined(row: Sequence[int]) -> list[Link]:
    """Return a link from each mass in `row` to the next."""
    return [Link(near, far, cell) for cell, (near, far) in enumerate(pairwise(row))]


class Layout(NamedTuple):
    """A way to join cells into a chain.

    Attributes:
        topology: The function that lists its masses and links.
        owners: The owners in `PARAMETERS` whose keys it takes, beside those of every chain.
        format: The first version of the file format that has it.
        drives: The drives that can move it.
    """

    topology: Callable[[int, Collection[str]], Topology]
    owners: Collection[str]
    format: int
    drives: Collection[str] = ("force", "stage")


LAYOUTS = {
    "series": Layout(series, owners=("series",), format=1),
    "mass-in-mass": Layout(mass_in_mass, owners=("inner mass", "coupling"), format=2),
    "lattice": Layout(lattice, owners=("lattice", "coupling", "magnets"), format=3),
    "table": Layout(table, owners=("coupling", "magnets"), format=3, drives=("stage",)),
}
