"""Which way the route takes for a chain, and how much it may spend."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gym_bistable.physics.chain import Chain
from gym_bistable.training.route import easing

PLAN, IMITATE, PRACTISE, REPAIR = "planning", "imitating", "practising", "planning anew"

# Laid over the chain's TD3 recipe, for the last leg.
HANDOVER = {"n_timesteps": 16_000, "learning_rate": "lin_0.001", "buffer_size": 50_000}

_EASY_RATE, _EASY_ROUNDS = 2e-3, 3  # on the easier chain


class Leg(NamedTuple):
    """`steps` are tries for each transition, or updates whose learning rate falls from `rate`.

    `rung` is a damping of the easier chain, or None for the chain itself. Practice turns
    `outward` once the first rung has taught the inner springs.
    """

    kind: str
    steps: int
    rate: float = 0.0
    rung: float | None = None
    outward: bool = False


@dataclass(frozen=True)
class Route:
    """A run stores these, so that it resumes as it began."""

    width: int  # of the three hidden layers
    tries: int  # of the planner, for each transition; with none, a policy first finds its own way
    lessons: int  # updates of imitation
    updates: int  # in one round of practice
    rate: float
    rounds: int = 5
    rungs: Sequence[float] = ()  # the dampings of an easier chain, on which it first practises

    @classmethod
    def for_chain(cls, chain: Chain, warm: bool = False) -> "Route":
        """A `warm` start has ways of its own, which imitation would overwrite."""
        if warm:
            cold = cls.for_chain(chain)
            return cls(cold.width, max(1, cold.tries), 0, cold.updates, min(cold.rate, 4e-4))
        s, n = chain.structure, chain.n
        if not s.loose:  # limits ask for a very exact imitation
            if n > 3:
                return cls(128, 3, 40_000, 2000, 3e-5)
            return cls(96, 4 if s.nested else 8, 24_000, 600, 3e-5)
        # The more steps a swing takes, the more a change of the weights is magnified.
        slow = min(max(chain.scales.usual_time / chain.dt / n**2 / easing.BRISK, 1.0), 4.0)
        rate = 1e-3 / slow**1.5
        if n <= 3:
            width, tries = (64, 2) if slow < 1.3 else (96, 3)
            return cls(width, tries, round(15 * slow) * 100, 100 * max(5, round(10 / slow)), rate)
        if n == 4:
            return cls(96, 1, round(40 * slow) * 100, 1000, rate)
        return cls(96, 0, 0, 600 if n == 5 else 3000, rate / 2, 3, easing.rungs(chain))

    def legs(self) -> Iterator[Leg]:
        """Once every transition holds after a round of practice, that rung's others are skipped."""
        for i, rung in enumerate(self.rungs):
            # The lighter the damping, the longer a rollout, and the more it magnifies a change.
            rate = _EASY_RATE * 0.9**i
            updates = self.updates if i else 5 * self.updates // 3
            yield (practice := Leg(PRACTISE, updates, rate, rung, i > 0))
            for _ in range(1, _EASY_ROUNDS) if i in (0, len(self.rungs) - 1) else ():
                yield Leg(REPAIR, 1, rung=rung)
                yield practice
        if self.tries:
            yield Leg(PLAN if self.lessons else REPAIR, self.tries)
        if self.lessons:
            yield Leg(IMITATE, self.lessons, 5e-3)
        yield (practice := Leg(PRACTISE, self.updates, self.rate, outward=bool(self.rungs)))
        for _ in range(1, self.rounds):
            yield Leg(REPAIR, max(1, self.tries // 2))
            yield practice._replace(rate=self.rate / 2)

    def __str__(self) -> str:
        first = "imitate planned paths, then " if self.lessons else ""
        if self.rungs:
            lowered = f", down a ladder of {len(self.rungs)} dampings" * (len(self.rungs) > 1)
            first = f"learn an easier chain{lowered}, then "
        return (
            f"Route: {first}descend through the simulator, planning for what fails, until every "
            f"transition holds or {self.rounds} rounds of {self.updates:,} updates are spent; "
            "then TD3."
        )
