"""The Levenberg-Marquardt loop that both kinds of shooting share.

SciPy's would spend its time on overhead: a plan takes thousands of iterations on small matrices,
whose structure each kind of shooting knows.
"""

from collections.abc import Callable

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.planning import monitor
from gym_bistable.planning.settings import Solver

EASE = 3  # divides the damping, after a step that is taken
STIFFEN = 4  # multiplies it, after a step that is refused
REFUSALS = 12  # in a row, which end the descent


def levenberg_marquardt(
    evaluate: Callable[[Floats], float],
    proposer: Callable[[Floats], Callable[[float], Floats]],
    guess: Floats,
    enough: float,
    solver: Solver,
    damping: float | None = None,
) -> tuple[Floats, float]:
    """Unknowns near `guess`, and their squared residual, which stops at `enough`.

    `evaluate` gives that cost. `proposer` linearises at the point that was evaluated last, and
    gives the function from a damping to the next unknowns.
    """
    best, cost = guess, evaluate(guess)
    earlier_cost, damping = cost, damping or 1.0 + cost
    for iteration in range(1, solver.iterations + 1):
        if not enough < cost < np.inf:
            break
        propose = proposer(best)
        for _ in range(REFUSALS):
            monitor.check()
            trial = propose(damping)
            trial_cost = evaluate(trial)
            if trial_cost < cost:
                best, cost = trial, trial_cost
                damping /= EASE
                break
            damping *= STIFFEN
        else:
            break
        if iteration % solver.window == 0:
            if cost > solver.stalled * earlier_cost:
                break
            earlier_cost = cost
    return best, cost
