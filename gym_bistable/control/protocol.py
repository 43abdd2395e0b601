"""A protocol for one transition, and the one rule that judges it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.envs.task import succeeded
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.limits import Breach, between_steps, protocol_breach
from gym_bistable.physics.dynamics.motion import at_rest, braking, holds, simulate

WRITERS = {"sturdy": "sturdy planner"}  # the methods that a sentence calls by another name


@dataclass(frozen=True, repr=False)
class Protocol:
    """Commands, each held for `chain.dt`, that were meant to write one state from another.

    Attributes:
        chain: The chain that they drive.
        start: The bits in which it rests at first.
        target: The bits to write.
        forces: The commands (N), or nothing if a stage drives the chain.
        success: Whether the last step meets the success rule, and no limit was broken.
        holds: Whether the state then lasts for `hold_time` with the drive off.
        method: Who wrote it: "agent", "planner" or "sturdy".
        accelerations: A stage's commands (m/s²), or nothing if a force drives the chain.
        breach: The first limit that was broken, or None.
        arrived: Whether the success rule was met, even if a limit was broken.
    """

    chain: Chain
    start: str
    target: str
    forces: tuple[float, ...]
    success: bool
    holds: bool
    method: str
    accelerations: tuple[float, ...] = ()
    breach: Breach | None = None
    arrived: bool = False

    @classmethod
    def of(
        cls,
        chain: Chain,
        start: str,
        target: str,
        commands: ArrayLike,
        method: str,
        arrived: bool,
        held: bool,
    ) -> "Protocol":
        """Make the protocol of exactly these commands, and check its limits.

        Args:
            chain: The chain that the commands drive.
            start: The bits in which it rests at first.
            target: The bits to write.
            commands: Forces (N) or a stage's accelerations (m/s²), of shape (T,).
            method: Who wrote them, such as "agent".
            arrived: Whether the last step meets the success rule.
            held: Whether the state then lasts with the drive off.

        Returns:
            A protocol that neither succeeds nor holds if it breaks a limit.
        """
        breach = protocol_breach(chain, at_rest(chain, start), commands)
        values = tuple(np.asarray(commands, float).tolist())
        is_force = chain.drive == "force"
        return cls(
            chain,
            start,
            target,
            forces=values if is_force else (),
            success=arrived and breach is None,
            holds=held and breach is None,
            method=method,
            accelerations=() if is_force else values,
            breach=breach,
            arrived=arrived,
        )

    @property
    def commands(self) -> tuple[float, ...]:
        """The forces (N), or the stage's accelerations (m/s²)."""
        return self.forces or self.accelerations

    @property
    def within_limits(self) -> bool:
        """Whether no limit was broken."""
        return self.breach is None

    @property
    def steps(self) -> int:
        """The number of commands."""
        return len(self.commands)

    @property
    def times(self) -> Floats:
        """When (s) each command begins, and then when the last one ends."""
        return np.arange(self.steps + 1, dtype=np.float64) * self.chain.dt

    @property
    def states(self) -> Floats:
        """The state at each of `times`, of shape (steps + 1, S).

        A row has every link's extension (m), springs first, and then every mass's velocity (m/s).
        """
        return simulate(self.chain, at_rest(self.chain, self.start), self.commands)

    @property
    def fine_states(self) -> Floats:
        """The states at every substep of the integrator, with the columns of `states`."""
        return between_steps(self.chain, at_rest(self.chain, self.start), self.commands)[1]

    def to_dict(self) -> dict[str, Any]:
        """Return the protocol as JSON can store it."""
        keys = ("start", "target", "success", "holds", "steps", "method", "within_limits")
        return {
            **{key: getattr(self, key) for key in keys},
            "dt": self.chain.dt,
            "breach": self.breach and self.breach.to_dict(),
            f"{self.chain.model.drive.command}s": list(self.commands),
        }

    def __str__(self) -> str:
        chain, name = self.chain, f"{self.start} → {self.target}"
        writer = WRITERS.get(self.method, self.method)
        if self.arrived and self.breach:
            return f"{name}: not written by the {writer}, since {self.breach}"
        if not self.success:
            return f"{name}: the {writer} found no protocol within {chain.max_steps} steps"
        limits = " within every limit" if chain.structure.limits else ""
        outcome = "and holds" if self.holds else "but does not hold"
        return (
            f"{name}: written by the {writer} in {self.steps} steps ({self.times[-1]:.4g} s)"
            f"{limits}, {outcome} for {chain.hold_time:g} s"
        )

    __repr__ = __str__


def stopped(chain: Chain, state: Floats, target: str) -> Floats | None:
    """Return `state` once any stage has stopped, if it meets the success rule both now and then."""
    return stopped_near(chain, state, at_rest(chain, target))


def stopped_near(chain: Chain, state: Floats, goal: Floats) -> Floats | None:
    """Return `state` once any stage has stopped, or None unless both are near `goal` (S,)."""
    if not succeeded(chain, state, goal):
        return None
    braking_commands = braking(chain, state)
    if not braking_commands:
        return state
    end = simulate(chain, state, braking_commands)[-1]
    return end if succeeded(chain, end, goal) else None


def judge(chain: Chain, start: str, target: str, commands: ArrayLike, method: str) -> Protocol:
    """Replay `commands`, and return them as a protocol that ends at the first success that holds.

    If no success holds, it ends at the first success. If there is none, it is a failed protocol.
    After a success, a stage that is still moving takes one more step, to stop.
    """
    commands = np.asarray(commands, float)[: chain.max_steps]
    states = simulate(chain, at_rest(chain, start), commands)
    goal = at_rest(chain, target)
    successes = 1 + np.flatnonzero(succeeded(chain, states[1:], goal))
    first_arrival = None
    for step in successes:
        braking_commands = braking(chain, states[step])  # one for a moving stage, and else none
        candidate = np.append(commands[:step], braking_commands)
        end = stopped_near(chain, states[step], goal) if braking_commands else states[step]
        if end is None or len(candidate) > chain.max_steps:
            continue
        if holds(chain, end):
            return Protocol.of(chain, start, target, candidate, method, arrived=True, held=True)
        if first_arrival is None:
            first_arrival = candidate
    if first_arrival is None:
        return Protocol.of(chain, start, target, commands, method, arrived=False, held=False)
    return Protocol.of(chain, start, target, first_arrival, method, arrived=True, held=False)
