"""The callback that scores a model while it learns, and keeps its best state."""

import dataclasses
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from gym_bistable.common.errors import InputError, NoAgentError, whole
from gym_bistable.control.agent import Agent
from gym_bistable.control.score import Score
from gym_bistable.envs.settings import representative_chain
from gym_bistable.files.npz import Arrays
from gym_bistable.files.text import atomic
from gym_bistable.physics.chain import Chain
from gym_bistable.policies.normalisation import STATISTICS
from gym_bistable.training.recipes import MAX_TIMESTEPS
from gym_bistable.training.runs.history import Candidate, History
from gym_bistable.training.runs.scoring import Writer
from gym_bistable.training.runs.stage import Stage
from gym_bistable.training.sb3.callback_tree import end_before_the_zoo_saves
from gym_bistable.training.sb3.env_chains import settings_of
from gym_bistable.training.sb3.model_transfer import refill_buffer
from gym_bistable.training.sb3.scoring.snapshot import Snapshot, SnapshotWriter, reset_targets
from gym_bistable.training.sb3.weights import agent_from_model, fit_critics, load_weights

SCORE_EVERY = 10_000  # steps, by default
REFILL_STEPS = 8000
CRITIC_UPDATES = 3000  # for an agent that brings no critics
FOR_THE_ZOO = "these hyperparameters run a ladder or the pipeline: give them to rl_zoo3.train"


class _Pause(NamedTuple):
    """How things stood when `learn` ended in the middle of a stage, so that it can go on."""

    history: History
    seconds: float
    latest: Snapshot  # the model as training left it
    best: Snapshot  # and as the callback then left it


