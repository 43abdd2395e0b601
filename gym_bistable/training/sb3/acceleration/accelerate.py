"""The callback that puts compiled steps into SB3's TD3, and takes them out again."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ParamSpec, TypeVar, cast

from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import RolloutReturn
from stable_baselines3.td3.policies import TD3Policy

from gym_bistable.common.threads import one_blas_thread
from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3.acceleration.compiled_steps import CompiledSteps
from gym_bistable.training.sb3.callback_tree import descendants

P = ParamSpec("P")
T = TypeVar("T")


class Accelerate(BaseCallback):
    """A callback that makes SB3's `TD3` learn several times faster on a CPU, by the same rule.

    It covers networks of linear layers with ReLU, SiLU or Tanh, any number of critics, `SOAP` or
    Adam with its default options, and SB3's plain and n-step replay buffers. Widths that are
    multiples of 16 are the fastest.

    Before each update it looks at the model's modules, hooks, optimisers and buffer. While any is
    not covered, SB3's own update runs, with a warning that says why. However `learn` ends, the
    model is then stock SB3 again, and so is whatever it saved on the way.

    After an update, a critic's `grad` is the gradient of the critics' loss. In stock SB3, the
    actor's backward pass adds to it.

    Pass it to `learn`, as in `model.learn(100_000, callback=Accelerate())`.

    Args:
        verbose: The verbosity of any SB3 callback. This one prints nothing at any level.
    """

    def _on_training_start(self) -> None:
        model = self.model
        if type(model) is CompiledTD3:  # this callback was given twice
            return
        if type(model) is not TD3:
            reason = f"the algorithm is {type(model).__name__}, not TD3 itself"
            warnings.warn(f"using SB3's own, slower update: {reason}", stacklevel=2)
            return
        steps = CompiledSteps(model)
        with ExitStack() as undo:
            undo.callback(steps.release)
            steps.networks()  # warns now, rather than after the random first steps
            undo.enter_context(one_blas_thread())
            # SB3 tells no callback of an exception, so all that `learn` calls is watched.
            for callback in descendants(self.locals.get("callback")):
                for name in {"on_training_start", "on_training_end"} - vars(callback).keys():
                    setattr(callback, name, _watched(model, getattr(callback, name)))
                    undo.callback(delattr, callback, name)
            vars(model)["_acceleration"] = steps, undo.pop_all()
            model.__class__ = CompiledTD3  # a zoo file can name a callback, but no algorithm

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        _make_stock(self.model)


def _make_stock(model: object) -> None:
    """Turn a `CompiledTD3` back into SB3's own `TD3`, and leave any other model as it is."""
    if type(model) is CompiledTD3:
        model.__class__ = cast(type[CompiledTD3], TD3)
        _, undo = vars(model).pop("_acceleration")
        undo.close()


def _watched(model: TD3, call: Callable[P, T]) -> Callable[P, T]:
    """Wrap `call`, so that any exception in it turns `model` back into SB3's own `TD3`."""

    def watched(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return call(*args, **kwargs)
        except BaseException:
            _make_stock(model)
            raise

    return watched


def _skip_repeated_eval(policy: TD3Policy) -> None:
    """Make the `set_training_mode(False)` that begins a rollout free if it would change nothing.

    Torch's walk through the modules takes as long as a step of 256 environments.
    """
    if type(policy) is TD3Policy and not policy.training:
        attributes = vars(policy)
        attributes.setdefault("set_training_mode", lambda _: attributes.pop("set_training_mode"))


class CompiledTD3(TD3):
    """What a `TD3` is while it learns under `Accelerate`.

    A callback may keep one of these methods beyond that, so none uses `super`.
    """

    _acceleration: tuple[CompiledSteps, ExitStack]

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> RolloutReturn:
        """Collect experience as SB3 does, and undo the acceleration if that fails."""
        if type(self) is CompiledTD3 and self._acceleration[0].is_active:
            _skip_repeated_eval(self.policy)
        return _watched(self, TD3.collect_rollouts)(self, *args, **kwargs)

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[Singles, Singles]:
        if type(self) is not CompiledTD3:
            return TD3._sample_action(self, learning_starts, action_noise, n_envs)
        return self._acceleration[0].sample_action(learning_starts, action_noise, n_envs)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """Take the gradient steps in compiled code, and undo the acceleration if that fails."""
        if type(self) is not CompiledTD3:
            return TD3.train(self, gradient_steps, batch_size)
        _watched(self, self._acceleration[0].train)(gradient_steps, batch_size)

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        _make_stock(self)  # Ctrl-C can fall between two of the calls that are watched
        return TD3._setup_learn(self, *args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*TD3._excluded_save_params(self), "_acceleration"]

    def __reduce__(self) -> tuple[object, ...]:
        """Make a copy or a pickle a stock `TD3`."""
        state = {name: value for name, value in vars(self).items() if name != "_acceleration"}
        return object.__new__, (TD3,), state
