"""The transitions on which a policy is scored while it trains, and at the end."""

import typing
from collections.abc import Sequence

from gym_bistable.control.protocol import Protocol
from gym_bistable.control.score import Score
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.family import Family, Ranges
from gym_bistable.physics.states import Transition
from gym_bistable.physics.statics.scored import transitions_of

SCORED_WHILE_TRAINING = 256  # transitions, where the chain has more
SCORED_AT_THE_END = 4096
_SCORED_MEMBERS = 16  # of a family of chains


class Writer(typing.Protocol):
    """What can be scored: an `Agent`, or any other policy that offers these members of one."""

    @property
    def chain(self) -> Chain:
        """The chain that the policy drives."""

    @property
    def vary(self) -> Ranges | None:
        """The ranges of the parameters that the policy observes, if it observes any."""

    def on(self, chain: Chain) -> "Writer":
        """Return the same policy on another chain."""

    def write_all(self, transitions: Sequence[Transition]) -> list[Protocol]:
        """Run each transition in closed loop, and return its protocol."""


def score_while_training(writer: Writer, sample: int = SCORED_WHILE_TRAINING) -> Score:
    """Score a fixed sample. A policy for a family shares it among a few fixed members."""
    if not writer.vary:
        return Score(writer.write_all(transitions_of(writer.chain, sample)))
    protocols = []
    members = Family(writer.chain, writer.vary).sample(_SCORED_MEMBERS, seed=0)
    for seed, member in enumerate(members):
        transitions = transitions_of(member, sample // _SCORED_MEMBERS, seed=seed)
        protocols += writer.on(member).write_all(transitions)
    return Score(protocols)


def final_score(writer: Writer) -> Score:
    """Score every transition, or `SCORED_AT_THE_END` of them."""
    if writer.vary:
        return score_while_training(writer, SCORED_AT_THE_END)
    return Score(writer.write_all(transitions_of(writer.chain, SCORED_AT_THE_END, seed=1)))
