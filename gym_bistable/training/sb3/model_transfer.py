"""Prepares a trained SB3 model, of any algorithm, to go on learning on another chain."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import TrainFreq, TrainFrequencyUnit
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

_ROUNDING_MARGIN = 1.001


def has_learned(model: BaseAlgorithm) -> bool:
    """Return whether a model was trained, or was given trained weights."""
    # `set_parameters` brings the optimisers' state, if there was any, but no count of updates.
    owners = (model.policy, *model.policy.children())
    optimisers: list[Any] = [owner.optimizer for owner in owners if hasattr(owner, "optimizer")]
    if model._n_updates or any(optimiser.state for optimiser in optimisers):
        return True
    policy = model.policy
    return type(policy) is TD3Policy and _has_left_initial_range(policy.actor)


def _has_left_initial_range(network: nn.Module) -> bool:
    """Return whether any weight is larger than torch draws for a new layer."""
    for layer in network.modules():
        if type(layer) is nn.Linear:
            initial_bound = _ROUNDING_MARGIN / math.sqrt(layer.in_features)
            if layer.weight.abs().max() > initial_bound:
                return True
    return False


def restart_episodes(model: BaseAlgorithm) -> None:
    """Reset every training environment, and forget the statistics of recent episodes."""
    assert model.env is not None
    model._last_obs = model.env.reset()  # type: ignore[assignment]
    model._last_episode_starts = np.ones(model.n_envs, dtype=bool)
    if normaliser := model.get_vec_normalize_env():
        model._last_original_obs = normaliser.get_original_obs()
    for recent in (model.ep_info_buffer, model.ep_success_buffer):
        if recent:
            recent.clear()


def refill_buffer(
    model: OffPolicyAlgorithm, steps: int, on_step: Callable[[Mapping[str, Any]], bool]
) -> None:
    """Empty the replay buffer, and let the policy collect `steps` new steps with no update."""
    buffer = model.replay_buffer
    assert buffer is not None
    assert model.env is not None
    model.learning_starts = 0  # a trained policy never acts at random
    buffer.reset()
    if isinstance(buffer, HerReplayBuffer):  # whose `reset` leaves its episodes to be sampled
        buffer.ep_length[:] = 0
        buffer._current_ep_start[:] = 0
    collector = ConvertCallback(lambda step, _: on_step(step))
    collector.init_callback(model)
    length = TrainFreq(math.ceil(steps / model.n_envs), TrainFrequencyUnit.STEP)
    model.collect_rollouts(model.env, collector, length, buffer, model.action_noise)


def set_schedule(model: BaseAlgorithm, progress_remaining: float) -> None:
    """At the end of a rollout, have the next update read its schedules at this point."""
    if isinstance(model, OffPolicyAlgorithm):
        model._current_progress_remaining = progress_remaining
        return

    # PPO computes its progress after the last callback, so that one call is replaced.
    def update_once(*_: int) -> None:
        del vars(model)["_update_current_progress_remaining"]
        model._current_progress_remaining = progress_remaining

    vars(model)["_update_current_progress_remaining"] = update_once
