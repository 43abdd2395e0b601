"""Runs a protocol file on a chain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.control.protocol_file import read_protocol
from gym_bistable.control.waveform import interval
from gym_bistable.files.text import PathLike
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.motion import at_rest, holds, simulate
from gym_bistable.physics.states import state_of


@dataclass(frozen=True)
class Replay:
    """T `forces` (N), the `times` (T + 1,) that bound them, and the `states` (T + 1, 2n) then."""

    chain: Chain
    times: Floats
    forces: Floats
    states: Floats
    holds: bool

    @property
    def steps(self) -> int:
        return len(self.forces)

    @property
    def deformations(self) -> Floats:
        return self.states[-1, : self.chain.n]

    @property
    def velocities(self) -> Floats:
        return self.states[-1, self.chain.n :]

    @property
    def state(self) -> str:
        return state_of(self.deformations)

    def to_dict(self) -> dict[str, Any]:
        ends = {"deformations": self.deformations.tolist(), "velocities": self.velocities.tolist()}
        return {"state": self.state, "holds": self.holds, "steps": self.steps, **ends}


def replay(path: PathLike, start: str, chain: Chain | None = None) -> Replay:
    """Apply the file's forces to `chain` at rest in `start`. The last lasts one control step."""
    chain = chain or Chain()
    origin, table = at_rest(chain, start), read_protocol(path)
    begins, forces = table.values["time"], table.values["force"]
    last = interval(begins) or min([chain.dt, *np.diff(begins[: 2 * (len(begins) == 2)])])
    # The substeps are chosen for forces up to the limit. The slack is for rounded figures.
    if len(too_strong := np.flatnonzero(np.abs(forces) > chain.max_force * 1.001)):
        row = too_strong[0]
        raise InputError(
            f"{path}, line {table.lines[row]}: {forces[row]:g} N is past this chain's "
            f"max_force of {chain.max_force:g} N; raise it in a chain file"
        )
    durations = np.append(np.diff(begins), last)
    durations[np.isclose(durations, chain.dt, rtol=1e-9, atol=0)] = chain.dt  # undo rounding
    states = simulate(chain, origin, forces, durations)
    times = np.append(begins, begins[-1] + durations[-1])
    return Replay(chain, times, forces, states, holds(chain, states[-1]))
