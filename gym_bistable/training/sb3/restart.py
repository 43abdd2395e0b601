"""A second start for a run that has settled on a poor policy."""

import warnings
from typing import cast

import numpy as np
from stable_baselines3 import TD3
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BaseModel

from gym_bistable.common.errors import whole
from gym_bistable.training.recipes import MAX_TIMESTEPS

_JUDGED_STEPS = 30_000  # the success rate counts the episodes that ended in this many recent steps
_GOOD_SUCCESS_RATE = 0.95


class Restart(BaseCallback):
    """A callback that gives TD3 new, random networks once, if over 5% of recent episodes failed.

    Now and then a run gives up on the spring at the wall for some targets. It rests with the other
    bits right, where a single push costs more than it gains, so the critics rate resting best and
    noise does not change that. New networks on the same replay buffer soon do better.

    A run that took no random first steps is left alone, since it began from a trained agent. So is
    one that is more than half over. Frozen layers keep their weights.

    Args:
        after: The number of environment steps at which the run is judged.

    Raises:
        InputError: If `after` is not a positive whole number.
    """

    model: TD3

    def __init__(self, after: int) -> None:
        super().__init__()
        self.after = whole("after", after, 1, MAX_TIMESTEPS)

    def _on_training_start(self) -> None:
        if not self._buffer.handle_timeout_termination:
            warnings.warn(
                "Restart does nothing: without handle_timeout_termination, the replay buffer does "
                "not say which episodes failed",
                stacklevel=2,
            )

    @property
    def _buffer(self) -> ReplayBuffer:
        return cast(ReplayBuffer, self.model.replay_buffer)

    def _on_step(self) -> bool:
        model = self.model
        is_due = 0 <= model.num_timesteps - self.after < model.n_envs
        began_untrained = model.learning_starts > 0
        has_time_left = 2 * self.after <= model._total_timesteps
        may_restart = is_due and began_untrained and has_time_left
        if may_restart and _recent_success_rate(self._buffer) < _GOOD_SUCCESS_RATE:
            _reinitialise(model.actor, model.actor_target)
            _reinitialise(model.critic, model.critic_target)
        return True


def _recent_success_rate(buffer: ReplayBuffer) -> float:
    """Return the share of recent episodes that did not run out of time.

    It reads the replay buffer and not SB3's statistics, since only the buffer survives a resume.
    """
    n_rows = min(buffer.size(), _JUDGED_STEPS // buffer.n_envs)
    recent_rows = buffer.pos - 1 - np.arange(n_rows)
    n_failed = buffer.timeouts[recent_rows].sum()
    n_ended = buffer.dones[recent_rows].sum()
    return float(1 - n_failed / max(1, n_ended))


def _reinitialise(network: BaseModel, target: BaseModel) -> None:
    """Draw new weights for the layers that are not frozen, and reset the target and optimiser."""
    for layer in network.modules():
        parameters = layer.parameters(recurse=False)
        is_frozen = not all(parameter.requires_grad for parameter in parameters)
        reset = getattr(layer, "reset_parameters", None)
        if callable(reset) and not is_frozen:
            reset()
    target.load_state_dict(network.state_dict())
    network.optimizer.state.clear()
