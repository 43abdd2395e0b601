"""A run's folder: what was asked for, and how far it has come."""

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from gym_bistable.common.errors import InputError
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import AGENT_FILE, load_agent_file, save_agent
from gym_bistable.envs.settings import Settings
from gym_bistable.files.folder import RUNS, SETTINGS, OutputFolder, versions
from gym_bistable.files.npz import Arrays, load_archive, save_archive
from gym_bistable.files.text import PathLike, check_format, read_json, write_json
from gym_bistable.training.recipes import Recipe

FORMAT = 1
PIPELINE_FORMAT = 3  # the oldest that can hold the settings and the checkpoint of a pipeline
NEWEST_FORMAT = 4
CHECKPOINT_SECONDS = 10.0
PIPELINE = "route"  # the name under which runs and agents store the method "pipeline"


class Ladder(TypedDict):
    """`TransferCallback`'s arguments."""

    etas: list[float]
    budget: int
    min_steps: int


@dataclass(frozen=True)
class Job:
    """All that decides a run's result."""

    method: str
    env_id: str
    settings: Settings
    recipe: Recipe
    seed: int
    start: Agent | None = None
    ladder: Ladder | None = None
    tensorboard: bool = False
    command: str | None = None
    route: Mapping[str, Any] | None = None  # the settings of a pipeline, under their stored name

    @property
    def format(self) -> int:
        """The oldest version of our files that can hold this job."""
        if self.route:
            return max(PIPELINE_FORMAT, self.settings.format)
        return self.settings.format

    @property
    def about(self) -> dict[str, object]:
        """For the agent file."""
        origin = {"start": dict(self.start.about)} if self.start else {}
        return {"method": self.method, "command": self.command, "seed": self.seed, **origin}


class RunFolder(OutputFolder):
    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.settings = self.path / SETTINGS
        self.checkpoint = self.path / "checkpoint.npz"
        self._saved = time.monotonic()

    @classmethod
    def to_resume(cls, path: PathLike | None, kind: str) -> "RunFolder":
        """That folder, or the latest run of that kind under `runs/`."""
        if path is None:
            started = sorted(RUNS.glob(f"{kind}-*/{SETTINGS}"), key=lambda x: x.stat().st_mtime)
            path = started[-1].parent if started else RUNS
        folder = cls(path)
        if not folder.settings.exists():
            raise InputError(f"there is no run to resume in {path}")
        return folder

    def save_job(self, job: Job) -> None:
        if job.start is not None:
            save_agent(job.start, self.path / "start.npz")
        stored = {field.name: getattr(job, field.name) for field in fields(job)}
        stored["settings"] = job.settings.stored_keywords()
        stored["start"] = job.start is not None
        write_json(self.settings, {"format": job.format, **stored, "versions": versions()})

    def discard_job(self) -> None:
        """Free the folder of a job that turned out not to start."""
        self.settings.unlink()
        (self.path / "start.npz").unlink(missing_ok=True)

    def load_job(self) -> Job:
        stored = read_json(self.settings, NEWEST_FORMAT)
        try:
            stored["settings"] = Settings.from_keywords(**stored["settings"])
            stored["start"] = load_agent_file(self.path / "start.npz") if stored["start"] else None
            stored["route"] = stored.get("route")
            return Job(**{field.name: stored[field.name] for field in fields(Job)})
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.settings} is damaged: {error!r}") from None

    def checkpoint_due(self) -> bool:
        return time.monotonic() - self._saved >= CHECKPOINT_SECONDS

    def save_checkpoint(self, state: dict[str, Any], arrays: Arrays) -> None:
        save_archive(self.checkpoint, {"kind": "checkpoint", "format": FORMAT, **state}, arrays)
        self._saved = time.monotonic()

    def load_checkpoint(self) -> tuple[dict[str, Any], Arrays] | None:
        if not self.checkpoint.exists():
            return None
        with self.reading_checkpoint():
            state, arrays = load_archive(self.checkpoint, "checkpoint", sys.maxsize, 100_000)
        check_format(self.checkpoint, state, NEWEST_FORMAT)  # a newer one is not damaged
        return state, arrays

    @contextmanager
    def reading_checkpoint(self) -> Iterator[None]:
        """Turns whatever goes wrong in taking up a checkpoint into advice."""
        try:
            yield
        except (LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            cause = " ".join(str(error).split())
            if not isinstance(error, InputError):
                cause = f"{self.checkpoint} is damaged: {type(error).__name__}: {cause[:200]}"
            advice = "Delete it, and --resume runs the same job from its start"
            if best := sorted(self.path.glob(f"**/{AGENT_FILE}"), key=lambda x: x.stat().st_mtime):
                advice += f"; or go on from the best agent so far with `train --from {best[-1]}`"
            raise InputError(f"{cause}\n{advice}.") from None
