"""What is known of training on one chain: its learning curve and its best policy so far."""

import copy
import dataclasses
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gym_bistable.common.errors import InputError
from gym_bistable.control import agent_file
from gym_bistable.control.agent import Agent
from gym_bistable.control.score import Score
from gym_bistable.files.npz import Arrays, under
from gym_bistable.files.text import write_csv, write_json
from gym_bistable.training.runs.scoring import (
    SCORED_WHILE_TRAINING,
    Writer,
    final_score,
    score_while_training,
)
from gym_bistable.training.runs.stage import CURVE, FORMAT, RESULT_FILE
from gym_bistable.training.runs.stage import Stage as Stage

Snapshot = Any  # an SB3 model's weights, which the history only keeps for its caller

WINDOW = 100  # episodes in the success rate
LEARNED = 0.8  # the success rate that defines the learning time


@dataclass(frozen=True)
class Candidate:
    """A policy with its score while training, and with its model's state if that is at hand."""

    writer: Writer
    score: Score
    snapshot: Snapshot | None = None

    @property
    def agent(self) -> Agent | None:
        """The policy, if it is an `Agent`."""
        return self.writer if isinstance(self.writer, Agent) else None


class History:
    """Counts episodes, scores policies, and keeps the best: most held, then fewest steps.

    Args:
        about: What each agent records about its making.
        sample: The most transitions in a scoring.
        finalists: How many of the best policies are kept for `run_off`.
    """

    def __init__(
        self,
        about: Mapping[str, object] | None = None,
        sample: int = SCORED_WHILE_TRAINING,
        finalists: int = 1,
    ) -> None:
        self.about = dict(about or {})
        self.sample = sample
        self.finalists = finalists
        self.curve: list[dict[str, Any]] = []
        self.episodes = 0
        self.recent: deque[bool] = deque(maxlen=WINDOW)
        self.learning_time: int | None = None
        self.ending: str | None = None
        self.ranking: list[Candidate] = []  # the best first
        self._run_off_score: Score | None = None

    @property
    def best(self) -> Agent | None:
        """The best policy so far, if it is an `Agent`."""
        return self.ranking[0].agent if self.ranking else None

    @property
    def best_score(self) -> Score | None:
        """The score that the best policy had while training."""
        return self.ranking[0].score if self.ranking else None

    @property
    def success_rate(self) -> float:
        """The share of the last `WINDOW` episodes that succeeded, even before that many ran."""
        return sum(self.recent) / WINDOW

    @property
    def mastered(self) -> bool:
        """Whether some policy has held every transition on which it was scored."""
        return self.best_score is not None and self.best_score.complete

    @property
    def last_scored(self) -> int | None:
        """The step of the latest scoring."""
        return self.curve[-1]["timesteps"] if self.curve else None

    def count(self, success: bool) -> None:
        """Note the end of a training episode."""
        self.episodes += 1
        self.recent.append(success)
        if self.learning_time is None and self.success_rate >= LEARNED:
            self.learning_time = self.episodes

    def score(
        self, writer: Writer, timesteps: int, seconds: float, snapshot: Snapshot | None = None
    ) -> Score:
        """Score a policy, add a row to the curve, and keep the policy if it is among the best."""
        score = score_while_training(writer, self.sample)
        if isinstance(writer, Agent):
            writer = dataclasses.replace(writer, about={**self.about, "timesteps": timesteps})
        candidates = [*self.ranking, Candidate(writer, score, snapshot)]
        candidates.sort(key=lambda candidate: candidate.score.rank, reverse=True)
        self.ranking = candidates[: self.finalists]
        self._run_off_score = None
        row = {
            "timesteps": timesteps,
            "seconds": round(seconds, 2),
            "episodes": self.episodes,
            "success_rate": self.success_rate,
        }
        self.curve.append(row | score.summary())
        return score

    def run_off(self) -> None:
        """Score the finalists on the large sample, if there is one, and keep the winner alone."""
        leader, *others = self.ranking
        self.ranking = [leader]  # at once, so that Ctrl-C does not make the run-off begin again
        self._run_off_score = final_score(leader.writer)
        if self._run_off_score.total == leader.score.total:
            return
        for candidate in others:
            score = final_score(candidate.writer)
            if score.rank > self._run_off_score.rank:
                self.ranking = [candidate]
                self._run_off_score = score

    def note(self) -> str:
        """Return the latest score and the best, in a few words."""
        if self.best_score is None:
            return "starting"
        return f"now {self.curve[-1]['held']} held; best {self.best_score}"

    def copy(self) -> "History":
        """Return a history that stays as this one is at present."""
        twin = copy.copy(self)
        twin.curve = list(self.curve)
        twin.recent = self.recent.copy()
        twin.ranking = list(self.ranking)
        return twin

    def save(self, folder: Path) -> None:
        """Write the best agent and the curve so far."""
        if self.best is not None:
            with _warn_if_unwritable():
                agent_file.save_agent(self.best, folder / agent_file.AGENT_FILE)
            self._save_curve(folder)

    def _save_curve(self, folder: Path) -> None:
        with _warn_if_unwritable():
            write_csv(folder / "curve.csv", CURVE, (row.values() for row in self.curve))

    def close(self, ending: str, folder: Path | None) -> Stage:
        """Return the outcome. A `folder` gets the agent, the curve, its picture and the result."""
        self.ending = ending
        writer = self.ranking[0].writer
        stage = Stage(
            agent=self.best,
            score=self._run_off_score or final_score(writer),
            curve=self.curve,
            learning_time=self.learning_time,
            ending=ending,
            path=folder / agent_file.AGENT_FILE if folder and self.best else None,
            _chain=writer.chain,
        )
        if folder is not None:
            self._save_stage(stage, folder)
        return stage

    def _save_stage(self, stage: Stage, folder: Path) -> None:
        from gym_bistable.plots.learning import plot_learning
        from gym_bistable.plots.style import save

        if stage.agent and stage.path:
            agent_file.save_agent(stage.agent, stage.path)
        self._save_curve(folder)
        with _warn_if_unwritable():
            save(plot_learning(self.curve, stage.chain), folder / "curve.png")
        # Last, since it marks the folder as done.
        write_json(folder / RESULT_FILE, {"format": FORMAT, **stage.summary()})

    def pack(self, prefix: str) -> tuple[dict[str, Any], Arrays]:
        """Return the history as JSON, and as arrays whose names begin with `prefix`."""
        keys = ("about", "sample", "curve", "episodes", "learning_time", "ending")
        state = {key: getattr(self, key) for key in keys}
        state["recent"] = list(self.recent)
        headers = []
        arrays: dict[str, Any] = {}
        for place, candidate in enumerate(self.ranking):
            if candidate.agent is None:
                raise InputError("a checkpoint stores Agents, and none can be made of this model")
            header, weights = agent_file.pack(candidate.agent)
            headers.append(header)
            arrays |= {_prefix_of(place, prefix) + key: value for key, value in weights.items()}
        state["best"] = headers[0] if headers else None
        if self.finalists > 1:
            state["finalists"] = self.finalists
            state["runners_up"] = headers[1:]
        return state, arrays

    @classmethod
    def unpack(cls, state: Mapping[str, Any], arrays: Arrays, prefix: str) -> "History":
        """Rebuild a history from what `pack` returned."""
        history = cls(
            about=state["about"],
            sample=state.get("sample", SCORED_WHILE_TRAINING),
            finalists=state.get("finalists", 1),
        )
        history.curve = state["curve"]
        history.episodes = state["episodes"]
        history.learning_time = state["learning_time"]
        history.ending = state["ending"]
        history.recent.extend(state["recent"])
        headers = [state["best"], *state.get("runners_up", ())] if state["best"] else []
        for place, header in enumerate(headers):
            agent = agent_file.unpack(header, under(_prefix_of(place, prefix), arrays))
            history.ranking.append(Candidate(agent, score_while_training(agent, history.sample)))
        return history


def _prefix_of(place: int, prefix: str) -> str:
    """Return how the names of a finalist's arrays begin."""
    return f"{prefix}runner_up{place - 1}." if place else prefix


@contextmanager
def _warn_if_unwritable() -> Iterator[None]:
    """Let training go on where a file cannot be replaced, as while a spreadsheet shows it."""
    try:
        yield
    except InputError as error:
        advice = "Training goes on: close any program that has the file open."
        warnings.warn(f"{error}. {advice}", stacklevel=3)
