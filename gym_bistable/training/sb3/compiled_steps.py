"""Acting and updating in compiled code, for as long as that gives what SB3 would."""

import warnings

import numpy as np
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.noise import ActionNoise, NormalActionNoise, VectorizedActionNoise

from gym_bistable.training.mlp import Singles
from gym_bistable.training.sb3 import td3_update
from gym_bistable.training.sb3.coverage import covered
from gym_bistable.training.sb3.flat_network import FlatNetwork, release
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
        observations = np.ascontiguousarray(np.asarray(model._last_obs).T, np.float32)
        if observations.shape != (actor.nets[0][1][0], n_envs):  # compiled code checks no bounds
            return TD3._sample_action(model, learning_starts, noise, n_envs)
        actions = td3_update.act(actor.nets[0], actor.work(n_envs), observations)[:, None].copy()
        if noise is not None:
            actions = np.clip(actions + _draw(noise), -1, 1)
        return actions, actions.copy()

    def train(self, gradient_steps: int, batch_size: int) -> None:
        model = self.model
        if (networks := self.networks()) is None:
            return TD3.train(model, gradient_steps, batch_size)
        assert model.replay_buffer is not None
        model._update_learning_rate([model.actor.optimizer, model.critic.optimizer])
        actor, critic = networks
        works = actor.work(batch_size), critic.work(batch_size)
        noise, clip = torch.empty(batch_size, dtype=torch.float32), model.target_noise_clip
        actor_losses, critic_losses = [], []
        for step in range(gradient_steps):
            model._n_updates += 1
            batch = sample(model.replay_buffer, batch_size, model.gamma)
            smoothing = noise.normal_(0, model.target_policy_noise).clamp_(-clip, clip).numpy()
            wanted = td3_update.targets(actor.targets[0], critic.targets, *works, batch, smoothing)
            critic_losses.append(
                td3_update.critic_gradient(critic.nets, works[1], batch[0], wanted, critic.gradient)
            )
            critic.descend()
            if model._n_updates % model.policy_delay == 0:
                nets = actor.nets[0], critic.nets[0]
                # SB3's pass for the actor adds to the first critic's gradient, which only a
                # callback can see, and only after the last step.
                spill = np.empty(len(nets[1][0]) * (step == gradient_steps - 1), np.float32)
                actor_losses.append(
                    td3_update.actor_gradient(*nets, *works, batch[0][:-1], actor.gradient, spill)
                )
                critic.gradient[: len(spill)] += spill
                actor.descend()
                td3_update.polyak(critic.theta, critic.target, float(model.tau))
                td3_update.polyak(actor.theta, actor.target, float(model.tau))

        model.logger.record("train/n_updates", model._n_updates, exclude="tensorboard")
        for name, own, losses in ("actor", actor, actor_losses), ("critic", critic, critic_losses):
            if losses:
                own.show_gradient()
                model.logger.record(f"train/{name}_loss", sum(losses) / len(losses))


def sample(b: ReplayBuffer, batch_size: int, gamma: float) -> td3_update.Sample:
    """`b.sample`. An n-step buffer has a `gamma` of its own."""
    rows = np.random.randint(0, b.size(), size=batch_size)
    envs = np.random.randint(0, b.n_envs, size=batch_size)
    stored = (b.observations, b.actions, b.next_observations, b.rewards, b.dones, b.timeouts)
    n_steps, gamma = (b.n_steps, b.gamma) if isinstance(b, NStepReplayBuffer) else (1, gamma)
    return td3_update.gather(stored, (b.pos - 1) % b.buffer_size, n_steps, float(gamma), rows, envs)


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
