"""What the kernels are compiled for, and where each number lies in a state.

A state is S numbers: the *coordinates*, then as many velocities.

- The coordinates (m) are the extensions of the springs, the couplings, the servo and the anchor.
- The velocities (m/s) are those of the free masses, the stage and the stage's command.

The coordinates' links form a spanning tree of the masses. A coupling that would close a loop has
no coordinate, since its extension follows from the others.

A stage that lags is tied by its *servo* to a point that obeys the *command* exactly; otherwise both
are absent. The *anchor* bears no force. It leads from the ground to the driven end, where that is
not one of a series of springs from the wall.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.layouts import GROUND, LAYOUTS, Link, Mass, Topology

# The letter of each law in `Structure.laws`.
CUBIC = "k"
TRUSS = "t"
CURVE = "c"


@dataclass(frozen=True)
class Structure:
    """The form of a chain's equations, without the values of its parameters.

    Attributes:
        layout: A key of `LAYOUTS`.
        laws: One letter for each cell's spring: `CUBIC`, `TRUSS` or `CURVE`.
        terms: Each optional parameter that is in use, and "stage" and "limits" where they apply.
            It has "bias" if a curve or one of `parameters.biasing_keys` puts a load on the springs
            at rest. The kernels leave out the terms that are not listed.
    """

    layout: str
    laws: str
    terms: tuple[str, ...]

    @cached_property
    def topology(self) -> Topology:
        """The masses, and the links that join them."""
        return LAYOUTS[self.layout].topology(self.cells, self.terms)

    @cached_property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.laws)

    @cached_property
    def stage(self) -> bool:
        """Whether a stage drives the chain, in place of a force."""
        return "stage" in self.terms

    @cached_property
    def limits(self) -> bool:
        """Whether any spring, coupling or stage has a limit that a motion could break."""
        return "limits" in self.terms

    @property
    def unconstrained(self) -> bool:
        """Whether a force pushes springs in series with no limit, as in the paper."""
        return (
            self.layout == "series"
            and not self.stage
            and not (self.limits or self.has_shifted_equilibria)
        )

    @cached_property
    def has_closed_loops(self) -> bool:
        """Whether some couplings close a loop, so that the springs can strain them."""
        return self.elastic > self.coupling_coordinates.stop

    @cached_property
    def biased(self) -> bool:
        """Whether constant loads or couplings change what each spring can hold."""
        return self.has_closed_loops or "bias" in self.terms

    @cached_property
    def has_shifted_equilibria(self) -> bool:
        """Whether the springs rest anywhere but in their own wells."""
        return self.biased or "home_offset" in self.terms

    @cached_property
    def is_ungrounded(self) -> bool:
        """Whether nothing ties it to the ground: it may rest anywhere, and only inertia writes."""
        return all(link.near != GROUND for link in self.elastic_links)

    # Masses.

    @cached_property
    def driven(self) -> int:
        """The index of the mass that a force pushes, or of the stage."""
        return self.topology.driven

    @cached_property
    def free_masses(self) -> list[Mass]:
        """The masses that obey Newton's law, which are all but a stage."""
        if self.stage:
            return list(self.topology.masses[: self.driven])
        return list(self.topology.masses)

    @cached_property
    def free(self) -> int:
        """The number of free masses."""
        return len(self.free_masses)

    @property
    def bodies(self) -> int:
        """The number of things that a camera could track: the free masses, and any stage."""
        return self.free + 1 if self.stage else self.free

    # Links.

    @cached_property
    def elastic_links(self) -> list[Link]:
        """The springs, then the couplings."""
        return [*self.topology.springs, *self.topology.couplings]

    @cached_property
    def elastic(self) -> int:
        """The number of springs and couplings."""
        return len(self.elastic_links)

    @cached_property
    def n_limits(self) -> int:
        """The number of limited quantities: each elastic link, a stage's position and its speed."""
        if not self.limits:
            return 0
        return self.elastic + 2 if self.stage else self.elastic

    def cells_of(self, owner: str) -> list[int]:
        """List the cell of each part of the kind `owner`, such as "coupling", in `PARAMETERS`."""
        if owner == "mass":
            return [mass.cell for mass in self.free_masses if not mass.inner]
        if owner == "inner mass":
            return [mass.cell for mass in self.free_masses if mass.inner]
        if owner in ("coupling", "magnets"):
            return [link.cell for link in self.topology.couplings]
        if owner == "shape" and "shape" not in self.terms:
            return []
        if owner in ("law", "spring", "shape"):
            return list(range(self.cells))
        return [0]  # a parameter of the whole chain has a single value

    @cached_property
    def _servo(self) -> list[Link]:
        """A list with the link from a lagging stage to its command, or an empty list."""
        if "lag" not in self.terms:
            return []
        return [Link(near=self.driven, far=self.driven + 1, cell=self.cells - 1)]

    @cached_property
    def _anchor(self) -> list[Link]:
        """A list with the forceless link from the ground to the driven end, if one is needed."""
        is_stage_separate = self.driven == len(self.topology.masses)
        if not (self.is_ungrounded or is_stage_separate):
            return []
        return [Link(near=GROUND, far=self.driven, cell=self.cells - 1)]

    @cached_property
    def tree(self) -> list[Link]:
        """The link of each coordinate."""
        springs = list(self.topology.springs)
        last = self._servo + self._anchor
        couplings: list[Link] = []
        for link in self.topology.couplings:
            links = [*springs, *couplings, link, *last]
            closes_loop = np.linalg.matrix_rank(self._incidence(links)) < len(links)
            if not closes_loop:
                couplings.append(link)
        return springs + couplings + last

    def _incidence(self, links: list[Link]) -> Floats:
        """Return the matrix from the masses' displacements to the extensions of `links`."""
        matrix = np.zeros((len(links), self.size + 1))  # the last column is the ground's
        for row, link in zip(matrix, links, strict=True):
            row[link.near] = -1
            row[link.far] = 1
        return matrix[:, :-1]

    @cached_property
    def incidence(self) -> Floats:
        """The matrix from the masses' displacements to the coordinates."""
        return self._incidence(self.tree)

    @cached_property
    def places(self) -> Floats:
        """The matrix from the coordinates to the masses' displacements."""
        return np.linalg.inv(self.incidence).round().astype(float)

    @cached_property
    def stretches(self) -> Floats:
        """The matrix from the coordinates to the elastic links' extensions."""
        return self._incidence(self.elastic_links) @ self.places

    # A state.

    @cached_property
    def size(self) -> int:
        """The number of coordinates, which is also the number of velocities."""
        return self.bodies + len(self._servo)

    @property
    def coupling_coordinates(self) -> slice:
        """Where the couplings' extensions lie in a state."""
        return slice(self.cells, self.size - len(self._servo + self._anchor))

    @property
    def servo_coordinate(self) -> int:
        """The index in a state of how far the stage is behind its command."""
        return self.tree.index(self._servo[0])

    @property
    def free_velocities(self) -> slice:
        """Where the free masses' velocities lie in a state."""
        return slice(self.size, self.size + self.free)

    @cached_property
    def judged(self) -> NDArray[np.bool_]:
        """A mask (S,) of what the success rule checks: all but an ungrounded chain's position."""
        judged = np.ones(2 * self.size, bool)
        judged[self.size - 1] = not self.is_ungrounded
        return judged

    @cached_property
    def exact(self) -> NDArray[np.bool_]:
        """A mask (S,) of what a plan brings to exactly 0: a stage stops, and may have to park."""
        exact = np.zeros(2 * self.size, bool)
        exact[self.size - 1] = bool(self._anchor) and not self.is_ungrounded
        exact[-1] = self.stage
        return exact

    @cached_property
    def state_cells(self) -> NDArray[np.intp]:
        """The cell that each number of a state (S,) belongs to, or -1 if it is not `judged`."""
        cells = [link.cell for link in self.tree] + [mass.cell for mass in self.free_masses]
        cells += [self.cells - 1] * (self.size - self.free)
        return np.where(self.judged, cells, -1)
