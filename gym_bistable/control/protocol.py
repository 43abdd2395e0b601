"""A force protocol for one transition, and the one rule that judges it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.envs.task import succeeded
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.kernels import Floats
from gym_bistable.physics.motion import at_rest, holds, simulate


@dataclass(frozen=True)
class Protocol:
    """Forces (N), each held for `chain.dt`, that were meant to take `start` to `target`.

    `success` says that the last step meets the success rule, and `holds` that the state then
    lasts without force. `method` is "agent" or "planner".
    """

    chain: Chain
    start: str
    target: str
    forces: tuple[float, ...]
    success: bool
    holds: bool
    method: str

    @property
    def steps(self) -> int:
        return len(self.forces)

    @property
    def times(self) -> Floats:
        """When (s) each force begins, and then when the last one ends."""
        return np.arange(self.steps + 1, dtype=np.float64) * self.chain.dt

    @property
    def states(self) -> Floats:
        """Deformations, then velocities, (steps + 1, 2n) at `times`."""
        return simulate(self.chain, at_rest(self.chain, self.start), self.forces)

    def to_dict(self) -> dict[str, Any]:
        keys = ("start", "target", "success", "holds", "steps", "method")
        return {**{key: getattr(self, key) for key in keys}, "forces": list(self.forces)}


def judge(chain: Chain, start: str, target: str, forces: ArrayLike, method: str) -> Protocol:
    """Replay `forces`, and end them at the first success that holds, or else the first of all."""
    forces = np.asarray(forces, float)[: chain.max_steps]
    states = simulate(chain, at_rest(chain, start), forces)
    successes = 1 + np.flatnonzero(succeeded(chain, states[1:], chain.rest(target)))
    held = next((t for t in successes if holds(chain, states[t])), None)
    end = held if held is not None else successes[0] if len(successes) else len(forces)
    kept = tuple(forces[:end].tolist())
    return Protocol(chain, start, target, kept, len(successes) > 0, held is not None, method)
