"""Acting and updating in compiled code, for as long as that gives what SB3 would."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.noise import ActionNoise

from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3.acceleration import coverage, replay, td3_update
from gym_bistable.training.sb3.acceleration.exploration import draw_noise, random_actions
from gym_bistable.training.sb3.acceleration.flat_network import FlatNetwork, release
from gym_bistable.training.sb3.inspection import Unsupported, check_acting


class _FlatModel:
    """The networks of a model that is covered. For any other, this raises `Unsupported`."""

    def __init__(self, model: TD3) -> None:
        actor, critic = coverage.find_learners(model)
        coverage.check_learner(actor)
        coverage.check_learner(critic)
        self.networks = FlatNetwork(actor), FlatNetwork(critic)
        self._modules = coverage.ModuleSnapshot(model)

    def is_current(self) -> bool:
        return self._modules.is_current() and all(x.is_current() for x in self.networks)


class CompiledSteps:
    """`_sample_action` and `train` of a model, drawing the same random numbers as SB3's.

    Any callback may change the model, so each call looks at it afresh.
    """

    def __init__(self, model: TD3) -> None:
        self.model = model
        self._flat: _FlatModel | None = None
        self._reported: set[str] = set()

    @property
    def is_active(self) -> bool:
        """Whether the model was covered when it was last looked at."""
        return self._flat is not None

    def networks(self) -> tuple[FlatNetwork, FlatNetwork] | None:
        """Return the actor and the critics, or None, with a warning, if SB3 must do the work."""
        try:
            coverage.check_algorithm(self.model)
            if self._flat is not None and self._flat.is_current():
                for network in self._flat.networks:
                    coverage.check_learner(network.learner)
            else:
                self.release()
                self._flat = _FlatModel(self.model)
        except Unsupported as reason:
            self.release()
            if str(reason) not in self._reported:
                self._reported.add(str(reason))
                warnings.warn(f"using SB3's own, slower update: {reason}", stacklevel=2)
            return None
        return self._flat.networks

    def release(self) -> None:
        """Give the model's tensors their own memory back."""
        if self._flat is not None:
            release(self._flat.networks)
        self._flat = None

    def _actor(self) -> FlatNetwork | None:
        """Return the actor, after only those checks that acting needs if nothing was replaced."""
        if self._flat is None or not self._flat.is_current():
            networks = self.networks()
            return None if networks is None else networks[0]
        try:
            check_acting(self.model)
        except Unsupported:
            return None  # the next update says why
        return self._flat.networks[0]

    def sample_action(
        self, learning_starts: int, noise: ActionNoise | None, n_envs: int
    ) -> tuple[Singles, Singles]:
        """Return the actions for the environment, and the same for the replay buffer."""
        model = self.model
        actor = self._actor()
        if actor is None:
            return TD3._sample_action(model, learning_starts, noise, n_envs)
        observations = np.array(model._last_obs, np.float32, order="C")
        if observations.shape != (n_envs, actor.workspace.sizes[0]):  # no bounds checks follow
            return TD3._sample_action(model, learning_starts, noise, n_envs)
        if model.num_timesteps < learning_starts:
            actions = random_actions(model.action_space, n_envs)
        else:
            actions = np.empty((n_envs, 1), np.float32)
            td3_update.act(actor.workspace, actor.theta, observations, actions.ravel())
        if noise is not None:
            actions = (actions + draw_noise(noise)).clip(-1, 1)
        return actions, actions.copy()

    def train(self, gradient_steps: int, batch_size: int) -> None:
        """Do what `TD3.train` does, in compiled code if the model is covered."""
        model = self.model
        networks = self.networks()
        if networks is None:
            return TD3.train(model, gradient_steps, batch_size)
        model._update_learning_rate([model.actor.optimizer, model.critic.optimizer])
        actor, critic = networks
        actor_losses, critic_losses = [], []
        assert model.replay_buffer is not None
        with _denormals_flushed():
            for _ in range(gradient_steps):
                model._n_updates += 1
                batch = replay.sample(model.replay_buffer, batch_size, model.gamma)
                critic_losses.append(self._update_critics(actor, critic, batch))
                if model._n_updates % model.policy_delay == 0:
                    actor_losses.append(self._update_actor(actor, critic, batch))

        model.logger.record("train/n_updates", model._n_updates, exclude="tensorboard")
        self._log_updates("actor", actor, actor_losses)
        self._log_updates("critic", critic, critic_losses)

    def _log_updates(self, name: str, network: FlatNetwork, losses: list[float]) -> None:
        """Expose the network's last gradient and log its mean loss, if it was updated."""
        if losses:
            network.show_gradient()
            self.model.logger.record(f"train/{name}_loss", sum(losses) / len(losses))

    def _update_critics(
        self, actor: FlatNetwork, critic: FlatNetwork, batch: replay.Minibatch
    ) -> float:
        size = len(batch.returns)
        noise = torch.empty(size, dtype=torch.float32).normal_(0, self.model.target_policy_noise)
        next_actions, targets = np.empty(size, np.float32), np.empty(size, np.float32)
        td3_update.act(actor.workspace, actor.target, batch.next_observations, next_actions)
        td3_update.add_clipped_noise(
            next_actions, noise.numpy(), float(self.model.target_noise_clip)
        )
        td3_update.target_values(critic.workspace, critic.target, batch, next_actions, targets)
        loss = td3_update.critic_gradient(
            critic.workspace, critic.theta, batch, targets, critic.gradient
        )
        critic.descend()
        return loss

    def _update_actor(
        self, actor: FlatNetwork, critic: FlatNetwork, batch: replay.Minibatch
    ) -> float:
        """Update the actor and all targets.

        SB3's backward pass also adds to the first critic's `grad`, which no update uses.
        """
        loss = td3_update.actor_gradient(
            actor.workspace,
            actor.theta,
            critic.workspace,
            critic.theta,
            batch.observations,
            actor.gradient,
        )
        actor.descend()
        for network in (critic, actor):
            td3_update.polyak(network.theta, network.target, float(self.model.tau))
        return loss


@contextmanager
def _denormals_flushed() -> Iterator[None]:
    """Treat numbers below 1e-38 as zero. Decaying moments reach them, and they can be very slow."""
    were_flushed = sys.float_info.min / 2 == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(were_flushed)
