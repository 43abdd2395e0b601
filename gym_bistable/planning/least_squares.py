"""The Levenberg-Marquardt loop that both kinds of shooting share.

SciPy's would spend its time on overhead: a plan takes thousands of iterations on small matrices,
whose structure each kind of shooting knows.

For a residual `r` with the Jacobian `J`, a step `δ` solves `(JᵀJ + damping) δ = -Jᵀr`. A step that
lowers the cost `|r|²` is taken. Otherwise the damping rises, which shortens the next step.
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
    linearise: Callable[[Floats], Callable[[float], Floats]],
    guess: Floats,
    enough: float,
    solver: Solver,
    damping: float | None = None,
) -> tuple[Floats, float]:
    """Return unknowns near `guess`, and their cost. The descent stops once the cost is `enough`.

    `evaluate` returns the cost of some unknowns. `linearise` takes the unknowns that were evaluated
    last, and returns the function from a damping to the next unknowns.
    """
    best = guess
    cost = evaluate(guess)
    earlier_cost = cost
    damping = damping or 1.0 + cost
    for iteration in range(1, solver.iterations + 1):
        if not enough < cost < np.inf:
            break
        propose = linearise(best)
        for _ in range(REFUSALS):
            monitor.check()
            trial = propose(damping)
            trial_cost = evaluate(trial)
            if trial_cost < cost:
                best = trial
                cost = trial_cost
                damping /= EASE
                break
            damping *= STIFFEN
        else:  # every step was refused
            break
        if iteration % solver.window == 0:
            if cost > solver.stalled * earlier_cost:
                break
            earlier_cost = cost
    return best, cost
