"""Slower protocols that survive errors in the model.

Candidates come from scenario optimisation, from ways round through other states, and from the
shortest planner. Each is tried on the same chains, which none was planned for, and the one that
survives most often wins.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from gym_bistable.common.threads import one_blas_thread
from gym_bistable.control.bench import USABLE, usual_noise
from gym_bistable.control.protocol import Protocol
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.planning import monitor, settings
from gym_bistable.planning.legs import Leg, Ways, graded_cells, survival_of
from gym_bistable.planning.paths import actions_of
from gym_bistable.planning.planner import Planner, plan
from gym_bistable.planning.problem import Margins
from gym_bistable.planning.scenarios import Scenarios, Solution, with_parking, with_slow_return
from gym_bistable.simulation.noise import Noise


def plan_robust(
    chain: Chain,
    start: str,
    target: str,
    noise: Noise | None,
    seed: int = 0,
    effort: float = 1.0,
    given_chain: Chain | None = None,
) -> Protocol:
    """Return the protocol that best survives `noise`, or the shortest planner's nearest miss.

    `given_chain` is `chain` before it was allowed more steps. The shortest plan is made on it, so
    that it is the very plan that the user could have had.
    """
    if start == target:
        return plan(chain, start, target, seed, effort)
    noise = noise or usual_noise(chain)
    if chain.errors:
        noise = replace(noise, spread=max(noise.spread, settings.LEAST_SPREAD))
    planner = Scenarios(chain, start, target, noise, seed)
    contest = _Contest(planner, noise, seed)
    given_chain = given_chain or chain

    with one_blas_thread():
        # The shortest plan seldom wins, so it goes first only where time may run out.
        if monitor.has_time_limit():
            _plan_shortest(contest, given_chain, seed, effort)
        _search(contest, _candidates(planner, noise, seed, effort), effort)
        if not monitor.has_time_limit() and contest.survival < 1:
            _plan_shortest(contest, given_chain, seed, effort)
    if contest.winner is not None:
        return contest.winner
    if contest.nearest_miss is not None and given_chain == chain:
        return contest.nearest_miss
    return plan(chain, start, target, seed, effort)


class _Contest:
    """Tries each candidate on the same drawn chains, and keeps the `winner` and its `survival`."""

    def __init__(self, planner: Scenarios, noise: Noise, seed: int) -> None:
        self.planner = planner
        self._noise = noise
        self._seed = seed
        self.winner: Protocol | None = None
        self.survival = 0.0
        self.nearest_miss: Protocol | None = None  # the shortest planner's, if it found no plan

    def enter(self, actions: Floats) -> float | None:
        """Return the share of trials that `actions` survive, or None if they fail on the model."""
        # The room that scenarios leave is an aim. Whether it was enough is for the trials to say.
        finisher = self._finisher(self.planner.margins._replace(links=settings.ROOM))
        path = finisher.polish(actions)
        if path is None:
            return None
        protocol = finisher.protocol(path, "sturdy")
        survival = survival_of(protocol, self._noise, self._seed)
        self._rank(protocol, survival)
        return survival

    def enter_shortest(self, shortest: Protocol) -> None:
        """Enter the shortest plan. It is called sturdy only if it survives most trials."""
        shortest = replace(shortest, chain=self.planner.chain)
        if not shortest.holds:
            self.nearest_miss = shortest
            return
        protocol = self._parked(shortest)
        survival = survival_of(protocol, self._noise, self._seed)
        method = "sturdy" if survival >= USABLE else "planner"
        self._rank(replace(protocol, method=method), survival)

    def _rank(self, protocol: Protocol, survival: float) -> None:
        if self.winner is None or (survival, -protocol.steps) > (self.survival, -self.winner.steps):
            self.winner = protocol
            self.survival = survival
        monitor.offer(protocol.steps, lambda: protocol, survival)

    def _finisher(self, margins: Margins) -> Planner:
        """Return a planner that makes actions meet the success rule, and park the stage."""
        planner = self.planner
        finisher = Planner(planner.chain, planner.start, planner.target, self._seed, margins)
        finisher.problem = with_parking(planner.chain, finisher.problem)
        return finisher

    def _parked(self, shortest: Protocol) -> Protocol:
        """Add a slow move to where the next waveform begins, if there are steps left for one."""
        chain = shortest.chain
        if not chain.structure.stage:
            return shortest
        finisher = self._finisher(Margins())
        actions = np.divide(shortest.commands, chain.max_command)
        actions = with_slow_return(chain, finisher.problem, actions)
        if len(actions) > finisher.longest:
            return shortest
        path = finisher.polish(actions)
        return shortest if path is None else finisher.protocol(path)


def _plan_shortest(contest: _Contest, chain: Chain, seed: int, effort: float) -> None:
    """Enter the shortest plan. One that a time limit cuts short is still parked and tried."""
    try:
        shortest = plan(chain, contest.planner.start, contest.planner.target, seed, effort)
    except monitor.OutOfTime:
        with monitor.overtime() as best_so_far:
            if best_so_far is not None:
                contest.enter_shortest(best_so_far)
        raise
    with monitor.overtime():
        contest.enter_shortest(shortest)


def _search(contest: _Contest, tries: Iterator[Iterable[Floats]], effort: float) -> None:
    """Enter the candidates of one try after another, until one survives often enough.

    A try is fruitful if it gives any plan. Each fruitful try that falls short lowers the share of
    trials that counts as enough.
    """
    usual_tries = max(2, round(settings.TRIES * effort))
    most_tries = max(usual_tries, settings.TRIES)  # for as long as no try has given a plan
    # A staircase, or scenarios on an unconstrained chain, take little time and often do better.
    chain = contest.planner.chain
    has_cheap_rival = chain.structure.unconstrained or bool(graded_cells(chain))
    fruitful_tries = 0
    for done, candidates in enumerate(islice(tries, most_tries), start=1):
        survivals = [contest.enter(actions) for actions in candidates]
        if any(survival is not None for survival in survivals):
            enough = settings.ENOUGH - settings.CONCESSION * fruitful_tries / effort
            if done == 1 and has_cheap_rival:
                enough = settings.FLAWLESS
            if contest.survival >= enough:
                return
            fruitful_tries += 1
        if fruitful_tries and done >= usual_tries:
            return


def _candidates(
    planner: Scenarios, noise: Noise, seed: int, effort: float
) -> Iterator[Iterable[Floats]]:
    """Yield the actions that each of ever more costly tries gives, without end."""
    if not planner.uses_multiple_shooting:
        # With no limits to come near, a short plan often tolerates the errors as it is.
        first = planner.find_first_plan(effort)
        if first is not None:
            yield [actions_of(planner.find_shorter_plan(first, effort / 3))]
    yield _actions_of(planner.halving(settings.QUICK))

    ways = Ways(planner, noise, seed, effort)

    def joined(way: list[Leg]) -> Iterator[Floats]:
        """Yield the legs with pauses between them, then without pauses but optimised as one."""
        yield ways.with_pauses(way)
        unbroken = np.concatenate([leg.actions for leg in way])
        yield from _actions_of(planner.halving(settings.JOINED, unbroken))

    for effort_level in count(1):
        if planner.uses_multiple_shooting:  # a way round helps where limits bar the direct one
            staircase_way = ways.by_staircase(effort_level)
            if staircase_way is not None:
                yield joined(staircase_way)
            for way in islice(ways.shortest_first(effort_level), settings.WAYS):
                yield joined(way)
        yield _actions_of(planner.halving(settings.SLOW))


def _actions_of(solution: Solution | None) -> list[Floats]:
    return [] if solution is None else [solution.actions]
