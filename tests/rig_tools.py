"""Seeded rigs with every term switched on, and their motion once more on SciPy's integrator.

The reference works on the masses' positions, and takes only numbers from the chain.
"""

from functools import cache

import numpy as np
from paths import ROOT
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline

from gym_bistable import Chain, load_chain
from gym_bistable.physics.dynamics.motion import at_rest

EXAMPLES = ROOT / "examples"
# Each is a structure of its own, and costs a compilation.
KINDS = [("series", "force"), ("series", "stage"), ("mass-in-mass", "stage")]


@cache
def example(name):
    return load_chain(EXAMPLES / f"{name}.toml")


def random_rig(seed, layout, drive):
    """A cubic, a truss and a curve; or two of them inside carriers, whose stage lags."""
    rng, nested = np.random.default_rng(seed), layout == "mass-in-mass"
    size, mass, force = 10 ** rng.uniform([-2.5, -2.5, -1], [-1, 0, 1])
    drag = (mass * force / size) ** 0.5

    def near(x):
        return x * rng.uniform(0.7, 1.4)

    x = np.linspace(-2.5, 2.5, 41)
    laws = [
        {"delta0": near(size), "delta1": near(size), "stiffness": near(2 * force / size**3)},
        {"truss": {"stiffness": near(25 * force / size), "length": near(3 * size), "angle": 20}},
        {
            "curve": {
                "extensions": (x + 7) * size,
                "forces": force * (2 * x - near(3) * np.tanh(2 * x)),
            }
        },
    ]
    own = {"mass": mass, "eta": drag / 5, "dashpot": drag / 5, "friction": force / 30}
    own |= {"max_load": 5 * force}
    own |= (
        {"inner_mass": mass, "coupling": 30 * force / size, "coupling_dashpot": drag}
        if nested
        else {}
    )
    cells = [law | {key: near(value) for key, value in own.items()} for law in laws[nested:]]
    if drive == "force":
        return Chain(cells=cells, layout=layout, max_force=3 * force)
    lag = {"lag": near(0.1 * mass / drag), "servo_damping": near(0.9)} if nested else {}
    return Chain(cells=cells, layout=layout, drive=drive, max_acceleration=5 * force / mass, **lag)


def tension_of(cell, stiffness):
    """A function of the deformation from the barrier."""
    if cell.truss:
        k, length, angle = cell.truss.stiffness, cell.truss.length, np.radians(cell.truss.angle)

        def bars(u):
            now = np.hypot(u, length * np.cos(angle))
            return 2 * k * (now - length) * u / now

        return bars
    if points := cell.extrema:
        (first, second), (rise, most), (fall, least) = points.wells, points.peak, points.trough
        between = CubicHermiteSpline([rise, fall], [most, least], [0, 0])

        def pieces(u):
            x = u + points.curve.barrier
            if rise < x < fall:
                return float(between(x))
            at, well, force = (rise, first, most) if x <= rise else (fall, second, least)
            return force * (1 - ((x - at) / (well - at)) ** 2)

        return pieces
    if cell.curve:
        x, f = np.array(cell.curve.extensions), np.array(cell.curve.forces)
        spline = CubicHermiteSpline(x - cell.curve.barrier, f, np.gradient(f, x, edge_order=2))

        def curve(u):
            inside = np.clip(u, *spline.x[[0, -1]])
            return spline(inside) + spline(inside, 1) * (u - inside)

        return curve
    return lambda u: (cell.stiffness or stiffness) * u * (u + cell.delta0) * (u - cell.delta1)


class Reference:
    """Positions count from the all-zeros state. The last mass of a stage's rig is its command."""

    def __init__(self, chain):
        self.chain, self.nested, self.stage = (
            chain,
            chain.layout != "series",
            chain.drive == "stage",
        )
        self.tensions = [tension_of(cell, chain.stiffness) for cell in chain.as_cells]
        self.slip = np.array(chain.model.system.p.friction_slip or [1.0] * chain.n)

    def each(self, name):
        return np.array([getattr(part, name) for part in self.chain.parts])

    def places(self, state):
        s = self.chain.structure
        return s.places @ (state - at_rest(self.chain, "0" * s.cells))[: s.size]

    def across(self, x):
        n = self.chain.n
        return x[n : 2 * n] - x[:n] if self.nested else np.diff(x[:n], prepend=0, axis=0)

    def _rates(self, _, y, command):
        chain, n = self.chain, self.chain.n
        x, v = np.split(y[:-2], 2)
        u, du = self.across(x) - chain.delta0, self.across(v)
        pull = (
            np.array([f(z) for f, z in zip(self.tensions, u, strict=True)])
            + self.each("dashpot") * du
        )
        k = n if self.nested else n - self.stage
        rub = self.each("eta")[:k] * v[:k] + self.each("friction")[:k] * v[:k] / np.hypot(
            v[:k], self.slip[:k]
        )
        lost = rub @ v[:k] + self.each("dashpot") @ du**2
        if self.nested:
            gap, rate = (np.diff(np.append(z[:n], z[2 * n])) for z in (x, v))
            tie = self.each("coupling") * gap + self.each("coupling_dashpot") * rate
            lost += self.each("coupling_dashpot") @ rate**2
            carriers = (pull + np.diff(tie, prepend=0) - rub) / self.each("mass")
            a, power = [*carriers, *(-pull / self.each("inner_mass"))], tie[-1] * v[2 * n]
        else:
            push = pull[-1] if self.stage else command
            a, power = (
                list((np.diff(pull, append=push)[:k] - rub) / self.each("mass")[:k]),
                push * v[n - 1],
            )
        if chain.lag:
            omega = 2 * (ratio := chain.servo_damping or 1) / chain.lag
            a.append(omega**2 * (x[-1] - x[-2]) - 2 * ratio * omega * v[-2])
        return [*v, *a, *[command] * self.stage, power, lost]

    def run(self, start, commands, tolerance=1e-9):
        """Positions and velocities (masses, K) at every evaluation, the work, and the heat."""
        chain = self.chain
        flipped = chain.rest(start) + chain.delta0
        x = np.r_[0 * flipped, flipped, 0] if self.nested else flipped.cumsum()
        x = np.append(x, [x[-1]] * bool(chain.lag))
        y, every = np.r_[x, 0 * x, 0, 0], []
        options = {"rtol": tolerance, "atol": tolerance * chain.position_tolerance}
        for command in commands:
            times = np.linspace(0, chain.dt, 21)
            every.append(
                solve_ivp(
                    self._rates, times[[0, -1]], y, "DOP853", times, args=(command,), **options
                ).y
            )
            y = every[-1][:, -1]
        return *np.split(np.hstack(every)[:-2], 2), *y[-2:]
