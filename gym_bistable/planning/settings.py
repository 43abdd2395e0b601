"""Every setting of the planners.

A cost is a squared residual. A horizon with no unit is a multiple of `Planner.usual_steps`.
"""

from typing import NamedTuple

MAX_HORIZON = 5000  # steps
# A long rig's first horizon has at most this many entries in its Jacobians.
MAX_FIRST_JACOBIAN_ENTRIES = 3e6

# What a plan must achieve. The margins keep it from depending on one integrator's last digits.
ROOM = 0.98  # the share of the room to each limit that it may use
CLEARANCE = 0.1  # the share of each well's distance from the barrier that stays clear in holding
SLACK = 0.03  # tolerances by which it may end outside its box
# Until the final state holds, the box shrinks to each of these shares of its size in turn.
BOX_SHARES = (1.0, 0.7, 0.5, 0.35, 0.22, 0.14, 0.08, 0.04, 0.015, 0.004)
LEAST_ERROR = 1e-4  # the relative error of parameters that a plan by multiple shooting tolerates


class Solver(NamedTuple):
    """The settings of one kind of shooting.

    Attributes:
        aim: The half-width of the box in which to end, in tolerances.
        iterations: The most iterations of Levenberg-Marquardt.
        window: The number of iterations between two checks of progress.
        stalled: It gives up if a window leaves more than this share of the cost.
        limit_weight: The weight, in the residual, of an excess over a limit.
        end_weight: The weight, in the residual, of one tolerance outside the box.
        restarts: The fresh starts once a plan is found, for three masses and an effort of 1.
        fewer: With more masses, the restarts fall as this power of their number.
    """

    aim: float
    iterations: int
    window: int
    stalled: float
    limit_weight: float
    end_weight: float
    restarts: int
    fewer: float


SINGLE = Solver(
    aim=0.96,
    iterations=300,
    window=15,
    stalled=0.9,
    limit_weight=3.0,
    end_weight=1.0,
    restarts=15,
    fewer=3.0,
)
MULTIPLE = Solver(
    aim=0.9,
    iterations=200,
    window=10,
    stalled=0.85,
    limit_weight=1.0,
    end_weight=0.3,
    restarts=18,
    fewer=1.5,
)
SLEW_WEIGHT = 10.0  # weighs a change of action beyond what `max_jerk` allows
SHIFT_WEIGHT = 10.0  # weighs one tolerance between where a stage ends and where it must rest
JACOBIAN_SUBSTEPS = 0.4  # Jacobians use this share of the residual's substeps

# Multiple shooting.
ROUGH_COST = 1e-4  # the cost that is enough while searching
FINE_COST = 1e-9  # the cost that is enough before single shooting takes over
DEFECT_WEIGHTS = 3.0, 1.0  # of positions and velocities: a force of the usual size gives about 1
ACTION_DAMPING = 0.1  # the damping of an action, relative to that of a state in its own units
# Factors on a rough solution's steps, until it is a plan.
REFINEMENT_HORIZONS = (1, 1.04, 1.1, 1.2, 1.5, 2)

# Multistart.
FIRST_TRIES = 40  # starts in search of a first plan, at an effort of 1
FEWEST_TRIES = 18  # the same, however low the effort is
SIZES = 6  # horizons through which those starts sweep
GROWTH = 1.4  # the ratio of each of those horizons to the one before
OVERTIME = 1.2  # the last of them may reach this multiple of `max_steps`
RESTART_HORIZONS = (1.0, 1.15, 1.35)  # times the best plan's steps: more time admits other motions
FIRST_CUT = 1 / 6  # the share of a solution's steps that bisection first tries to remove
PROMISING = 1.1  # bisection gives up if it fails above this multiple of the steps to beat
HARD = 5  # after this many failed starts, half of the guesses are of the thorough kind
HARD_RESTARTS = 2.5  # a factor on the restarts, since a hard transition's first plan is seldom good

