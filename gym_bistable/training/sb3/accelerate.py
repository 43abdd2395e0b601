"""Runs SB3's TD3 with compiled updates, on the memory of its own torch tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.torch_layers import FlattenExtractor

from gym_bistable.training import mlp
from gym_bistable.training.mlp import Net, Singles
from gym_bistable.training.sb3 import td3_update
from gym_bistable.training.sb3.weights import activation_of


class Accelerate(BaseCallback):
    """Makes a plain `TD3` learn several times faster on a CPU, by the same rule.

    While it learns, the model is a `CompiledTD3`; what it saves is stock SB3. A model that the
    compiled update does not cover keeps SB3's own, with a warning that says why.
    """

    def _on_training_start(self) -> None:
        if obstacle := _obstacle(self.model):
            warnings.warn(f"using SB3's own, slower update: {obstacle}", stacklevel=2)
            return
        self._limits = mlp.one_blas_thread()
        self.model.__class__ = CompiledTD3  # a zoo file can name a callback, but no algorithm

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        if type(self.model) is CompiledTD3:
            self.model.__class__ = TD3  # type: ignore[assignment]
            self.model.__dict__.pop("_flat", None)
            self._limits.restore_original_limits()


def _obstacle(model: Any) -> str | None:
    if type(model) not in (TD3, CompiledTD3):
        return "the algorithm is not TD3"
    policy, defaults = model.policy, {"betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0}
    usual_adam = policy.optimizer_kwargs.items() <= {**defaults, "fused": True}.items()
    space = model.action_space
    obstacles = {
        "the device is not the CPU": model.device.type != "cpu",
        "the activation is not ReLU, SiLU or Tanh": activation_of(model) not in mlp.ACTIVATIONS,
        "the optimiser is not plain Adam": policy.optimizer_class is not torch.optim.Adam
        or not usual_adam,
        "it has a features extractor": policy.features_extractor_class is not FlattenExtractor,
        "the replay buffer is not SB3's plain one": model.optimize_memory_usage
        or type(model.replay_buffer) not in (ReplayBuffer, NStepReplayBuffer),
        "observations are normalised": model.get_vec_normalize_env() is not None,
        "observations are not a float32 vector": model.observation_space.dtype != np.float32
        or len(model.observation_space.shape) != 1,
        "the action is not one number in [-1, 1]": [*space.low, *space.high] != [-1, 1],
    }
    return next((text for text, found in obstacles.items() if found), None)


def _share(tensors: list[torch.Tensor], flat: Singles) -> None:
    """Move `tensors` into consecutive parts of `flat`."""
    parts = torch.from_numpy(flat).split([tensor.numel() for tensor in tensors])
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.data = part.view_as(tensor).copy_(tensor.data)


class _Flat:
    """An actor or the critics, with target and optimiser, as flat arrays that torch shares."""

    def __init__(self, module: Any, target: Any, layers: Any, activation: str) -> None:
        self.optimizer, self.parameters = module.optimizer, list(module.parameters())
        count = sum(parameter.numel() for parameter in self.parameters)
        self.theta, self.target, self.gradient = np.zeros((3, count), np.float32)
        self.moments = np.zeros((2, count), np.float32)
        self.steps = np.zeros(len(self.parameters), np.float32)
        _share(self.parameters, self.theta)
        _share(list(target.parameters()), self.target)
        self._state: Any = None

        linear = [layer for layer in layers if isinstance(layer, torch.nn.Linear)]
        sizes = np.array([linear[0].in_features, *(layer.out_features for layer in linear)])
        copies, kind = len(self.parameters) // (2 * len(linear)), mlp.ACTIVATIONS.index(activation)
        self.nets: tuple[Net, ...] = tuple((x, sizes, kind) for x in np.split(self.theta, copies))
        self.targets: tuple[Net, ...] = tuple(
            (x, sizes, kind) for x in np.split(self.target, copies)
        )
        self._work: dict[int, Singles] = {}

    def work(self, samples: int) -> Singles:
        if samples not in self._work:
            self._work[samples] = mlp.workspace(self.nets[0], samples)
        return self._work[samples]

    def descend(self) -> None:
        # Loading or clearing an optimiser's state replaces its tensors.
        if self.optimizer.state[self.parameters[0]] is not self._state:
            self._share_optimizer()
        self.steps += 1
        rate = float(self.optimizer.param_groups[0]["lr"])
        mlp.adam(self.theta, self.gradient, self.moments, int(self.steps[0]), rate)

    def _share_optimizer(self) -> None:
        states = [self.optimizer.state[parameter] for parameter in self.parameters]
        for state, parameter in zip(states, self.parameters, strict=True):
            if not state:
                zeros = {key: torch.zeros_like(parameter) for key in ("exp_avg", "exp_avg_sq")}
                state.update(step=torch.tensor(0.0), **zeros)
        for key, flat in zip(
            ("step", "exp_avg", "exp_avg_sq"), (self.steps, *self.moments), strict=True
        ):
            _share([state[key] for state in states], flat)
        self._state = states[0]


class CompiledTD3(TD3):
    """`TD3`, drawing the same random numbers and computing the same results in Numba."""

    _flat: tuple[_Flat, _Flat] | None = None

    def _networks(self) -> tuple[_Flat, _Flat]:
        if self._flat is None:
            activation = activation_of(self)
            self._flat = (
                _Flat(self.actor, self.actor_target, self.actor.mu, activation),
                _Flat(self.critic, self.critic_target, self.critic.q_networks[0], activation),
            )
        return self._flat

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_flat"]

    def _sample_action(
        self, learning_starts: int, action_noise: Any = None, n_envs: int = 1
    ) -> tuple[Any, Any]:
        noises = getattr(action_noise, "noises", [action_noise])
        if self.num_timesteps < learning_starts or type(noises[0]) is not NormalActionNoise:
            return super()._sample_action(learning_starts, action_noise, n_envs)
        actor, _ = self._networks()
        observations = np.ascontiguousarray(np.transpose(self._last_obs))  # type: ignore[arg-type]
        actions = td3_update.act(actor.nets[0], actor.work(n_envs), observations)
        noise = np.random.normal([x._mu[0] for x in noises], [x._sigma[0] for x in noises])
        actions = np.clip(actions + noise.astype(np.float32), -1, 1)[:, None]
        return actions, actions

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        self._update_learning_rate([self.actor.optimizer, self.critic.optimizer])
        actor, critic = self._networks()
        works = actor.work(batch_size), critic.work(batch_size)
        noise, clip = torch.empty(batch_size), self.target_noise_clip
        actor_losses, critic_losses = [], []
        for _ in range(gradient_steps):
            self._n_updates += 1
            sample = self._sample(batch_size)
            smoothing = noise.normal_(0, self.target_policy_noise).clamp_(-clip, clip).numpy()
            wanted = td3_update.targets(actor.targets[0], critic.targets, *works, sample, smoothing)
            critic_losses.append(
                td3_update.critic_gradient(
                    critic.nets, works[1], sample[0], wanted, critic.gradient
                )
            )
            critic.descend()
            if self._n_updates % self.policy_delay == 0:
                nets = actor.nets[0], critic.nets[0]
                actor_losses.append(
                    td3_update.actor_gradient(*nets, *works, sample[0][:-1], actor.gradient)
                )
                actor.descend()
                td3_update.polyak(critic.theta, critic.target, float(self.tau))
                td3_update.polyak(actor.theta, actor.target, float(self.tau))

        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        for name, losses in (("actor", actor_losses), ("critic", critic_losses)):
            if losses:
                self.logger.record(f"train/{name}_loss", sum(losses) / len(losses))

    def _sample(self, batch_size: int) -> td3_update.Sample:
        b: Any = self.replay_buffer
        rows = np.random.randint(0, b.size(), size=batch_size)
        envs = np.random.randint(0, b.n_envs, size=batch_size)
        stored = (b.observations, b.actions, b.next_observations, b.rewards, b.dones, b.timeouts)
        n_steps, gamma = getattr(b, "n_steps", 1), float(getattr(b, "gamma", self.gamma))
        return td3_update.gather(stored, (b.pos - 1) % b.buffer_size, n_steps, gamma, rows, envs)
