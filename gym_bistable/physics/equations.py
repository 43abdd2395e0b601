"""The equations of motion and the RK4 rule, each stated once.

They are plain arithmetic on lists with one entry per spring, so they run on anything that adds
and multiplies: floats, NumPy arrays, `Dual` numbers for exact derivatives, and the symbols from
which `tracing` builds machine code.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gym_bistable.physics.arithmetic import Number, inverse_root, look_up
from gym_bistable.physics.structure import CUBIC, CURVE, TRUSS


class Parameters(NamedTuple):
    """Each field has one entry per spring and mass, the wall's end first."""

    stiffness: Sequence[Number]  # N/m³
    delta0: Sequence[Number]  # m
    delta1: Sequence[Number]  # m
    inverse_mass: Sequence[Number]  # 1/kg
    eta: Sequence[Number]  # kg/s


def spring_force(u: Number, k: Number, delta0: Number, delta1: Number) -> Number:
    """The force (N) of a spring at deformation `u` (m) on the mass at its far end."""
    return (-k * u) * ((u + delta0) * (u - delta1))


def spring_energy(u: Number, k: Number, delta0: Number, delta1: Number) -> Number:
    """The potential (J) of `spring_force`, zero on the barrier at `u = 0`."""
    return k * u * u * (u * u / 4 + (delta0 - delta1) * u / 3 - delta0 * delta1 / 2)


def rates(state: list[Number], external_force: Number, p: Parameters) -> list[Number]:
    """The time derivative of `state`: the deformations `u`, then the masses' velocities `v`."""
    n = len(state) // 2
    u, v = state[:n], state[n:]
    force = [spring_force(u[i], p.stiffness[i], p.delta0[i], p.delta1[i]) for i in range(n)]
    net = [force[i] - force[i + 1] for i in range(n - 1)] + [force[-1] + external_force]

    du = [v[0]] + [v[i] - v[i - 1] for i in range(1, n)]
    dv = [(net[i] - p.eta[i] * v[i]) * p.inverse_mass[i] for i in range(n)]
    return du + dv


def rk4(state: list[Number], external_force: Number, p: Parameters, h: Number) -> list[Number]:
    """`state` after one classical Runge-Kutta step of `h` seconds."""

    def along(start: list[Number], slope: list[Number], length: Number) -> list[Number]:
        return [y + length * dy for y, dy in zip(start, slope, strict=True)]

    k1 = rates(state, external_force, p)
    k2 = rates(along(state, k1, h * 0.5), external_force, p)
    k3 = rates(along(state, k2, h * 0.5), external_force, p)
    k4 = rates(along(state, k3, h), external_force, p)
    slope = [a + b * 2.0 + c * 2.0 + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
    return along(state, slope, h * (1 / 6))


class Dual:
    """A value with its derivative along one direction: forward-mode differentiation."""

    def __init__(self, value: Number, slope: Number) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Number) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __sub__(self, other: Number) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value - other.value, self.slope - other.slope)
        return Dual(self.value - other, self.slope)

    def __mul__(self, other: Number) -> "Dual":
        if isinstance(other, Dual):
            slope = self.slope * other.value + self.value * other.slope
            return Dual(self.value * other.value, slope)
        return Dual(self.value * other, self.slope * other)

    __rmul__ = __mul__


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
    return scale * (before + within * inverse_root(density * density))


FORCES: dict[str, Any] = {CUBIC: cubic_force, TRUSS: truss_force, CURVE: curve_force}
ENERGIES: dict[str, Any] = {CUBIC: cubic_energy, TRUSS: truss_energy, CURVE: curve_energy}
