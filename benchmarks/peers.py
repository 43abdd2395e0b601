"""The planner beside CasADi's fatrop and IPOPT. It needs `pip install casadi`, and a C compiler.

They get the same limits, aims and smooth first guesses, and multiple shooting with a free final
time. Their answer is then solved again on the rig's own time step, and judged as the planner's is.
Their equations are compiled, as ours are. Neither that nor building their problems is timed.
"""

import math
import tempfile
import time
from contextlib import chdir
from itertools import pairwise

import casadi as ca
import numpy as np
from planner import MASS_IN_MASS, SHELLS

from gym_bistable import write
from gym_bistable.physics.laws import Curve
from gym_bistable.physics.states import transitions
from gym_bistable.planning.paths import smooth_path, stretched
from gym_bistable.planning.planner import Planner
from gym_bistable.planning.settings import ROOM

SAMPLE, STARTS, SUBSTEPS = 6, 3, 5
COMMON = {"print_level": 0, "max_iter": 300, "tol": 1e-6}
PEERS = {
    "fatrop": {"fatrop": COMMON, "structure_detection": "auto"},
    "ipopt": {"ipopt": COMMON | {"sb": "yes"}},
}
COMPILED = {"jit": True, "compiler": "shell", "jit_cleanup": False}
COMPILED["jit_options"] = {"flags": "-O1", "cleanup": False}
BUILT = []  # CasADi compiles a derivative anew once no solver holds it


def spring(part, u):
    if isinstance(part.law, Curve):
        grid = np.linspace(*(part.bounds + 0.3 * part.spacing * np.array([-1, 1])), 300)
        return ca.interpolant("curve", "bspline", [grid], part.load(grid))(u)
    k, base, bar = part.law.constants
    return k * u * (1 - bar / ca.sqrt(u**2 + base**2))


def stepper(chain):
    """From a state, an action and a duration: the next state, and the links at each substep."""
    s, parts = chain.structure, chain.parts
    y, action, dt = ca.SX.sym("y", 2 * s.size), ca.SX.sym("action"), ca.SX.sym("dt")
    u, v = y[: s.size], y[s.size :]
    du = s.incidence @ v
    loads = [spring(p, u[i]) + p.dashpot * du[i] for i, p in enumerate(parts)]
    loads += [
        p.coupling * u[i] + p.coupling_dashpot * du[i]
        for i, p in enumerate(parts[: len(s.topology.couplings)], s.cells)
    ]
    drag = np.array([p.eta * (j < s.cells) for j, p in enumerate((parts * 2)[: s.free])])
    net = -s.incidence[: s.elastic, : s.free].T @ ca.vertcat(*loads) - drag * v[: s.free]
    f = ca.Function(
        "f", [y, action], [ca.vertcat(du, net / chain.scales.masses, action * chain.max_command)]
    )
    h, links, z = dt / SUBSTEPS, [], y
    for _ in range(SUBSTEPS):
        a = f(z, action)
        b = f(z + h / 2 * a, action)
        c = f(z + h / 2 * b, action)
        z = z + h / 6 * (a + 2 * b + 2 * c + f(z + h * c, action))
        links.append(z[: s.size])
    return ca.Function("step", [y, action, dt], [z, ca.vertcat(*links)], COMPILED)


