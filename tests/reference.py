"""The model once more, in the masses' positions and on SciPy's adaptive integrator."""

import numpy as np
from scipy.integrate import solve_ivp


def _rates(_, y, chain, force):
    x, v = y[: chain.n], y[chain.n : -2]
    u = np.diff(x, prepend=0)
    spring = -chain.stiffness * u * (u + chain.delta0) * (u - chain.delta1)
    net = spring - np.append(spring[1:], -force) - chain.eta * v
    return np.concatenate([v, net / chain.mass, [force * v[-1], chain.eta * v @ v]])


def _integrate(chain, y, force, span, **options):
    atol = 1e-11 * chain.position_tolerance
    return solve_ivp(
        _rates, (0, span), y, "DOP853", args=(chain, force), rtol=1e-11, atol=atol, **options
    ).y


def _positions(chain, state):
    return np.concatenate([np.cumsum(state[: chain.n]), state[chain.n :], [0, 0]])


def run(chain, state, forces, durations=None):
    """The final state, the work done, and the energy dissipated."""
    y = _positions(chain, state)
    for force, span in zip(forces, durations or [chain.dt] * len(forces), strict=True):
        y = _integrate(chain, y, force, span)[:, -1]
    return np.concatenate([np.diff(y[: chain.n], prepend=0), y[chain.n : -2]]), *y[-2:]


def holds(chain, state):
    times = np.linspace(0, chain.hold_time, 3000)
    x = _integrate(chain, _positions(chain, state), 0.0, chain.hold_time, t_eval=times)[: chain.n]
    signs = np.sign(np.diff(x, axis=0, prepend=0))
    return bool((signs == signs[:, :1]).all())


def writes_and_holds(protocol):
    chain = protocol.chain
    start = np.append(chain.rest(protocol.start), np.zeros(chain.n))
    end, _, _ = run(chain, start, protocol.forces)
    placed = np.abs(end[: chain.n] - chain.rest(protocol.target)).max() < chain.position_tolerance
    return placed and np.abs(end[chain.n :]).max() < chain.velocity_tolerance and holds(chain, end)
