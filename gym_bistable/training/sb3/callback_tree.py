"""The callbacks that `learn` was given, however they are nested."""

import sys
import traceback
from collections.abc import Iterator
from typing import TYPE_CHECKING

from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EvalCallback

if TYPE_CHECKING:
    from rl_zoo3.exp_manager import ExperimentManager


def descendants(callback: object) -> Iterator[BaseCallback]:
    """Yield a callback, and all the callbacks nested in it."""
    if isinstance(callback, BaseCallback):
        yield callback
        for child in [*getattr(callback, "callbacks", []), getattr(callback, "callback", None)]:
            yield from descendants(child)


def evaluators(callback: object) -> list[EvalCallback]:
    """Return the `EvalCallback`s among a callback and those nested in it."""
    return [x for x in descendants(callback) if isinstance(x, EvalCallback)]


def running_zoo() -> "ExperimentManager | None":
    """Return rl-zoo3's experiment manager, if it is among the callers.

    The zoo gives a callback no other way to reach it.
    """
    module = sys.modules.get("rl_zoo3.exp_manager")
    if module is None:
        return None
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals is vars(module) and "self" in frame.f_locals:
            manager: ExperimentManager = frame.f_locals["self"]
            return manager
    return None


def end_before_the_zoo_saves(callback: BaseCallback) -> None:
    """Have the zoo end `callback` after Ctrl-C too. By itself it ends only its first callback."""
    zoo = running_zoo()
    if zoo is not None and zoo.callbacks:
        # A new list, since `learn` is working through the present one.
        zoo.callbacks = [CallbackList([zoo.callbacks[0], callback]), *zoo.callbacks[1:]]
