"""One protocol for many chains at once: scenario optimisation.

The chains are drawn as bench trials draw them. The model itself must end by the success rule. The
others need only keep their limits, and end too calm to leave their wells. Most plans linger on a
barrier somewhere, which magnifies every error, so several compete by successive halving.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import stage_position
from gym_bistable.physics.states import MAX_SEED
from gym_bistable.physics.statics.cells import decay_time
from gym_bistable.planning import settings, single_shooting
from gym_bistable.planning.paths import actions_of, steps_of
from gym_bistable.planning.planner import Planner
from gym_bistable.planning.problem import Margins, Problem, nominal
from gym_bistable.simulation.errors import ErrorModel
from gym_bistable.simulation.noise import Noise


class Solution(NamedTuple):
    """Actions in [-1, 1], and their squared residual on the scenarios."""

    actions: Floats
    cost: float


class Scenarios(Planner):
    """A planner for many drawn chains, which leaves more room to every limit and parks the stage.

    In `scenarios`, column 0 is the model.
    """

    def __init__(self, chain: Chain, start: str, target: str, noise: Noise, seed: int) -> None:
        thrust = settings.STAGE_ROOM if chain.structure.stage else 1.0
        margins = Margins(links=settings.ROBUST_ROOM, stage=settings.STAGE_ROOM, thrust=thrust)
        super().__init__(chain, start, target, seed, margins)
        self.problem = with_parking(chain, self.problem)
        self.drawn_chain, self.scenarios = self._draw(noise)

    def _draw(self, noise: Noise) -> tuple[Chain, Problem]:
        """Return the chain whose equations have a term for every error, and the scenarios."""
        count = settings.SCENARIOS
        errors = ErrorModel(self.chain, noise)
        chains = errors.draw(self.start, count, seed=int(self.random.integers(2**63)))
        chain = chains.chain

        model = with_parking(chain, nominal(chain, self.start, self.target, self.margins))
        model = model._replace(reach=settings.NOMINAL_AIM * model.reach)
        reach = np.tile(_basin(chain, self.target)[:, None], count)
        drawn = model._replace(
            start=chains.states[:, :count].copy(),
            params=chains.params[:, :count].copy(),
            gain=chains.gains * model.gain,
            goal=np.ascontiguousarray(chains.rests(self.target)),
            reach=reach,
            weight=1 / reach,
            allowed=np.tile(model.allowed, count),
        )
        # Column 0 is the model itself.
        for name in ("start", "params", "gain", "goal", "reach", "weight"):
            getattr(drawn, name)[..., :1] = getattr(model, name)
        drawn.weight[:, 0] *= settings.NOMINAL_WEIGHT / settings.NOMINAL_AIM
        deviation = errors.noise.force_noise * chain.max_command
        jitter = self.random.normal(0, deviation, (self.longest, count))
        jitter[:, 0] = 0.0
        return chain, drawn._replace(jitter=jitter, substeps=chain.rough_substeps)

    def _fresh_plans(self, horizons: tuple[float, ...]) -> Iterator[Floats]:
        for horizon in horizons:
            steps = min(round(self.usual_steps * horizon), self.longest)
            path = self.solve_new_guess(steps)
            if path is None:
                continue
            if self.uses_multiple_shooting:
                path, _ = self.solve_exactly(path)
            yield actions_of(path)

    def hurried_plans(self, starts: int) -> list[Floats]:
        """Return the briefest pulses from that many fresh starts, with time to park and to settle.

        A brief pulse throws a cell across its barrier, where a slow one may balance it there.
        """
        unparked = Planner(
            self.chain, self.start, self.target, int(self.random.integers(MAX_SEED)), self.margins
        )
        pulses = []
        for horizon in islice(cycle(settings.LEG.horizons), starts):
            path = unparked.solve_new_guess(min(round(self.usual_steps * horizon), self.longest))
            if path is not None:
                pulses.append(unparked.shorten(path))
        plans = []
        for pulse in sorted(pulses, key=steps_of)[: settings.HURRIED_KEPT]:
            exact, _ = unparked.solve_exactly(pulse)
            actions = with_slow_return(self.chain, self.problem, actions_of(exact))
            rest = steps_of(pulse) + self.settling_steps // 2 - len(actions)
            plans.append(np.concatenate([actions, np.zeros(max(0, rest))]))
        return [actions for actions in plans if len(actions) <= self.longest]

    @cached_property
    def settling_steps(self) -> int:
        """The steps in which the cells stop ringing, or a usual horizon if they take longer."""
        return int(min(settings.PAUSE * decay_time(self.chain) / self.chain.dt, self.usual_steps))

    def halving(self, rule: settings.Halving, guess: Floats | None = None) -> Solution | None:
        """Return the solution that tolerates the errors best, from fresh plans or from `guess`."""
        if guess is None:
            entrants = list(islice(self._fresh_plans(rule.horizons), rule.entrants))
        else:
            entrants = [guess]
        contenders = [
            Solution(actions, 0.0) for actions in entrants if len(actions) <= self.longest
        ]
        for share, iterations, survivors in rule.rounds:
            problem = _narrowed(self.scenarios, share)
            contenders = [self._improved(solution, problem, iterations) for solution in contenders]
            hopeless = rule.hopeless if share == 1 else max(rule.hopeless, settings.LOST)
            contenders = [solution for solution in contenders if solution.cost < hopeless]
            contenders = sorted(contenders, key=lambda solution: solution.cost)[:survivors]
        return contenders[0] if contenders else None

    def _improved(self, solution: Solution, problem: Problem, iterations: int) -> Solution:
        actions, cost = single_shooting.solve(
            self.drawn_chain, problem, solution.actions, settings.SCENARIO_COST, iterations
        )
        return Solution(actions, cost)


def with_parking(chain: Chain, problem: Problem) -> Problem:
    """Make a stage end just where the next waveform begins: where the target has it at rest."""
    if not chain.structure.stage:
        return problem
    if chain.structure.is_ungrounded:
        # Multiple shooting takes no `shift`, and would end far from there.
        anchor = chain.structure.size - 1
        problem.reach[anchor] = 0.0
        problem.weight[anchor] = 1 / chain.position_tolerance
    begin, end = stage_position(chain, np.hstack([problem.start, problem.goal]).T)
    return problem._replace(shift=end - begin)


def with_slow_return(chain: Chain, problem: Problem, actions: Floats) -> Floats:
    """Append one period of a gentle sine, which takes any stage to where `problem` parks it."""
    if problem.shift is None:
        return actions
    distance = -problem.shift_row(actions)[-1]
    weakest_force = min(np.ptp(part.switching_fields) / 2 for part in chain.parts)
    peak = settings.PARKING * min(weakest_force / chain.scales.moved_mass, chain.max_command)
    duration = math.sqrt(2 * math.pi * abs(distance) / peak)
    steps = max(2, math.ceil(duration / chain.dt))
    sine = np.sin(2 * np.pi * (np.arange(steps) + 0.5) / steps)
    moves = problem.shift_row(sine)[:-1]
    return np.concatenate([actions, sine * distance / (moves @ sine)])


def _narrowed(problem: Problem, share: float) -> Problem:
    """Keep only that share of each scenario's difference from the model."""
    narrowed = {}
    for name in ("start", "params", "gain", "jitter", "goal"):
        drawn = getattr(problem, name)
        model = drawn[..., :1]
        # A limit that is not set is infinite in every scenario, and has no difference.
        difference = np.subtract(drawn, model, out=np.zeros_like(drawn), where=drawn != model)
        narrowed[name] = model + share * difference
    return problem._replace(**narrowed)


