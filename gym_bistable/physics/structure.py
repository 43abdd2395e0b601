"""Which mass is joined to which: all that the kernels are compiled for.

Every mass has one link of its own toward the ground, so there are as many links as masses. A state
is the links' extensions, then the masses' velocities, in these orders:

| layout | links | masses |
|---|---|---|
| series | the n springs, the servo | the n masses, the command |
| mass-in-mass | springs, couplings, servo, anchor | carriers, inner masses, stage, the command |

In series, a stage is the n-th mass. A stage that lags is tied by its *servo* to a point that obeys
the *command* exactly; otherwise both are absent. The *anchor* bears no force: it only says where
the driven end of a floating rig is.
"""

from dataclasses import astuple, dataclass
from functools import cache, cached_property

import numpy as np

from gym_bistable.physics.arithmetic import Floats

GROUND = -1
CUBIC, TRUSS, CURVE = "ktc"


@dataclass(frozen=True)
class Structure:
    """`laws` has a letter for each cell. A term whose flag is off is left out of the kernels."""

    laws: str
    nested: bool = False  # mass-in-mass
    stage: bool = False
    lag: bool = False
    dashpots: bool = False
    friction: bool = False
    limits: bool = False

    @property
    def name(self) -> str:
        return "_".join([self.laws, *(str(int(flag)) for flag in astuple(self)[1:])])

    @staticmethod
    @cache
    def named(name: str) -> "Structure":
        laws, *flags = name.split("_")
        return Structure(laws, *(flag == "1" for flag in flags))

    @property
    def cells(self) -> int:
        return len(self.laws)

    @property
    def confined(self) -> bool:
        """Whether something keeps the springs from swinging as wide as they like."""
        return self.limits or self.stage

    @property
    def loose(self) -> bool:
        """Whether it is a free chain, as the paper's: in series, under a force, with no limit."""
        return not (self.confined or self.nested)

    @property
    def command_key(self) -> str:
        """The chain's key for the limit of its command."""
        return "max_acceleration" if self.stage else "max_force"

    @property
    def free(self) -> int:
        """How many masses obey Newton's law. They come first."""
        return 2 * self.cells if self.nested else self.cells - self.stage

    @property
    def grounded(self) -> int:
        """How many masses feel drag and friction: inner masses do not."""
        return min(self.free, self.cells)

    @property
    def end(self) -> int:
        """The mass that is driven."""
        return self.free if self.stage else self.cells - 1

    @property
    def couplings(self) -> int:
        return self.cells - (not self.stage) if self.nested else 0

    @property
    def elastic(self) -> int:
        """How many links are springs or couplings."""
        return self.cells + self.couplings

    @property
    def gauges(self) -> int:
        """What limits watch: each elastic link, then a stage's position and its speed."""
        return self.elastic + 2 * self.stage if self.limits else 0

    @property
    def size(self) -> int:
        """How many masses there are, and how many links."""
        return len(self.links)

    @cached_property
    def links(self) -> tuple[tuple[int, int], ...]:
        """The masses at each link's two ends. Its extension grows as the second moves on."""
        n = self.cells
        servo = [(self.end, self.end + 1)] if self.lag else []
        if not self.nested:
            return (*((i - 1, i) for i in range(n)), *servo)
        couplings = [(i, i + 1 if i < n - 1 else self.end) for i in range(self.couplings)]
        return (*((i, n + i) for i in range(n)), *couplings, *servo, (GROUND, self.end))

    @cached_property
    def incidence(self) -> Floats:
        """The matrix that turns the masses' displacements into the links' extensions."""
        matrix = np.zeros((self.size, self.size + 1))  # the last column is the ground's
        for link, ends in enumerate(self.links):
            matrix[link, ends] = -1, 1
        return matrix[:, :-1]

    @cached_property
    def places(self) -> Floats:
        """The inverse of `incidence`."""
        return np.linalg.inv(self.incidence).round().astype(float)
