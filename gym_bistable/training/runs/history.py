"""What is known of training on one chain: its learning curve and its best agent so far."""

import csv
import dataclasses
import json
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gym_bistable.common.errors import InputError
from gym_bistable.control import agent_file
from gym_bistable.control.agent import Agent
from gym_bistable.control.score import Score
from gym_bistable.files.npz import Arrays, under
from gym_bistable.files.text import read_json, read_text, write_csv, write_json
from gym_bistable.physics.family import Family
from gym_bistable.physics.statics.scored import transitions_of

FORMAT = 1
WINDOW = 100  # episodes in the success rate
LEARNED = 0.8  # the success rate that defines the learning time
SCORED_WHILE_TRAINING = 256  # transitions, where the chain has more
SCORED_AT_THE_END = 4096
_MEMBERS = 16

CURVE = (
    "timesteps",
    "seconds",
    "episodes",
    "success_rate",
    "solved",
    "held",
    "total",
    "mean_steps",
)


@dataclass(frozen=True, repr=False)
class Stage:
    """The outcome of training on one chain.

    `learning_time` is in episodes, and None if the success rate never reached 0.8. `ending` is
    "mastered", "budget" or "stopped". `path` is the agent's file, if one was written.
    """

    agent: Agent
    score: Score
    curve: list[dict[str, Any]]
    learning_time: int | None
    ending: str
    path: Path | None = None

    @property
    def eta(self) -> float:
        return self.agent.chain.eta

    @property
    def timesteps(self) -> int:
        return int(self.curve[-1]["timesteps"])

    @property
    def seconds(self) -> float:
        return float(self.curve[-1]["seconds"])

    def __repr__(self) -> str:
        spent = f"{self.timesteps:,} training steps in {self.seconds:.0f} s"
        return f"{self.score}, after {spent}"

    @classmethod
    def load(cls, folder: Path) -> "Stage":
        """What `History.close` wrote, scored again."""
        path = folder / agent_file.AGENT_FILE
        agent = agent_file.load_agent_file(path)
        result = read_json(folder / "result.json", FORMAT)
        try:
            rows = csv.DictReader(read_text(folder / "curve.csv", 100).splitlines())
            curve = [{key: json.loads(row[key] or "null") for key in CURVE} for row in rows]
            outcome = result["learning_time"], result["ending"]
        except (json.JSONDecodeError, KeyError) as error:
            raise InputError(f"the run in {folder} is damaged: {error!r}") from None
        return cls(agent, final_score(agent), curve, *outcome, path)

    def first(self, column: str) -> dict[str, Any] | None:
        """The first row of the curve in which every transition was "solved", or "held"."""
        return next((row for row in self.curve if row[column] == row["total"]), None)

    def summary(self) -> dict[str, Any]:
        mastered = self.first("held") or {}
        return {
            "eta": self.eta,
            "agent": self.path and str(self.path),
            **{
                key: getattr(self, key)
                for key in ("timesteps", "seconds", "learning_time", "ending")
            },
            "mastered_timesteps": mastered.get("timesteps"),
            "mastered_seconds": mastered.get("seconds"),
            **self.score.summary(),
        }

    def to_dict(self) -> dict[str, Any]:
        return {**self.summary(), **self.score.to_dict()}


