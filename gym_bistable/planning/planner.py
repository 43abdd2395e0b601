"""The shortest protocol: minimum-time optimal control, by direct shooting with multistart.

For a fixed number of steps (the *horizon*), a solver looks for actions that end in the target
within every limit. The horizon then shrinks by bisection, with each solution as the next guess,
until no solution is found. That is a local minimum, so the search restarts from other guesses.

A *solution* ends in a box around the target, perhaps only on a rough integrator. A *plan* is a
solution that has been replayed on the exact integrator, meets the success rule, and holds.
`docs/planner.md` has the formulas.
"""

import math
from functools import partial

import numpy as np

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.control.protocol import Protocol, judge
from gym_bistable.envs.task import check_tolerances, succeeded
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics import kernels
from gym_bistable.physics.dynamics.limits import check_reachable, jerk_breach
from gym_bistable.physics.dynamics.motion import holds
from gym_bistable.physics.states import MAX_SEED
from gym_bistable.planning import monitor, multiple_shooting, paths, settings, single_shooting
from gym_bistable.planning.paths import Path, actions_of, steps_of, stretched
from gym_bistable.planning.problem import Margins, Problem, nominal

_MAX_EFFORT = 1e6
_PAPER_SPRINGS = 3  # the settings give their numbers of starts for a chain of this length
_THOROUGH_CHANCE = 0.5  # that a start on a hard transition uses the costlier kind of guess
_SUBSTEP_REFINEMENT = 3  # a sensitive chain's plan must also work with this many times the substeps


def plan(chain: Chain, start: str, target: str, seed: int = 0, effort: float = 1.0) -> Protocol:
    """Search for the shortest protocol that writes `target` within every limit, and holds it.

    Args:
        chain: The chain to drive.
        start: The state in which it rests at first, such as "111".
        target: The state to write.
        seed: The seed of the random guesses.
        effort: A factor on the number of fresh starts.

    Returns:
        The shortest protocol found. One that fails under the least error of a parameter is
        returned only if there is no other. If there is none at all, the result is the nearest
        miss, whose `holds` is false.
    """
    effort = min(real("effort", effort), _MAX_EFFORT)
    planner = Planner(chain, start, target, seed)
    if start == target:
        return judge(chain, start, target, commands=[0.0], method="planner")
    first_plan = planner.find_first_plan(effort)
    if first_plan is None:
        return planner.last_resort()
    return planner.protocol(planner.find_shorter_plan(first_plan, effort))


