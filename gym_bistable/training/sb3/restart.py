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

_WINDOW = 30_000  # the steps whose episodes are judged
_GOOD_ENOUGH = 0.95


class Restart(BaseCallback):
    """Draws new networks after `after` steps, if over 5% of recent episodes ran out of time.

    Now and then a run gives up on the spring at the wall for some targets. It rests with the other
    bits right, where a single push costs more than it gains, so the critics rate resting best and
    noise does not change that. New networks on the same replay buffer soon do better.

    A run that took no random first steps is left alone, since it began from a trained agent. So is
    one that is more than half over. Frozen layers keep their weights.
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
        due = 0 <= model.num_timesteps - self.after < model.n_envs
        allowed = model.learning_starts > 0 and 2 * self.after <= model._total_timesteps
        if due and allowed and _success_rate(self._buffer) < _GOOD_ENOUGH:
            _renew(model.actor, model.actor_target)
            _renew(model.critic, model.critic_target)
        return True


def _success_rate(buffer: ReplayBuffer) -> float:
    """From the replay buffer, which a resumed run has whole."""
    rows = buffer.pos - 1 - np.arange(min(buffer.size(), _WINDOW // buffer.n_envs))
    return float(1 - buffer.timeouts[rows].sum() / max(1, buffer.dones[rows].sum()))


def _renew(network: BaseModel, target: BaseModel) -> None:
    for layer in network.modules():
        own = list(layer.parameters(recurse=False))
        frozen = not all(parameter.requires_grad for parameter in own)
        if not frozen and callable(reset := getattr(layer, "reset_parameters", None)):
            reset()
    target.load_state_dict(network.state_dict())
    network.optimizer.state.clear()