# First guesses.
SHORT_CHAIN = 3  # with more springs than this, continuation improves every random guess
# The standard deviations of random actions: on a short chain, a long chain, and a smooth path.
STRENGTHS = {"short": (0.1, 0.4, 1.0), "long": (0.4, 1.0, 3.0), "path": (0.03, 0.3)}
DEADLINES = (0.5, 0.65, 0.8, 1.0)  # shares of the horizon, for the first springs of a continuation
CONTINUATION = 2.0, 20, 0.01  # its box in tolerances, its iterations, and the cost that is enough
EXCURSIONS = (0.0, 0.3, 0.7)  # the chance that a spring visits its other well on the way
STOPS = 6  # the number of other states through which a way may go
LEG_HORIZONS = (0.7, 1.0, 1.0)  # shares of the whole horizon, tried in turn for one leg of a way

# The robust planner.
SCENARIOS = 32  # chains that it plans for
VALIDATION = 400  # chains that it then tries each candidate on
ROBUST_ROOM = 0.85  # the share of the room to a link's limit that any scenario may take
STAGE_ROOM = 0.95  # the same, for each of a stage's own limits
NOMINAL_AIM = 0.8  # the model's own box, in tolerances
NOMINAL_WEIGHT = 3.0  # the weight of the model, relative to that of a scenario
LEAST_SPREAD = 0.02  # the least spread that is added to a fit's errors
ENOUGH = 0.96  # the share of trials survived, at which it stops
CONCESSION = 0.03  # by which that falls with each try that falls short, at an effort of 1
FLAWLESS = 0.995  # in place of ENOUGH, for a first try that has a cheap rival
TRIES = 6  # the most tries, at an effort of 1
COASTING = 0.2  # of the nearest well's distance, within which drag may stop a scenario
MORE_STEPS = 2  # times a `max_steps` that was chosen for the chain, which a robust plan may take
LOST = 300.0  # a cost with part of the errors, at which some scenario ends in the wrong well
SCENARIO_COST = 0.05  # the cost on the scenarios that is enough
PARKING = 0.15  # of what flips the weakest cell: the acceleration that parks a stage

# Its ways round, which are made of legs.
WAYS = 2  # ways that are tried at each level of effort
LEG_AIM = 0.1  # the box of a leg, after which another must begin as if from rest
USABLE_LEG = 0.5  # the share of trials that a leg must survive
GOOD_LEG = 0.985  # the share at which no better leg is looked for
LEAST_GRADE = 1.25  # the ratio of two cells' switching commands that a pulse can tell apart
STAIRCASE_LEVELS = 2  # more levels of effort, for the few legs of a staircase
HURRIED_STARTS = 6  # for the briefest pulse of a leg, at each level of effort
HURRIED_KEPT = 2  # how many of those pulses are kept
FAILED_LEGS = 12  # legs that may fail, at an effort of 1, before the search for ways gives up
RETRIES_PER_FOUND_LEG = 3  # more legs that may fail
PER_FLIP = 0.25  # usual horizons that each flip is expected to add to a leg
PER_RISK = 5.0  # usual horizons that a leg counts as longer, times -log(its survival)
PAUSE = 4.0  # decay times of the slowest cell, between two legs


class Round(NamedTuple):
    """One round of successive halving."""

    error_share: float  # the share of their full errors that the scenarios have
    iterations: int
    survivors: int


class Halving(NamedTuple):
    """Successive halving among the first `entrants` plans found at these `horizons`."""

    horizons: tuple[float, ...]
    entrants: int
    rounds: tuple[Round, ...]
    hopeless: float  # the cost with the full errors, beyond which a plan is dropped


_ROUNDS = (Round(0.15, 3, 3), Round(0.4, 6, 2), Round(0.7, 6, 1), Round(1.0, 25, 1))
_LEG_ROUNDS = (Round(0.15, 3, 2), Round(0.4, 5, 1), Round(0.7, 5, 1), Round(1.0, 12, 1))
QUICK = Halving(horizons=(1.0, 0.8, 1.4, 1.2) * 4, entrants=6, rounds=_ROUNDS, hopeless=60.0)
SLOW = Halving(
    horizons=(1.8, 2.2, 1.2, 1.6, 1.5, 2.6) * 4, entrants=6, rounds=_ROUNDS, hopeless=3000.0
)
LEG = Halving(horizons=(0.8, 1.0, 1.4, 1.2) * 4, entrants=5, rounds=_LEG_ROUNDS, hopeless=30.0)
JOINED = Halving(horizons=(), entrants=0, rounds=(Round(1.0, 12, 1),), hopeless=float("inf"))
