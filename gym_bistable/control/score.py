"""How well a controller does over many transitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gym_bistable.control.protocol import Protocol


@dataclass(frozen=True)
class Score:
    """The result of a controller on many transitions.

    Attributes:
        transitions: One protocol for each transition that was tried.
    """

    transitions: Sequence[Protocol]

    @property
    def total(self) -> int:
        """How many transitions were tried."""
        return len(self.transitions)

    @property
    def solved(self) -> int:
        """How many met the success rule within every limit."""
        return sum(protocol.success for protocol in self.transitions)

    @property
    def held(self) -> int:
        """How many were solved, and then lasted with the drive off."""
        return sum(protocol.holds for protocol in self.transitions)

    @property
    def mean_steps(self) -> float | None:
        """The mean number of control steps of the solved transitions, or None if there are none."""
        steps = [protocol.steps for protocol in self.transitions if protocol.success]
        return sum(steps) / len(steps) if steps else None

    @property
    def costs(self) -> list[int]:
        """Each transition's steps. One that is not written and held counts as `max_steps`."""
        return [p.steps if p.holds else p.chain.max_steps for p in self.transitions]

    @property
    def complete(self) -> bool:
        """Whether every transition held."""
        return self.held == self.total

    @property
    def rank(self) -> tuple[int, int, int, float]:
        """A key for sorting scores, in which greater is better.

        It compares how many held, then how many were solved, then how many arrived even if they
        broke a limit, and last the mean steps, of which fewer are better.
        """
        arrived = sum(protocol.arrived for protocol in self.transitions)
        return self.held, self.solved, arrived, -(self.mean_steps or 0.0)

    def summary(self) -> dict[str, Any]:
        """Return the counts and the mean steps."""
        return {key: getattr(self, key) for key in ("solved", "held", "total", "mean_steps")}

    def to_dict(self) -> dict[str, Any]:
        """Return the summary and every protocol, as JSON can store them."""
        return {**self.summary(), "transitions": [p.to_dict() for p in self.transitions]}

    def __str__(self) -> str:
        steps = "" if self.mean_steps is None else f", {self.mean_steps:.1f} mean steps"
        broken = sum(p.arrived and not p.within_limits for p in self.transitions)
        rest = f"; {broken} more arrive but break a limit" if broken else ""
        return f"{self.solved}/{self.total} solved, {self.held} held{steps}{rest}"

    __repr__ = __str__
