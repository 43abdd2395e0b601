"""What the kernels are compiled for, and where each number lies in a state.

A state is S numbers: the *coordinates*, then as many velocities.

| | in order |
|---|---|
| coordinates (m) | the extensions of the springs, of the couplings, of the servo, of the anchor |
| velocities (m/s) | of the free masses, of the stage, of the stage's command |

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

CUBIC, TRUSS, CURVE = "ktc"


@dataclass(frozen=True)
class Structure:
    """`laws` has a letter for each cell.

    `terms` has each optional parameter that is in use, and "stage" and "limits" where they apply.
    It has "bias" if a curve or one of `parameters.biasing_keys` puts a load on the springs at rest.
    The kernels leave out the rest.
    """

    layout: str
    laws: str
    terms: tuple[str, ...]

    @cached_property
    def topology(self) -> Topology:
        return LAYOUTS[self.layout].topology(self.cells, self.terms)

    @cached_property
    def cells(self) -> int:
        return len(self.laws)

    @cached_property
    def stage(self) -> bool:
        return "stage" in self.terms

    @cached_property
    def limits(self) -> bool:
        return "limits" in self.terms

    @property
    def unconstrained(self) -> bool:
        """Whether a force pushes springs in series with no limit, as in the paper."""
        return self.layout == "series" and not self.stage and not (self.limits or self.loaded)

    @cached_property
    def chords(self) -> bool:
        """Whether some couplings close a loop, so that the springs can strain them."""
        return self.elastic > self.coupling_coordinates.stop

    @cached_property
    def biased(self) -> bool:
        """Whether constant loads or couplings change what each spring can hold."""
        return self.chords or "bias" in self.terms

    @cached_property
    def loaded(self) -> bool:
        """Whether the springs rest anywhere but in their own wells."""
        return self.biased or "home_offset" in self.terms

    @cached_property
    def floats(self) -> bool:
        """Whether nothing ties it to the ground: it may rest anywhere, and only inertia writes."""
        return all(link.near != GROUND for link in self.elastic_links)

    # Masses.

    @cached_property
    def driven(self) -> int:
        """The mass that a force pushes, or the stage."""
        return self.topology.driven

    @cached_property
    def free_masses(self) -> list[Mass]:
        """Those that obey Newton's law."""
        return list(self.topology.masses[: self.driven if self.stage else None])

    @cached_property
    def free(self) -> int:
        return len(self.free_masses)

    @property
    def bodies(self) -> int:
        """How many things a camera could track: the free masses, and any stage."""
        return self.free + 1 if self.stage else self.free

    # Links.

    @cached_property
    def elastic_links(self) -> list[Link]:
        return [*self.topology.springs, *self.topology.couplings]

    @cached_property
    def elastic(self) -> int:
        return len(self.elastic_links)

    @cached_property
    def gauges(self) -> int:
        """How many things limits watch: each elastic link, then a stage's position and speed."""
        if not self.limits:
            return 0
        return self.elastic + 2 if self.stage else self.elastic

    def cells_of(self, owner: str) -> list[int]:
        """The cell of each part that has a value of a parameter with that owner."""
        if owner in ("mass", "inner mass"):
            return [x.cell for x in self.free_masses if x.inner == (owner == "inner mass")]
        if owner in ("coupling", "magnets"):
            return [link.cell for link in self.topology.couplings]
        if owner == "shape":
            return list(range(self.cells * ("shape" in self.terms)))
        return list(range(self.cells)) if owner in ("law", "spring") else [0]

    @cached_property
    def _servo(self) -> list[Link]:
        return [Link(self.driven, self.driven + 1, self.cells - 1)] if "lag" in self.terms else []

    @cached_property
    def _anchor(self) -> list[Link]:
        needed = self.floats or self.driven == len(self.topology.masses)
        return [Link(GROUND, self.driven, self.cells - 1)] if needed else []

    @cached_property
    def tree(self) -> list[Link]:
        """The link of each coordinate."""
        springs, last = list(self.topology.springs), self._servo + self._anchor
        couplings: list[Link] = []
        for link in self.topology.couplings:
            links = [*springs, *couplings, link, *last]
            if np.linalg.matrix_rank(self._incidence(links)) == len(links):
                couplings.append(link)
        return springs + couplings + last

    def _incidence(self, links: list[Link]) -> Floats:
        matrix = np.zeros((len(links), self.size + 1))  # the last column is the ground's
        for row, link in zip(matrix, links, strict=True):
            row[[link.near, link.far]] = -1, 1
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
        """How many coordinates there are, and how many velocities."""
        return self.bodies + len(self._servo)

    @property
    def coupling_coordinates(self) -> slice:
        return slice(self.cells, self.size - len(self._servo + self._anchor))

    @property
    def servo_coordinate(self) -> int:
        return self.tree.index(self._servo[0])

    @property
    def free_velocities(self) -> slice:
        return slice(self.size, self.size + self.free)

    @cached_property
    def judged(self) -> NDArray[np.bool_]:
        """The numbers (S,) that the success rule looks at: all but where a floating chain is."""
        judged = np.ones(2 * self.size, bool)
        judged[self.size - 1] = not self.floats
        return judged

    @cached_property
    def exact(self) -> NDArray[np.bool_]:
        """The numbers (S,) that a plan brings to exactly 0: a stage stops, and may have to park."""
        exact = np.zeros(2 * self.size, bool)
        exact[self.size - 1] = bool(self._anchor) and not self.floats
        exact[-1] = self.stage
        return exact

    @cached_property
    def state_cells(self) -> NDArray[np.intp]:
        """The cell that each number of a state (S,) belongs to, or -1 if it is not `judged`."""
        cells = [link.cell for link in self.tree] + [mass.cell for mass in self.free_masses]
        cells += [self.cells - 1] * (self.size - self.free)
        return np.where(self.judged, cells, -1)
