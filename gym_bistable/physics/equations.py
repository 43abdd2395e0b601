"""The springs' laws, the equations of motion, the limits and the RK4 rule, each stated once.

They are plain arithmetic on lists, ordered as `structure` says. So they run on floats, on NumPy
arrays, on `Dual` numbers for exact derivatives, and on the symbols from which `tracing` builds
machine code. A force is that of a link on the mass at its far end, in N.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gym_bistable.physics.arithmetic import Number, choose, inverse_root, larger, look_up
from gym_bistable.physics.structure import CUBIC, CURVE, GROUND, TRUSS, Structure

Numbers = Sequence[Number]


class Parameters(NamedTuple):
    """The numbers of one chain. `counts` says how many entries each field has."""

    strength: Numbers  # multiplies each spring's law: k (N/m³) for a cubic
    delta0: Numbers  # m from the barrier to the well of bit 0
    delta1: Numbers
    inverse_mass: Numbers  # 1/kg
    eta: Numbers  # kg/s, against the ground
    friction: Numbers  # N
    slip: Numbers  # m/s below which friction fades to zero
    dashpot: Numbers  # kg/s, across each spring
    coupling: Numbers  # N/m
    coupling_dashpot: Numbers
    servo_stiffness: Numbers  # 1/s²
    servo_drag: Numbers  # 1/s
    base: Numbers  # m, a truss bar's reach across the motion
    bar: Numbers  # m, its length at rest
    grid_start: Numbers  # m, where a curve's table begins
    grid_density: Numbers  # its pieces per m
    low: Numbers  # a gauge's use is 0 here ...
    low_rate: Numbers  # ... and grows by this much for each unit below
    high: Numbers
    high_rate: Numbers
    inverse_max_load: Numbers  # 1/N
    quiet_energy: Numbers  # J, too little to reach any limit


def counts(s: Structure) -> dict[str, int]:
    n = s.cells
    groups = {
        "strength delta0 delta1": n,
        "inverse_mass": s.free,
        "eta": s.grounded,
        "friction slip": s.grounded * s.friction,
        "dashpot": n * s.dashpots,
        "coupling coupling_dashpot": s.couplings,
        "servo_stiffness servo_drag": int(s.lag),
        "base bar": n * (TRUSS in s.laws),
        "grid_start grid_density": n * (CURVE in s.laws),
        "low low_rate high high_rate": s.gauges,
        "inverse_max_load": n * s.limits,
        "quiet_energy": int(s.limits),
    }
    return {name: count for names, count in groups.items() for name in names.split()}


class System(NamedTuple):
    """All that the equations need. `tables` has each cell's curve, as `look_up` takes it."""

    structure: Structure
    p: Parameters
    tables: Sequence[Any]


def cubic_force(u: Number, k: Number, delta0: Number, delta1: Number) -> Number:
    return (-k * u) * ((u + delta0) * (u - delta1))


def cubic_energy(u: Number, k: Number, delta0: Number, delta1: Number) -> Number:
    return k * u * u * (u * u * 0.25 + (delta0 - delta1) * u * (1 / 3) - delta0 * delta1 * 0.5)


def truss_force(u: Number, k: Number, base: Number, bar: Number) -> Number:
    """Of two bars, whose axial stiffnesses add up to `k`."""
    return k * u * (bar * inverse_root(u * u + base * base) - 1.0)


def truss_energy(u: Number, k: Number, base: Number, bar: Number) -> Number:
    square = u * u + base * base
    return k * (u * u * 0.5 - bar * (square * inverse_root(square) - base))


def curve_force(u: Number, scale: Number, table: Any, start: Number, density: Number) -> Number:
    x, (a, b, c, d, _) = look_up(table, (u - start) * density)
    return -scale * (((x * d + c) * x + b) * x + a)


def curve_energy(u: Number, scale: Number, table: Any, start: Number, density: Number) -> Number:
    x, (a, b, c, d, before) = look_up(table, (u - start) * density)
    within = (((x * d * 0.25 + c * (1 / 3)) * x + b * 0.5) * x + a) * x
    return scale * (before + within / density)


FORCES: dict[str, Any] = {CUBIC: cubic_force, TRUSS: truss_force, CURVE: curve_force}
ENERGIES: dict[str, Any] = {CUBIC: cubic_energy, TRUSS: truss_energy, CURVE: curve_energy}


def _law(system: System, i: int) -> tuple[Any, ...]:
    s, p, tables = system
    if s.laws[i] == CUBIC:
        return p.strength[i], p.delta0[i], p.delta1[i]
    if s.laws[i] == TRUSS:
        return p.strength[i], p.base[i], p.bar[i]
    return p.strength[i], tables[i], p.grid_start[i], p.grid_density[i]


