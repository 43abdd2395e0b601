"""The outcome of training on one chain."""

import csv
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gym_bistable.common.errors import InputError
from gym_bistable.control import agent_file
from gym_bistable.control.agent import Agent
from gym_bistable.control.score import Score
from gym_bistable.files.text import read_json, read_text
from gym_bistable.physics.chain import Chain
from gym_bistable.training.runs.scoring import final_score

FORMAT = 1
RESULT_FILE = "result.json"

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

    Attributes:
        agent: The best agent. It is None only where `TransferCallback` trained a model that no
            `Agent` can represent, such as SAC.
        score: The best policy's score on every transition, or on 4,096 if there are more.
        curve: One row for each scoring, with the columns of `curve.csv`.
        learning_time: The episodes until 80 of the last 100 succeeded, or None if they never did.
        ending: "mastered", "budget" or "stopped".
        path: The agent's file, if one was written.
    """

    agent: Agent | Any  # `Any` stands for None, so that callers of `train` need no check
    score: Score
    curve: list[dict[str, Any]]
    learning_time: int | None
    ending: str
    path: Path | None = None
    _chain: Chain | None = field(default=None, kw_only=True)

    @property
    def chain(self) -> Chain:
        """The chain on which the policy was scored."""
        chain = self.agent.chain if self.agent else self._chain
        assert chain is not None
        return chain

    @property
    def eta(self) -> float:
        """The chain's damping (kg/s)."""
        return self.chain.eta

    @property
    def timesteps(self) -> int:
        """The environment steps that the stage took."""
        return int(self.curve[-1]["timesteps"])

    @property
    def seconds(self) -> float:
        """The wall-clock time that the stage took."""
        return float(self.curve[-1]["seconds"])

    def __repr__(self) -> str:
        spent = f"{self.timesteps:,} training steps in {self.seconds:.0f} s"
        return f"{self.score}, after {spent}"

    @classmethod
    def load(cls, folder: Path) -> "Stage":
        """Read the stage in a finished run's or rung's folder, and score its agent again.

        Args:
            folder: The folder with `agent.npz`, `result.json` and `curve.csv`.

        Raises:
            InputError: If the folder has no agent, or one of its files is missing or damaged.
        """
        path = folder / agent_file.AGENT_FILE
        agent = agent_file.load_agent_file(path)
        result = read_json(folder / RESULT_FILE, FORMAT)
        try:
            rows = csv.DictReader(read_text(folder / "curve.csv", 100).splitlines())
            curve = [{key: json.loads(row[key] or "null") for key in CURVE} for row in rows]
            learning_time = result["learning_time"]
            ending = result["ending"]
        except (json.JSONDecodeError, KeyError) as error:
            raise InputError(f"the run in {folder} is damaged: {error!r}") from None
        return cls(agent, final_score(agent), curve, learning_time, ending, path)

    def first(self, column: str) -> dict[str, Any] | None:
        """Find when training first succeeded on every transition.

        Args:
            column: What counts as success: "solved" or "held".

        Returns:
            The first such row of `curve`, or None if there is none.
        """
        return next((row for row in self.curve if row[column] == row["total"]), None)

    def summary(self) -> dict[str, Any]:
        """Return the figures of `result.json`."""
        mastered = self.first("held") or {}
        return {
            "eta": self.eta,
            "agent": str(self.path) if self.path else None,
            "timesteps": self.timesteps,
            "seconds": self.seconds,
            "learning_time": self.learning_time,
            "ending": self.ending,
            "mastered_timesteps": mastered.get("timesteps"),
            "mastered_seconds": mastered.get("seconds"),
            **self.score.summary(),
        }

    def to_dict(self) -> dict[str, Any]:
        """Return `summary`, and the protocol of every transition."""
        return {**self.summary(), **self.score.to_dict()}
