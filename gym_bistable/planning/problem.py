"""The problem that the solvers take: bring chains into a box of states, within their limits."""

import math
from typing import NamedTuple

import numpy as np

from gym_bistable.envs.task import tolerances
from gym_bistable.physics import equations
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import at_rest
from gym_bistable.planning.settings import JACOBIAN_SUBSTEPS, ROOM


class Problem(NamedTuple):
    """K chains that one sequence of actions must serve, with a column for each chain.

    A chain has S numbers in its state, P parameters and G limits.

    Attributes:
        start: (S, K), the first state.
        params: (P, K), the physical parameters.
        gain: (K,), the command for an action of 1.
        jitter: (T, K), noise that is added to each command. T may be 0, or exceed the horizon.
        goal: (S, K), the middle of the box in which the last state must lie.
        reach: (S, K), half the width of that box.
        weight: (S, K), the factor that makes a distance from the box dimensionless.
        allowed: (G, K), the highest utilisation of each limit, which is 1 at the limit itself.
        slew: The most by which an action may differ from the one before.
        dt: The duration of a control step, in seconds.
        substeps: The number of Runge-Kutta steps in a control step.
        shift: How far a stage must have moved in the end, in metres, or None if that is free.
    """

    start: Floats
    params: Floats
    gain: Floats
    jitter: Floats
    goal: Floats
    reach: Floats
    weight: Floats
    allowed: Floats
    slew: float
    dt: float
    substeps: int
    shift: float | None = None

    @property
    def coarse_substeps(self) -> int:
        """The substeps for Jacobians, which are fewer: Gauss-Newton tolerates inexact ones."""
        return max(2, math.ceil(JACOBIAN_SUBSTEPS * self.substeps))

    def shift_row(self, actions: Floats) -> Floats:
        """Return the Jacobian (T,) of the stage's final position, with its error (m) appended."""
        # An acceleration `a` during step `t` adds `a dt² (T - t - 1/2)` to the final position.
        steps_left = np.arange(len(actions) - 0.5, 0, -1)
        jacobian = self.gain[0] * self.dt**2 * steps_left
        error = jacobian @ actions - self.shift
        return np.append(jacobian, error)

    def slew_excess(self, actions: Floats) -> Floats:
        """Return how far (T + 1,) each change of action exceeds `slew`, from 0 and back to 0."""
        changes = np.diff(actions, prepend=0.0, append=0.0)
        return changes - changes.clip(-self.slew, self.slew)


class Margins(NamedTuple):
    """The shares of the chain's limits that a plan may use.

    Attributes:
        links: The share of the room to each limit of a spring or a coupling.
        stage: The share of a stage's travel, speed and jerk.
        thrust: The share of the largest command.
    """

    links: float = ROOM
    stage: float = ROOM
    thrust: float = 1.0


def nominal(chain: Chain, start: str, target: str, margins: Margins) -> Problem:
    """Return the problem for the chain as described, whose box is the success rule."""
    start_state = at_rest(chain, start)
    goal_state = at_rest(chain, target)
    bounds = tolerances(chain)
    reach = np.where(chain.structure.exact, 0.0, bounds)
    allowed = _allowed_utilisation(chain, start_state, goal_state, margins)
    gain = margins.thrust * chain.max_command
    max_jerk = chain.max_jerk or math.inf
    return Problem(
        start=_as_column(start_state),
        params=_as_column(chain.model.params),
        gain=np.array([gain]),
        jitter=np.empty((0, 1)),
        goal=_as_column(goal_state),
        reach=_as_column(reach),
        weight=1 / bounds[:, None],
        allowed=_as_column(allowed),
        slew=margins.stage * max_jerk * chain.dt / gain,
        dt=chain.dt,
        substeps=chain.rk4_substeps,
    )


def _allowed_utilisation(chain: Chain, start: Floats, goal: Floats, margins: Margins) -> Floats:
    """Return the utilisation (G,) of each limit that a plan may reach."""
    structure = chain.structure
    is_link = np.arange(structure.n_limits) < structure.elastic
    within_margins = np.where(is_link, margins.links, margins.stage)
    # A stage may rest at the very end of its travel, so the use at either end is always allowed.
    both_ends = list(np.transpose([start, goal]))
    resting_uses = equations.limit_uses(chain.model.system, both_ends)
    return np.maximum(within_margins, [max(uses) for uses in resting_uses])


def _as_column(values: Floats) -> Floats:
    return values[:, None].copy()