def spring_force(system: System, i: int, u: Number) -> Number:
    """Of spring `i`, at the deformation `u` (m) from its barrier."""
    return FORCES[system.structure.laws[i]](u, *_law(system, i))


def spring_energy(system: System, i: int, u: Number) -> Number:
    """The potential (J) of `spring_force`, zero on the barrier."""
    return ENERGIES[system.structure.laws[i]](u, *_law(system, i))


def rates(system: System, state: Numbers, command: Number) -> list[Number]:
    """The time derivative of `state`, under a force (N) or a stage's acceleration (m/s²)."""
    s, p, _ = system
    u, v = state[: s.size], state[s.size :]
    du = [v[far] if near == GROUND else v[far] - v[near] for near, far in s.links]

    force = [spring_force(system, i, u[i]) for i in range(s.cells)]
    for i, dashpot in enumerate(p.dashpot):
        force[i] = force[i] - dashpot * du[i]
    for i, (k, c) in enumerate(zip(p.coupling, p.coupling_dashpot, strict=True), s.cells):
        force.append(-(k * u[i] + c * du[i]))

    dv = []
    for j in range(s.free):
        pulls = [f for f, (_, far) in zip(force, s.links, strict=False) if far == j]
        pulls += [-f for f, (near, _) in zip(force, s.links, strict=False) if near == j]
        if j == s.end:
            pulls.append(command)
        if j < s.grounded:
            pulls.append(-(p.eta[j] * v[j]))
        if j < len(p.friction):
            direction = v[j] * inverse_root(v[j] * v[j] + p.slip[j] * p.slip[j])
            pulls.append(-(p.friction[j] * direction))
        dv.append(sum(pulls[1:], pulls[0]) * p.inverse_mass[j])
    if s.lag:
        dv.append(p.servo_stiffness[0] * u[s.elastic] - p.servo_drag[0] * v[s.end])
    return du + dv + [command] * s.stage


def rk4(system: System, state: Numbers, command: Number, h: Number) -> list[Number]:
    """`state` after one classical Runge-Kutta step of `h` seconds."""

    def along(slope: Numbers, length: Number) -> list[Number]:
        return [y + length * dy for y, dy in zip(state, slope, strict=True)]

    total = slope = rates(system, state, command)
    for length, weight in ((h * 0.5, 2.0), (h * 0.5, 2.0), (h, None)):
        slope = rates(system, along(slope, length), command)
        total = [a + (k * weight if weight else k) for a, k in zip(total, slope, strict=True)]
    return along(total, h * (1 / 6))


def energy(system: System, state: Numbers) -> Number:
    """Of the springs, the couplings and the free masses (J)."""
    s, p, _ = system
    u, v = state[: s.size], state[s.size :]
    parts = [spring_energy(system, i, u[i]) for i in range(s.cells)]
    parts += [k * x * x * 0.5 for k, x in zip(p.coupling, u[s.cells :], strict=False)]
    for speed, inverse_mass in zip(v, p.inverse_mass, strict=False):
        parts.append(speed * speed * 0.5 / inverse_mass)
    return sum(parts[1:], parts[0])


def stage_position(system: System, state: Numbers) -> Number:
    """Where the command has put the stage (m), from where it rests in the all-zeros state."""
    s, p, _ = system
    if s.nested:
        return sum(state[s.elastic + 1 : s.size], state[s.elastic])
    return sum([*state[1 : s.size], *p.delta0], state[0])


def stroke_uses(system: System, state: Numbers) -> list[Number]:
    """For each gauge, the share of the room from rest to its limit that `state` takes."""
    s, p, _ = system
    readings = list(state[: s.elastic])
    if s.stage:
        readings += [stage_position(system, state), state[-1]]
    return [
        larger((x - p.high[i]) * p.high_rate[i], (p.low[i] - x) * p.low_rate[i])
        for i, x in enumerate(readings[: s.gauges])
    ]


def load_uses(system: System, state: Numbers) -> list[Number]:
    """Each spring's elastic force past either well, as a share of its `max_load`."""
    p, uses = system.p, []
    for i, inverse_max_load in enumerate(p.inverse_max_load):
        u = state[i]
        share = spring_force(system, i, u) * inverse_max_load
        uses.append(choose(u - p.delta1[i], -share, choose(u + p.delta0[i], 0.0, share)))
    return uses


def limit_uses(system: System, state: Numbers) -> list[Number]:
    """One number for each gauge, which is above 1 where a limit is broken."""
    strokes, loads = stroke_uses(system, state), load_uses(system, state)
    return [*map(larger, strokes, loads), *strokes[len(loads) :]]
