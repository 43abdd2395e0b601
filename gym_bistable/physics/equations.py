"""The springs' laws, the equations of motion, the limits and the RK4 rule, each stated once.

They are plain arithmetic on lists, ordered as `structure` says. So they run on floats, on NumPy
arrays, on `Dual` numbers for exact derivatives, and on the symbols from which `tracing` builds
machine code. A force is that of a link on the mass at its far end, in N.

Throughout, `s` is the structure, `p` the coefficients, `u` an extension (m) and `v` a velocity
(m/s). A loop over a coefficient, such as `p.dashpot`, does nothing where that term is off.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from gym_bistable.physics.arithmetic import (
    Number,
    choose,
    clip,
    inverse_root,
    larger,
    look_up,
    power,
)
from gym_bistable.physics.layouts import GROUND, Link
from gym_bistable.physics.structure import CUBIC, CURVE, TRUSS, Structure

Numbers = Sequence[Number]

_TOUCHING = 0.2  # of their spacing: the repulsion of magnets rises no further, past their limit


class System(NamedTuple):
    """All that the equations need.

    `p` has a list for each of `coefficients`, which is empty where that term is off. `tables` has
    each cell's curve, as `look_up` takes it.
    """

    structure: Structure
    p: SimpleNamespace
    tables: Sequence[Any]


def cubic_force(u: Number, k: Number, delta0: Number, delta1: Number) -> Number:
    """Return the force of the paper's spring, whose wells are at `-delta0` and `+delta1`."""
    return (-k * u) * ((u + delta0) * (u - delta1))


def cubic_energy(u: Number, k: Number, delta0: Number, delta1: Number) -> Number:
    """Return the potential (J) of `cubic_force`, which is zero on the barrier."""
    return k * u * u * (u * u * 0.25 + (delta0 - delta1) * u * (1 / 3) - delta0 * delta1 * 0.5)


def truss_force(u: Number, k: Number, base: Number, bar: Number) -> Number:
    """Return the force of two bars, whose axial stiffnesses add up to `k`."""
    return k * u * (bar * inverse_root(u * u + base * base) - 1.0)


def truss_energy(u: Number, k: Number, base: Number, bar: Number) -> Number:
    """Return the potential (J) of `truss_force`, which is zero on the barrier."""
    square = u * u + base * base
    return k * (u * u * 0.5 - bar * (square * inverse_root(square) - base))


def curve_force(u: Number, scale: Number, table: Any, start: Number, density: Number) -> Number:
    """Return the force of a tabulated curve: cubic pieces, `density` per metre from `start`."""
    x, (a, b, c, d, _) = look_up(table, (u - start) * density)
    return -scale * (((x * d + c) * x + b) * x + a)


def curve_energy(u: Number, scale: Number, table: Any, start: Number, density: Number) -> Number:
    """Return the potential (J) of `curve_force`."""
    x, (a, b, c, d, before) = look_up(table, (u - start) * density)
    within = (((x * d * 0.25 + c * (1 / 3)) * x + b * 0.5) * x + a) * x
    return scale * (before + within / density)


FORCES: dict[str, Any] = {CUBIC: cubic_force, TRUSS: truss_force, CURVE: curve_force}
ENERGIES: dict[str, Any] = {CUBIC: cubic_energy, TRUSS: truss_energy, CURVE: curve_energy}


def _law(system: System, i: int) -> tuple[Any, ...]:
    """Return the arguments that spring `i`'s force and energy take after `u`."""
    s, p, tables = system
    if s.laws[i] == CUBIC:
        return p.strength[i], p.delta0[i], p.delta1[i]
    if s.laws[i] == TRUSS:
        return p.strength[i], p.base[i], p.bar[i]
    return p.strength[i], tables[i], p.grid_start[i], p.grid_density[i]


def spring_force(system: System, i: int, u: Number) -> Number:
    """Return the force of spring `i`, at the deformation `u` (m) from its barrier."""
    s = system.structure
    if s.laws[i] == CURVE and "shape" in s.terms:
        return curve_force_with_errors(system, i, u)
    return FORCES[s.laws[i]](u, *_law(system, i))


def curve_force_with_errors(system: System, i: int, u: Number) -> Number:
    """Return a curve's force with the errors of its shape, which leave its wells in place.

    Between a well and the barrier the force is multiplied by `rise` (bit 0) or `fall` (bit 1).

    Below its data, the curve is a guess. Let `z` be the depth there, which is 1 where the guess has
    gained the load `L = F+ - F-`. The guess is made `below` times as steep, and it gains
    `L z (1 - z) (below_bend + below_wave (1 - 2 z))`. `above` does the same past the other end.
    """
    s, p, _ = system
    shifted_u = [u]
    added_forces = []
    for side in ("below", "above"):
        if side in s.terms:
            shift, added_force = _extrapolation_error(p, side, i, u)
            shifted_u.append(shift)
            added_forces.append(added_force)
    force = FORCES[CURVE](total(shifted_u), *_law(system, i))
    factor_in_bit_1 = choose(u - p.delta1[i], 1.0, p.fall[i])
    factor_in_bit_0 = choose(u + p.delta0[i], p.rise[i], 1.0)
    factor = choose(u, factor_in_bit_1, factor_in_bit_0)
    unbiased_force = force + p.strength[i] * p.bias[i]
    return total([force, unbiased_force * (factor - 1.0), *added_forces])


