"""One chain under given commands: where it goes, whether it stays, and its energy."""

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

_interpreted = ContextVar("interpreted", default=False)


@contextmanager
def interpreted() -> Iterator[None]:
    """Run `simulate` and `holds` as plain Python, which can differ in the last digit.

    A single short trajectory is then over before Numba could even have loaded its cache.
    """
    token = _interpreted.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _interpreted.reset(token)


def is_short(chain: Chain, steps: float) -> bool:
    """Whether Python takes that many control steps in half a second. Only the paper's kind can."""
    return is_paper_model(chain) and chain.n * steps * chain.rk4_substeps <= 64_000


def interpreted_if_short(chain: Chain, steps: float) -> AbstractContextManager[None]:
    return interpreted() if is_short(chain, steps) else nullcontext()


def _kernel(function: Any) -> Any:
    return function.py_func if _interpreted.get() else function


def at_rest(chain: Chain, state: str) -> Floats:
    """The numbers (S,) of `state` at rest."""
    chain.rest(state)  # refuses one that does not exist
    return chain.model.rests([state])[:, 0]


def spans_of(chain: Chain, count: int, durations: ArrayLike | None) -> Floats:
    """How long (s) each of `count` commands lasts: by default one control step."""
    spans = np.full(count, chain.dt if durations is None else durations, dtype=float)
    if spans.sum() > (longest := MAX_TOTAL_SUBSTEPS * chain.substep):
        raise InputError(
            f"the protocol lasts {spans.sum():.3g} s, and the limit for this chain is "
            f"{longest:.3g} s"
        )
    return spans


def simulate_with_uses(
    chain: Chain, start: ArrayLike, commands: ArrayLike, durations: ArrayLike | None = None
) -> tuple[Floats, Floats]:
    """`simulate`, and the highest use (T, G) of each limit under each command."""
    start, commands = np.array(start, dtype=float), np.array(commands, dtype=float)
    if start.shape != (size := 2 * chain.structure.size,):
        raise InputError(f"a state of this chain has {size} numbers, not {start.shape}")
    model, spans = chain.model, spans_of(chain, len(commands), durations)
    states, uses = _kernel(kernels.trajectory)(
        model.handle, start, commands, spans, model.params, chain.substep
    )
    if not np.abs(states[:, : chain.n]).max() < chain.resolved_deformation:
        raise chain.unresolved()
    return states, uses


def simulate(
    chain: Chain, start: ArrayLike, commands: ArrayLike, durations: ArrayLike | None = None
) -> Floats:
    """The states (T + 1, S) from `start` on, under T forces (N) or accelerations (m/s²).

    Each command lasts for its duration (s), by default one control step. No RK4 step is longer
    than the chain's own.
    """
    return simulate_with_uses(chain, start, commands, durations)[0]


def _columns(points: Floats) -> Floats:
    columns = np.zeros((points.shape[1], kernels.padded(len(points))))
    columns[:, : len(points)] = points.T
    return columns


def step_each(chain: Chain, points: Floats, substeps: int) -> tuple[Floats, Floats]:
    """The states (B, S) and uses (B, G) a control step after `points`: states, then a command."""
    model, columns, width = chain.model, _columns(points), kernels.padded(len(points))
    uses, motion = np.zeros((chain.structure.gauges, width)), (model.params, chain.dt, substeps)
    kernels.advance(model.handle, columns, columns[-1:], *motion, uses, 0, width)
    return columns.T[: len(points), :-1], uses.T[: len(points)]


def jacobians(chain: Chain, points: Floats, substeps: int) -> Floats:
    """The derivatives (B, S + G, S + 1) of what `step_each` gives, by each point."""
    handle, motion = chain.model.handle, (chain.model.params, chain.dt, substeps)
    return kernels.linearise(handle, _columns(points), *motion).T[: len(points)]


def braking(chain: Chain, state: Floats) -> list[float]:
    """The command that stops a stage in one step, if there is one and it is moving."""
    command = chain.model.drive.braking(state, chain.dt)
    return [command] if abs(command) * chain.dt > 1e-9 * chain.velocity_tolerance else []


def holds(
    chain: Chain,
    state: ArrayLike,
    clearance: float = 0.0,
    params: Floats | None = None,
    substeps: int | None = None,
) -> bool:
    """Whether every bit of `state` (S,) lasts for `hold_time`, within limits, with the drive off.

    `params` are those of a chain that errs from this one, and may need more `substeps`.
    """
    state, model = np.array(state, dtype=float), chain.model
    if any(abs(command) > chain.max_command for command in braking(chain, state)):
        return False
    params = model.params if params is None else np.ascontiguousarray(params)
    motion = chain.dt, substeps or chain.rk4_substeps, chain.hold_time
    return _kernel(kernels.holds)(model.handle, state, params, *motion, clearance)


def energy(chain: Chain, states: Floats) -> Floats:
    """Kinetic plus potential energy (J) of states (..., S), without a stage's own."""
    return equations.energy(chain.model.system, list(np.moveaxis(states, -1, 0)))


def stage_position(chain: Chain, states: Floats) -> Floats:
    """Where the stage is told to be (m) in states (..., S), from its place in all zeros."""
    return equations.stage_position(chain.model.system, list(np.moveaxis(states, -1, 0)))


def extensions(chain: Chain, states: Floats) -> Floats:
    """Of each spring, then of each coupling (m), in states (..., S)."""
    return np.stack(equations.extensions(chain.model.system, list(np.moveaxis(states, -1, 0))), -1)
