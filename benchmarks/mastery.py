"""The processor time until TD3 first masters a chain. Every release has the names used here."""

import math
import tempfile
import time
from pathlib import Path

import gym_bistable

TRANSITIONS = {"BistableChain-v0": 56, "BistableChain4-v0": 240}


class _Mastered(Exception):
    pass


def seconds_to_mastery(env_id, seed, **options):
    """Train until a scoring finds every transition written and held. Infinite if none does.

    The time begins with the first step and includes the scorings. It includes compiling too, unless
    a short run came first. `options` go to `train`.
    """
    times = []

    def watch(done, total, note):
        times.append(time.process_time())
        if note.startswith(f"now {TRANSITIONS[env_id]} held"):
            raise _Mastered

    with tempfile.TemporaryDirectory() as folder:
        try:
            stage = gym_bistable.train(
                out=Path(folder, "run"),
                method="td3",
                env_id=env_id,
                seed=seed,
                progress=watch,
                **options,
            )
        except _Mastered:
            return times[-1] - times[0]
    mastered = stage.first("held")
    if mastered is None:
        return math.inf
    if mastered != stage.curve[-1]:
        raise RuntimeError("the run mastered the chain, but its notes of progress did not say so")
    return times[-1] - times[0]


def warm_up(env_id):
    """Compile all that a run needs."""
    seconds_to_mastery(env_id, seed=0, timesteps=12_000)