def _extrapolation_error(p: SimpleNamespace, side: str, i: int, u: Number) -> tuple[Number, Number]:
    """Return the shift of `u` (m) that steepens a curve on `side`, and the force that bends it."""
    steepness = getattr(p, side)[i]
    bend = getattr(p, f"{side}_bend")[i]
    wave = getattr(p, f"{side}_wave")[i]
    edge = getattr(p, f"{side}_edge")[i]
    depth = getattr(p, f"{side}_depth")[i]
    load = getattr(p, f"{side}_load")[i]
    past = larger((u - edge) * (1.0 / depth), 0.0)
    shift = past * ((steepness - 1.0) * depth)
    z = clip(past * steepness, 0.0, 1.0)
    shape = z * (1.0 - z) * ((1.0 - z * 2.0) * wave + bend) - (past * steepness - z) * bend
    return shift, shape * -(p.strength[i] * load)


def spring_energy(system: System, i: int, u: Number) -> Number:
    """Return the potential (J) of `spring_force`, zero on the barrier, with no errors of shape."""
    return ENERGIES[system.structure.laws[i]](u, *_law(system, i))


def total(terms: Numbers) -> Number:
    """Add up `terms`, without the initial zero of `sum`."""
    return sum(terms[1:], terms[0])


def combined(signs: Sequence[float], values: Numbers) -> Number:
    """Multiply `values` by a row of one of the structure's matrices, whose entries are 0 and ±1."""
    return total([x if sign > 0 else -x for sign, x in zip(signs, values, strict=False) if sign])


def extensions(system: System, state: Numbers) -> list[Number]:
    """Return the extensions (m) of the springs from their barriers, then of the couplings."""
    s, p, _ = system
    couplings = [combined(row, state) for row in s.stretches[s.cells :].tolist()]
    for i, offset in enumerate(p.coupling_offset):
        couplings[i] = couplings[i] + offset
    return [*state[: s.cells], *couplings]


def _gap(system: System, i: int, u: Number) -> Number:
    """Return the gap between the magnets of coupling `i`, in units of their spacing."""
    gap = u * system.p.inverse_spacing[i] + 1.0
    return choose(gap - _TOUCHING, gap, _TOUCHING)


def _speed(link: Link, v: Numbers) -> Number:
    """Return the rate (m/s) at which `link` extends."""
    return v[link.far] if link.near == GROUND else v[link.far] - v[link.near]


def _sliding(speed: Number, slip: Number) -> Number:
    """Return the sign of `speed`, smoothed below `slip`."""
    return speed * inverse_root(speed * speed + slip * slip)


def link_forces(system: System, state: Numbers) -> list[Number]:
    """Return the forces of the springs, then of the couplings."""
    s, p, _ = system
    u = extensions(system, state)
    v = state[s.size :]
    du = [_speed(link, v) for link in s.elastic_links]
    force = [spring_force(system, i, u[i]) for i in range(s.cells)]
    for i, dashpot in enumerate(p.dashpot):
        force[i] = force[i] - dashpot * du[i]
    for i, loop in enumerate(p.loop):
        force[i] = force[i] - loop * _sliding(du[i], p.loop_slip[i])
    for i, (x, speed) in enumerate(zip(u[s.cells :], du[s.cells :], strict=True)):
        pushes = []
        if len(p.coupling):
            pushes.append(-(p.coupling[i] * x))
        pushes.append(-(p.coupling_dashpot[i] * speed))
        if len(p.repulsion):
            pushes.append(p.repulsion[i] * power(_gap(system, i, x), -p.exponent[i]))
        force.append(total(pushes))
    return force


def _weight(system: System, j: int) -> list[Number]:
    """Return a list with the weight (N) of mass `j`, which is empty without gravity."""
    return [gravity / system.p.inverse_mass[j] for gravity in system.p.gravity]


