"""Runs the pipeline's phases, with checkpoints: planning, cloning and policy gradient.

The final phase, in which TD3 takes over, is in `sb3/pretrain/handover.py`.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gym_bistable.common.progress import Progress
from gym_bistable.common.threads import one_blas_thread
from gym_bistable.control.agent import Agent
from gym_bistable.control.score import Score
from gym_bistable.envs.task import observation_size
from gym_bistable.files.npz import Arrays
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Transition, flips
from gym_bistable.physics.statics.scored import transitions_of
from gym_bistable.training import curriculum, mlp
from gym_bistable.training.pipeline import policy_gradient
from gym_bistable.training.pipeline.cloning import Cloning
from gym_bistable.training.pipeline.demonstrations import Library
from gym_bistable.training.pipeline.lqr import References
from gym_bistable.training.pipeline.settings import CLONE, DESCEND, PLAN, Phase, Pipeline, phases
from gym_bistable.training.pipeline.soap import Soap
from gym_bistable.training.runs.folder import PIPELINE_FORMAT, Job, RunFolder
from gym_bistable.training.runs.history import History
from gym_bistable.training.runs.scoring import SCORED_AT_THE_END
from gym_bistable.training.runs.stage import Stage

_PLANNED_TOGETHER = 64  # transitions, between two chances of a checkpoint
_SCORE_EVERY = 50  # updates, at the least
_TRANSITIONS_PER_UPDATE = 5  # the most that are scored for each update
_FEWEST_GROUPS = 4  # in which transitions are planned, so that later ones can join earlier paths

HandOver = Callable[[Job, History, Path, float, Progress], Stage]


@dataclasses.dataclass
class _Counters:
    """How far a run has come. Checkpoints store these names, and transitions by their index."""

    phase: int = 0
    done: int = 0  # of that phase's updates, or of its groups of plans
    timesteps: int = 0
    seconds: float = 0.0
    failing: list[int] = dataclasses.field(default_factory=list)  # after the last scoring
    relearned: list[int] = dataclasses.field(default_factory=list)  # failing as this phase began


class PipelineRun:
    """Plans paths, clones them, and descends the gradient of their cost, as `pipeline` says.

    Each step draws its random numbers from the seed and its own place, so none are stored.
    """

    def __init__(
        self, job: Job, folder: RunFolder, pipeline: Pipeline, hand_over: HandOver | None = None
    ) -> None:
        self.job = job
        self.folder = folder
        self.pipeline = pipeline
        self.hand_over = hand_over
        self.phases = list(phases(pipeline))
        self.counters = _Counters()
        self.chain = self._chain_of_phase()
        self.transitions = transitions_of(self.chain, SCORED_AT_THE_END)
        if job.start:
            self.activation = job.start.activation
            layers = job.start.actor
        else:
            self.activation = "silu"
            sizes = [observation_size(self.chain), *pipeline.net_arch, 1]
            layers = mlp.new_layers(sizes, self._random(0), pipeline.input_gain)
        self.net = mlp.flatten(layers, self.activation)
        self.optimiser = Soap(self.net)
        self.library = Library()
        self.standing = policy_gradient.untried(len(self.transitions))
        self.history = History(job.about, SCORED_AT_THE_END)

    @property
    def _rung(self) -> float | None:
        """The damping of the present phase's easier chain, or None on the job's own chain."""
        if self.counters.phase >= len(self.phases):
            return None
        return self.phases[self.counters.phase].rung

    def _chain_of_phase(self) -> Chain:
        own = self.job.settings.chain
        if self._rung is None:
            return own
        return curriculum.eased(own, eta=self._rung, first=self.pipeline.rungs[0])

    def _random(self, step: int) -> np.random.Generator:
        return np.random.default_rng([self.job.seed, self.counters.phase, step])

    def run(self, progress: Progress) -> list[Stage]:
        """Run every phase, and write the result."""
        self.learn(progress)
        if not (self.pipeline.td3 and self.hand_over):
            return [self.history.close("budget", self.folder.path)]
        self._checkpoint()
        progress(0, 1, f"handing over to TD3: {self.history.note()}")
        return [self.hand_over(self.job, self.history, self.folder.path, self.began, progress)]

    def learn(self, progress: Progress) -> None:
        """Run every phase before TD3's, from the folder's checkpoint if it has one."""
        self.progress = progress
        if saved := self.folder.load_checkpoint():
            with self.folder.reading_checkpoint():
                self._restore(*saved)
        self.began = time.perf_counter() - self.counters.seconds
        with one_blas_thread():
            if not self.history.curve and self.phases[0].kind != PLAN and not self.pipeline.rungs:
                self._review()
            while self.counters.phase < len(self.phases):
                phase = self.phases[self.counters.phase]
                if phase.kind == CLONE:
                    self._clone(phase)
                elif phase.kind == DESCEND:
                    self._descend(phase)
                else:
                    self._plan(phase)
                self._next_phase(ended=phase)

    def best_so_far(self) -> Agent:
        """Return the best agent on the job's chain, or the latest if none has been scored there."""
        if self.history.best is not None:
            return self.history.best
        own = self.job.settings.chain
        layers = curriculum.carried(mlp.layers_of(self.net), self.chain, own)
        return Agent(own, layers, self.activation)

    def _next_phase(self, ended: Phase) -> None:
        """Go on to the next phase, or to the next rung if every transition holds on this one."""
        counters = self.counters
        all_hold = self.history.mastered if ended.rung is None else not counters.failing
        counters.phase += 1
        counters.done = 0
        if all_hold and ended.kind == DESCEND:
            later_phases = self.phases[counters.phase :]
            counters.phase += sum(phase.rung == ended.rung for phase in later_phases)
        if self._rung == ended.rung:
            return
        old_chain = self.chain
        self.chain = self._chain_of_phase()
        layers = curriculum.carried(mlp.layers_of(self.net), old_chain, self.chain)
        self.net = mlp.flatten(layers, self.activation)
        self.library = Library()
        self.standing = policy_gradient.untried(len(self.transitions))
        self._review()

    def _report(self, phase: Phase, done: int, total: int) -> None:
        """Report progress, and write a checkpoint if one is due."""
        if phase.rung is not None:
            note = f"{len(self.counters.failing)} fail on an easier chain, η = {phase.rung:.3g}"
        elif phase.kind == DESCEND:
            note = self.history.note()
        else:
            note = f"{len(self.library.paths)} paths"
        self.progress(done, total, f"{phase.kind}: {note}")
        if self.folder.checkpoint_due():
            self._checkpoint()

    def _plan(self, phase: Phase) -> None:
        """Plan paths for every transition at first, and later new ones for those that fail."""
        counters = self.counters
        settings = phase.settings
        if phase.kind == PLAN:
            chosen = self._random(0).permutation(len(self.transitions))[: settings.most_planned]
        else:
            chosen = self._random(0).permutation(counters.failing)[: settings.most_replanned]
        wanted = [self.transitions[k] for k in chosen]
        wanted.sort(key=lambda ends: flips(*ends))  # so that they can be joined into the others
        size = min(_PLANNED_TOGETHER, math.ceil(len(self.transitions) / _FEWEST_GROUPS))
        groups = [wanted[i : i + size] for i in range(0, len(wanted), size)]
        total = settings.tries * len(groups)
        for done in range(counters.done, total):
            counters.done = done
            self._report(phase, done, total)
            group = groups[done % len(groups)]
            if done < len(groups):  # on the first try, any new path will replace the old one
                for ends in group:
                    self.library.prices.pop(ends, None)
            self.library.improve(self.chain, group, settings, self._random(done + 1))

    def _cloning(self, wanted: list[Transition], settings: Pipeline) -> Cloning | None:
        """Return the imitation of these transitions' paths, or None if none has a path."""
        paths = [(ends, self.library.paths[ends]) for ends in wanted if ends in self.library.paths]
        if not paths:
            return None
        references = References(self.chain, paths, settings.tail)
        return Cloning(self.net, references, settings, self._random(0))

    def _clone(self, phase: Phase) -> None:
        """Train the network to imitate the regulator on every planned path."""
        if cloning := self._cloning(list(self.library.paths), phase.settings):
            self._optimise(phase, cloning.gradient)
            self.counters.timesteps += len(cloning.samples)
            self._review()

    def _descend(self, phase: Phase) -> None:
        """Run one round of the analytic policy gradient."""
        counters = self.counters
        settings = phase.settings
        env = dataclasses.replace(self.job.settings, chain=self.chain)
        rollouts = policy_gradient.PolicyGradient(
            self.net, env, self.transitions, self.library, settings
        )
        if counters.done == 0:
            counters.relearned = counters.failing
        cloning = None
        if settings.pull:
            cloning = self._cloning([self.transitions[k] for k in counters.relearned], settings)

        def gradient(random: np.random.Generator) -> mlp.Singles:
            total, steps, successes = rollouts.gradient(self.standing, random)
            counters.timesteps += steps
            if phase.rung is None:
                for success in successes.tolist():
                    self.history.count(success)
            # Descent alone does not leave a local minimum, so cloning pulls toward the paths.
            is_first_half = 2 * counters.done < settings.updates
            if cloning and is_first_half:
                toward_paths = cloning.gradient(random)
                norm = min(float(np.linalg.norm(total)), self.optimiser.largest_norm)
                total += toward_paths * (settings.pull * norm / np.linalg.norm(toward_paths))
            return total

        score_every = max(_SCORE_EVERY, len(self.transitions) // _TRANSITIONS_PER_UPDATE)
        self._optimise(phase, gradient, score_every)

    def _optimise(
        self,
        phase: Phase,
        gradient: Callable[[np.random.Generator], mlp.Singles],
        score_every: int | None = None,
    ) -> None:
        """Spend the phase's budget, which is in updates, or in timesteps if no TD3 follows."""
        counters = self.counters
        settings = phase.settings
        total = settings.updates if settings.td3 else int(self.job.recipe["n_timesteps"])

        def spent() -> int:
            return counters.done if settings.td3 else counters.timesteps

        if counters.done == 0:
            self.optimiser = Soap(self.net)
        while spent() < total:
            self._report(phase, spent(), total)
            rate = settings.learning_rate * (1 - spent() / total)
            counters.done += 1
            self.optimiser.update(gradient(self._random(counters.done)), rate)
            if score_every and (counters.done % score_every == 0 or spent() >= total):
                self._review()

    def _review(self) -> None:
        """Score the actor. Only a score on the job's own chain goes into the history."""
        agent = Agent(self.chain, mlp.layers_of(self.net), self.activation)
        if self._rung is None:
            seconds = time.perf_counter() - self.began
            score = self.history.score(agent, self.counters.timesteps, seconds)
        else:
            score = Score(agent.write_all(self.transitions))
        policy_gradient.review(self.standing, score)
        protocols = enumerate(score.transitions)
        self.counters.failing = [k for k, protocol in protocols if not protocol.holds]

    def _arrays(self) -> Arrays:
        """Return the arrays that training changes in place, by their names in a checkpoint."""
        return {"theta": self.net.theta, "standing": self.standing, **self.optimiser.arrays}

    def _checkpoint(self) -> None:
        self.counters.seconds = time.perf_counter() - self.began
        history, best = self.history.pack("record.")
        paths = {f"path{i}": path for i, path in enumerate(self.library.paths.values())}
        library = [(*ends, self.library.prices.get(ends, math.inf)) for ends in self.library.paths]
        state = {
            "format": PIPELINE_FORMAT,
            "record": history,
            "counters": vars(self.counters),
            "library": library,
        }
        self.folder.save_checkpoint(state, best | paths | self._arrays())
        self.history.save(self.folder.path)

    def _restore(self, state: dict[str, Any], arrays: Arrays) -> None:
        if state["format"] == 1:
            state, arrays = _migrated(state, arrays, self._arrays())
        self.history = History.unpack(state["record"], arrays, "record.")
        self.counters = _Counters(**state["counters"])
        self.chain = self._chain_of_phase()
        for i, (start, target, price) in enumerate(state["library"]):
            self.library.paths[start, target] = arrays[f"path{i}"]
            self.library.prices[start, target] = price
        for name, array in self._arrays().items():
            array[:] = arrays[name]


def _migrated(state: dict[str, Any], arrays: Arrays, new: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Convert a checkpoint of format 1. It keeps its weights, paths and place, but no optimiser."""
    old = state["counters"]
    counters = {key: old[key] for key in old.keys() & _Counters.__dataclass_fields__}
    counters["phase"] = old.get("leg", 0)
    state = state | {"counters": counters, "library": state.get("atlas", [])}
    standing = new["standing"]
    if "standing" in arrays:
        standing = arrays["standing"][[0, 2]]  # its rows of failure rates and of steps that held
    return state, arrays | new | {"theta": arrays["theta"], "standing": standing}
