"""Runs a `Job` through its phases, with checkpoints. The last is in `sb3/handover.py`."""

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
_SCORE_EVERY, _TRANSITIONS_PER_UPDATE = 50, 5  # updates; or more, where scoring takes long

HandOver = Callable[[Job, History, Path, float, Progress], Stage]


@dataclasses.dataclass
class _Counters:
    phase: int = 0
    done: int = 0  # of that phase's updates, or of its groups of plans
    timesteps: int = 0
    seconds: float = 0.0
    failing: list[int] = dataclasses.field(default_factory=list)  # after the last scoring
    relearned: list[int] = dataclasses.field(default_factory=list)  # failing as this phase began


class PipelineRun:
    """Each step draws its random numbers from the seed and its own place, so none are stored."""

    def __init__(
        self, job: Job, folder: RunFolder, s: Pipeline, hand_over: HandOver | None = None
    ) -> None:
        self.job, self.folder, self.s, self.hand_over = job, folder, s, hand_over
        self.phases, self.counters = list(phases(s)), _Counters()
        self.chain = self._chain_of_phase()
        self.transitions = transitions_of(self.chain, SCORED_AT_THE_END)
        self.activation = job.start.activation if job.start else "silu"
        sizes = [observation_size(self.chain), *s.net_arch, 1]
        layers = (
            job.start.actor if job.start else mlp.new_layers(sizes, self._random(0), s.input_gain)
        )
        self.net = mlp.flatten(layers, self.activation)
        self.optimiser = Soap(self.net)
        self.library = Library()
        self.standing = policy_gradient.untried(len(self.transitions))
        self.history = History(job.about, SCORED_AT_THE_END)

    @property
    def _rung(self) -> float | None:
        return next((phase.rung for phase in self.phases[self.counters.phase :]), None)

    def _chain_of_phase(self) -> Chain:
        own, rung = self.job.settings.chain, self._rung
        return own if rung is None else curriculum.eased(own, rung, self.s.rungs[0])

    def _random(self, step: int) -> np.random.Generator:
        return np.random.default_rng([self.job.seed, self.counters.phase, step])

    def run(self, progress: Progress) -> list[Stage]:
        self.learn(progress)
        if not (self.s.td3 and self.hand_over):
            return [self.history.close("budget", self.folder.path)]
        self._checkpoint()
        progress(0, 1, f"handing over to TD3: {self.history.note()}")
        return [self.hand_over(self.job, self.history, self.folder.path, self.began, progress)]

    def learn(self, progress: Progress) -> None:
        """Every phase before TD3's."""
        self.progress = progress
        if saved := self.folder.load_checkpoint():
            with self.folder.reading_checkpoint():
                self._restore(*saved)
        self.began = time.perf_counter() - self.counters.seconds
        with one_blas_thread():
            if not self.history.curve and self.phases[0].kind != PLAN and not self.s.rungs:
                self._review()
            for index, phase in enumerate(self.phases):
                if index == self.counters.phase:
                    {CLONE: self._clone, DESCEND: self._descend}.get(phase.kind, self._plan)(phase)
                    self._go_on(phase)

    def best_so_far(self) -> Agent:
        """Return the best agent on the job's chain, or the latest if none has been scored there."""
        if self.history.best is not None:
            return self.history.best
        own = self.job.settings.chain
        layers = curriculum.carried(mlp.layers_of(self.net), self.chain, own)
        return Agent(own, layers, self.activation)

    def _go_on(self, ended: Phase) -> None:
        c = self.counters
        held = self.history.mastered if ended.rung is None else not c.failing
        c.phase, c.done = c.phase + 1, 0
        if held and ended.kind == DESCEND:
            c.phase += sum(phase.rung == ended.rung for phase in self.phases[c.phase :])
        if self._rung != ended.rung:
            old, self.chain = self.chain, self._chain_of_phase()
            layers = curriculum.carried(mlp.layers_of(self.net), old, self.chain)
            self.net = mlp.flatten(layers, self.activation)
            self.library, self.standing = Library(), policy_gradient.untried(len(self.transitions))
            self._review()

    def _pause(self, phase: Phase, done: int, total: int) -> None:
        note = self.history.note() if phase.kind == DESCEND else f"{len(self.library.paths)} paths"
        if phase.rung is not None:
            note = f"{len(self.counters.failing)} fail on an easier chain, η = {phase.rung:.3g}"
        self.progress(done, total, f"{phase.kind}: {note}")
        if self.folder.checkpoint_due():
            self._checkpoint()

    def _plan(self, phase: Phase) -> None:
        """For every transition at first. Later, those that fail get new paths."""
        c, s, first = self.counters, phase.settings, phase.kind == PLAN
        chosen = self._random(0).permutation(len(self.transitions) if first else c.failing)
        wanted = [
            self.transitions[k] for k in chosen[: s.most_planned if first else s.most_replanned]
        ]
        wanted.sort(key=lambda ends: flips(*ends))  # so that they can be joined into the others
        size = min(_PLANNED_TOGETHER, -(-len(self.transitions) // 4))
        groups = [wanted[i : i + size] for i in range(0, len(wanted), size)]
        for c.done in range(c.done, total := s.tries * len(groups)):  # noqa: B020
            self._pause(phase, c.done, total)
            group = groups[c.done % len(groups)]
            for ends in group if c.done < len(groups) else ():
                self.library.prices.pop(ends, None)  # any new path will replace the old one
            self.library.improve(self.chain, group, s, self._random(c.done + 1))

    def _cloning(self, wanted: list[Transition], s: Pipeline) -> Cloning | None:
        if not (paths := [(x, self.library.paths[x]) for x in wanted if x in self.library.paths]):
            return None
        return Cloning(self.net, References(self.chain, paths, s.tail), s, self._random(0))

    def _clone(self, phase: Phase) -> None:
        if cloning := self._cloning([*self.library.paths], phase.settings):
            self._optimise(phase, cloning.gradient)
            self.counters.timesteps += len(cloning.samples)
            self._review()

    def _descend(self, phase: Phase) -> None:
        c, s = self.counters, phase.settings
        env = dataclasses.replace(self.job.settings, chain=self.chain)
        rollouts = policy_gradient.PolicyGradient(self.net, env, self.transitions, self.library, s)

        c.relearned = c.relearned if c.done else c.failing
        pull = self._cloning([self.transitions[k] for k in c.relearned], s) if s.pull else None

        def gradient(random: np.random.Generator) -> mlp.Singles:
            found, steps, successes = rollouts.gradient(self.standing, random)
            c.timesteps += steps
            for success in successes.tolist() if phase.rung is None else ():
                self.history.count(success)
            if pull and 2 * c.done < s.updates:  # descent alone does not leave a local minimum
                toward = pull.gradient(random)
                size = min(float(np.linalg.norm(found)), self.optimiser.largest_norm)
                found += toward * (s.pull * size / np.linalg.norm(toward))
            return found

        every = max(_SCORE_EVERY, len(self.transitions) // _TRANSITIONS_PER_UPDATE)
        self._optimise(phase, gradient, every)

    def _optimise(
        self, phase: Phase, gradient: Callable[[np.random.Generator], mlp.Singles], every: int = 0
    ) -> None:
        """It scores after `every` updates. With no TD3 to follow, its budget is in timesteps."""
        c, s = self.counters, phase.settings
        total = s.updates if s.td3 else int(self.job.recipe["n_timesteps"])
        if c.done == 0:
            self.optimiser = Soap(self.net)
        while (spent := c.done if s.td3 else c.timesteps) < total:
            self._pause(phase, spent, total)
            c.done += 1
            self.optimiser.update(
                gradient(self._random(c.done)), s.learning_rate * (1 - spent / total)
            )
            if every and (c.done % every == 0 or (c.done if s.td3 else c.timesteps) >= total):
                self._review()

    def _review(self) -> None:
        """Only a score on the chain itself goes into the history."""
        c, agent = self.counters, Agent(self.chain, mlp.layers_of(self.net), self.activation)
        if self._rung is None:
            score = self.history.score(agent, c.timesteps, time.perf_counter() - self.began)
        else:
            score = Score(agent.write_all(self.transitions))
        policy_gradient.review(self.standing, score)
        c.failing = [k for k, protocol in enumerate(score.transitions) if not protocol.holds]

    def _arrays(self) -> Arrays:
        return {"theta": self.net[0], "standing": self.standing, **self.optimiser.arrays}

    def _checkpoint(self) -> None:
        self.counters.seconds = time.perf_counter() - self.began
        history, best = self.history.pack("record.")
        paths = {f"path{i}": path for i, path in enumerate(self.library.paths.values())}
        library = [(*ends, self.library.prices.get(ends, math.inf)) for ends in self.library.paths]
        state = {"record": history, "counters": vars(self.counters), "library": library}
        self.folder.save_checkpoint(
            state | {"format": PIPELINE_FORMAT}, best | paths | self._arrays()
        )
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
        for name, own in self._arrays().items():
            own[:] = arrays[name]


def _migrated(state: dict[str, Any], arrays: Arrays, new: Arrays) -> tuple[dict[str, Any], Arrays]:
    """A checkpoint of format 1 keeps its weights, paths and place. Its optimiser begins anew."""
    old = state["counters"]
    counters = {key: old[key] for key in old.keys() & _Counters.__dataclass_fields__}
    library = state.get("atlas", [])
    state = state | {"counters": counters | {"phase": old.get("leg", 0)}, "library": library}
    standing = arrays["standing"][[0, 2]] if "standing" in arrays else new["standing"]
    return state, arrays | new | {"theta": arrays["theta"], "standing": standing}