def solve(peer, search, step, path, free):
    """The path that `peer` finds from `path` or None, its duration, and the seconds it took."""
    chain, steps, s = search.chain, path.shape[1] - 1, search.chain.structure
    unit = np.repeat([chain.parts[0].spacing, chain.max_speed], s.size)
    wells = np.array([p.law.wells for p in chain.parts] + [(0, 0)] * (s.size - s.cells))
    bounds = [p.bounds for p in chain.parts]
    bounds += [
        (-p.coupling_stroke, p.coupling_stroke) for p in chain.parts[: len(s.topology.couplings)]
    ]
    bounds += [chain.travel] * s.is_ungrounded
    room = np.tile((wells + ROOM * (bounds - wells)).T / unit[0], SUBSTEPS)

    # Stage by stage, as fatrop needs it. So a free slowdown is one more state, a constant.
    size, box = len(unit), search.box(search.solver.aim)
    width = size + free + 1
    unknowns = ca.MX.sym("z", (steps + 1) * width - 1)
    *stages, last = ca.vertsplit(unknowns, width)
    rows = []  # each an expression, with its least and its most
    for t, (z, following) in enumerate(pairwise([*stages, last])):
        after, links = step(z[:size] * unit, z[-1], chain.dt * (z[size] if free else 1))
        rows.append((following[: width - 1] - ca.vertcat(after / unit, z[size : width - 1]), 0, 0))
        rows += [(links / unit[0], *room), (z[-1], -1, 1)]
        if t:
            rows.append((z[size - 1], -ROOM, ROOM))
        else:
            rows += [(z[:size] - box.start[:, 0] / unit, 0, 0), (z[size : width - 1], 0.4, 2)]
    seen = np.flatnonzero(np.isfinite(reach := box.reach[:, 0] / unit)).tolist()
    rows.append(((last[:size] - box.goal[:, 0] / unit)[seen], -reach[seen], reach[seen]))
    low, high = (np.hstack([np.full(x[0].numel(), x[k], float) for x in rows]) for k in (1, 2))
    cost = steps * last[size] if free else 0
    problem = {"x": unknowns, "f": cost, "g": ca.veccat(*(x[0] for x in rows))}
    options = PEERS[peer] | {"equality": (low == high).tolist(), "print_time": False}
    solver = ca.nlpsol("solver", peer, problem, options)
    BUILT.append(solver)

    guess = np.vstack([path[:-1] / unit[:, None], np.ones((free, steps + 1)), path[-1]])
    began = time.process_time()
    found = solver(x0=guess.T.ravel()[:-1], lbg=low, ubg=high)["x"].full()
    seconds, z = time.process_time() - began, np.append(found, 0).reshape(-1, width).T
    path = np.vstack([z[:size] * unit[:, None], z[-1]]) if solver.stats()["success"] else None
    return path, z[size, 0] * steps * chain.dt, seconds


def theirs(peer, chain, step, start, target, seed):
    """The steps of its protocol or infinity, and the seconds."""
    search = Planner(chain, start, target, seed)
    guess = smooth_path(chain, start, target, round(search.usual_steps), search.random)
    path, duration, seconds = solve(peer, search, step, guess, free=1)
    for extra in () if path is None else (0, 1, 3):
        steps = math.ceil(duration / chain.dt - 1e-6) + extra
        fixed, _, more = solve(peer, search, step, stretched(path, steps), free=0)
        seconds += more
        if fixed is not None:
            began = time.process_time()
            found = search.polish(np.clip(fixed[-1, :-1], -1, 1))  # onto the exact integrator
            seconds += time.process_time() - began
            if found is not None:
                return steps, seconds
    return math.inf, seconds


def ours(chain, start, target, effort):
    began = time.process_time()
    protocol = write(start, target, chain, method="planner", effort=effort)
    return protocol.steps if protocol.holds else math.inf, time.process_time() - began


def compare(name, chain):
    step, results = stepper(chain), {}
    ours(chain, "000", "001", 0.01)
    for ends in transitions(chain.n, SAMPLE):
        found = {f"planner, effort {x}": ours(chain, *ends, x) for x in (1, 0.1, 4)}
        for peer in PEERS:
            tries = np.array([theirs(peer, chain, step, *ends, seed) for seed in range(STARTS)])
            found[f"{peer}, one start"] = tries[0]
            found[f"{peer}, {STARTS} starts"] = tries[:, 0].min(), tries[:, 1].sum()
        print("   ", *ends, *(f"{x:g} in {t:.2f} s;" for x, t in found.values()), flush=True)
        for who, result in found.items():
            results.setdefault(who, []).append(result)
    own_steps, own_seconds = np.transpose(results["planner, effort 1"])
    for who, result in results.items():
        steps, seconds = np.transpose(result)
        solved = np.isfinite(steps)
        print(
            f"{name}, {who}: {solved.sum()}/{SAMPLE} solved, in {steps[solved].sum():g} steps "
            f"beside the planner's {own_steps[solved].sum():g}, and "
            f"{seconds.sum() / own_seconds.sum():.2g} times its time"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # where CasADi compiles
        compare("shells", SHELLS)
        compare("mass-in-mass", MASS_IN_MASS)