class Planner:
    """The search for a plan of one transition.

    Single shooting is enough for an unconstrained chain. Any other chain is too sensitive for it,
    so there multiple shooting searches, and single shooting only polishes the result.

    Attributes:
        margins: How much of each limit, and of the drive, a plan may use.
        problem: The start, the box to end in, and the limits, as the solvers take them.
        uses_multiple_shooting: Whether multiple shooting does the search.
        solver: The settings of the solver that does the search.
        longest: The most steps that a plan may have.
        usual_steps: The horizon at which the search begins.
    """

    def __init__(
        self, chain: Chain, start: str, target: str, seed: int, margins: Margins | None = None
    ) -> None:
        check_tolerances(chain)
        check_reachable(chain, start, target)
        self.chain = chain
        self.start = start
        self.target = target
        self.margins = margins or Margins()
        self.problem = nominal(chain, start, target, self.margins)
        self.uses_multiple_shooting = not chain.structure.unconstrained
        self.solver = settings.MULTIPLE if self.uses_multiple_shooting else settings.SINGLE
        self.longest = min(chain.max_steps, settings.MAX_HORIZON)
        self.usual_steps = max(2 * chain.n, chain.scales.usual_steps(chain.dt))
        if self.uses_multiple_shooting:
            jacobian_entries = (len(self.problem.start) + 1) ** 2  # of one step
            self.usual_steps = min(
                self.usual_steps, settings.MAX_FIRST_JACOBIAN_ENTRIES / jacobian_entries
            )
        seed = whole("seed", seed, 0, MAX_SEED)
        self.random = np.random.default_rng([seed, int(start, 2), int(target, 2)])

        self._failed_starts = 0  # since an ordinary guess last led to a solution
        self._box_shares: tuple[float, ...] = settings.BOX_SHARES  # those still worth trying
        self._nearest_miss = np.zeros(1)  # the actions with the lowest cost so far
        self._nearest_miss_cost = np.inf
        self._fragile_plans: list[Path] = []  # they fail under the least error of a parameter

    # Multistart.

    def find_first_plan(self, effort: float) -> Path | None:
        """Find any plan, or return None. The horizons grow, since spare time makes it easier."""
        tries = math.ceil(settings.FIRST_TRIES * effort * max(1, self.chain.n / _PAPER_SPRINGS))
        for attempt in range(max(settings.FEWEST_TRIES, tries)):
            # Each sweep goes through all sizes, and every second sweep begins one size higher.
            sweep, size = divmod(attempt, settings.SIZES)
            horizon = self.usual_steps * settings.GROWTH ** (size + sweep // 2)
            is_last_size = size == settings.SIZES - 1
            cap = self.longest * settings.OVERTIME if is_last_size else self.longest
            found = self.try_fresh_start(round(min(horizon, cap)), max_steps=self.longest)
            if found is not None:
                return found
        return None

    def find_shorter_plan(self, best: Path, effort: float) -> Path:
        """Try to beat the plan `best` from fresh starts, and return the shortest plan seen."""
        size_ratio = min(1, _PAPER_SPRINGS / self.chain.structure.size)
        restarts = self.solver.restarts * size_ratio**self.solver.fewer
        if self._is_hard:
            restarts *= settings.HARD_RESTARTS
        for attempt in range(math.ceil(restarts * effort)):
            factor = settings.RESTART_HORIZONS[attempt % len(settings.RESTART_HORIZONS)]
            steps = min(round(steps_of(best) * factor), self.longest)
            found = self.try_fresh_start(steps, max_steps=steps_of(best) - 1)
            if found is not None:
                best = found
        return best

    @property
    def _is_hard(self) -> bool:
        return self._failed_starts >= settings.HARD

    def try_fresh_start(self, steps: int, max_steps: int) -> Path | None:
        """Return a plan of at most `max_steps` from one new guess of `steps`, or None."""
        thorough = self._is_hard and self.random.random() < _THOROUGH_CHANCE
        solution = self.solve_new_guess(steps, thorough)
        if solution is None:
            self._failed_starts += 1
            return None
        if not thorough:
            self._failed_starts = 0
        return self.plan_from_solution(solution, max_steps)

    def plan_from_solution(self, solution: Path, max_steps: int) -> Path | None:
        """Shorten a solution and make it a plan. Return None if that needs over `max_steps`."""
        solution = self.shorten(solution, to_beat=settings.PROMISING * max_steps)
        steps = steps_of(solution)
        if not self.uses_multiple_shooting:  # every solution by single shooting is a plan already
            return solution if steps <= max_steps else None
        # The exact integrator may need a few more steps than the rough one.
        horizons = {round(steps * factor) for factor in settings.REFINEMENT_HORIZONS} | {steps + 1}
        for horizon in sorted(horizons):
            if horizon > max_steps:
                break
            found = self._refine(stretched(solution, horizon))
            if found is not None:
                return found
        return None

    def shorten(self, path: Path, to_beat: float = np.inf) -> Path:
        """Shorten a solution by bisection. Give up on failing at more than `to_beat` steps."""
        cut = max(1, int(settings.FIRST_CUT * steps_of(path)))
        while 0 < cut < steps_of(path):
            steps = steps_of(path) - cut
            shorter = self.solve_from(stretched(path, steps))
            if shorter is not None:
                path = shorter
            elif steps > to_beat:
                break
            else:
                cut //= 2
        return path

    # First guesses.

    def solve_new_guess(self, steps: int, thorough: bool = False) -> Path | None:
        """Return a solution from a new guess, or None. A `thorough` guess is better but slower."""
        if self.uses_multiple_shooting and thorough:
            return self._solve_via_another_state(steps)
        if self.uses_multiple_shooting:
            guess = paths.smooth_path(self.chain, self.start, self.target, steps, self.random)
            return self.solve_from(guess)
        actions = paths.random_actions(self.chain, steps, self.random)
        if thorough or self.chain.n > settings.SHORT_CHAIN:
            self._improve_by_continuation(actions)
        return self._solve_by_single_shooting(actions)

    def _improve_by_continuation(self, actions: Floats) -> None:
        """Improve `actions` in place: write the spring at the wall, then one more at a time.

        Each added spring has a later deadline. In a long or sluggish chain, the solver would
        otherwise write the easy outer springs and stall.
        """
        n = self.chain.n
        earliest = self.random.choice(settings.DEADLINES)  # as a share of the horizon
        for springs in range(1, n + 1):
            width, iterations, enough = settings.CONTINUATION
            if springs == n:
                width = self.solver.aim
                iterations = self.solver.iterations
            is_included = self.chain.structure.state_cells[:, None] < springs
            problem = self.box(np.where(is_included, width, np.inf), rough=True)
            deadline = earliest + (1 - earliest) * springs / n
            steps = math.ceil(len(actions) * deadline)
            improved, _ = single_shooting.solve(
                self.chain, problem, actions[:steps], enough, iterations
            )
            actions[:steps] = improved

    def _solve_via_another_state(self, steps: int) -> Path | None:
        """Solve two legs that meet in a random third state, and use them as one guess."""
        stops = paths.stops(self.chain, self.start, self.target, self.random)
        if not stops:
            return None
        stop = stops[self.random.integers(len(stops))]
        first_leg = self._solve_leg(self.start, stop, steps)
        if first_leg is None:
            return None
        second_leg = self._solve_leg(stop, self.target, steps)
        if second_leg is None:
            return None
        return self.solve_from(paths.joined(first_leg, second_leg))

    def _solve_leg(self, start: str, target: str, total_steps: int) -> Path | None:
        seed = int(self.random.integers(MAX_SEED))
        leg_planner = Planner(self.chain, start, target, seed, self.margins)
        for share in settings.LEG_HORIZONS:
            leg = leg_planner.solve_new_guess(round(total_steps * share))
            if leg is not None:
                return leg
        return None

    # Solving for a fixed horizon.

    def box(self, width: Floats | float, rough: bool = False) -> Problem:
        """Return the problem of ending within `width` tolerances. `rough` uses fewer substeps."""
        substeps = self.chain.rough_substeps if rough else self.chain.rk4_substeps
        return self.problem._replace(reach=width * self.problem.reach, substeps=substeps)

    def solve_from(self, guess: Path) -> Path | None:
        """Return a solution as long as `guess`, or None. That of multiple shooting is rough."""
        if not self.uses_multiple_shooting:
            return self._solve_by_single_shooting(actions_of(guess))
        share = self._box_shares[0]
        problem = self.box(share * self.solver.aim, rough=True)
        enough = settings.ROUGH_COST * share**2
        path, cost = multiple_shooting.solve(self.chain, problem, guess, enough)
        self._keep_if_nearest(actions_of(path), cost)
        return path if cost <= enough else None

    def _solve_by_single_shooting(self, actions: Floats) -> Path | None:
        """Return a plan, or None. Most guesses fail, so the fast rough integrator goes first."""
        problem = self.box(self.solver.aim, rough=True)
        enough = settings.SLACK**2
        actions, cost = single_shooting.solve(self.chain, problem, actions, enough)
        self._keep_if_nearest(actions, cost)
        return self.polish(actions) if cost <= enough else None

    def solve_exactly(self, path: Path, share: float = 1.0) -> tuple[Path, float]:
        """Solve again on the exact integrator, in a `share` of the box. Return path and cost."""
        problem = self.box(share * self.solver.aim)
        return multiple_shooting.solve(self.chain, problem, path, enough=settings.FINE_COST)

    def _refine(self, path: Path) -> Path | None:
        """Turn a rough solution into a plan, shrinking the box until the final state holds."""
        for index, share in enumerate(self._box_shares):
            path, cost = self.solve_exactly(path, share)
            if cost > settings.ROUGH_COST:
                return None
            fragile_before = len(self._fragile_plans)
            found = self.polish(actions_of(path), shares=(share,))
            if found is not None:
                # Later attempts will need nearly as small a box, so they skip the larger ones.
                self._box_shares = self._box_shares[max(0, index - 1) :]
                return found
            if len(self._fragile_plans) > fragile_before:  # a smaller box does not cure that
                return None
        return None

    def polish(
        self, actions: Floats, shares: tuple[float, ...] = settings.BOX_SHARES
    ) -> Path | None:
        """Turn `actions` into a plan of the same length by single shooting, or return None.

        The box shrinks to each of its `shares` in turn, until the result succeeds and holds.
        """
        for share in shares:
            problem = self.box(share * self.solver.aim)
            enough = (share * settings.SLACK) ** 2
            actions, cost = single_shooting.solve(self.chain, problem, actions, enough)
            if share == 1.0:  # costs in different boxes cannot be compared
                self._keep_if_nearest(actions, cost)
            if not cost <= enough:  # the cost may be NaN
                return None
            actions = self.chain.model.drive.quantised(actions)
            path = self._verify(actions)
            if path is not None:
                if len(actions) <= self.longest:
                    monitor.offer(len(actions), partial(self.protocol, path))
                return path
        return None

    # Judging.

    def _verify(self, actions: Floats) -> Path | None:
        """Return the path of `actions` if they are a plan, or else None.

        A path along a barrier magnifies the least error. So on a sensitive chain, a plan must
        also work with shorter substeps, and with slightly wrong parameters.
        """
        model = self.chain.model
        substep = self.chain.substep
        path = self._replay(actions, model.params, substep)
        if path is None or not self.uses_multiple_shooting:
            return path
        if self._replay(actions, model.params, substep / _SUBSTEP_REFINEMENT) is None:
            return None
        alternating_signs = (-1.0) ** np.arange(len(model.params))
        errors = settings.LEAST_ERROR * model.sensitivity * alternating_signs
        for params in (model.params * (1 + errors), model.params * (1 - errors)):
            if self._replay(actions, params, substep) is None:
                if len(actions) <= self.longest:
                    self._fragile_plans.append(path)
                return None
        return path

    def _replay(self, actions: Floats, params: Floats, substep: float) -> Path | None:
        """Simulate with `params`. Return the path if it succeeds within the limits, and holds."""
        chain = self.chain
        commands = actions * self.problem.gain[0]
        durations = np.full(len(actions), chain.dt)
        states, uses = kernels.trajectory(
            chain.model.handle, self.problem.start[:, 0], commands, durations, params, substep
        )
        is_plan = (
            np.abs(states[:, : chain.n]).max() < chain.resolved_deformation
            and (uses <= kernels.MAX_UTILISATION).all()
            and not (chain.max_jerk and jerk_breach(chain, commands))
            and succeeded(chain, states[-1], self.problem.goal[:, 0])
            and holds(chain, states[-1], clearance=settings.CLEARANCE, params=params)
        )
        return paths.path_of(states, actions) if is_plan else None

    def _keep_if_nearest(self, actions: Floats, cost: float) -> None:
        """Keep `actions` as the nearest miss, if they cost the least yet and are not too long."""
        if cost < self._nearest_miss_cost and len(actions) <= self.longest:
            self._nearest_miss = actions
            self._nearest_miss_cost = cost

    def protocol(self, path: Path, method: str = "planner") -> Protocol:
        """Return a whole plan as a protocol.

        It is not cut at an earlier success, which would have no margin and leave a stage moving.
        """
        command_per_action = self.problem.gain[0]
        commands = actions_of(path) * command_per_action
        return Protocol.of(
            self.chain, self.start, self.target, commands, method, arrived=True, held=True
        )

    def last_resort(self) -> Protocol:
        """After a failed search, return the shortest fragile plan, or else the nearest miss."""
        if self._fragile_plans:
            return self.protocol(min(self._fragile_plans, key=steps_of))
        commands = self._nearest_miss * self.chain.max_command
        try:
            return judge(self.chain, self.start, self.target, commands, method="planner")
        except InputError:  # actions from multiple shooting can diverge when played in one piece
            return judge(self.chain, self.start, self.target, commands=[0.0], method="planner")