def _basin(chain: Chain, target: str) -> Floats:
    """Return how far (S,) from rest a chain may end, and still settle in `target` within limits.

    Each number gets a third of the energy that is safe. A mass may be faster, if drag stops it.
    """
    structure = chain.structure
    masses = chain.scales.masses
    wells = chain.rest(target)
    safe_energies = []
    stiffnesses = []
    for part, well in zip(chain.parts, wells, strict=True):
        edges = np.array([edge for edge in (0.0, *part.bounds) if 0 <= edge * well < np.inf])
        rise = part.scale * (part.law.energy(edges) - part.law.energy(well))
        rise -= part.load(well) * (edges - well)  # the work of what holds it there
        safe_energies.append(max(rise.min(), 0.01 * rise.max(), 1e-30) / 3)
        stiffnesses.append(abs(part.slope(well)))
    least_energy = min(safe_energies)

    coupled = structure.tree[structure.coupling_coordinates]
    couplings = np.array([chain.parts[link.cell].coupling for link in coupled])
    drags = [0.0 if mass.inner else chain.parts[mass.cell].eta for mass in structure.free_masses]
    coasting_speeds = settings.COASTING * np.abs(wells).min() * np.divide(drags, masses)

    reach = np.full(2 * structure.size, np.inf)
    reach[: structure.cells] = np.sqrt(np.divide(safe_energies, stiffnesses))
    reach[structure.coupling_coordinates] = np.sqrt(least_energy / couplings)
    reach[structure.free_velocities] = np.maximum(np.sqrt(least_energy / masses), coasting_speeds)
    return reach
