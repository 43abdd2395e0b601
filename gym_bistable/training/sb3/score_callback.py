"""The callback that scores an agent while it learns."""

import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.type_aliases import TrainFreq, TrainFrequencyUnit

from gym_bistable.common.errors import whole
from gym_bistable.control.agent import Agent
from gym_bistable.control.score import Score
from gym_bistable.files.npz import Arrays
from gym_bistable.files.text import atomic
from gym_bistable.training.recipes import MAX_TIMESTEPS
from gym_bistable.training.runs.history import History, Stage
from gym_bistable.training.sb3.callback_tree import end_before_the_zoo_saves
from gym_bistable.training.sb3.weights import agent_from_model, fit_critics, load_weights

REFILL_STEPS = 8000
CRITIC_UPDATES = 3000  # for an agent that brings no critics
FOR_THE_ZOO = "these hyperparameters run a ladder or the pipeline: give them to rl_zoo3.train"


class ScoreCallback(BaseCallback):
    """Scores the actor every `score_every` steps, and leaves the best one in the model at the end.

    With an `agent`, training starts from its weights. `stages` then holds the outcome, which is
    also written to the folder `out`, if there is one.
    """

    model: TD3

    def __init__(
        self,
        agent: Agent | None = None,
        out: Path | None = None,
        score_every: int = 10_000,
        about: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__()
        self.agent, self.out, self.about = agent, out, about
        self.score_every = whole("score_every", score_every, 1, MAX_TIMESTEPS)
        self.histories: list[History] = []
        self.stages: list[Stage] = []
        self.stop = False
        self._first_step, self._began = 0, 0.0

    @property
    def history(self) -> History:
        return self.histories[-1]

    @property
    def steps(self) -> int:
        """Since the current history began."""
        return self.model.num_timesteps - self._first_step

    def folder(self, index: int) -> Path | None:
        """Where a history's files go."""
        return self.out

    def progress(self) -> tuple[int, int, str]:
        return self.steps, self.model._total_timesteps, self.history.note()

    def _init_callback(self) -> None:
        end_before_the_zoo_saves(self)

    def _present_agent(self) -> Agent:
        return agent_from_model(self.model)

    def _on_training_start(self) -> None:
        if not self.histories:
            self._open(self.agent, carried=self.agent is not None)

    def _refill_steps(self) -> int:
        return REFILL_STEPS

    def _open(self, agent: Agent | None, carried: bool, finalists: int = 1) -> None:
        """Begin a history, with a `carried` actor or a new one."""
        model = self.model
        self.histories.append(History(self.about, finalists=finalists))
        self._first_step, self._began = model.num_timesteps, time.perf_counter()
        agent_from_model(model)  # refuses, before any training, what an agent cannot hold
        if carried:
            self._carry(agent)

    def _carry(self, agent: Agent | None) -> None:
        """The actor, or the agent's, first fills an empty buffer, with no updates."""
        model, history = self.model, self.history
        assert model.replay_buffer is not None
        if agent is not None:
            load_weights(model, agent)
        self._score_if_new()
        model.learning_starts = 0
        model.replay_buffer.reset()
        collector = ConvertCallback(lambda step, _: self._count(step))
        collector.init_callback(model)
        refill = TrainFreq(-(-self._refill_steps() // model.n_envs), TrainFrequencyUnit.STEP)
        model.collect_rollouts(
            self.training_env, collector, refill, model.replay_buffer, model.action_noise
        )
        if agent is not None and not agent.critics:
            fit_critics(model, CRITIC_UPDATES)
            assert history.best is not None  # this very actor, which may stay the best
            history.best = replace(history.best, critics=agent_from_model(model).critics)

    def count_episodes(self, step: Mapping[str, Any]) -> None:
        for j in step["dones"].nonzero()[0]:
            self.history.count(bool(step["infos"][j]["is_success"]))

    def _on_step(self) -> bool:
        return not self.stop and self._count(self.locals)

    def _count(self, step: Mapping[str, Any]) -> bool:
        self.count_episodes(step)
        return True

    def _on_rollout_start(self) -> None:
        scored = self.history.curve[-1]["timesteps"] if self.history.curve else 0
        if not self.stop and self.steps // self.score_every > scored // self.score_every:
            self._score()

    def _score(self) -> Score:
        seconds = time.perf_counter() - self._began
        score = self.history.score(self._present_agent(), self.steps, seconds)
        for name, value in score.summary().items():
            if value is not None:
                self.logger.record(f"score/{name}", value)
        return score

    def _score_if_new(self) -> None:
        if not self.history.curve or self.history.curve[-1]["timesteps"] < self.steps:
            self._score()

    def _close(self, ending: str) -> None:
        self._score_if_new()
        folder = self.folder(len(self.histories) - 1)
        if ending != "stopped":  # whoever stops a run does not want to wait
            self.history.run_off()
        assert self.history.best is not None
        load_weights(self.model, self.history.best)
        if folder is not None:
            with atomic(folder / "model.zip") as partial:
                self.model.save(partial)
        # Last, since its result marks the folder as done.
        self.stages.append(self.history.close(ending, folder))

    def _on_training_end(self) -> None:
        if self.histories and self.history.ending is None:  # the zoo calls this twice
            spent = self.model.num_timesteps >= self.model._total_timesteps
            self._close("budget" if spent else "stopped")

    def pack(self) -> tuple[dict[str, Any], Arrays]:
        packed = [history.pack(f"record{i}.") for i, history in enumerate(self.histories)]
        state = {
            "records": [header for header, _ in packed],
            "first_step": self._first_step,
            "seconds": time.perf_counter() - self._began,
        }
        return state, {key: value for _, arrays in packed for key, value in arrays.items()}

    def restore(self, state: Mapping[str, Any], arrays: Arrays) -> None:
        """Take up where `pack` was called. Call it before training starts."""
        headers = enumerate(state["records"])
        self.histories = [History.unpack(header, arrays, f"record{i}.") for i, header in headers]
        self.stages = [
            x.close(x.ending, self.folder(i)) for i, x in enumerate(self.histories) if x.ending
        ]
        self._first_step, self._began = state["first_step"], time.perf_counter() - state["seconds"]
