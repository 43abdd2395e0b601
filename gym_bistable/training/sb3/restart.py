"""A second start for a run that has settled on a poor policy."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from gym_bistable.common.errors import whole

_WINDOW = 30_000  # the steps whose episodes are judged
_GOOD_ENOUGH = 0.95


class Restart(BaseCallback):
    """Draws new networks after `after` steps, if over 5% of recent episodes ran out of time.

    Now and then an actor learns to give up on the spring at the wall for some targets, and more
    noise does not change its mind. New networks on the same replay buffer soon do better.

    A run that took no random first steps is left alone, since it began from a trained agent. So is
    one that is more than half over.
    """

    def __init__(self, after: int) -> None:
        super().__init__()
        self.after = whole("after", after, 1, 10**12)

    def _on_step(self) -> bool:
        model: Any = self.model
        due = 0 <= model.num_timesteps - self.after < model.n_envs
        allowed = model.learning_starts > 0 and 2 * self.after <= model._total_timesteps
        if due and allowed and _success_rate(model.replay_buffer) < _GOOD_ENOUGH:
            _renew(model.actor, model.actor_target)
            _renew(model.critic, model.critic_target)
        return True


def _success_rate(buffer: Any) -> float:
    """From the replay buffer, which a resumed run has whole."""
    rows = buffer.pos - 1 - np.arange(min(buffer.size(), _WINDOW // buffer.n_envs))
    return float(1 - buffer.timeouts[rows].sum() / max(1, buffer.dones[rows].sum()))


def _renew(network: Any, target: Any) -> None:
    for layer in network.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.reset_parameters()
    target.load_state_dict(network.state_dict())
    network.optimizer.state.clear()
