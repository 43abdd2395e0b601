"""A training run's folder, which stores the `Job` that was asked for and the latest checkpoint."""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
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
_MAX_CHECKPOINT_MEGABYTES = 100_000


class LadderSettings(TypedDict):
    """The arguments of `TransferCallback` that a job of `transfer` stores."""

    etas: list[float]
    budget: int
    min_steps: int


@dataclass(frozen=True)
class Job:
    """Everything that decides the result of a training run.

    Attributes:
        method: "td3", "gradient", or `PIPELINE`.
        env_id: The id of the environment to train on.
        settings: That environment's settings, which include the chain.
        recipe: The hyperparameters, as in one entry of an rl-zoo3 file.
        seed: The seed of every random draw.
        start: The agent to begin from, or None for new networks.
        ladder: The dampings and budgets of `transfer`, or None for `train`.
        tensorboard: Whether to write TensorBoard logs.
        command: The command line that started the run, for the record.
        pipeline_settings: The fields of a `Pipeline`, or None for another method.
    """

    method: str
    env_id: str
    settings: Settings
    recipe: Recipe
    seed: int
    start: Agent | None = None
    ladder: LadderSettings | None = None
    tensorboard: bool = False
    command: str | None = None
    pipeline_settings: Mapping[str, Any] | None = None

    @property
    def format(self) -> int:
        """The oldest version of our files that can hold this job."""
        if self.pipeline_settings:
            return max(PIPELINE_FORMAT, self.settings.format)
        return self.settings.format

    @property
    def about(self) -> dict[str, object]:
        """The record of this job that the trained agent keeps in `Agent.about`."""
        about: dict[str, object] = {
            "method": self.method,
            "command": self.command,
            "seed": self.seed,
            "reward": str(self.settings.reward),
        }
        if self.start is not None:
            about["start"] = dict(self.start.about)
        return about


def _newest(paths: Iterable[Path]) -> Path | None:
    """Return the file that was changed last, or None if there is none."""
    by_age = sorted(paths, key=lambda path: path.stat().st_mtime)
    return by_age[-1] if by_age else None


class RunFolder(OutputFolder):
    """The folder of one run of `train` or `transfer`.

    Attributes:
        settings: The path of the stored `Job`.
        checkpoint: The path of the checkpoint, which exists only while the run is unfinished.
    """

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.settings = self.path / SETTINGS
        self.checkpoint = self.path / "checkpoint.npz"
        self._start_agent = self.path / "start.npz"
        self._last_saved = time.monotonic()

    @classmethod
    def to_resume(cls, path: PathLike | None, kind: str) -> "RunFolder":
        """Open the run in `path`, or by default the latest "train" or "transfer" under `runs/`."""
        if path is None:
            latest = _newest(RUNS.glob(f"{kind}-*/{SETTINGS}"))
            path = latest.parent if latest else RUNS
        folder = cls(path)
        if not folder.settings.exists():
            raise InputError(f"there is no run to resume in {path}")
        return folder

    def save_job(self, job: Job) -> None:
        """Store the job, with a copy of its starting agent."""
        if job.start is not None:
            save_agent(job.start, self._start_agent)
        stored = {field.name: getattr(job, field.name) for field in fields(job)}
        stored["settings"] = job.settings.stored_keywords()
        stored["start"] = job.start is not None
        stored[PIPELINE] = stored.pop("pipeline_settings")
        write_json(self.settings, {"format": job.format, **stored, "versions": versions()})

    def discard_job(self) -> None:
        """Undo `save_job`, so that a job that could not start leaves the folder free."""
        self.settings.unlink()
        self._start_agent.unlink(missing_ok=True)

    def load_job(self) -> Job:
        """Read the job that `save_job` stored."""
        stored = read_json(self.settings, NEWEST_FORMAT)
        try:
            stored["settings"] = Settings.from_keywords(**stored["settings"])
            stored["start"] = load_agent_file(self._start_agent) if stored["start"] else None
            stored["pipeline_settings"] = stored.get(PIPELINE)  # older files lack it
            return Job(**{field.name: stored[field.name] for field in fields(Job)})
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.settings} is damaged: {error!r}") from None

    def checkpoint_due(self) -> bool:
        """Return whether it is time to save another checkpoint."""
        return time.monotonic() - self._last_saved >= CHECKPOINT_SECONDS

    def save_checkpoint(self, state: dict[str, Any], arrays: Arrays) -> None:
        """Replace the checkpoint by this JSON `state` and these named `arrays`."""
        save_archive(self.checkpoint, {"kind": "checkpoint", "format": FORMAT, **state}, arrays)
        self._last_saved = time.monotonic()

    def load_checkpoint(self) -> tuple[dict[str, Any], Arrays] | None:
        """Return the state and the arrays that were saved last, or None if there are none."""
        if not self.checkpoint.exists():
            return None
        # The version is checked apart, so that nobody is told to delete a newer release's file.
        any_version = sys.maxsize
        with self.reading_checkpoint():
            state, arrays = load_archive(
                self.checkpoint, "checkpoint", any_version, _MAX_CHECKPOINT_MEGABYTES
            )
        check_format(self.checkpoint, state, NEWEST_FORMAT)
        return state, arrays

    @contextmanager
    def reading_checkpoint(self) -> Iterator[None]:
        """Turn any error in restoring a checkpoint into an `InputError` that says how to go on."""
        try:
            yield
        except (LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            cause = " ".join(str(error).split())
            if not isinstance(error, InputError):
                cause = f"{self.checkpoint} is damaged: {type(error).__name__}: {cause[:200]}"
            advice = "Delete it, and --resume runs the same job from its start"
            if best := _newest(self.path.glob(f"**/{AGENT_FILE}")):
                advice += f"; or go on from the best agent so far with `train --from {best}`"
            raise InputError(f"{cause}\n{advice}.") from None