def net_forces(system: System, state: Numbers, push: Number) -> list[Number]:
    """Return the force on each free mass and any stage. The drive adds `push` (N)."""
    s, p, _ = system
    v = state[s.size :]
    forces = list(zip(s.elastic_links, link_forces(system, state), strict=True))
    sums = []
    for j in range(s.bodies):
        pulls = [force for link, force in forces if link.far == j]
        pulls += [-force for link, force in forces if link.near == j]
        if j == s.driven:
            pulls += [push, *p.preload]
        if j < s.free:
            pulls += _weight(system, j)
        if j < len(p.eta):
            pulls.append(-(p.eta[j] * v[j]))
        if j < len(p.friction):
            pulls.append(-(p.friction[j] * _sliding(v[j], p.friction_slip[j])))
        sums.append(total(pulls))
    return sums


def rates(system: System, state: Numbers, command: Number) -> list[Number]:
    """Return the time derivative of `state`, under a force (N) or a stage's acceleration (m/s²)."""
    s, p, _ = system
    v = state[s.size :]
    forces = net_forces(system, state, command)
    dv = [force * inverse_mass for force, inverse_mass in zip(forces, p.inverse_mass, strict=False)]
    for stiffness, drag in zip(p.servo_stiffness, p.servo_drag, strict=True):
        dv.append(stiffness * state[s.servo_coordinate] - drag * v[s.driven])
    if s.stage:
        dv.append(command)
    return [_speed(link, v) for link in s.tree] + dv


def rk4(system: System, state: Numbers, command: Number, h: Number) -> list[Number]:
    """Return `state` after one classical Runge-Kutta step of `h` seconds."""

    def along(slope: Numbers, length: Number) -> list[Number]:
        return [y + length * dy for y, dy in zip(state, slope, strict=True)]

    half = h * 0.5
    k1 = rates(system, state, command)
    k2 = rates(system, along(k1, half), command)
    summed = [a + k * 2.0 for a, k in zip(k1, k2, strict=True)]
    k3 = rates(system, along(k2, half), command)
    summed = [a + k * 2.0 for a, k in zip(summed, k3, strict=True)]
    k4 = rates(system, along(k3, h), command)
    summed = [a + k for a, k in zip(summed, k4, strict=True)]
    return along(summed, h * (1 / 6))


def energy(system: System, state: Numbers) -> Number:
    """Return the energy (J) of the springs, the couplings, the constant loads and the masses."""
    s, p, _ = system
    u = extensions(system, state)
    v = state[s.size :]
    parts = [spring_energy(system, i, u[i]) for i in range(s.cells)]
    parts += [k * x * x * 0.5 for k, x in zip(p.coupling, u[s.cells :], strict=False)]
    for i, (force, exponent) in enumerate(zip(p.repulsion, p.exponent, strict=True)):
        closeness = power(_gap(system, i, u[s.cells + i]), 1.0 - exponent)
        parts.append(force * closeness / (p.inverse_spacing[i] * (exponent - 1.0)))
    loads = [(j, weight) for j in range(s.free) for weight in _weight(system, j)]
    if not s.stage:
        loads += [(s.driven, preload) for preload in p.preload]
    parts += [-(load * combined(s.places[j].tolist(), state)) for j, load in loads]
    for speed, inverse_mass in zip(v, p.inverse_mass, strict=False):
        parts.append(speed * speed * 0.5 / inverse_mass)
    return total(parts)


def stage_position(system: System, state: Numbers) -> Number:
    """Return the stage's commanded position (m), from where it rests with all bits 0."""
    s, p, _ = system
    path = s.places[-1].tolist()
    wells = [delta0 for on_path, delta0 in zip(path, p.delta0, strict=False) if on_path]
    from_barriers = combined(path, state)
    less_sag = [-sag for sag in p.sag]
    return total([from_barriers, *wells, *less_sag])


def stroke_uses(system: System, state: Numbers) -> list[Number]:
    """Return the share of its room that each elastic link uses, then a stage's travel and speed."""
    s, p, _ = system
    readings = extensions(system, state)
    if s.stage:
        readings += [stage_position(system, state), state[-1]]
    return [
        larger((x - p.high[i]) * p.high_rate[i], (p.low[i] - x) * p.low_rate[i])
        for i, x in enumerate(readings[: s.n_limits])
    ]


def load_uses(system: System, state: Numbers) -> list[Number]:
    """Return each spring's elastic force past either well, as a share of its `max_load`."""
    p = system.p
    uses = []
    for i, inverse_max_load in enumerate(p.inverse_max_load):
        u = state[i]
        share = spring_force(system, i, u) * inverse_max_load
        uses.append(choose(u - p.delta1[i], -share, choose(u + p.delta0[i], 0.0, share)))
    return uses


def limit_uses(system: System, state: Numbers) -> list[Number]:
    """Return the utilisation of each limit, in the order of `stroke_uses`. Above 1 it is broken."""
    strokes = stroke_uses(system, state)
    loads = load_uses(system, state)
    springs = [larger(stroke, load) for stroke, load in zip(strokes, loads, strict=False)]
    return springs + strokes[len(springs) :]
