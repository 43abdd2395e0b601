"""Which limit a motion breaks, where and when, and which springs leave their valid range."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError
from gym_bistable.physics import equations
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.kernels import MAX_UTILISATION, SUBSTEP_ROUNDING
from gym_bistable.physics.dynamics.motion import (
    at_rest,
    command_durations,
    simulate,
    simulate_with_uses,
    stage_position,
)
from gym_bistable.physics.laws import Curve
from gym_bistable.physics.parameters import PARAMETERS

MAX_SAMPLES = 200_000  # of a motion that is looked at between its steps

_FLOAT32_ROUNDING = 1e-6  # the share by which the environments' actions are rounded
_MAX_EXCURSION_STEPS = 1000  # for which a breach is followed, to find how far it goes


@dataclass(frozen=True)
class Breach:
    """The first time that a motion broke one of the chain's limits.

    Attributes:
        limit: The limit's key in a chain file, such as "max_load" or "travel".
        cell: The cell that broke the limit, counted from 1, or None if the drive broke it.
        time: When (s) the limit was first broken.
        value: The furthest that the quantity went in that excursion, in the limit's SI unit.
        allowed: The limit's value, in the same unit.
    """

    limit: str
    cell: int | None
    time: float
    value: float
    allowed: float

    def to_dict(self) -> dict[str, Any]:
        """Convert the breach for JSON.

        Returns:
            Each attribute, by its name.
        """
        return asdict(self)

    def __str__(self) -> str:
        unit = PARAMETERS[self.limit].unit.replace("^2", "²").replace("^3", "³") or "m"
        who = f"cell {self.cell}" if self.cell else "the drive"
        return (
            f"{who} breaks {self.limit} at t = {self.time:.4g} s, reaching {self.value:.4g} {unit} "
            f"where {self.allowed:.4g} {unit} is allowed"
        )


def check_reachable(chain: Chain, *states: str) -> None:
    """Refuse a state that has no equilibrium, or that rests past a limit."""
    for state in states:
        rest = at_rest(chain, state)
        if not chain.structure.limits:
            continue
        for breach in breaches(chain, times=np.zeros(1), states=rest[None]):
            if breach.limit == "travel":
                raise InputError(
                    f"travel ends at {breach.allowed:g} m, which excludes the state {state}: "
                    f"the stage rests at {breach.value:.4g} m there"
                )
            raise InputError(
                f"{breach.limit} excludes the state {state}: cell {breach.cell} rests at "
                f"{breach.value:.4g} there, and {breach.allowed:.4g} is allowed"
            )


def between_steps(
    chain: Chain, start: Floats, commands: ArrayLike, durations: ArrayLike | None = None
) -> tuple[Floats, Floats]:
    """Return the time (s) and the state at every substep, or as often as `MAX_SAMPLES` allows."""
    commands = np.asarray(commands, float)
    spans = command_durations(chain, len(commands), durations)
    interval = max(chain.substep, spans.sum() / MAX_SAMPLES)
    samples_per_command = np.maximum(1, np.ceil(spans / interval - SUBSTEP_ROUNDING)).astype(int)
    fine_spans = np.repeat(spans / samples_per_command, samples_per_command)
    fine_commands = np.repeat(commands, samples_per_command)
    times = np.r_[0, fine_spans.cumsum()]
    return times, simulate(chain, start, fine_commands, fine_spans)


def jerk_breach(chain: Chain, commands: Floats, slack: float = _FLOAT32_ROUNDING) -> Breach | None:
    """Return the first change of command that passes `max_jerk` by more than the share `slack`.

    Each command lasts one control step, and the command is 0 before the first and after the last.
    """
    if not chain.max_jerk:
        return None
    jerks = np.abs(np.diff(np.r_[0, commands, 0])) / chain.dt
    is_past = jerks > chain.max_jerk * (1 + slack)
    if not is_past.any():
        return None
    step = int(is_past.argmax())
    return Breach(
        limit="max_jerk",
        cell=None,
        time=step * chain.dt,
        value=float(jerks[step]),
        allowed=chain.max_jerk,
    )


def command_breach(chain: Chain, times: Floats, commands: Floats, slack: float) -> Breach | None:
    """Return the first command that passes the drive's limit by more than the share `slack`.

    `times` (s) says when each of the `commands` begins.
    """
    is_past = np.abs(commands) > chain.max_command * (1 + slack)
    if not is_past.any():
        return None
    step = is_past.argmax()
    return Breach(
        limit=chain.model.drive.key,
        cell=None,
        time=times[step],
        value=abs(commands[step]),
        allowed=chain.max_command,
    )


def protocol_breach(chain: Chain, start: Floats, commands: ArrayLike) -> Breach | None:
    """Return a protocol's earliest breach of any limit, whether the drive's or a cell's."""
    commands = np.asarray(commands, float)
    times = np.arange(len(commands), dtype=float) * chain.dt
    return earliest(
        [
            command_breach(chain, times, commands, slack=_FLOAT32_ROUNDING),
            jerk_breach(chain, commands),
            first_breach(chain, start, commands),
        ]
    )