class ScoreCallback(BaseCallback):
    """Scores the policy while it learns, and leaves the best one in the model at the end.

    Another `learn` of the same model goes on where the last one ended. Another model begins anew.

    Args:
        agent: An agent whose weights start the training. The model must then be TD3 or DDPG.
        out: A folder for the best model, its agent, the learning curve and the result.
        score_every: The steps between two scorings.
        about: What the agent's file records about its making.

    Attributes:
        stages: The outcome of each finished stage.
        histories: The learning curve and the best policy of each stage, the present one included.
        stop: Whether training is to end at its next step.
    """

    def __init__(
        self,
        agent: Agent | None = None,
        out: Path | None = None,
        score_every: int = SCORE_EVERY,
        about: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__()
        self.agent = agent
        self.out = out
        self.about = about
        self.score_every = whole("score_every", score_every, 1, MAX_TIMESTEPS)
        self._last_model: BaseAlgorithm | None = None
        self._forget_stages()

    def _forget_stages(self) -> None:
        self.histories: list[History] = []
        self.stages: list[Stage] = []
        self.stop = False
        self._first_step = 0
        self._began = 0.0
        self._pause: _Pause | None = None

    @property
    def history(self) -> History:
        """The history of the present stage."""
        return self.histories[-1]

    @property
    def steps(self) -> int:
        """The steps since the present stage began."""
        return self.model.num_timesteps - self._first_step

    def folder(self, index: int) -> Path | None:
        """Return the folder for the files of the stage with this index, if there is one."""
        return None if self.out is None else Path(self.out)

    def progress(self) -> tuple[int, int, str]:
        """Return the work done, the work in all, and a few words for a progress bar."""
        return self.steps, self.model._total_timesteps, self.history.note()

    def _init_callback(self) -> None:
        end_before_the_zoo_saves(self)
        if self._last_model is self.model:
            self._go_on()
        elif self._last_model is not None:
            self._forget_stages()
        self._last_model = self.model

    def _go_on(self) -> None:
        """Take up the stage that the same model's last `learn` left unfinished."""
        if self.model.num_timesteps == 0:  # `learn` has reset the count
            self._first_step -= self.num_timesteps
        pause, self._pause = self._pause, None
        if pause is None:
            return
        self.stages.pop()
        self.histories[-1] = pause.history
        self._began = time.perf_counter() - pause.seconds
        if pause.best.is_current():  # or else the user has since given it other weights
            pause.latest.restore()

    def _on_training_start(self) -> None:
        if not self.histories:
            self._open(self.agent, is_trained=self.agent is not None)

    def _open(self, agent: Agent | None, is_trained: bool, finalists: int = 1) -> None:
        """Begin a stage. `is_trained` says that `agent`, or else the model, has learned before."""
        if agent is not None:
            self._load(agent)
        writer = self._present_writer(Snapshot(self.model))
        if isinstance(writer, SnapshotWriter):
            writer.check()
        self.histories.append(History(self.about, finalists=finalists))
        self._first_step = self.model.num_timesteps
        self._began = time.perf_counter()
        if is_trained:
            self._take_over(needs_critics=agent is not None and not agent.critics)

    def _load(self, agent: Agent) -> None:
        own = agent_from_model(self.model)  # refuses a model that would act otherwise
        if agent.observation != own.observation:
            raise InputError(
                f"the agent takes the {agent.observation!r} observation, and the environment "
                f"gives the {own.observation!r} one"
            )
        load_weights(cast(TD3, self.model), agent)

    def _take_over(self, needs_critics: bool) -> None:
        """Score a trained policy, and let it fill an empty replay buffer before any update."""
        self._score_if_new()
        if isinstance(self.model, OffPolicyAlgorithm):
            refill_buffer(self.model, self._refill_steps(), on_step=self._count)
        if needs_critics:
            fit_critics(cast(TD3, self.model), CRITIC_UPDATES)
            best = self.history.ranking[0]  # this very actor, which may stay the best
            assert best.agent is not None
            agent = dataclasses.replace(best.agent, critics=agent_from_model(self.model).critics)
            self.history.ranking[0] = Candidate(agent, best.score)

    def _refill_steps(self) -> int:
        """Return how many steps a trained policy adds to an empty buffer before any update."""
        return REFILL_STEPS

    def count_episodes(self, step: Mapping[str, Any]) -> None:
        """Count the episodes that a step ended, given SB3's local variables of that step."""
        for j in step["dones"].nonzero()[0]:
            # A wrapper that ends an episode may give an info of its own.
            self.history.count(bool(step["infos"][j].get("is_success")))

    def _on_step(self) -> bool:
        """Count the episodes that ended, or return False to make SB3 stop learning."""
        return not self.stop and self._count(self.locals)

    def _count(self, step: Mapping[str, Any]) -> bool:
        self.num_timesteps = self.model.num_timesteps
        self.count_episodes(step)
        return True

    def _on_rollout_start(self) -> None:
        last_scored = self.history.last_scored or 0
        is_due = self.steps // self.score_every > last_scored // self.score_every
        if is_due and not self.stop:
            self._score()

    def _scored_chain(self) -> Chain:
        return representative_chain(settings_of(self.training_env))

    def _present_agent(self) -> Agent:
        return agent_from_model(self.model).on(self._scored_chain())

    def _present_writer(self, snapshot: Snapshot) -> Writer:
        """Return the policy as an `Agent`, which is much quicker to score, if it can be one."""
        try:
            return self._present_agent()
        except NoAgentError:
            env = self.training_env
            return SnapshotWriter(snapshot, env, settings_of(env), self._scored_chain())

    def _score(self) -> Score:
        seconds = time.perf_counter() - self._began
        snapshot = Snapshot(self.model)
        score = self.history.score(self._present_writer(snapshot), self.steps, seconds, snapshot)
        for name, value in score.summary().items():
            if value is not None:
                self.logger.record(f"score/{name}", value)
        return score

    def _score_if_new(self) -> None:
        last_scored = self.history.last_scored
        if last_scored is None or last_scored < self.steps:
            self._score()

    def _restore_best(self, history: History) -> None:
        """Put the best policy of `history` into the model, and into its target networks."""
        best = history.ranking[0]
        if best.snapshot is not None:
            best.snapshot.restore()
            reset_targets(self.model)
        else:  # it comes from a checkpoint, or from the pipeline
            assert best.agent is not None
            load_weights(cast(TD3, self.model), best.agent)

    def _close(self, ending: str) -> None:
        """End the present stage with its best policy in the model, and write its files."""
        self._score_if_new()
        if ending != "stopped":  # whoever stops a run does not want to wait
            self.history.run_off()
        self._restore_best(self.history)
        folder = self.folder(len(self.histories) - 1)
        if folder is not None:
            self._save_model(folder)
        self.stages.append(self.history.close(ending, folder))

    def _save_model(self, folder: Path) -> None:
        with atomic(folder / "model.zip") as partial:
            self.model.save(partial)
        if normaliser := self.model.get_vec_normalize_env():
            with atomic(folder / STATISTICS) as partial:
                normaliser.save(str(partial))

    def _ending_with_learn(self) -> str:
        """Return how a stage ends if `learn` ends first."""
        is_spent = self.model.num_timesteps >= self.model._total_timesteps
        return "budget" if is_spent else "stopped"

    def _on_training_end(self) -> None:
        if not self.histories or self.history.ending is not None:  # the zoo calls this twice
            return
        history = self.history.copy()
        seconds = time.perf_counter() - self._began
        latest = Snapshot(self.model)
        self._close(self._ending_with_learn())
        self._pause = _Pause(history, seconds, latest, best=Snapshot(self.model))

    def pack(self) -> tuple[dict[str, Any], Arrays]:
        """Return the callback's state for a checkpoint, as JSON and as arrays.

        Raises:
            InputError: If no `Agent` can be made of the model.
        """
        records = []
        arrays: dict[str, Any] = {}
        for i, history in enumerate(self.histories):
            record, weights = history.pack(f"record{i}.")
            records.append(record)
            arrays.update(weights)
        seconds = time.perf_counter() - self._began
        return {"records": records, "first_step": self._first_step, "seconds": seconds}, arrays

    def restore(self, state: Mapping[str, Any], arrays: Arrays) -> None:
        """Go on from the `state` and `arrays` that `pack` returned. Call it before `learn`."""
        self._last_model = None
        self._pause = None
        self.histories = []
        self.stages = []
        for i, record in enumerate(state["records"]):
            history = History.unpack(record, arrays, f"record{i}.")
            self.histories.append(history)
            if history.ending:
                self.stages.append(history.close(history.ending, self.folder(i)))
        self._first_step = state["first_step"]
        self._began = time.perf_counter() - state["seconds"]
