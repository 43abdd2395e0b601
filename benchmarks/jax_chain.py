"""`BistableChain-v0` as a researcher would write it in JAX: one step of a batch, under `jit`.

Arrays have a row for each spring and a column for each environment, and one call draws all random
starts. That is two to four times as fast as `vmap` over single environments with a key each.
Float64 needs `jax.enable_x64`.
"""

from functools import partial
from typing import NamedTuple

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np

from gym_bistable import Chain

CHAIN = Chain()


class State(NamedTuple):
    deformations: jax.Array
    velocities: jax.Array
    bits: jax.Array  # of the target
    steps: jax.Array


def wells(dtype):
    """Return each spring's deformation in state 0, and in state 1."""
    return -jnp.asarray(CHAIN.delta0, dtype)[:, None], jnp.asarray(CHAIN.delta1, dtype)[:, None]


def offsets(state):
    low, high = wells(state.deformations.dtype)
    return state.deformations - jnp.where(state.bits, high, low)


def observe(state):
    parts = [offsets(state) / 0.05, state.velocities / 0.1, 2 * state.bits - 1]
    return jnp.concatenate(parts, dtype=jnp.float32).T


def rates(motion, force):
    """Return the time derivative of the deformations and velocities, which are rows of `motion`."""
    u, v = motion[: CHAIN.n], motion[CHAIN.n :]
    springs = zip(u, CHAIN.delta0, CHAIN.delta1, strict=True)
    tensions = [CHAIN.stiffness * x * (x + delta0) * (x - delta1) for x, delta0, delta1 in springs]
    tensions.append(force)
    stretching = [v[0], *(v[i] - v[i - 1] for i in range(1, CHAIN.n))]
    pulls = [tensions[i + 1] - tensions[i] - CHAIN.eta * v[i] for i in range(CHAIN.n)]
    return jnp.stack([*stretching, *(pull / CHAIN.mass for pull in pulls)])


def advance(state, force):
    h = CHAIN.substep

    def rk4(_, motion):
        k1 = rates(motion, force)
        k2 = rates(motion + h / 2 * k1, force)
        k3 = rates(motion + h / 2 * k2, force)
        k4 = rates(motion + h * k3, force)
        return motion + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    motion = jnp.concatenate([state.deformations, state.velocities])
    motion = jax.lax.fori_loop(0, CHAIN.rk4_substeps, rk4, motion)
    return State(motion[: CHAIN.n], motion[CHAIN.n :], state.bits, state.steps + 1)


def reset(key, n_envs, dtype):
    low, high = wells(dtype)
    draws = jax.random.uniform(key, (3, CHAIN.n, n_envs), jnp.float32).astype(dtype)
    deformations = low - 0.2 + draws[0] * (high - low + 0.4)
    return State(deformations, 0.2 * draws[1] - 0.1, draws[2] < 0.5, jnp.zeros(n_envs, jnp.int32))


@jax.jit
def step(key, state, actions):
    """Take one step, and begin a new episode wherever one has ended."""
    dtype = state.deformations.dtype
    state = advance(state, CHAIN.max_force * jnp.clip(actions[:, 0], -1, 1).astype(dtype))
    distances, speeds = jnp.abs(offsets(state)), jnp.abs(state.velocities)
    is_near = (distances < CHAIN.position_tolerance).all(axis=0)
    success = is_near & (speeds < CHAIN.velocity_tolerance).all(axis=0)
    rewards = jnp.where(success, 50.0, -distances.sum(axis=0) - 0.5 * speeds.sum(axis=0))
    done = success | (state.steps >= CHAIN.max_steps)
    key, reset_key = jax.random.split(key)
    state = jax.tree.map(partial(jnp.where, done), reset(reset_key, len(actions), dtype), state)
    return key, state, observe(state), rewards, done


def check_agreement():
    """Make sure that this is the same environment as ours, over one episode's first steps."""
    env = gymnasium.make("BistableChain-v0")
    observation, _ = env.reset(seed=0)
    start = env.unwrapped.deformations, env.unwrapped.velocities, observation[-CHAIN.n :] > 0
    state = State(*(jnp.array(x)[:, None] for x in start), jnp.zeros(1, jnp.int32))
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 1, 1)).astype(np.float32):
        observation, reward, *_ = env.step(actions[0])
        _, state, observations, rewards, _ = step(jax.random.key(0), state, actions)
        np.testing.assert_allclose(observations[0], observation, atol=1e-5)
        np.testing.assert_allclose(rewards[0], reward, atol=1e-6)


def stepper(n_envs, steps, dtype):
    """Return a job that takes `steps` steps with random actions, which stay on JAX's side."""
    actions = np.random.default_rng(0).uniform(-1, 1, (50, n_envs, 1))
    actions = list(jnp.asarray(actions, jnp.float32)) * (steps // 50)
    first_state = reset(jax.random.key(0), n_envs, dtype)

    def run():
        key, state = jax.random.key(1), first_state
        for action in actions:
            key, state, *outcome = step(key, state, action)
        jax.block_until_ready(outcome)

    return run
