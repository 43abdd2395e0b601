"""Run any drive on the described chain, as finely as its strength demands."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress, silent
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.limits import Breach, command_breach, earliest, jerk_breach
from gym_bistable.physics.parameters import MAX_SUBSTEPS
from gym_bistable.simulation.batch import ChainBatch
from gym_bistable.simulation.rollout import settle
from gym_bistable.simulation.streams import Flags

MAX_SUBSTEPS_IN_ALL = 20_000_000_000  # of one call, which take some minutes
ROUNDING = 1e-6  # the share by which a command may pass its limit

# Cubic springs stiffen without end. A drive that takes one past this share of
# `resolved_deformation` is run again, with the next of these multiples of the substeps.
_ACCURATE_SHARE = 0.3
_REFINEMENTS = (1, 4, 16, 64)


class Outcomes(NamedTuple):
    """What became of B drives, once each had ended and its chain had settled."""

    bits: Flags  # (B, n)
    settled: Flags  # whether those bits can change no more
    settling_times: Floats  # s after the drive's end
    within_limits: Flags  # of the links, of travel and of speed
    breached: Indices  # the gauge of the first limit that was broken, or `NO_BREACH`
    diverged: Flags  # even with the finest substeps
    refinements: Indices  # the multiple of the chain's substeps that was used

    @property
    def states(self) -> list[str]:
        """The bits of each drive, as a string."""
        return ["".join(digits) for digits in np.where(self.bits, "1", "0").tolist()]


def check_work(substeps: float, remedy: str) -> None:
    """Refuse a request that takes more than `MAX_SUBSTEPS_IN_ALL`."""
    if substeps > MAX_SUBSTEPS_IN_ALL:
        raise InputError(
            f"this takes {substeps:.2g} substeps, and the limit is {MAX_SUBSTEPS_IN_ALL:.0e}: "
            f"ask for {remedy}"
        )


@lru_cache(16)
def refined(chain: Chain, refinement: int) -> Chain:
    """Return `chain` with that many times its substeps, or as many as are allowed."""
    if refinement == 1:
        return chain
    return chain.pinned().replace(substeps=min(refinement * chain.rk4_substeps, MAX_SUBSTEPS))


def run_drives(
    chain: Chain,
    start: str,
    commands: Floats,
    durations: Floats,
    amplitudes: Floats,
    history: Floats | None = None,
    progress: Progress = silent,
) -> Outcomes:
    """Play B drives from rest in `start`, and let each chain settle.

    Args:
        chain: The chain that is driven.
        start: Its bits at first.
        commands: (T, B), or (T, 1) for one shape that all drives share.
        durations: (T,), how long (s) each command is held.
        amplitudes: (B,), the factor on each drive's commands.
        history: (B, T, S), which receives the state after each command.
        progress: Is told the time that has been simulated.
    """
    size = len(amplitudes)
    outcomes = Outcomes(
        bits=np.zeros((size, chain.n), bool),
        settled=np.zeros(size, bool),
        settling_times=np.zeros(size),
        within_limits=np.zeros(size, bool),
        breached=np.zeros(size, np.int64),
        diverged=np.zeros(size, bool),
        refinements=np.ones(size, np.int64),
    )
    pending = np.arange(size)
    for refinement in _REFINEMENTS:
        chains = ChainBatch(refined(chain, refinement), len(pending))
        chains.rest_in(start)
        chains.gains[:] = amplitudes[pending]
        own_commands = commands if commands.shape[1] == 1 else commands[:, pending]
        if history is None or len(pending) == size:
            chains.play(own_commands, durations, history=history, progress=progress)
        else:
            own_history = history[pending]
            chains.play(own_commands, durations, history=own_history, progress=progress)
            history[pending] = own_history
        settling = settle(chains)

        outcomes.bits[pending] = chains.bits.T
        outcomes.settled[pending] = settling.settled
        outcomes.settling_times[pending] = settling.times
        outcomes.within_limits[pending] = chains.within_limits
        outcomes.breached[pending] = chains.breached[: chains.size]
        outcomes.diverged[pending] = chains.diverged
        outcomes.refinements[pending] = refinement

        too_far = chains.swings[: chains.size] > _ACCURATE_SHARE * chains.chain.resolved_deformation
        pending = pending[too_far | chains.diverged]
        if not len(pending):
            break
    return outcomes


def drive_breach(chain: Chain, times: Floats, commands: Floats) -> Breach | None:
    """Return the first limit on their size or their jerk that the `commands` (T,) break.

    `times` (T + 1,) bound the commands. Jerk is judged on the mean of each control step.
    """
    too_strong = command_breach(chain, times, commands, ROUNDING)
    if not chain.max_jerk:
        return too_strong
    steps = np.ceil(times[-1] / chain.dt - 1e-6)
    speeds = np.append(0.0, np.cumsum(commands * np.diff(times)))
    speeds_at_steps = np.interp(np.arange(steps + 1) * chain.dt, times, speeds)
    return earliest([too_strong, jerk_breach(chain, np.diff(speeds_at_steps) / chain.dt)])