def earliest(found: Iterable[Breach | None]) -> Breach | None:
    """Return the earliest of these breaches, ignoring each None."""
    actual = [breach for breach in found if breach is not None]
    return min(actual, key=lambda breach: breach.time, default=None)


def first_breach(
    chain: Chain, start: Floats, commands: ArrayLike, durations: ArrayLike | None = None
) -> Breach | None:
    """Return the earliest breach by the motion under these commands, judged at every substep."""
    commands = np.asarray(commands, float)
    spans = command_durations(chain, len(commands), durations)
    if not chain.structure.limits:
        return None
    states, uses = simulate_with_uses(chain, start, commands, spans)
    breaks_a_limit = (uses > MAX_UTILISATION).any(axis=1)
    if not breaks_a_limit.any():
        return None

    # Look closely at the steps from the first breach until the worst limit is kept again.
    step = int(breaks_a_limit.argmax())
    worst_limit = uses[step].argmax()
    is_within = np.append(uses[step:, worst_limit], 0) <= MAX_UTILISATION
    excursion_steps = min(int(is_within.argmax()), _MAX_EXCURSION_STEPS)
    excursion = slice(step, step + excursion_steps)
    times, fine_states = between_steps(chain, states[step], commands[excursion], spans[excursion])
    step_times = np.r_[0, spans.cumsum()]
    return earliest(breaches(chain, step_times[step] + times, fine_states))


class _LimitedQuantity(NamedTuple):
    """A quantity's `values` over a motion, and its `bounds`, in the terms of a chain file."""

    key: str
    cell: int | None
    values: Floats
    bounds: Any


def _limited_quantities(chain: Chain, states: Floats) -> Iterator[_LimitedQuantity]:
    """Yield each limited quantity, in the order of `equations.stroke_uses`, then `load_uses`."""
    structure = chain.structure
    components = list(states.T)
    for i, part in enumerate(chain.parts):
        ends_at_neighbour = chain.no_crossing and part.stroke[0] == -chain.spring_lengths[i]
        has_crossed = ends_at_neighbour and components[i].min() < part.stroke[0]
        key = "no_crossing" if has_crossed else "stroke"
        origin = part.law.barrier
        yield _LimitedQuantity(key, i + 1, components[i] + origin, np.add(part.stroke, origin))

    coupling_extensions = equations.extensions(chain.model.system, components)[structure.cells :]
    for i, extension in zip(structure.cells_of("coupling"), coupling_extensions, strict=True):
        bounds = np.abs(chain.parts[i].coupling_bounds)
        yield _LimitedQuantity("coupling_stroke", i + 1, abs(extension), bounds)

    if structure.stage:
        yield _LimitedQuantity("travel", None, stage_position(chain, states), chain.travel)
        yield _LimitedQuantity("max_speed", None, abs(components[-1]), [chain.max_speed])

    for i, part in enumerate(chain.parts):
        yield _LimitedQuantity("max_load", i + 1, abs(part.load(components[i])), [part.max_load])


def breaches(chain: Chain, times: Floats, states: Floats) -> Iterator[Breach]:
    """Yield a breach for each limit that any of `states` (K, S) breaks.

    The chain must have limits, and `times` (K,) says when it was in each state.
    """
    system = chain.model.system
    components = list(states.T)
    uses = equations.stroke_uses(system, components) + equations.load_uses(system, components)
    for quantity, use in zip(_limited_quantities(chain, states), uses, strict=True):
        if use.max() > MAX_UTILISATION:
            furthest = float(quantity.values[use.argmax()])
            nearest_bound = min(quantity.bounds, key=lambda bound: abs(bound - furthest))
            first_sample = (use > MAX_UTILISATION).argmax()
            yield Breach(
                limit=quantity.key,
                cell=quantity.cell,
                time=float(times[first_sample]),
                value=furthest,
                allowed=float(nearest_bound),
            )


def crossed_springs(chain: Chain, states: Floats) -> list[int]:
    """Return the springs in series, counted from 1, whose masses pass through each other.

    Unless the chain states its `lengths`, a spring with a limit on its compression is left out.
    """
    if chain.layout != "series":
        return []
    crossed = []
    for i, (part, length) in enumerate(zip(chain.parts, chain.spring_lengths, strict=True)):
        is_checked = chain.lengths or part.bounds[0] == -np.inf
        if is_checked and states[:, i].min() < -length * MAX_UTILISATION:
            crossed.append(i + 1)
    return crossed


def springs_past_measurements(chain: Chain, states: Floats) -> list[int]:
    """Return the springs, counted from 1, that go well past the measured part of their curve.

    A spring whose curve was corrected by a fit is left out.
    """
    fitted_names = chain.errors.names if chain.errors else ()
    guessed = []
    for i, part in enumerate(chain.parts):
        is_corrected = "rise" in fitted_names or f"rise_{i + 1}" in fitted_names
        if isinstance(part.law, Curve) and part.law.measured and not is_corrected:
            lowest, highest = part.law.measured
            extensions = states[:, i] + part.law.barrier
            overshoot = max(lowest - extensions.min(), extensions.max() - highest)
            if overshoot > chain.position_tolerance:
                guessed.append(i + 1)
    return guessed
