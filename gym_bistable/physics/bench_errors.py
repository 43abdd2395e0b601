"""The terms that a chain's equations need for what a real rig has, and its description lacks."""

from dataclasses import dataclass

from gym_bistable.physics.chain import KEYS, Chain
from gym_bistable.physics.laws import Curve
from gym_bistable.physics.structure import Structure

_NEGLIGIBLE_GAP = 50  # a gap in the data is ignored up to the wells' distance divided by this


@dataclass(frozen=True, repr=False)
class RealChain(Chain):
    """A chain whose equations have a term for each error that a real rig may have.

    These are a hysteresis loop, the stage's offset and the shape of a measured curve. They start at
    values that have no effect, so that a trial can vary them without compiling again.
    """

    def _terms(self) -> list[str]:
        own = super()._terms()
        added = ["loop"]
        structure = Structure(self.layout, "?" * self.n, tuple(own))  # the laws do not matter
        if structure.stage and not structure.is_ungrounded:
            added.append("home_offset")
        if any(isinstance(part.law, Curve) for part in self.parts):
            sides = {side for cell in range(self.n) for side in guessed_sides(self, cell)}
            added += ["shape", *sorted(sides)]
        return own + [term for term in added if term not in own]

    @classmethod
    def of(cls, chain: Chain) -> "RealChain":
        """Return a copy of `chain` that has these extra terms."""
        return cls(**{key: getattr(chain, key) for key in KEYS})


def guessed_sides(chain: Chain, cell: int) -> list[str]:
    """Return the sides on which a cell's limits let it go past the measured part of its curve."""
    part = chain.parts[cell]
    if not (isinstance(part.law, Curve) and part.law.measured):
        return []
    lowest, highest = part.bounds + part.law.barrier
    first_measured, last_measured = part.law.measured
    gaps = {"below": first_measured - lowest, "above": highest - last_measured}
    return [side for side, gap in gaps.items() if gap > part.spacing / _NEGLIGIBLE_GAP]
