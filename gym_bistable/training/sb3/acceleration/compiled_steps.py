"""Acting and updating in compiled code, for as long as that gives what SB3 would."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.noise import ActionNoise, NormalActionNoise, VectorizedActionNoise

from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3.acceleration import replay, td3_update
from gym_bistable.training.sb3.acceleration.coverage import covered
from gym_bistable.training.sb3.acceleration.flat_network import FlatNetwork, release
from gym_bistable.training.sb3.inspection import Unsupported, actor_layers, check_acting


class CompiledSteps:
    """`_sample_action` and `train` of a model, drawing the same random numbers as SB3's.

    Any callback may change the model, so each call looks at it afresh.
    """

    def __init__(self, model: TD3) -> None:
        self.model = model
        self._flat: tuple[FlatNetwork, FlatNetwork] | None = None
        self._reported: set[str] = set()

    def networks(self) -> tuple[FlatNetwork, FlatNetwork] | None:
        """The actor and the critics, or None, with a warning, if SB3 must do the work."""
        try:
            actor, critic = covered(self.model)
        except Unsupported as reason:
            self.release()
            if str(reason) not in self._reported:
                self._reported.add(str(reason))
                warnings.warn(f"using SB3's own, slower update: {reason}", stacklevel=2)
            return None
        if not (self._flat and self._flat[0].holds(actor) and self._flat[1].holds(critic)):
            self.release()
            self._flat = FlatNetwork(actor), FlatNetwork(critic)
        return self._flat

    def release(self) -> None:
        release(self._flat or ())
        self._flat = None

    def _actor(self) -> FlatNetwork | None:
        """The actor alone is quicker to look at than the whole model."""
        if self._flat is None:
            return (self.networks() or (None,))[0]
        try:
            check_acting(self.model)
            layers = actor_layers(self.model.actor)
        except Unsupported:
            return None  # the next update says why
        return self._flat[0] if self._flat[0].computes(layers) else None

    def sample_action(
        self, learning_starts: int, noise: ActionNoise | None, n_envs: int
    ) -> tuple[Singles, Singles]:
        model = self.model
        if model.num_timesteps < learning_starts or (actor := self._actor()) is None:
            return TD3._sample_action(model, learning_starts, noise, n_envs)
        observations = np.array(model._last_obs, np.float32, order="C")
        if observations.shape != (n_envs, actor.workspace.sizes[0]):  # compiled code checks none
            return TD3._sample_action(model, learning_starts, noise, n_envs)
        actions = np.empty((n_envs, 1), np.float32)
        td3_update.act(actor.workspace, actor.theta, observations, actions.ravel())
        if noise is not None:
            actions = np.clip(actions + _draw(noise), -1, 1)
        return actions, actions.copy()

    def train(self, gradient_steps: int, batch_size: int) -> None:
        model = self.model
        if (networks := self.networks()) is None:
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
        for name, own, losses in ("actor", actor, actor_losses), ("critic", critic, critic_losses):
            if losses:
                own.show_gradient()
                model.logger.record(f"train/{name}_loss", sum(losses) / len(losses))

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


def _draw(noise: ActionNoise) -> Singles:
    """`noise()`, in one draw for all environments where that gives the same numbers."""
    if type(noise) is VectorizedActionNoise:
        plain = [x for x in noise.noises if type(x) is NormalActionNoise and x._dtype is np.float32]
        try:
            means, sigmas = np.array([x._mu for x in plain]), np.array([x._sigma for x in plain])
        except ValueError:  # their shapes differ
            return noise()
        if means.shape == (noise.n_envs, 1) and sigmas.shape in (means.shape, (noise.n_envs,)):
            return np.random.normal(means, sigmas.reshape(-1, 1)).astype(np.float32)
    return noise()
