"""The arithmetic of SB3's `TD3.train`, compiled.

In torch, a network of this size spends most of each update on dispatch, not on arithmetic.
Parameters come as flat arrays in torch's order, with a row for each network.
`tests/training/sb3/test_accelerate.py` holds these functions to the originals.
"""

import numpy as np

from gym_bistable.common.jit import compiled
from gym_bistable.training.mlp import Singles, f32, sigmoid
from gym_bistable.training.sb3.acceleration import passes
from gym_bistable.training.sb3.acceleration.matrices import copy_row
from gym_bistable.training.sb3.acceleration.passes import BLOCK, FIRST, Workspace
from gym_bistable.training.sb3.acceleration.replay import Minibatch

# Numba compiles a function anew for each literal argument, but only once for these.
_FORWARD_ONLY, _BOTH_WAYS = np.False_, np.True_


@compiled(allocates=False, fastmath={"contract", "nnan", "nsz"})
def _act_on_block(actor: Workspace, observations: Singles, for_backward: np.bool_) -> None:
    """Leave the actions in `actor.outputs`."""
    passes.feed(actor, observations)
    passes.forward(actor, len(observations), for_backward)
    for j in range(len(observations)):
        actor.outputs[j] = f32(2) * sigmoid(f32(2) * actor.outputs[j]) - f32(1)  # tanh


@compiled(allocates=False)
def _rate_block(
    critic: Workspace, observations: Singles, actions: Singles, for_backward: np.bool_
) -> None:
    """Leave the actions' values in `critic.outputs`."""
    samples, size = observations.shape
    passes.feed(critic, observations)
    for j in range(samples):
        critic.values[0, j, FIRST + size] = actions[j]
    passes.forward(critic, samples, for_backward)


@compiled(allocates=False)
def act(actor: Workspace, theta: Singles, observations: Singles, actions: Singles) -> None:
    """Fill `actions` (samples,) for `observations` (samples, size)."""
    passes.load(actor, theta[0], _FORWARD_ONLY)
    for start in range(0, len(observations), BLOCK):
        block = observations[start : start + BLOCK]
        _act_on_block(actor, block, _FORWARD_ONLY)
        copy_row(actor.outputs[: len(block)], actions[start:])


@compiled(allocates=False)
def target_values(
    critic: Workspace, theta: Singles, batch: Minibatch, next_actions: Singles, targets: Singles
) -> None:
    """Fill `targets` with what the critics should say, by the target critics' lowest estimate."""
    for network in range(len(theta)):
        passes.load(critic, theta[network], _FORWARD_ONLY)
        for start in range(0, len(targets), BLOCK):
            block = batch.next_observations[start : start + BLOCK]
            _rate_block(critic, block, next_actions[start:], _FORWARD_ONLY)
            for j in range(start, start + len(block)):
                estimate = batch.returns[j] + batch.discounts[j] * critic.outputs[j - start]
                targets[j] = estimate if network == 0 else min(targets[j], estimate)


@compiled(allocates=False)
def critic_gradient(
    critic: Workspace, theta: Singles, batch: Minibatch, targets: Singles, gradient: Singles
) -> float:
    """Return the sum of the critics' mean squared errors, and fill in its `gradient`."""
    loss, weight = 0.0, 1 / len(targets)
    for network in range(len(theta)):
        passes.load(critic, theta[network], _BOTH_WAYS)
        for start in range(0, len(targets), BLOCK):
            block = batch.observations[start : start + BLOCK]
            _rate_block(critic, block, batch.actions[start:], _BOTH_WAYS)
            for j in range(len(block)):
                error = critic.outputs[j] - targets[start + j]
                loss += weight * error * error
                critic.deltas[-1, j, 0] = 2 * weight * error
            passes.backward(critic, len(block))
            passes.add_gradient(critic, len(block), start == 0)
        passes.store_gradient(critic, gradient[network])
    return loss


@compiled(allocates=False)
def actor_gradient(
    actor: Workspace,
    actor_theta: Singles,
    critic: Workspace,
    critic_theta: Singles,
    observations: Singles,
    gradient: Singles,
) -> float:
    """Return minus the first critic's mean value of the actor's actions, and fill in `gradient`."""
    loss, weight = 0.0, 1 / len(observations)
    passes.load(actor, actor_theta[0], _BOTH_WAYS)
    passes.load(critic, critic_theta[0], _BOTH_WAYS)
    for start in range(0, len(observations), BLOCK):
        block = observations[start : start + BLOCK]
        _act_on_block(actor, block, _BOTH_WAYS)
        _rate_block(critic, block, actor.outputs, _BOTH_WAYS)
        for j in range(len(block)):
            loss -= weight * critic.outputs[j]
            critic.deltas[-1, j, 0] = -weight
        passes.backward(critic, len(block))
        for j in range(len(block)):
            tanh_slope = f32(1) - actor.outputs[j] * actor.outputs[j]
            actor.deltas[-1, j, 0] = tanh_slope * passes.by_last_input(critic, j)
        passes.backward(actor, len(block))
        passes.add_gradient(actor, len(block), start == 0)
    passes.store_gradient(actor, gradient[0])
    return loss


@compiled(allocates=False)
def add_clipped_noise(actions: Singles, noise: Singles, clip: float) -> None:
    """Apply TD3's target policy smoothing to `actions`."""
    for j in range(len(actions)):
        shift = min(max(noise[j], f32(-clip)), f32(clip))
        actions[j] = min(max(actions[j] + shift, f32(-1)), f32(1))


@compiled(allocates=False, fastmath={"contract"})
def polyak(source: Singles, target: Singles, tau: float) -> None:
    """Move each weight in `target` the share `tau` of the way towards `source`."""
    for network in range(len(target)):
        for i in range(target.shape[1]):
            target[network, i] += f32(tau) * (source[network, i] - target[network, i])
