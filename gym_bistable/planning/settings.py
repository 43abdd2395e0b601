"""Every setting of the planners.

A cost is a squared residual. A horizon with no unit is a multiple of `Planner.usual_steps`.
"""

from typing import NamedTuple

MAX_HORIZON = 5000  # steps
FIRST_ENTRIES = 3e6  # of all steps' Jacobians: a long rig begins with a horizon that has no more

# What a plan must achieve. The margins keep it from hanging on one integrator's last digits.
ROOM = 0.98  # the share of the room to each limit that it may take
CLEARANCE = 0.1  # the share of each well's distance from the barrier that stays clear in holding
SLACK = 0.03  # tolerances by which it may end outside its box
TIGHTER = (1.0, 0.7, 0.5, 0.35, 0.22, 0.14, 0.08, 0.04, 0.015, 0.004)  # the box, until it holds
LEAST_ERROR = 1e-4  # of every parameter, which a plan by multiple shooting should bear


class Solver(NamedTuple):
    aim: float  # the half-width of the box in which to end, in tolerances
    iterations: int
    window: int  # it gives up once this many iterations leave more than
    stalled: float  # this share of the cost: another start is then the better bet
    limit_weight: float  # of an excess over a limit, in the residual
    end_weight: float  # of a tolerance outside the box
    restarts: int  # fresh starts once a plan is found, for three masses and an effort of 1
    fewer: float  # the power of the number of masses by which those fall


SINGLE = Solver(0.96, 300, 15, 0.9, limit_weight=3.0, end_weight=1.0, restarts=15, fewer=3.0)
MULTIPLE = Solver(0.9, 200, 10, 0.85, limit_weight=1.0, end_weight=0.3, restarts=18, fewer=1.5)
SLEW_WEIGHT = 10.0  # of an action that changes by more than `max_jerk` allows
SHIFT_WEIGHT = 10.0  # of a tolerance between a stage's end and where it must rest
JACOBIAN_SUBSTEPS = 0.4  # as a share of the residual's

# Multiple shooting.
ROUGH_COST, FINE_COST = 1e-4, 1e-9  # while searching, and before single shooting takes over
DEFECT_WEIGHTS = 3.0, 1.0  # of positions and velocities: a force of the usual size gives about 1
ACTION_DAMPING = 0.1  # how much an action resists a step, beside a state in its own scale
REFINED = (1, 1.04, 1.1, 1.2, 1.5, 2)  # its steps, for as long as the exact integrator refuses it

# Multistart.
FIRST_TRIES, FEWEST_TRIES = 40, 18  # for a first plan: at an effort of 1, and at any
GROWTH, SIZES, OVERTIME = 1.4, 6, 1.2  # of their horizons; the longest may pass `max_steps`
RESTART_HORIZONS = (1.0, 1.15, 1.35)  # of the best plan: more time lets another family in
FIRST_CUT = 1 / 6  # of a plan's steps. A cut that fails is halved
PROMISING = 1.1  # of the best plan's steps: a plan that cannot be cut to this is given up
HARD = 5  # failed starts, after which every other one is made in another way
HARD_RESTARTS = 2.5  # times as many, since the first plan of a hard transition is seldom good

# First guesses.
SHORT_CHAIN = 3  # springs. Beyond, random forces are followed by continuation
STRENGTHS = {"short": (0.1, 0.4, 1.0), "long": (0.4, 1.0, 3.0), "path": (0.03, 0.3)}  # of actions
DEADLINES = (0.5, 0.65, 0.8, 1.0)  # shares of the horizon, for the first springs of a continuation
CONTINUATION = 2.0, 20, 0.01  # its box in tolerances, its iterations, and the cost that will do
EXCURSIONS = (0.0, 0.3, 0.7)  # the chance that a spring visits its other well on the way
STOPS = 6  # states through which a way may go
LEG_HORIZONS = (0.7, 1.0, 1.0)  # shares of the whole, tried in turn for one leg of a way

# The robust planner.
SCENARIOS = 32  # chains that it plans for
VALIDATION = 400  # chains that it then tries each candidate on
ROBUST_ROOM = 0.85  # the share of the room to a link's limit that any scenario may take
STAGE_ROOM = 0.95  # and of each of a stage's own limits
NOMINAL_AIM = 0.8  # the model's own box, in tolerances
NOMINAL_WEIGHT = 3.0  # of the model, beside a scenario
LEAST_SPREAD = 0.02  # on top of a fit's errors
ENOUGH = 0.96  # the share of trials survived, at which it stops
CONCESSION = 0.03  # by which that falls with each try that falls short, at an effort of 1
FLAWLESS = 0.995  # in place of ENOUGH, for a first try that has a cheap rival
TRIES = 6  # at an effort of 1
COASTING = 0.2  # of the nearest well's distance, within which drag may stop a scenario
MORE_STEPS = 2  # times a `max_steps` that was chosen for the chain, which a robust plan may take
LOST = 300.0  # a cost with part of the errors, at which some scenario ends in the wrong well
SCENARIO_COST = 0.05  # that will do
PARKING = 0.15  # of what flips the weakest cell: the acceleration that parks a stage

# Its ways round, which are made of legs.
WAYS = 2  # that are tried at each level of effort
LEG_AIM = 0.1  # the box of a leg, after which another must begin as if from rest
USABLE_LEG = 0.5  # the share of trials that a leg must survive
GOOD_LEG = 0.985  # the share at which no better leg is looked for
LEAST_GRADE = 1.25  # the ratio of two cells' switching commands that a pulse can tell apart
STAIRCASE_LEVELS = 2  # more levels of effort, for the few legs of a staircase
HURRIED_STARTS = 6  # for the briefest pulse of a leg, at each level of effort
HURRIED_KEPT = 2  # of those pulses
FAILED_LEGS = 12  # at an effort of 1, after which the errors are too wide for any way round
RETRIES_PER_FOUND_LEG = 3  # more legs that may fail
PER_FLIP = 0.25  # usual horizons that each flip is expected to add to a leg
PER_RISK = 5.0  # usual horizons that a leg counts as longer, times -log(its survival)
PAUSE = 4.0  # decay times of the slowest cell, between two legs


class Halving(NamedTuple):
    """Successive halving among the first `entrants` plans found at these `horizons`."""

    horizons: tuple[float, ...]
    entrants: int
    rounds: tuple[tuple[float, int, int], ...]  # a share of the errors, iterations, and survivors
    hopeless: float  # the cost with the full errors, beyond which a plan is dropped


_ROUNDS = ((0.15, 3, 3), (0.4, 6, 2), (0.7, 6, 1), (1.0, 25, 1))
QUICK = Halving((1.0, 0.8, 1.4, 1.2) * 4, 6, _ROUNDS, 60.0)
SLOW = Halving((1.8, 2.2, 1.2, 1.6, 1.5, 2.6) * 4, 6, _ROUNDS, 3000.0)
LEG = Halving(
    (0.8, 1.0, 1.4, 1.2) * 4, 5, ((0.15, 3, 2), (0.4, 5, 1), (0.7, 5, 1), (1.0, 12, 1)), 30.0
)
JOINED = Halving((), 0, ((1.0, 12, 1),), float("inf"))