class History:
    """Counts episodes, scores agents, and keeps the best: most held, then fewest steps."""

    def __init__(
        self,
        about: Mapping[str, object] | None = None,
        sample: int = SCORED_WHILE_TRAINING,
        finalists: int = 1,
    ) -> None:
        self.finalists = finalists
        self.runners_up: list[tuple[Agent, Score]] = []
        self._final: Score | None = None
        self.about, self.sample = dict(about or {}), sample
        self.curve: list[dict[str, Any]] = []
        self.episodes = 0
        self.recent: deque[bool] = deque(maxlen=WINDOW)
        self.learning_time: int | None = None
        self.ending: str | None = None
        self.best: Agent | None = None
        self.best_score: Score | None = None

    def count(self, success: bool) -> None:
        """Note the end of a training episode."""
        self.episodes += 1
        self.recent.append(success)
        if self.learning_time is None and self.success_rate >= LEARNED:
            self.learning_time = self.episodes

    @property
    def success_rate(self) -> float:
        """Episodes not yet run count as failures."""
        return sum(self.recent) / WINDOW

    @property
    def mastered(self) -> bool:
        return self.best_score is not None and self.best_score.complete

    def score(self, agent: Agent, timesteps: int, seconds: float) -> Score:
        score = score_while_training(agent, self.sample)
        about = {**self.about, "timesteps": timesteps}
        ranking = [(self.best, self.best_score)] if self.best and self.best_score else []
        ranking += [*self.runners_up, (dataclasses.replace(agent, about=about), score)]
        ranking.sort(key=lambda entry: entry[1].rank, reverse=True)
        (self.best, self.best_score), *self.runners_up = ranking[: self.finalists]
        self._final = None
        row = (timesteps, round(seconds, 2), self.episodes, self.success_rate)
        self.curve.append(dict(zip(CURVE, (*row, *score.summary().values()), strict=True)))
        return score

    def run_off(self) -> None:
        """Choose the best among the finalists on the large sample, if that tells them apart."""
        assert self.best is not None
        assert self.best_score is not None
        self._final = final_score(self.best)
        if self._final.total > self.best_score.total:
            for agent, score in self.runners_up:
                final = final_score(agent)
                if final.rank > self._final.rank:
                    self.best, self.best_score, self._final = agent, score, final
        self.runners_up = []

    def note(self) -> str:
        """The latest score and the best, in a few words."""
        if self.best_score is None:
            return "starting"
        return f"now {self.curve[-1]['held']} held; best {self.best_score}"

    def save(self, folder: Path) -> None:
        if self.best is not None:
            agent_file.save_agent(self.best, folder / agent_file.AGENT_FILE)
            write_csv(folder / "curve.csv", CURVE, (row.values() for row in self.curve))

    def close(self, ending: str, folder: Path | None) -> Stage:
        """The final score. A `folder` receives the agent, the curve, its picture and the result."""
        assert self.best is not None
        self.ending, score = ending, self._final or final_score(self.best)
        path = folder and folder / agent_file.AGENT_FILE
        stage = Stage(self.best, score, self.curve, self.learning_time, ending, path)
        if folder is not None:
            from gym_bistable.plots.learning import plot_learning
            from gym_bistable.plots.style import save

            self.save(folder)
            save(plot_learning(self.curve, stage.agent.chain), folder / "curve.png")
            write_json(folder / "result.json", {"format": FORMAT, **stage.summary()})
        return stage

    def pack(self, prefix: str) -> tuple[dict[str, Any], Arrays]:
        """The history as JSON, and as arrays whose names begin with `prefix`."""
        keys = ("about", "sample", "curve", "episodes", "learning_time", "ending")
        header, arrays = agent_file.pack(self.best) if self.best else (None, {})
        state = {**{key: getattr(self, key) for key in keys}, "recent": list(self.recent)}
        if self.finalists > 1:
            state |= {"finalists": self.finalists, "runners_up": []}
        for i, (agent, _) in enumerate(self.runners_up):
            own_header, own_arrays = agent_file.pack(agent)
            state["runners_up"].append(own_header)
            arrays |= {f"runner_up{i}.{key}": value for key, value in own_arrays.items()}
        return {**state, "best": header}, {prefix + key: value for key, value in arrays.items()}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], arrays: Arrays, prefix: str) -> "History":
        history = cls(state["about"], state.get("sample", SCORED_WHILE_TRAINING))
        history.curve, history.episodes = state["curve"], state["episodes"]
        history.learning_time, history.ending = state["learning_time"], state["ending"]
        history.recent.extend(state["recent"])
        if state["best"]:
            history.best = agent_file.unpack(state["best"], under(prefix, arrays))
            history.best_score = score_while_training(history.best, history.sample)
        history.finalists = state.get("finalists", 1)
        for i, header in enumerate(state.get("runners_up", ())):
            agent = agent_file.unpack(header, under(f"{prefix}runner_up{i}.", arrays))
            history.runners_up.append((agent, score_while_training(agent, history.sample)))
        return history


def score_while_training(agent: Agent, sample: int = SCORED_WHILE_TRAINING) -> Score:
    """An agent for a family shares the `sample` among a few fixed members."""
    if not agent.vary:
        return Score(agent.write_all(transitions_of(agent.chain, sample)))
    members = enumerate(Family(agent.chain, agent.vary).sample(_MEMBERS, seed=0))
    own = (agent.on(x).write_all(transitions_of(x, sample // _MEMBERS, seed=i)) for i, x in members)
    return Score([protocol for protocols in own for protocol in protocols])


def final_score(agent: Agent) -> Score:
    if agent.vary:
        return score_while_training(agent, SCORED_AT_THE_END)
    return Score(agent.write_all(transitions_of(agent.chain, SCORED_AT_THE_END, seed=1)))
