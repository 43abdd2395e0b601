"""Ways round, for a transition that has no robust plan of its own.

A *leg* is a quick, robust plan between two states, and a *way* is a list of legs that lead from
the start to the target.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import pairwise, permutations
from typing import NamedTuple

import networkx as nx
import numpy as np

from gym_bistable.control.bench import bench_test
from gym_bistable.control.protocol import Protocol
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import stage_position
from gym_bistable.physics.states import MAX_SEED, Transition, flips
from gym_bistable.physics.statics.cells import cell_figures
from gym_bistable.planning import paths, settings
from gym_bistable.planning.scenarios import Scenarios
from gym_bistable.simulation.noise import Noise

_OPPOSITE_BITS = str.maketrans("01", "10")


class Leg(NamedTuple):
    """Actions that leave the model at rest, and the share of trials that they survive."""

    actions: Floats
    survival: float


def survival_of(protocol: Protocol, noise: Noise, seed: int) -> float:
    """Return the share of trials survived, on chains that no scenario and no user's trial draws."""
    return bench_test([protocol], settings.VALIDATION, noise, seed=MAX_SEED - seed).share


class Ways:
    """The search for ways from `planner.start` to `planner.target`."""

    def __init__(self, planner: Scenarios, noise: Noise, seed: int, effort: float) -> None:
        self._planner = planner
        self._noise = noise
        self._seed = seed
        self._is_symmetric = is_symmetric(planner.chain)
        self._staircase = staircase(planner.chain, planner.start, planner.target)
        stops = paths.stops(planner.chain, planner.start, planner.target, planner.random)
        states = [planner.start, *stops, *self._staircase, planner.target]
        self._states = list(dict.fromkeys(states))  # without repeats
        self._failures_left = settings.FAILED_LEGS * max(1, effort)
        self._best_legs: dict[Transition, Leg] = {}

    def by_staircase(self, effort_level: int) -> list[Leg] | None:
        """Return the way through the states of `staircase`, if each of its legs is found."""
        way = []
        for ends in pairwise(self._staircase):
            leg = self._leg(ends, effort_level + settings.STAIRCASE_LEVELS)
            if leg is None:
                return None
            way.append(leg)
        return way if way and self._fits(way) else None

    def shortest_first(self, effort_level: int) -> Iterator[list[Leg]]:
        """Yield ways through other states, by a lazy search for the shortest path.

        A leg is planned only once it lies on the path that looks shortest. One that often fails
        counts as longer, and the worst leg of each way is left out of the next.
        """
        start = self._planner.start
        target = self._planner.target
        usual_steps = self._planner.usual_steps
        graph = nx.DiGraph()
        for ends in permutations(self._states, 2):
            graph.add_edge(*ends, steps=usual_steps * (1 + settings.PER_FLIP * flips(*ends)))
        graph.remove_edge(start, target)
        legs: dict[Transition, Leg] = {}
        while nx.has_path(graph, start, target):
            route = list(pairwise(nx.shortest_path(graph, start, target, weight="steps")))
            unplanned = [ends for ends in route if ends not in legs]
            if not unplanned:
                way = [legs[ends] for ends in route]
                if self._fits(way):
                    yield way
                graph.remove_edge(*min(route, key=lambda ends: legs[ends].survival))
                continue
            ends = unplanned[0]
            leg = self._leg(ends, effort_level)
            if leg is None:
                graph.remove_edge(*ends)
                continue
            legs[ends] = leg
            risk = -settings.PER_RISK * usual_steps * math.log(leg.survival)
            graph.edges[ends]["steps"] = len(leg.actions) + risk

    def with_pauses(self, way: list[Leg]) -> Floats:
        """Join the legs with pauses, in which what the errors left of each leg dies away."""
        planner = self._planner
        spare_steps = planner.longest - sum(len(leg.actions) for leg in way)
        steps = min(planner.settling_steps, spare_steps // max(1, len(way) - 1))
        pieces = [way[0].actions]
        for leg in way[1:]:
            pieces += [np.zeros(steps), leg.actions]
        return np.concatenate(pieces)

    def _fits(self, way: list[Leg]) -> bool:
        return sum(len(leg.actions) for leg in way) <= self._planner.longest

    def _leg(self, ends: Transition, effort_level: int) -> Leg | None:
        """Return the best leg so far. The search gives up once leg after leg has failed."""
        known = self._best_legs.get(ends)
        if self._failures_left <= 0:
            return known
        found = self._planned_or_mirrored(ends, effort_level)
        self._failures_left += -1 if found is None else settings.RETRIES_PER_FOUND_LEG
        best = _better(known, found)
        if best is not None:
            self._best_legs[ends] = best
        return best

    def _planned_or_mirrored(self, ends: Transition, effort_level: int) -> Leg | None:
        """On a symmetric chain, one plan serves a transition and its mirror image."""
        plan_leg = partial(_plan_leg, self._planner.chain, self._noise, self._seed, effort_level)
        start, target = ends
        mirrored_start = start.translate(_OPPOSITE_BITS)
        mirrored_target = target.translate(_OPPOSITE_BITS)
        if not self._is_symmetric or start < mirrored_start:
            return plan_leg(start, target)
        mirror = plan_leg(mirrored_start, mirrored_target)
        return None if mirror is None else Leg(-mirror.actions, mirror.survival)


@lru_cache(4096)
def _plan_leg(
    chain: Chain, noise: Noise, seed: int, effort_level: int, start: str, target: str
) -> Leg | None:
    """Return the best leg of all searches up to `effort_level`. Each level has more entrants."""
    best = None
    if effort_level > 1:
        best = _plan_leg(chain, noise, seed, effort_level - 1, start, target)
    if _is_good(best):
        return best

    planner = Scenarios(chain, start, target, noise, seed=(seed + effort_level) % MAX_SEED)
    planner.solver = planner.solver._replace(aim=settings.LEG_AIM)
    planner.scenarios.reach[:, 0] = 0.0
    for actions in _leg_candidates(planner, effort_level):
        commands = actions * planner.problem.gain[0]
        protocol = Protocol.of(chain, start, target, commands, "sturdy", arrived=True, held=True)
        survival = survival_of(protocol, noise, seed)
        if survival >= settings.USABLE_LEG:
            best = _better(best, Leg(actions, survival))
        if _is_good(best):
            break
    return best


def _leg_candidates(planner: Scenarios, effort_level: int) -> Iterator[Floats]:
    guesses: list[Floats | None] = [None]  # which stands for fresh plans
    if graded_cells(planner.chain):
        hurried = planner.hurried_plans(starts=settings.HURRIED_STARTS * effort_level)
        # One scenario in the wrong well can mislead the optimiser, so these compete as they are.
        yield from hurried
        guesses = [*hurried, None]
    rule = settings.LEG._replace(
        horizons=settings.LEG.horizons * effort_level,
        entrants=settings.LEG.entrants * effort_level,
    )
    for guess in guesses:
        solution = planner.halving(rule, guess)
        if solution is not None:
            yield solution.actions


def _is_good(leg: Leg | None) -> bool:
    return leg is not None and leg.survival >= settings.GOOD_LEG


def _better(first: Leg | None, second: Leg | None) -> Leg | None:
    legs = [leg for leg in (first, second) if leg is not None]
    return max(legs, key=lambda leg: leg.survival, default=None)


def graded_cells(chain: Chain) -> list[int]:
    """Return the cells from the strongest to the weakest, if a pulse's strength tells them apart.

    The list is empty unless only inertia writes, and each cell is clearly weaker than the last.
    """
    if not chain.structure.is_ungrounded:
        return []
    strengths = np.array([np.ptp(cell.switching_command or 0.0) for cell in cell_figures(chain)])
    strongest_first = np.argsort(-strengths)
    for stronger, weaker in pairwise(strengths[strongest_first]):
        if stronger < settings.LEAST_GRADE * weaker:
            return []
    return [int(cell) for cell in strongest_first]


def staircase(chain: Chain, start: str, target: str) -> list[str]:
    """Return the states, from `start` to `target`, that pulses of falling strength pass through.

    Among `graded_cells`, a pulse that flips one cell takes every weaker cell with it. So the
    strongest wrong cell is written first, and the weaker ones are mended afterwards. The list is
    empty for any other chain, and where one of its states has no equilibrium.
    """
    strongest_first = graded_cells(chain)
    if not strongest_first:
        return []
    states = [start]
    bits = np.array(list(start))
    for rank, cell in enumerate(strongest_first):
        if bits[cell] != target[cell]:
            bits[strongest_first[rank:]] = target[cell]
            states.append("".join(bits))
    return states if chain.model.exist(states).all() else []


def is_symmetric(chain: Chain) -> bool:
    """Return whether reversing the commands reverses every bit, within the same limits."""
    if chain.structure.has_shifted_equilibria or "magnets" in chain.structure.terms:
        return False
    for part in chain.parts:
        deformations = np.linspace(0.0, 1.5 * part.spacing, 20)
        rounding = 1e-9 * np.ptp(part.switching_fields)
        if not np.allclose(part.load(deformations), -part.load(-deformations), atol=rounding):
            return False
        if not math.isclose(part.bounds[0], -part.bounds[1]):
            return False
    if chain.travel is None:
        return True
    zeros, ones = stage_position(chain, chain.model.rests(["0" * chain.n, "1" * chain.n]).T)
    low, high = chain.travel
    return math.isclose(zeros - low, high - ones)
