"""A folder for a long job's results: one process at a time, and never another job's."""

import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from gym_bistable.common.errors import InputError
from gym_bistable.files.text import PathLike, read_json, write_json

FORMAT = 1  # of a marker
RUNS = Path("runs")
SETTINGS = "settings.json"  # of a training run

_CLUTTER = (
    ".ds_store",
    ".localized",
    "icon\r",
    "thumbs.db",
    "desktop.ini",
    ".directory",
    ".gitkeep",
    ".gitignore",
    ".ipynb_checkpoints",
)
_LIBRARIES = (
    "gym-bistable",
    "numpy",
    "numba",
    "gymnasium",
    "torch",
    "stable-baselines3",
    "rl-zoo3",
)


def versions() -> dict[str, str]:
    """Return the versions of Python and of the installed libraries that affect a result."""
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def fresh_path(kind: str) -> Path:
    """Return `runs/KIND-N`, with the lowest N that is free."""
    paths = (RUNS / f"{kind}-{number}" for number in count(1))
    return next(path for path in paths if not path.exists())


def has_marker(marker: Path, name: str) -> bool:
    """Return whether the file `marker` exists. Refuse one that names another job than `name`."""
    if marker.exists() and read_json(marker, FORMAT).get("study") != name:
        raise InputError(
            f"{marker.parent} holds results for another chain or setting: choose another folder"
        )
    return marker.exists()


def write_marker(marker: Path, name: str, about: Mapping[str, object]) -> None:
    """Write the file `marker`, which says that its folder belongs to the job `name`."""
    write_json(marker, {"format": FORMAT, "study": name, **about, "versions": versions()})


def _is_clutter(name: str) -> bool:
    """Return whether a file manager, Git or Jupyter leaves such an entry in an empty folder."""
    return name.lower() in _CLUTTER or name.startswith("._")  # the latter is macOS's, on USB disks


class OutputFolder:
    """A folder for one job's results, which need not exist yet."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    def check_unused(self, allowed: tuple[str, ...] = ()) -> None:
        """Refuse a folder that holds anything but files whose names end as `allowed`."""
        if self.path.is_file():
            raise InputError(f"the output folder {self.path} is a file")
        entries = self.path.iterdir() if self.path.is_dir() else ()
        names = [entry.name for entry in entries if not _is_clutter(entry.name)]
        if not all(name.endswith((".lock", *allowed)) for name in names):
            hint = ", or go on with --resume" if (self.path / SETTINGS).exists() else ""
            raise InputError(
                f"the output folder {self.path} is already in use: choose another{hint}"
            )

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Keep other processes out. The claim ends with this process, however that ends."""
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"the output folder {self.path} is in use by a running job") from None
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        try:
            for left_by_a_kill in self.path.glob("**/.partial-*"):
                left_by_a_kill.unlink()
            yield
        finally:
            lock.release()
