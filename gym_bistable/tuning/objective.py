"""One trial of `tune`: train for a fixed time on each seed, and measure how soon it got good."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import optuna

from gym_bistable.common.errors import InputError
from gym_bistable.control.protocol import Protocol
from gym_bistable.envs.settings import representative_chain
from gym_bistable.envs.task import tolerances
from gym_bistable.physics.chain import KEYS, Chain
from gym_bistable.physics.dynamics.motion import at_rest, simulate_with_uses
from gym_bistable.training.recipes import MAX_TIMESTEPS
from gym_bistable.training.runs.folder import Job
from gym_bistable.training.sb3.jobs.zoo_model import UNTIL_STOPPED, learn, make_model
from gym_bistable.training.sb3.pretrain.callback import Pretrain
from gym_bistable.training.sb3.scoring.score_callback import ScoreCallback
from gym_bistable.training.sb3.transfer.callback import TransferCallback
from gym_bistable.training.sb3.weights import agent_from_model
from gym_bistable.tuning import search_space

SCORINGS = 10  # in each run
_WARM_UP_ROLLOUTS = 4


def objective(
    trial: optuna.Trial, base: Job, space: search_space.Space, seconds: float, seeds: int
) -> float:
    """Train with the trial's settings, and return its value in steps. Lower is better.

    A run's value is half the best agent's cost averaged over the run, plus half its final cost.
    The trial's value is the mean over the seeds.
    """
    job = search_space.job_at(base, search_space.suggest(trial, space, base.recipe))
    _warm_up(job, base)

    run_values: list[float] = []
    scorers: list[_TimedScorer] = []

    def report(cost: float) -> None:
        scorings = sum(len(scorer.costs) for scorer in scorers)
        trial.report(float(np.mean([*run_values, cost])), step=scorings)
        if trial.should_prune():
            raise optuna.TrialPruned

    for seed in range(seeds):
        scorer = _TimedScorer(base, seconds=seconds, report=report)
        scorers.append(scorer)
        _learn(dataclasses.replace(job, seed=seed), scorer, steps=UNTIL_STOPPED)
        run_values.append(float(np.mean(scorer.costs) + scorer.costs[-1]) / 2)
    trial.set_user_attr("runs", [scorer.stages[0].summary() for scorer in scorers])
    return float(np.mean(run_values))


def check_space(base: Job, space: search_space.Space) -> None:
    """Build a model at the extremes of each setting that the user chose, and train none."""
    make_model(base)  # so that no key is blamed for a fault of the recipe
    for name, distribution in space.items():
        if not search_space.is_users_own(space, name):
            continue
        for value in search_space.extremes(distribution):
            try:
                job = search_space.job_at(base, {name: value})
                with warnings.catch_warnings(action="ignore"):  # the trials will give them
                    model, _ = make_model(job)
                # Scoring needs an `Agent` on the study's chain, and this raises if there is none.
                agent_from_model(model).on(base.settings.chain)
            except InputError as error:
                raise InputError(f"cannot search {name} = {value!r}: {error}") from None


def _warm_up(job: Job, base: Job) -> None:
    """Make a few updates, so that no trial is charged for loading the compiled code."""
    recipe = job.recipe | {"learning_starts": 0}
    scorer = _TimedScorer(dataclasses.replace(base, start=None), seconds=math.inf, report=print)
    steps = _WARM_UP_ROLLOUTS * recipe.get("n_envs", 1)
    _learn(dataclasses.replace(job, recipe=recipe, start=None), scorer, steps=steps)


def _learn(job: Job, scorer: "_TimedScorer", steps: int) -> None:
    model, callbacks = make_model(job)
    for callback in callbacks:
        if isinstance(callback, Pretrain):
            raise InputError("Pretrain cannot be held to a trial's time: tune a recipe without it")
        if isinstance(callback, TransferCallback):
            scorer.follow(callback)
    scorer.start_clock()
    try:
        learn(model, steps, [*callbacks, scorer])
    except InputError:
        has_diverged = not all(weights.isfinite().all() for weights in model.policy.parameters())
        if has_diverged:
            raise optuna.TrialPruned from None
        raise
    scorer.finish()


class _TimedScorer(ScoreCallback):
    """Ends a run after `seconds` of processor time, and scores it at even intervals until then.

    That time is also the model's progress, which drives the learning rate and a ramp of damping.
    Every score is on the chain of `base`, whatever chain the environments train on.
    """

    def __init__(self, base: Job, seconds: float, report: Callable[[float], None]) -> None:
        super().__init__(base.start, score_every=MAX_TIMESTEPS)
        self.seconds = seconds
        self.report = report
        self.costs: list[float] = []  # of the best agent so far, at each scoring
        self._real_chain = representative_chain(base.settings)
        self._drives_progress = True

    def follow(self, transfer: TransferCallback) -> None:
        """Silence the recipe's `transfer`, and adapt the scoring to it if it climbs a ladder.

        A ladder is scored on its last rung, and the clock does not drive its progress.
        """
        transfer.out = None
        transfer.verbose = 0
        if transfer.ramp is not None:
            return
        self._drives_progress = False  # each rung has its own schedule
        if transfer.etas and transfer.parameter in KEYS:
            last_rung = {transfer.parameter: transfer.etas[-1]}
            self._real_chain = self._real_chain.replace(**last_rung)

    def start_clock(self) -> None:
        self._clock_start = time.process_time()

    def finish(self) -> None:
        """Give the scorings that remain to the final agent, if a callback ended the run early."""
        if len(self.costs) < SCORINGS and math.isfinite(self.seconds):
            assert self.history.best_score is not None
            self._record(self.history.best_score.transitions, due=SCORINGS)

    def _scored_chain(self) -> Chain:
        return self._real_chain

    def _on_rollout_end(self) -> None:
        share_spent = (time.process_time() - self._clock_start) / self.seconds
        if self._drives_progress:
            self.model._current_progress_remaining = max(0.0, 1 - share_spent)
        due = min(SCORINGS, int(share_spent * SCORINGS))
        if len(self.costs) < due:
            self._record(self._score().transitions, due=due)
        self.stop = len(self.costs) == SCORINGS

    def _record(self, protocols: Sequence[Protocol], due: int) -> None:
        cost = float(np.mean([_cost(protocol) for protocol in protocols]))
        best_cost = min([cost, *self.costs])
        while len(self.costs) < due:
            self.costs.append(best_cost)
            self.report(best_cost)


def _cost(protocol: Protocol) -> float:
    """Return its steps. A failure costs `max_steps`, less up to 1 for coming near within limits."""
    chain = protocol.chain
    if protocol.holds:
        return protocol.steps
    states, uses = simulate_with_uses(chain, at_rest(chain, protocol.start), protocol.commands)
    distances = np.abs(states[1:] - at_rest(chain, protocol.target)) / tolerances(chain)
    closest = distances.sum(axis=1).min()
    highest_use = uses.max(initial=0)
    shortfall = math.log(max(closest, 1)) + math.log(max(highest_use, 1))
    return chain.max_steps - 1 / (1 + shortfall)
