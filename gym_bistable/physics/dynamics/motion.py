"""One chain under given commands: where it goes, whether it stays, and its energy.

A state has S numbers, ordered as `structure.py` says, and the chain has G limits. The "use" of a
limit is the share of it that the motion takes up, so the limit is broken above 1.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError
from gym_bistable.physics import equations
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain, is_paper_model
from gym_bistable.physics.dynamics import kernels

MAX_TOTAL_SUBSTEPS = 1e9

_MAX_INTERPRETED_WORK = 64_000  # cells times substeps, which plain Python does in half a second
_STANDSTILL = 1e-9  # in velocity tolerances: a slower stage needs no braking

is_interpreted = ContextVar("interpreted", default=False)


@contextmanager
def interpreted() -> Iterator[None]:
    """Run `simulate` and `holds` as plain Python, which can differ in the last digit.

    A single short trajectory is then over before Numba could even have loaded its cache.
    """
    token = is_interpreted.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        is_interpreted.reset(token)


def is_short(chain: Chain, steps: float) -> bool:
    """Return whether plain Python can quickly simulate that many control steps.

    It can only for the paper's model, whose equations are the cheapest.
    """
    return is_paper_model(chain) and chain.n * steps * chain.rk4_substeps <= _MAX_INTERPRETED_WORK


def interpreted_if_short(chain: Chain, steps: float) -> AbstractContextManager[None]:
    """Return a context that avoids compiling, if that many control steps are quick without it."""
    return interpreted() if is_short(chain, steps) else nullcontext()


def compiled_or_interpreted(function: Any) -> Any:
    """Return a compiled `function`, or its plain Python version inside `interpreted()`."""
    return function.py_func if is_interpreted.get() else function


def at_rest(chain: Chain, state: str) -> Floats:
    """Return the coordinates and velocities (S,) of the chain at rest in a state such as "010"."""
    chain.rest(state)  # refuses one that does not exist
    return chain.model.rests([state])[:, 0]


def command_durations(chain: Chain, count: int, durations: ArrayLike | None) -> Floats:
    """Return how long (s) each of `count` commands lasts: by default, one control step."""
    spans = np.full(count, chain.dt if durations is None else durations, dtype=float)
    longest = MAX_TOTAL_SUBSTEPS * chain.substep
    if spans.sum() > longest:
        raise InputError(
            f"the protocol lasts {spans.sum():.3g} s, and the limit for this chain is "
            f"{longest:.3g} s"
        )
    return spans


def simulate_with_uses(
    chain: Chain, start: ArrayLike, commands: ArrayLike, durations: ArrayLike | None = None
) -> tuple[Floats, Floats]:
    """Return the states that `simulate` does, and the highest use (T, G) of each limit."""
    start = np.array(start, dtype=float)
    commands = np.array(commands, dtype=float)
    state_size = 2 * chain.structure.size
    if start.shape != (state_size,):
        raise InputError(f"a state of this chain has {state_size} numbers, not {start.shape}")
    model = chain.model
    spans = command_durations(chain, len(commands), durations)
    states, uses = compiled_or_interpreted(kernels.trajectory)(
        model.handle, start, commands, spans, model.params, chain.substep
    )
    largest_deformation = np.abs(states[:, : chain.n]).max()
    if not largest_deformation < chain.resolved_deformation:  # NaN fails too
        raise chain.unresolved()
    return states, uses


def simulate(
    chain: Chain, start: ArrayLike, commands: ArrayLike, durations: ArrayLike | None = None
) -> Floats:
    """Return the states (T + 1, S) from `start` on, under T forces (N) or accelerations (m/s²).

    Each command lasts for its duration (s), by default one control step. No RK4 step is longer
    than the chain's own.
    """
    states, _ = simulate_with_uses(chain, start, commands, durations)
    return states


def _as_padded_columns(points: Floats) -> Floats:
    """Transpose `points`, and add columns of zeros up to the width that the kernels need."""
    columns = np.zeros((points.shape[1], kernels.padded(len(points))))
    columns[:, : len(points)] = points.T
    return columns


def step_from_each(chain: Chain, points: Floats, substeps: int) -> tuple[Floats, Floats]:
    """Return the states (B, S) and the uses (B, G) one control step after each of `points`.

    Each row of `points` (B, S + 1) is a state, then a command.
    """
    model = chain.model
    columns = _as_padded_columns(points)
    commands = columns[-1:]
    width = columns.shape[1]
    uses = np.zeros((chain.structure.n_limits, width))
    kernels.advance(
        model.handle, columns, commands, model.params, chain.dt, substeps, uses, 0, width
    )
    return columns.T[: len(points), :-1], uses.T[: len(points)]


def jacobians(chain: Chain, points: Floats, substeps: int) -> Floats:
    """Return the derivatives (B, S + G, S + 1) of `step_from_each`'s results by each point."""
    model = chain.model
    columns = _as_padded_columns(points)
    derivatives = kernels.linearise(model.handle, columns, model.params, chain.dt, substeps)
    return derivatives.T[: len(points)]


def braking(chain: Chain, state: Floats) -> list[float]:
    """Return the commands that stop the drive: one for a stage that is moving, and else none."""
    command = chain.model.drive.braking(state, chain.dt)
    is_moving = abs(command) * chain.dt > _STANDSTILL * chain.velocity_tolerance
    return [command] if is_moving else []


def holds(
    chain: Chain,
    state: ArrayLike,
    clearance: float = 0.0,
    params: Floats | None = None,
    substeps: int | None = None,
) -> bool:
    """Return whether, with the drive off, every bit lasts for `hold_time` and no limit is broken.

    Args:
        chain: The chain as it is described.
        state: Its coordinates and velocities (S,) as the drive is switched off.
        clearance: The share of its well's distance from the barrier that each spring must keep.
        params: The model's parameters, if the real chain differs from its description.
        substeps: The RK4 steps in a control step, if those `params` need more than the chain does.
    """
    state = np.array(state, dtype=float)
    if any(abs(command) > chain.max_command for command in braking(chain, state)):
        return False
    model = chain.model
    params = model.params if params is None else np.ascontiguousarray(params)
    substeps = substeps or chain.rk4_substeps
    return compiled_or_interpreted(kernels.holds)(
        model.handle, state, params, chain.dt, substeps, chain.hold_time, clearance
    )


def _components(states: Floats) -> list[Floats]:
    """Split states (..., S) into the list of S arrays that `equations` takes."""
    return list(np.moveaxis(states, -1, 0))


def energy(chain: Chain, states: Floats) -> Floats:
    """Return the kinetic plus potential energy (J) of states (..., S), without a stage's own."""
    return equations.energy(chain.model.system, _components(states))


def stage_position(chain: Chain, states: Floats) -> Floats:
    """Return the stage's commanded position (m) in states (..., S), from its rest in all zeros."""
    return equations.stage_position(chain.model.system, _components(states))


def extensions(chain: Chain, states: Floats) -> Floats:
    """Return the extension (m) of each spring, then of each coupling, in states (..., S)."""
    return np.stack(equations.extensions(chain.model.system, _components(states)), axis=-1)
