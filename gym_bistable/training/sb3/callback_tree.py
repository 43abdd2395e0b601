"""The callbacks that `learn` was given, however they are nested."""

from collections.abc import Iterator

from stable_baselines3.common.callbacks import BaseCallback, EvalCallback


def descendants(callback: object) -> Iterator[BaseCallback]:
    """A callback and all that it holds."""
    if isinstance(callback, BaseCallback):
        yield callback
        for child in [*getattr(callback, "callbacks", []), getattr(callback, "callback", None)]:
            yield from descendants(child)


def evaluators(callback: object) -> list[EvalCallback]:
    return [x for x in descendants(callback) if isinstance(x, EvalCallback)]
